"""A run's passage from one stage to the next."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.exchange import StageState
from jaxcc.cycle.lockstep import when
from jaxcc.cycle.progress import Progress, budget_of, keep_best
from jaxcc.cycle.state import State, stage_state, with_stage_state
from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batch
from jaxcc.parts.draws import derive_key
from jaxcc.parts.stage import Closes, Stages


def any_due(batches: tuple[Batch, ...], own: StageState) -> Array:
    dues = (batch.due(own.search, own.memory) for batch in batches)
    return functools.reduce(jnp.logical_or, dues, jnp.array(False))


def leave_stage(stages: Stages, number: int, state: State, enabled: Array) -> State:
    """Begin the next stage, if the run is in stage `number` and that has nothing left to ask."""
    stage = stages[number]
    finished = enabled & (state.stage == number) & ~any_due(stage.batches().each, stage_state(state, number))
    moves_on = finished & ~state.progress.is_blocked & ~_is_closing(state.progress)
    state = when(moves_on, functools.partial(_in_next_stage, stages, number), state)
    if isinstance(stage, Closes):
        state = when(finished & _is_closing(state.progress), _gone_back, state)
        breaks_off = enabled & state.progress.exhausted & ~state.done
        state = when(breaks_off, functools.partial(_broken_off, stage, number), state)
    return state


def _in_next_stage(stages: Stages, number: int, state: State) -> State:
    search, memory = stages[number].end(state.search, state.memories[number])
    progress = keep_best(state.progress, search)
    state = with_stage_state(state, number, StageState(search, memory, progress))

    following = (number + 1) % len(stages)
    key = derive_key(progress.seed, 1 + following, state.cycles)
    search, memory = stages[following].begin(search, state.memories[following], key, budget_of(progress))
    state = with_stage_state(state, following, StageState(search, memory, progress))
    return state._replace(stage=int32(following), cycles=state.cycles + int(following == 0))


# Under noise, a run that has only its reserve left breaks off for the last turn of the stage that closes it.
# Then it goes back, so that a larger budget carries on from there.


def _is_closing(progress: Progress) -> Array:
    return jnp.array(False) if progress.cut_stage is None else progress.cut_stage >= 0


def _broken_off(stage: Closes, number: int, state: State) -> State:
    search, memory, progress = stage_state(state, number)
    progress = progress._replace(
        exhausted=jnp.array(False),
        reserve=jnp.zeros_like(progress.spent),
        cut_stage=select(_is_closing(progress), progress.cut_stage, state.stage),
    )
    closing = StageState(search, stage.close(search, memory, budget_of(progress)), progress)
    return with_stage_state(state, number, closing)._replace(stage=int32(number))


def _gone_back(state: State) -> State:
    reserve, cut_stage = state.progress.reserve, state.progress.cut_stage
    assert reserve is not None and cut_stage is not None
    progress = state.progress._replace(exhausted=reserve == 0, cut_stage=int32(-1))
    return state._replace(stage=cut_stage, progress=progress)
