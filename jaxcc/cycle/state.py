"""A run's state, and its passage from one stage to the next."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.exchange import StageState
from jaxcc.cycle.ledger import Ledger, keep_best
from jaxcc.cycle.lockstep import when
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Batches, Clock, GroupBatches, Search, Stage, int32


class State(NamedTuple):
    """Everything that a run carries. Read it through the properties; the fields are private."""

    search: Search
    memories: tuple[Memory, ...]
    ledger: Ledger
    stage: Array
    cycles: Array

    @property
    def x(self) -> Array:
        """The best point so far."""
        improved = self.search.value < self.ledger.kept_value
        return jnp.where(improved[..., None], self.search.x, self.ledger.kept_x)

    @property
    def fun(self) -> Array:
        """Its value."""
        return self.ledger.sign * self.ledger.best

    @property
    def nfev(self) -> Array:
        """The number of points evaluated."""
        return self.ledger.nfev

    @property
    def nit(self) -> Array:
        """The number of cycles completed."""
        return self.cycles

    @property
    def done(self) -> Array:
        """Whether the budget is spent or the target is reached."""
        return self.ledger.done

    @property
    def population(self) -> Array:
        """Shape `(variables, members)`."""
        return self.search.population


def stage_state(state: State, number: int) -> StageState:
    return StageState(state.search, state.memories[number], state.ledger)


def with_stage_state(state: State, number: int, here: StageState) -> State:
    memories = (*state.memories[:number], here.memory, *state.memories[number + 1 :])
    return state._replace(search=here.search, memories=memories, ledger=here.ledger)


def batches_of(stages: tuple[Stage, ...], state: State) -> list[Batches]:
    return [stage.batches(*state.search.population.shape[-2:]) for stage in stages]


def any_due(batches: tuple[Batch, ...], here: StageState) -> Array:
    return functools.reduce(
        jnp.logical_or, (batch.due(here.search, here.memory) for batch in batches), jnp.array(False)
    )


def width_index(grouped: GroupBatches, here: StageState) -> Array:
    """Which of the compiled widths holds the cycle's groups."""
    needed = grouped.width_needed(here.search, here.memory)
    return jnp.sum(needed > jnp.array(grouped.widths[:-1], jnp.int32), dtype=jnp.int32)


def leave_if_finished(stages: tuple[Stage, ...], number: int, state: State, enabled: Array) -> State:
    """Begin the next stage, if the run is in stage `number` and that has nothing left to ask."""
    following = (number + 1) % len(stages)

    def move_on(state: State) -> State:
        search, memory, ledger = stage_state(state, following)
        ledger = keep_best(ledger, search)
        key = derive_key(ledger.seed, 1 + following, state.cycles)
        search, memory = stages[following].begin(
            search, memory, key, Clock(ledger.spent, ledger.budget, ledger.trials_only, ledger.seed)
        )
        state = with_stage_state(state, following, StageState(search, memory, ledger))
        return state._replace(stage=int32(following), cycles=state.cycles + int(following == 0))

    finished = ~any_due(batches_of(stages, state)[number].each, stage_state(state, number))
    return when(enabled & (state.stage == number) & finished & ~state.done, move_on, state)
