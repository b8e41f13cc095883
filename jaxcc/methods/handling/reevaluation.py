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

from jaxcc.cycle.ranking import best_of, judged, no_candidate, tolerance_at
from jaxcc.methods.handling.moments import Moments, no_moments, standard_error
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Candidate, Search, Tell, Told, outer_box, ranking_of, revalued
from jaxcc.problem.arrays import Vector
from jaxcc.problem.reductions import mid_ranks

_CANDIDATES = 4  # The last winner, the best point seen since, and the two running means.
_REST = 20  # Batches between re-evaluations, of which each takes two.
_FAILURE_MARGIN = 1.5  # Over the root of the count: two standard errors of a difference of rates, at least.
# Contest t moves a running mean r / (t + r) of the way, so that it spans the last 1/r of the run.
_RECENCY = (16, 4)


class RaceMemory(NamedTuple):
    """A contest is a race of the candidates, and then a check of its winner."""

    candidates: Array  # As columns.
    contests: Array  # So far.
    last_spent: Array  # When the last one began.
    races_left: Array  # Batches.
    checks_left: Array  # Likewise.
    race: Moments  # Of each candidate's ranks.
    check: Moments  # Of the winner's values.
    winner: Array  # Its number among the candidates.
    batch_means: Moments  # Of the check.


@dataclasses.dataclass(frozen=True)
class Reevaluation(Stage):
    rest: int | None = None  # The fewest evaluations between its turns.
    size: int | None = None  # Of its batches, if that is not about the members.

    @property
    def points(self) -> int:
        return self.size or self.shape.members // _CANDIDATES * _CANDIDATES

    def init(self, search: Search) -> RaceMemory:
        dtype = search.x.dtype
        return RaceMemory(
            candidates=jnp.tile(search.x[:, None], _CANDIDATES),
            contests=int32(0),
            last_spent=counter(),
            races_left=int32(0),
            checks_left=int32(0),
            race=no_moments((_CANDIDATES,), dtype),
            check=no_moments((), dtype),
            winner=int32(0),
            batch_means=no_moments((), dtype),
        )

    def begin(self, search: Search, memory: RaceMemory, key: Array, budget: Budget) -> Told[RaceMemory]:
        rest = max(_REST * self.shape.members, self.rest or 0)
        is_due = (memory.contests == 0) | (budget.spent - memory.last_spent >= rest)
        contest = self._next_contest(search, memory, budget, races=int32(1), checks=int32(1))
        return search, select(is_due, contest, memory)

    def close(self, search: Search, memory: RaceMemory, budget: Budget) -> RaceMemory:
        batches = int32((budget.total - budget.spent) // self.points)
        checks = jnp.maximum(batches // 3, (2 * batches // 3).clip(1, 4))
        return self._next_contest(search, memory, budget, races=batches - checks, checks=checks)

    def _next_contest(
        self, search: Search, last: RaceMemory, budget: Budget, races: Array, checks: Array
    ) -> RaceMemory:
        ranking, dtype = ranking_of(search), search.x.dtype
        found = jnp.where(_follows_mean(search), search.x, ranking.found.x)[:, None]
        recency = np.array(_RECENCY, dtype)
        means = last.candidates[:, 2:]
        means += recency / (last.contests.astype(dtype) + recency) * (found - means)
        return self.init(search)._replace(
            candidates=jnp.concatenate([ranking.answer.x[:, None], found, means], axis=1),
            contests=last.contests + 1,
            last_spent=budget.spent,
            races_left=races,
            checks_left=checks,
        )

    def batches(self) -> Batches:
        race = self._batch(
            due=lambda _, memory: memory.races_left > 0,
            candidate_of=lambda _, row: row % _CANDIDATES,
            tell=_tell_race,
        )
        check = self._batch(
            due=lambda _, memory: (memory.races_left == 0) & (memory.checks_left > 0),
            candidate_of=lambda memory, _: memory.winner,
            tell=_tell_check,
        )
        return Batches(whole=(race, check))

    def _batch(
        self,
        due: Callable[[Search, RaceMemory], Array],
        candidate_of: Callable[[RaceMemory, Vector], Vector],
        tell: Tell,
    ) -> Batch:
        def ask(search: Search, memory: RaceMemory, key: Array) -> Asked[RaceMemory]:
            columns = jax.vmap(candidate_of, (None, 0))(memory, np.arange(self.points))
            return memory, memory.candidates[:, columns]

        def point(search: Search, memory: RaceMemory, key: Array, row: Array) -> Array:
            return memory.candidates[:, candidate_of(memory, row)]

        return Batch(
            size=self.points,
            due=due,
            ask=ask,
            tell=tell,
            repeats=True,
            takes_table=True,
            leaves_box=True,
            point=self.if_lean(point),
        )


def _follows_mean(search: Search) -> Array:
    """Whether the context vector is a strategy's mean."""
    return ~jnp.isnan(jnp.asarray(ranking_of(search).at_mean))


def _tell_race(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    ranking = ranking_of(search)
    table = table[: len(table) // _CANDIDATES * _CANDIDATES]
    ranks = jnp.where(jnp.isfinite(table[:, 0]), mid_ranks(table[:, 0]).astype(table.dtype), jnp.inf)
    race = memory.race.added(ranks.reshape(-1, _CANDIDATES))

    # A mean of the few values that did not fail is no reason to prefer a point. The margin is for chance.
    margin = _FAILURE_MARGIN / jnp.sqrt(race.size + race.failed)
    mean_ranks = jnp.where(race.failure_rate > race.failure_rate.min() + margin, jnp.inf, race.value)

    tolerance = tolerance_at(ranking, search.scales, lambda: points.T[:_CANDIDATES])
    violation, is_feasible = judged(ranking, table[:_CANDIDATES], tolerance)
    winner = int32(best_of(mean_ranks, violation, is_feasible))
    return search, memory._replace(race=race, winner=winner, races_left=memory.races_left - 1)


def _tell_check(search: Search, memory: RaceMemory, points: Array, table: Array) -> Told[RaceMemory]:
    ranking, values = ranking_of(search), table[:, 0]
    # A lean plan is told no points.
    x = points[:, 0] if len(points) else memory.candidates[:, memory.winner].clip(*outer_box(search))
    check = memory.check.added(values)
    batch_mean = no_moments((), x.dtype).added(values).value
    batch_means = memory.batch_means.added(batch_mean[None])

    violation, is_feasible = judged(ranking, table[0], tolerance_at(ranking, search.scales, lambda: x))
    confirmed = Candidate(
        x=x,
        value=check.value,
        violation=violation,
        is_feasible=is_feasible,
        stderr=standard_error(check, batch_means),
        failure_rate=check.failure_rate,
    )
    search = search._replace(
        ranking=ranking._replace(found=no_candidate(x, ranking.rows), confirmed=confirmed)
    )
    if not ranking.rows:  # With constraints the context may be infeasible; `Multipliers` revalues it.
        search = revalued(search._replace(x=jnp.where(_follows_mean(search), search.x, x)), confirmed.value)
    return search, memory._replace(check=check, batch_means=batch_means, checks_left=memory.checks_left - 1)
