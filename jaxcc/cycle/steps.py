"""The cycle one batch at a time, as pure functions that know nothing of the objective."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.exchange import Embedding, StageState, accept, group_rows, propose, with_group_rows
from jaxcc.cycle.progress import admit
from jaxcc.cycle.state import State, batches_of, leave_if_finished, stage_state, width_index, with_stage_state
from jaxcc.parts.stage import Batch, Stage, int32

WHOLE = -1  # In place of a width's index, for batches of whole vectors.


class Position(NamedTuple):
    """Where a run's next batch is. Its stage is -1 if there is none in this stage, or the run is done."""

    stage: Array
    width: Array
    batch: Array
    cycles: Array


class Proposal(NamedTuple):
    """Points that await their values: `base`, with each column of `points` put in at `variables`.

    For groups at once, `variables` and `points` have a leading axis of groups. Only the first `size` points
    count.
    """

    batch: Array  # -1 for none.
    size: Array
    variables: Array
    base: Array
    points: Array


def _locate(stages: tuple[Stage, ...], number: int, state: State, found: Position) -> tuple[State, Position]:
    """The position of the next batch if it is in stage `number`, or else `found`."""
    batches = batches_of(stages, state)[number]
    kinds: list[tuple[Any, tuple[Batch, ...]]] = [(WHOLE, batches.whole)]
    if batches.grouped:
        kinds.append((width_index(batches.grouped, stage_state(state, number)), batches.grouped.batches))
    for width, candidates in kinds:
        for index, batch in enumerate(candidates):
            search, memory, progress = stage_state(state, number)
            progress, live = admit(
                progress,
                batch,
                batch.wanted_points(search, memory),
                (state.stage == number) & batch.due(search, memory),
            )
            here = number, width, index, 0
            found = Position(
                *(lax.select(live, int32(new), old) for new, old in zip(here, found, strict=True))
            )
            state = state._replace(progress=progress)
    return state, found


def _nowhere() -> Position:
    return Position(*[int32(-1)] * len(Position._fields))


def find_batch(stages: tuple[Stage, ...], state: State) -> tuple[State, Position]:
    """Pass finished stages, up to the next batch."""

    def look(carry: tuple[State, Position]) -> tuple[State, Position]:
        state, found = carry
        for number in range(len(stages)):
            state, found = _locate(stages, number, state, found)
            state = leave_if_finished(stages, number, state, jnp.array(True))
        return state, found

    state, found = lax.while_loop(
        lambda carry: (carry[1].stage < 0) & ~carry[0].done, look, (state, _nowhere())
    )
    return state, found._replace(cycles=int32(state.cycles))


def batches_at(stages: tuple[Stage, ...], state: State, number: int, width: int) -> tuple[Batch, ...]:
    batches = batches_of(stages, state)[number]
    return batches.grouped.batches if batches.grouped and width != WHOLE else batches.whole


def proposal_shapes(stages: tuple[Stage, ...], state: State, number: int, width: int) -> Proposal:
    grouped, x = batches_of(stages, state)[number].grouped, state.search.x
    most = max(batch.size for batch in batches_at(stages, state, number, width))
    moved = grouped.widths[width] if grouped and width != WHOLE else 0
    slots = grouped.slots[width : width + 1] if grouped and moved else ()
    shapes = (), (), (*slots, moved), x.shape if moved else (0,), (*slots, moved or x.shape[0], most)
    return Proposal(*map(jax.ShapeDtypeStruct, shapes, [jnp.int32] * 3 + [x.dtype] * 2))


def _same_types(new: Any, old: Any) -> Any:
    """A user's part may return a Python number for an array, and the branches of a switch must agree."""
    return jax.tree.map(
        lambda a, b: a if a is b or jax.typeof(a) == jax.typeof(b) else jnp.asarray(a, b.dtype), new, old
    )


def tell_and_ask(
    stages: tuple[Stage, ...], number: int, width: int, state: State, answered: Proposal, values: Array
) -> tuple[State, Position, Proposal]:
    """Accept the values of a proposal, if there is one. Make the next, if it has this stage and width too."""
    batches, grouped = batches_at(stages, state, number, width), batches_of(stages, state)[number].grouped
    grouped = None if width == WHOLE else grouped

    def on_rows(change: Any, index: Array, own: StageState, variables: Array) -> tuple[StageState, Any]:
        rows = group_rows(own, variables) if grouped else own
        branches = [functools.partial(change, batch) for batch in (None, *batches)]
        changed, points = lax.switch(index + 1, branches, rows)
        return with_group_rows(own, rows, changed, variables) if grouped else changed, points

    def tell(batch: Batch | None, own: StageState) -> tuple[StageState, None]:
        if batch is None:
            return own, None
        points = answered.points[..., : batch.size]
        returned = lax.slice_in_dim(values, 0, batch.size, axis=int(bool(grouped and grouped.slots)))
        embedding = Embedding(answered.base, answered.variables, bool(grouped.slots)) if grouped else None
        return _same_types(accept(batch, own, own.memory, points, returned, True, embedding), own), None

    def ask(batch: Batch | None, own: StageState) -> tuple[StageState, tuple[Array, Array]]:
        if batch is None:
            return own, (int32(0), jnp.zeros_like(answered.points))
        memory, points = propose(batch, own)
        padded = jnp.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, answered.points.shape[-1] - batch.size)])
        count = int32(batch.wanted_points(own.search, own.memory))
        return own._replace(memory=_same_types(memory, own.memory)), (count, padded)

    own, _ = on_rows(tell, answered.batch, stage_state(state, number), answered.variables)
    state, found = _locate(stages, number, with_stage_state(state, number, own), _nowhere())
    index = jnp.where((found.stage == number) & (found.width == width), found.batch, -1)
    own = stage_state(state, number)
    variables = (
        grouped.variables(own.search, own.memory, grouped.widths[width]) if grouped else answered.variables
    )
    own, (count, points) = on_rows(ask, index, own, variables)
    proposal = Proposal(index, count, variables, own.search.x if grouped else answered.base, points)
    return with_stage_state(state, number, own), found._replace(cycles=int32(state.cycles)), proposal
