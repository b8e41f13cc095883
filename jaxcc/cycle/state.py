"""A run's state, and its passage from one stage to the next."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.exchange import StageState
from jaxcc.cycle.lockstep import when
from jaxcc.cycle.progress import Progress, keep_best
from jaxcc.cycle.ranking import PointAt, as_table, offered
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Closes, GroupBatches, Stages, int32, select
from jaxcc.parts.state import Budget, Candidate, Search, polytope_of, ranking_of
from jaxcc.problem.arrays import Vector
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode


class State(NamedTuple):
    """Everything that a run carries. Read it through the properties; the fields are private."""

    search: Search
    memories: tuple[Memory, ...]
    progress: Progress
    stage: Array
    cycles: Array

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
    x = xp.where(is_mean[..., None], state.search.x, ranking.answer.x)
    value = xp.where(is_mean, ranking.at_mean, ranking.answer.value)
    return ranking.answer._replace(x=x, value=value, stderr=xp.where(is_mean, xp.nan, ranking.answer.stderr))


def best_point(state: State, xp: ModuleType = jnp) -> Array:
    """In the user's units."""
    search, progress = state.search, state.progress
    if search.ranking is not None:
        return kept_within(polytope_of(search), decode(search.scales, answer(state, xp).x, xp), xp)
    improved = search.value < progress.kept_value
    return decode(search.scales, xp.where(improved[..., None], search.x, progress.kept_x), xp)


def stage_state(state: State, number: int) -> StageState:
    return StageState(state.search, state.memories[number], state.progress)


def with_stage_state(state: State, number: int, here: StageState) -> State:
    memories = (*state.memories[:number], here.memory, *state.memories[number + 1 :])
    return state._replace(search=here.search, memories=memories, progress=here.progress)


def any_due(batches: tuple[Batch, ...], here: StageState) -> Array:
    dues = (batch.due(here.search, here.memory) for batch in batches)
    return functools.reduce(jnp.logical_or, dues, jnp.array(False))


def width_index(grouped: GroupBatches, here: StageState) -> Array:
    """Which of the compiled widths holds the cycle's groups."""
    needed = grouped.width_needed(here.search, here.memory)
    return jnp.sum(needed > jnp.array(grouped.widths[:-1], jnp.int32), dtype=jnp.int32)


def leave_stage(stages: Stages, number: int, state: State, enabled: Array) -> State:
    """Begin the next stage, if the run is in stage `number` and that has nothing left to ask."""
    following = (number + 1) % len(stages)

    def begin_next(state: State) -> State:
        search, memory, progress = stage_state(state, number)
        state = with_stage_state(state, number, StageState(*stages[number].end(search, memory), progress))
        search, memory, progress = stage_state(state, following)
        progress = keep_best(progress, search)
        key = derive_key(progress.seed, 1 + following, state.cycles)
        search, memory = stages[following].begin(search, memory, key, _budget(progress))
        state = with_stage_state(state, following, StageState(search, memory, progress))
        return state._replace(stage=int32(following), cycles=state.cycles + int(following == 0))

    stage = stages[number]
    finished = enabled & (state.stage == number) & ~any_due(stage.batches().each, stage_state(state, number))
    state = when(finished & ~state.progress.is_blocked & ~_is_closing(state.progress), begin_next, state)
    return _close(stage, number, state, enabled, finished) if isinstance(stage, Closes) else state


def _budget(progress: Progress) -> Budget:
    return Budget(progress.spent, progress.usable, progress.trials_only, progress.seed)


def _is_closing(progress: Progress) -> Array:
    return jnp.array(False) if progress.cut_stage is None else progress.cut_stage >= 0


def _close(stage: Closes, number: int, state: State, enabled: Array, finished: Array) -> State:
    """Break off for the last turn of `stage`. Then go back, so that a larger budget carries on from there."""

    def break_off(state: State) -> State:
        search, memory, progress = stage_state(state, number)
        cut_stage = select(_is_closing(progress), progress.cut_stage, state.stage)
        no_reserve = jnp.zeros_like(progress.spent)
        progress = progress._replace(exhausted=jnp.array(False), reserve=no_reserve, cut_stage=cut_stage)
        closing = StageState(search, stage.close(search, memory, _budget(progress)), progress)
        return with_stage_state(state, number, closing)._replace(stage=int32(number))

    def go_back(state: State) -> State:
        reserve, cut_stage = state.progress.reserve, state.progress.cut_stage
        assert reserve is not None and cut_stage is not None
        progress = state.progress._replace(exhausted=reserve == 0, cut_stage=int32(-1))
        return state._replace(stage=cut_stage, progress=progress)

    state = when(finished & _is_closing(state.progress), go_back, state)
    return when(enabled & state.progress.exhausted & ~state.done, break_off, state)


def with_part_told(state: State, values: Vector, is_told: Vector, point: PointAt, xp: Any = jnp) -> State:
    """With the values that are told counted, and the best of them kept."""
    search, progress = state.search, state.progress
    repeats = 0 if progress.repeats is None else progress.repeats.in_batch
    told = is_told.sum(dtype=progress.nfev.dtype) - repeats
    progress = progress._replace(nfev=progress.nfev + told)
    if search.ranking is not None:
        table = as_table(search.ranking, progress.sign, jnp.asarray(values))
        table = table.at[:, 0].set(jnp.where(is_told, table[:, 0], jnp.inf))
        ranking = offered(search.ranking, search.scales, table, point)
        return state._replace(search=search._replace(ranking=ranking), progress=progress)
    values = xp.where(is_told & ~xp.isnan(values), progress.sign * values, xp.inf)
    best, improves = values.min(), values.min() < progress.best
    kept = {"best": best, "kept_value": best, "kept_x": point(values.argmin())}
    changes = {name: xp.where(improves, new, getattr(progress, name)) for name, new in kept.items()}
    return state._replace(progress=progress._replace(**changes))
