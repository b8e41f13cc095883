"""Under noise, the lowest value seen is a lucky one. A review chooses the answer by fresh evaluations.

Four candidates race: the last winner, the best point seen since, and a short and a long running mean of such
points, in which their errors cancel. The winner is then evaluated afresh, since the race flatters it too. It
becomes the context vector, with that mean as its value. A longer review ends the run.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.referee import Candidate, best_of, judged, nobody, revalued
from jaxcc.parts.stage import Batch, Batches, Clock, Search, counter, int32, select

_CANDIDATES = 4
_REST = 20  # Batches between reviews, of which each takes two.
_FAILURE_MARGIN = 1.5  # Over the root of the count: two standard errors of a difference of rates, at least.
_RECENCY = (16, 4)  # Review t moves a running mean r / (t + r) of the way: it spans the last 1/r of the run.


class Tally(NamedTuple):
    """Of the finite values of each candidate. The others have failed."""

    size: Array
    mean: Array
    squares: Array  # Of the deviations from the mean.
    failed: Array


class ReviewMemory(NamedTuple):
    candidates: Array  # As columns.
    reviews: Array
    last_spent: Array
    races_left: Array  # Batches.
    checks_left: Array
    race: Tally
    check: Tally
    winner: Array


def _no_tally(shape: tuple[int, ...], dtype: Any) -> Tally:
    return Tally(*jnp.zeros((4, *shape), dtype))


def _added(tally: Tally, values: Array) -> Tally:
    """Add values along the first axis (Chan, Golub and LeVeque, 1979)."""
    is_finite = jnp.isfinite(values)
    count = is_finite.sum(axis=0, dtype=values.dtype)
    mean = jnp.where(is_finite, values, 0).sum(axis=0) / jnp.maximum(count, 1)
    squares = (jnp.where(is_finite, values - mean, 0) ** 2).sum(axis=0)
    share, shift = count / jnp.maximum(tally.size + count, 1), mean - tally.mean
    return Tally(
        tally.size + count,
        tally.mean + share * shift,
        tally.squares + squares + tally.size * share * shift * shift,
        tally.failed + (len(values) - count),
    )


def _mean(tally: Tally) -> Array:
    return jnp.where(tally.size > 0, tally.mean, jnp.inf)


def _failure_rate(tally: Tally) -> Array:
    return tally.failed / (tally.size + tally.failed)


def _tell_race(search: Search, memory: ReviewMemory, _: Array, table: Array) -> tuple[Search, ReviewMemory]:
    race = _added(memory.race, table[:, 0].reshape(-1, _CANDIDATES))
    # A mean of the few values that did not fail is no reason to prefer a point. The margin is for chance.
    rates, margin = _failure_rate(race), _FAILURE_MARGIN / jnp.sqrt(race.size + race.failed)
    means = jnp.where(rates > rates.min() + margin, jnp.inf, _mean(race))
    winner = best_of(means, *judged(search.referee, table[:_CANDIDATES]))
    return search, memory._replace(race=race, winner=int32(winner), races_left=memory.races_left - 1)


def _tell_check(
    search: Search, memory: ReviewMemory, points: Array, table: Array
) -> tuple[Search, ReviewMemory]:
    check, referee, x = _added(memory.check, table[:, 0]), search.referee, points[:, 0]
    stderr = jnp.where(check.size > 1, jnp.sqrt(check.squares / (check.size - 1) / check.size), jnp.inf)
    confirmed = Candidate(x, _mean(check), *judged(referee, table[0]), stderr, _failure_rate(check))
    search = search._replace(referee=referee._replace(found=nobody(x, referee.rows), confirmed=confirmed))
    if not referee.rows:  # With constraints the context may be infeasible; `Multipliers` revalues it.
        search = revalued(search._replace(x=x), confirmed.value)
    return search, memory._replace(check=check, checks_left=memory.checks_left - 1)


@dataclasses.dataclass(frozen=True)
class Review:
    def init(self, search: Search) -> ReviewMemory:
        candidates, dtype, zero = jnp.tile(search.x[:, None], _CANDIDATES), search.x.dtype, int32(0)
        tallies = _no_tally((_CANDIDATES,), dtype), _no_tally((), dtype)
        return ReviewMemory(candidates, zero, counter(), zero, zero, *tallies, zero)

    def begin(
        self, search: Search, memory: ReviewMemory, key: Array, clock: Clock
    ) -> tuple[Search, ReviewMemory]:
        is_due = (memory.reviews == 0) | (clock.spent - memory.last_spent >= _REST * len(search.row_values))
        return search, select(is_due, self._opened(search, memory, clock, int32(1), int32(1)), memory)

    def close(self, search: Search, memory: ReviewMemory, clock: Clock) -> ReviewMemory:
        batches = int32((clock.budget - clock.spent) // self._size(len(search.row_values)))
        checks = jnp.maximum(batches // 3, 1)
        return self._opened(search, memory, clock, batches - checks, checks)

    def _opened(
        self, search: Search, memory: ReviewMemory, clock: Clock, races: Array, checks: Array
    ) -> ReviewMemory:
        found, means, dtype = search.referee.found.x[:, None], memory.candidates[:, 2:], search.x.dtype
        recency = np.array(_RECENCY, dtype)
        means += recency / (memory.reviews.astype(dtype) + recency) * (found - means)
        return self.init(search)._replace(
            candidates=jnp.concatenate([search.referee.confirmed.x[:, None], found, means], axis=1),
            reviews=memory.reviews + 1,
            last_spent=clock.spent,
            races_left=races,
            checks_left=checks,
        )

    def _size(self, members: int) -> int:
        return members - members % _CANDIDATES

    def batches(self, dim: int, members: int) -> Batches:
        size = self._size(members)

        def ask_race(search: Search, memory: ReviewMemory, key: Array) -> tuple[ReviewMemory, Array]:
            return memory, jnp.tile(memory.candidates, size // _CANDIDATES)

        def ask_check(search: Search, memory: ReviewMemory, key: Array) -> tuple[ReviewMemory, Array]:
            return memory, jnp.tile(memory.candidates[:, memory.winner, None], size)

        def check_is_due(search: Search, memory: ReviewMemory) -> Array:
            return (memory.races_left == 0) & (memory.checks_left > 0)

        race = Batch(
            size,
            lambda _, memory: memory.races_left > 0,
            ask_race,
            _tell_race,
            repeats=True,
            takes_table=True,
        )
        check = Batch(size, check_is_due, ask_check, _tell_check, repeats=True, takes_table=True)
        return Batches(whole=(race, check))

    def report(self, search: Search, memory: ReviewMemory) -> dict[str, Any]:
        return {}
