"""The cycle one batch at a time, for objectives that are evaluated outside JAX."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.exchange import Desk, accept, narrowed, propose, widened
from jaxcc.cycle.ledger import admit
from jaxcc.cycle.state import State, desk_of, leave_if_finished, plans_of, width_index, with_desk
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Move, int32
from jaxcc.problem.numerics import put

Place = tuple[int, int, int]  # A stage, one of its moves, and an index into its widths.


class Proposal(NamedTuple):
    memory: Memory
    points: Array


@functools.partial(jax.jit, static_argnums=0)
def settle(algorithm: Algorithm, state: State) -> tuple[State, Array]:
    """Pass finished stages, up to the next batch. Returns its place, which is all -1 if the run is done."""
    stages = algorithm._stages
    if any(plan.descent for plan in plans_of(stages, state)):
        raise ValueError("refine needs gradients, so it works neither with jit=False nor through ask/tell")

    def look(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, place = carry
        for number, plan in enumerate(plans_of(stages, state)):
            for index, move in enumerate(plan.moves):
                desk = desk_of(state, number)
                ledger, live = admit(
                    desk.ledger, move, (state.stage == number) & move.due(desk.search, desk.memory)
                )
                width = width_index(plan.narrow, desk) if plan.narrow else 0
                state, place = (
                    state._replace(ledger=ledger),
                    jnp.where(live, int32([number, index, width]), place),
                )
            state = leave_if_finished(stages, number, state, jnp.array(True))
        return state, place

    return lax.while_loop(
        lambda carry: (carry[1][0] < 0) & ~carry[0].done, look, (state, int32([-1, -1, -1]))
    )


def _locate(algorithm: Algorithm, place: Place, state: State) -> tuple[Move, Desk, Array | None]:
    number, index, width = place
    plan, desk = plans_of(algorithm._stages, state)[number], desk_of(state, number)
    if plan.narrow is None or index >= len(plan.narrow.moves):
        return plan.moves[index], desk, None
    variables = plan.narrow.focus(desk.search, desk.memory, plan.narrow.widths[width])
    return plan.moves[index], narrowed(desk, variables), variables


@functools.partial(jax.jit, static_argnums=(0, 1))
def ask(algorithm: Algorithm, place: Place, state: State) -> tuple[Proposal, Array]:
    """The proposal at `place`, and its whole points as rows. The same state always gives the same ones."""
    move, desk, variables = _locate(algorithm, place, state)
    memory, points = propose(move, desk)
    rows = (
        points.T if variables is None else jax.vmap(put, (None, None, 1))(state.search.x, variables, points)
    )
    return Proposal(memory, points), rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def tell(algorithm: Algorithm, place: Place, state: State, proposal: Proposal, values: Array) -> State:
    move, desk, variables = _locate(algorithm, place, state)
    desk = accept(move, desk, *proposal, values, jnp.array(True))
    return with_desk(
        state, place[0], desk if variables is None else widened(desk_of(state, place[0]), desk, variables)
    )
