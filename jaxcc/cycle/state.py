"""A run's state, and what can be read from it."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.exchange import StageState
from jaxcc.cycle.progress import Progress
from jaxcc.cycle.ranking import PointAt, as_table, offered
from jaxcc.cycle.residuals import after_ranking, after_values, without_residuals
from jaxcc.parts.protocol import Memory
from jaxcc.parts.state import Candidate, Search, polytope_of, ranking_of
from jaxcc.problem.arrays import Vector
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode


class State(NamedTuple):
    """Everything that a run carries. Read it through the properties; the fields are private."""

    search: Search
    memories: tuple[Memory, ...]  # One for each stage.
    progress: Progress
    stage: Array  # The number of the one that the run is in.
    cycles: Array  # Completed.

    @property
    def x(self) -> Array:
        """The best point so far."""
        return best_point(self)

    @property
    def fun(self) -> Array:
        """Its value."""
        least = self.progress.best if self.search.ranking is None else answer(self).value
        return self.progress.sign * least

    @property
    def nfev(self) -> Array:
        """The number of points evaluated."""
        return self.progress.nfev

    @property
    def nit(self) -> Array:
        """The number of cycles completed."""
        return self.cycles

    @property
    def done(self) -> Array:
        """Whether the budget is spent, the target is reached, or patience has run out."""
        return self.progress.done

    @property
    def population(self) -> Array:
        """Shape `(variables, members)`. An algorithm that keeps none has copies of its context vector."""
        x, population = self.search.x[..., None], self.search.population
        return population if population.size else jnp.repeat(x, population.shape[-1], axis=-1)


Going = Callable[[State], Array]  # Whether a run should go on.


def answer(state: State, xp: ModuleType = jnp) -> Candidate:
    """With constraints or noise. Until a noisy strategy's run has a last winner, it is the mean."""
    ranking = ranking_of(state.search)
    if ranking.at_mean is None:
        return ranking.answer
    is_mean = (ranking.at_mean < xp.inf) & ~(state.done & (ranking.answer.value < xp.inf))
    return ranking.answer._replace(
        x=xp.where(is_mean[..., None], state.search.x, ranking.answer.x),
        value=xp.where(is_mean, ranking.at_mean, ranking.answer.value),
        stderr=xp.where(is_mean, xp.nan, ranking.answer.stderr),
    )


def best_point(state: State, xp: ModuleType = jnp) -> Array:
    """In the user's units."""
    search, progress = state.search, state.progress
    if search.ranking is not None:
        return kept_within(polytope_of(search), decode(search.scales, answer(state, xp).x, xp), xp)
    improved = search.value < progress.kept_value
    return decode(search.scales, xp.where(improved[..., None], search.x, progress.kept_x), xp)


def stage_state(state: State, number: int) -> StageState:
    return StageState(state.search, state.memories[number], state.progress)


def with_stage_state(state: State, number: int, own: StageState) -> State:
    memories = (*state.memories[:number], own.memory, *state.memories[number + 1 :])
    return state._replace(search=own.search, memories=memories, progress=own.progress)


def with_part_told(
    state: State, values: Vector, is_told: Vector, point: PointAt, xp: ModuleType = jnp
) -> State:
    """With an unfinished batch's values counted, and the best of them kept. It is only to be read."""
    search, progress = state.search, state.progress
    repeats = 0 if progress.repeats is None else progress.repeats.in_batch
    told = is_told.sum(dtype=progress.nfev.dtype) - repeats
    progress = progress._replace(nfev=progress.nfev + told)
    values, residuals = without_residuals(search, values)
    if search.ranking is not None:
        table = as_table(search.ranking, progress.sign, jnp.asarray(values))
        table = table.at[:, 0].set(jnp.where(is_told, table[:, 0], jnp.inf))
        after = search._replace(ranking=offered(search.ranking, search.scales, table, point))
        if residuals is not None:
            after = after_ranking(after, search.ranking, table, residuals, point)
        return state._replace(search=after, progress=progress)
    ranked = xp.where(is_told & ~xp.isnan(values), progress.sign * values, xp.inf)
    if residuals is not None:
        search = after_values(search, progress.best, ranked, residuals, xp)
    least = ranked.min()
    improves = least < progress.best
    progress = progress._replace(
        best=xp.where(improves, least, progress.best),
        kept_x=xp.where(improves, point(ranked.argmin()), progress.kept_x),
        kept_value=xp.where(improves, least, progress.kept_value),
    )
    return state._replace(search=search, progress=progress)
