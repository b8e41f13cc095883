"""Under noise, the lowest value seen is a lucky one. A re-evaluation chooses the answer by fresh evaluations.

Four candidates race: the last winner, the best point seen since, and a short and a long running mean of such
points, in which their errors cancel. The race goes by ranks, so that no outlier decides it. The winner is
then evaluated afresh, since the race flatters it too. It becomes the context vector, with that mean as its
value. A longer one ends the run.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.cycle.ranking import best_of, judged, no_candidate, tolerance_at
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, select
from jaxcc.parts.state import Budget, Candidate, Search, Told, ranking_of, revalued
from jaxcc.problem.numerics import mid_ranks

_CANDIDATES = 4
_REST = 20  # Batches between re-evaluations, of which each takes two.
_FAILURE_MARGIN = 1.5  # Over the root of the count: two standard errors of a difference of rates, at least.
# Contest t moves a running mean r / (t + r) of the way, so that it spans the last 1/r of the run.
_RECENCY = (16, 4)


class Moments(NamedTuple):
    """Of the finite values of each candidate. The others have failed."""

    size: Array
    mean: Array
    squares: Array  # Of the deviations from the mean.
    failed: Array


class RaceMemory(NamedTuple):
    candidates: Array  # As columns.
    contests: Array
    last_spent: Array
    races_left: Array  # Batches.
    checks_left: Array
    race: Moments
    check: Moments
    winner: Array


def _no_moments(shape: tuple[int, ...], dtype: DTypeLike) -> Moments:
    return Moments(*jnp.zeros((4, *shape), dtype))


def _added(moments: Moments, values: Array) -> Moments:
    """Add values along the first axis (Chan, Golub and LeVeque, 1979)."""
    is_finite = jnp.isfinite(values)
    count = is_finite.sum(axis=0, dtype=values.dtype)
    mean = jnp.where(is_finite, values, 0).sum(axis=0) / jnp.maximum(count, 1)
    squares = (jnp.where(is_finite, values - mean, 0) ** 2).sum(axis=0)
    share, shift = count / jnp.maximum(moments.size + count, 1), mean - moments.mean
    return Moments(
        moments.size + count,
        moments.mean + share * shift,
        moments.squares + squares + moments.size * share * shift * shift,
        moments.failed + (len(values) - count),
    )


def _mean(moments: Moments) -> Array:
    return jnp.where(moments.size > 0, moments.mean, jnp.inf)


def _failure_rate(moments: Moments) -> Array:
    return moments.failed / (moments.size + moments.failed)


def _tell_race(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    scores = jnp.where(jnp.isfinite(table[:, 0]), mid_ranks(table[:, 0]).astype(table.dtype), jnp.inf)
    race = _added(memory.race, scores.reshape(-1, _CANDIDATES))
    # A mean of the few values that did not fail is no reason to prefer a point. The margin is for chance.
    rates, margin = _failure_rate(race), _FAILURE_MARGIN / jnp.sqrt(race.size + race.failed)
    means = jnp.where(rates > rates.min() + margin, jnp.inf, _mean(race))
    tolerance = tolerance_at(ranking_of(search), search.scales, lambda: points.T[:_CANDIDATES])
    winner = best_of(means, *judged(ranking_of(search), table[:_CANDIDATES], tolerance))
    return search, memory._replace(race=race, winner=int32(winner), races_left=memory.races_left - 1)


def _tell_check(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    check, ranking, x = _added(memory.check, table[:, 0]), ranking_of(search), points[:, 0]
    stderr = jnp.where(check.size > 1, jnp.sqrt(check.squares / (check.size - 1) / check.size), jnp.inf)
    verdict = judged(ranking, table[0], tolerance_at(ranking, search.scales, lambda: x))
    confirmed = Candidate(x, _mean(check), *verdict, stderr, _failure_rate(check))
    ranking = ranking._replace(found=no_candidate(x, ranking.rows), confirmed=confirmed)
    search = search._replace(ranking=ranking)
    if not ranking.rows:  # With constraints the context may be infeasible; `Multipliers` revalues it.
        search = revalued(search._replace(x=x), confirmed.value)
    return search, memory._replace(check=check, checks_left=memory.checks_left - 1)


@dataclasses.dataclass(frozen=True)
class Reevaluation(Stage):
    rest: int | None = None  # The fewest evaluations between its turns.

    def init(self, search: Search) -> RaceMemory:
        candidates, dtype, zero = jnp.tile(search.x[:, None], _CANDIDATES), search.x.dtype, int32(0)
        tallies = _no_moments((_CANDIDATES,), dtype), _no_moments((), dtype)
        return RaceMemory(candidates, zero, counter(), zero, zero, *tallies, zero)

    def begin(self, search: Search, memory: RaceMemory, key: Array, budget: Budget) -> Told[RaceMemory]:
        rest = max(_REST * len(search.row_values), self.rest or 0)
        is_due = (memory.contests == 0) | (budget.spent - memory.last_spent >= rest)
        return search, select(is_due, self._opened(search, memory, budget, int32(1), int32(1)), memory)

    def close(self, search: Search, memory: RaceMemory, budget: Budget) -> RaceMemory:
        batches = int32((budget.total - budget.spent) // self._size)
        checks = jnp.maximum(batches // 3, 1)
        return self._opened(search, memory, budget, batches - checks, checks)

    def _opened(
        self, search: Search, memory: RaceMemory, budget: Budget, races: Array, checks: Array
    ) -> RaceMemory:
        found, means, dtype = ranking_of(search).found.x[:, None], memory.candidates[:, 2:], search.x.dtype
        recency = np.array(_RECENCY, dtype)
        means += recency / (memory.contests.astype(dtype) + recency) * (found - means)
        return self.init(search)._replace(
            candidates=jnp.concatenate([ranking_of(search).answer.x[:, None], found, means], axis=1),
            contests=memory.contests + 1,
            last_spent=budget.spent,
            races_left=races,
            checks_left=checks,
        )

    @property
    def _size(self) -> int:
        return self.shape.members // _CANDIDATES * _CANDIDATES

    def batches(self) -> Batches:
        size = self._size

        def ask_race(search: Search, memory: RaceMemory, key: Array) -> tuple[RaceMemory, Array]:
            return memory, jnp.tile(memory.candidates, size // _CANDIDATES)

        def ask_check(search: Search, memory: RaceMemory, key: Array) -> tuple[RaceMemory, Array]:
            return memory, jnp.tile(memory.candidates[:, memory.winner, None], size)

        def check_is_due(search: Search, memory: RaceMemory) -> Array:
            return (memory.races_left == 0) & (memory.checks_left > 0)

        def race_is_due(search: Search, memory: RaceMemory) -> Array:
            return memory.races_left > 0

        race = Batch(size, race_is_due, ask_race, _tell_race, repeats=True, takes_table=True)
        check = Batch(size, check_is_due, ask_check, _tell_check, repeats=True, takes_table=True)
        return Batches(whole=(race, check))
