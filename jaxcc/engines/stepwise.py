"""The cycle one batch at a time, for objectives that are evaluated outside JAX.

States and proposals pass between these functions as bundles.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.algorithm import Algorithm
from jaxcc.cycle.exchange import Desk, accept, narrowed, propose, widened
from jaxcc.cycle.ledger import admit
from jaxcc.cycle.state import State, desk_of, leave_if_finished, plans_of, width_index, with_desk
from jaxcc.engines.bundle import Bundle, bundled, changes, unbundled
from jaxcc.parts.stage import Move, int32
from jaxcc.problem.numerics import put

Place = tuple[int, int, int]  # A stage, one of its moves, and an index into its widths.
_NOWHERE = (-1, -1, -1)


def _seek(algorithm: Algorithm, number: int, state: State, place: Array) -> tuple[State, Array]:
    """The place of the next batch if it is in stage `number`, or else `place`."""
    plan = plans_of(algorithm._stages, state)[number]
    for index, move in enumerate(plan.moves):
        desk = desk_of(state, number)
        ledger, live = admit(desk.ledger, move, (state.stage == number) & move.due(desk.search, desk.memory))
        width = width_index(plan.narrow, desk) if plan.narrow else 0
        state, place = state._replace(ledger=ledger), jnp.where(live, int32([number, index, width]), place)
    return state, place


@functools.partial(jax.jit, static_argnums=0)
def settle(algorithm: Algorithm, bundle: Bundle) -> tuple[Bundle, Array]:
    """Pass finished stages, up to the next batch.

    Also returns a position: the batch's place, or nowhere if the run is done, then the count of cycles.
    """
    stages, state = algorithm._stages, unbundled(bundle)
    if any(plan.descent for plan in plans_of(stages, state)):
        raise ValueError("refine needs gradients, so it works neither with jit=False nor through ask/tell")

    def look(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, place = carry
        for number in range(len(stages)):
            state, place = _seek(algorithm, number, state, place)
            state = leave_if_finished(stages, number, state, jnp.array(True))
        return state, place

    state, place = lax.while_loop(
        lambda carry: (carry[1][0] < 0) & ~carry[0].done, look, (state, int32(_NOWHERE))
    )
    return bundled(state), jnp.append(place, state.cycles)


def _locate(algorithm: Algorithm, place: Place, state: State) -> tuple[Move, Desk, Array | None]:
    number, index, width = place
    plan, desk = plans_of(algorithm._stages, state)[number], desk_of(state, number)
    if plan.narrow is None or index >= len(plan.narrow.moves):
        return plan.moves[index], desk, None
    variables = plan.narrow.focus(desk.search, desk.memory, plan.narrow.widths[width])
    return plan.moves[index], narrowed(desk, variables), variables


@functools.partial(jax.jit, static_argnums=(0, 1))
def ask(algorithm: Algorithm, place: Place, bundle: Bundle) -> tuple[Bundle, Array]:
    """The proposal at `place`, and its whole points as rows. The same state always gives the same ones."""
    state = unbundled(bundle)
    move, desk, variables = _locate(algorithm, place, state)
    memory, points = propose(move, desk)
    rows = (
        points.T if variables is None else jax.vmap(put, (None, None, 1))(state.search.x, variables, points)
    )
    return bundled((memory, points)), rows


@functools.partial(jax.jit, static_argnums=(0, 1))
def tell(
    algorithm: Algorithm, place: Place, bundle: Bundle, proposal: Bundle, values: Array
) -> tuple[Bundle, Array]:
    """What changed in the state, and the next position. If that is nowhere, the state must settle."""
    state, (asked, points) = unbundled(bundle), unbundled(proposal)
    move, desk, variables = _locate(algorithm, place, state)
    desk = accept(move, desk, asked, points, values, jnp.array(True))
    if variables is not None:
        desk = widened(desk_of(state, place[0]), desk, variables)
    state, following = _seek(algorithm, place[0], with_desk(state, place[0], desk), int32(_NOWHERE))
    return changes(bundled(state), bundle), jnp.append(following, state.cycles)
