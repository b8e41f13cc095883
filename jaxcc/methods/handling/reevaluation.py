"""Under noise, the lowest value seen is a lucky one. A re-evaluation chooses the answer by fresh evaluations.

Four candidates race: the last winner, the best point seen since, and a short and a long running mean of such
points, in which their errors cancel. The race goes by ranks, so that no outlier decides it. The winner is
then evaluated afresh, since the race flatters it too. It becomes the context vector, with that mean as its
value. A longer one ends the run. Where a strategy's mean is the context vector, that stays, and it takes the
place of the best point seen.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.cycle.ranking import best_of, judged, no_candidate, tolerance_at
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, rounding_of, select
from jaxcc.parts.state import Budget, Candidate, Search, Tell, Told, outer_box, ranking_of, revalued
from jaxcc.problem.numerics import mid_ranks

_CANDIDATES = 4
_REST = 20  # Batches between re-evaluations, of which each takes two.
_FAILURE_MARGIN = 1.5  # Over the root of the count: two standard errors of a difference of rates, at least.
# Contest t moves a running mean r / (t + r) of the way, so that it spans the last 1/r of the run.
_RECENCY = (16, 4)
# Independent batches differ by less than this many times what their own values lead one to expect.
_CHANCE = 10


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
    batch_means: Moments  # Of the check.


def _no_moments(shape: tuple[int, ...], dtype: DTypeLike) -> Moments:
    return Moments(*jnp.zeros((4, *shape), dtype))


def _added(moments: Moments, values: Array) -> Moments:
    """Add values along the first axis (Chan, Golub and LeVeque, 1979)."""
    is_finite = jnp.isfinite(values)
    count = is_finite.sum(axis=0, dtype=values.dtype)
    mean = jnp.where(is_finite, values, 0).sum(axis=0) / jnp.maximum(count, 1)
    squares = (jnp.where(is_finite, values - mean, 0) ** 2).sum(axis=0)
    share, shift = count / jnp.maximum(moments.size + count, 1), mean - moments.mean
    squares = moments.squares + squares + moments.size * share * shift * shift
    failed = moments.failed + (len(values) - count)
    return Moments(moments.size + count, moments.mean + share * shift, squares, failed)


def _mean(moments: Moments) -> Array:
    return jnp.where(moments.size > 0, moments.mean, jnp.inf)


def _failure_rate(moments: Moments) -> Array:
    return moments.failed / (moments.size + moments.failed)


def _standard_error(values: Moments, batch_means: Moments) -> Array:
    """The points of a batch may share their noise. Then each batch is one draw, and a few give NaN."""
    count, batches = values.size, batch_means.size
    between = batch_means.squares * count / batches
    within = (values.squares - between).clip(0) / jnp.maximum(count - batches, 1)
    is_shared = between > within * (batches - 1 + _CHANCE * jnp.sqrt(batches - 1))
    is_shared |= jnp.sqrt(within) <= rounding_of(values.mean)
    # With 3 in place of 1, this is the deviation of Student's t, and so it covers as usual with few draws.
    of_batches = jnp.where(batches > 3, jnp.sqrt(batch_means.squares / (batches - 3) / batches), jnp.nan)
    of_values = jnp.sqrt(values.squares / (count - 1) / count)
    return jnp.where(count > 1, jnp.where(is_shared, of_batches, of_values), jnp.inf)


def _follows_mean(search: Search) -> Array:
    return ~jnp.isnan(jnp.asarray(ranking_of(search).at_mean))


def _tell_race(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    table = table[: len(table) // _CANDIDATES * _CANDIDATES]
    scores = jnp.where(jnp.isfinite(table[:, 0]), mid_ranks(table[:, 0]).astype(table.dtype), jnp.inf)
    race = _added(memory.race, scores.reshape(-1, _CANDIDATES))
    # A mean of the few values that did not fail is no reason to prefer a point. The margin is for chance.
    rates, margin = _failure_rate(race), _FAILURE_MARGIN / jnp.sqrt(race.size + race.failed)
    means = jnp.where(rates > rates.min() + margin, jnp.inf, _mean(race))
    tolerance = tolerance_at(ranking_of(search), search.scales, lambda: points.T[:_CANDIDATES])
    winner = best_of(means, *judged(ranking_of(search), table[:_CANDIDATES], tolerance))
    return search, memory._replace(race=race, winner=int32(winner), races_left=memory.races_left - 1)


def _tell_check(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    check, ranking = _added(memory.check, table[:, 0]), ranking_of(search)
    x = points[:, 0] if len(points) else memory.candidates[:, memory.winner].clip(*outer_box(search))
    batch_means = _added(memory.batch_means, _mean(_added(_no_moments((), x.dtype), table[:, 0]))[None])
    stderr = _standard_error(check, batch_means)
    violation, is_feasible = judged(ranking, table[0], tolerance_at(ranking, search.scales, lambda: x))
    confirmed = Candidate(x, _mean(check), violation, is_feasible, stderr, _failure_rate(check))
    ranking = ranking._replace(found=no_candidate(x, ranking.rows), confirmed=confirmed)
    search = search._replace(ranking=ranking)
    if not ranking.rows:  # With constraints the context may be infeasible; `Multipliers` revalues it.
        search = revalued(search._replace(x=jnp.where(_follows_mean(search), search.x, x)), confirmed.value)
    return search, memory._replace(check=check, batch_means=batch_means, checks_left=memory.checks_left - 1)


@dataclasses.dataclass(frozen=True)
class Reevaluation(Stage):
    rest: int | None = None  # The fewest evaluations between its turns.
    size: int | None = None  # Of its batches, if that is not about the members.

    def init(self, search: Search) -> RaceMemory:
        candidates, dtype, zero = jnp.tile(search.x[:, None], _CANDIDATES), search.x.dtype, int32(0)
        tallies = _no_moments((_CANDIDATES,), dtype), _no_moments((), dtype)
        return RaceMemory(candidates, zero, counter(), zero, zero, *tallies, zero, tallies[1])

    def begin(self, search: Search, memory: RaceMemory, key: Array, budget: Budget) -> Told[RaceMemory]:
        rest = max(_REST * len(search.row_values), self.rest or 0)
        is_due = (memory.contests == 0) | (budget.spent - memory.last_spent >= rest)
        return search, select(is_due, self._opened(search, memory, budget, int32(1), int32(1)), memory)

    def close(self, search: Search, memory: RaceMemory, budget: Budget) -> RaceMemory:
        batches = int32((budget.total - budget.spent) // self.points)
        checks = jnp.maximum(batches // 3, (2 * batches // 3).clip(1, 4))
        return self._opened(search, memory, budget, batches - checks, checks)

    def _opened(
        self, search: Search, last: RaceMemory, budget: Budget, races: Array, checks: Array
    ) -> Memory:
        found = jnp.where(_follows_mean(search), search.x, ranking_of(search).found.x)[:, None]
        means, dtype = last.candidates[:, 2:], search.x.dtype
        recency = np.array(_RECENCY, dtype)
        means += recency / (last.contests.astype(dtype) + recency) * (found - means)
        candidates = jnp.concatenate([ranking_of(search).answer.x[:, None], found, means], axis=1)
        fresh = self.init(search)._replace(candidates=candidates, races_left=races, checks_left=checks)
        return fresh._replace(contests=last.contests + 1, last_spent=budget.spent)

    @property
    def points(self) -> int:
        return self.size or self.shape.members // _CANDIDATES * _CANDIDATES

    def batches(self) -> Batches:
        def batch(due: Callable[..., Array], chosen: Callable[..., Array], tell: Tell) -> Batch:
            def ask(search: Search, memory: RaceMemory, key: Array) -> Asked[RaceMemory]:
                columns = jax.vmap(chosen, (None, 0))(memory, np.arange(self.points))
                return memory, memory.candidates[:, columns]

            point = self.if_lean(lambda search, memory, key, row: memory.candidates[:, chosen(memory, row)])
            plain = Batch(self.points, due, ask, tell, repeats=True, point=point)
            return dataclasses.replace(plain, takes_table=True, leaves_box=True)

        def check_is_due(search: Search, memory: RaceMemory) -> Array:
            return (memory.races_left == 0) & (memory.checks_left > 0)

        race = batch(lambda _, memory: memory.races_left > 0, lambda _, row: row % _CANDIDATES, _tell_race)
        return Batches(whole=(race, batch(check_is_due, lambda memory, _: memory.winner, _tell_check)))
