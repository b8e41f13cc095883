"""The cycle one batch at a time, as pure functions that know nothing of the objective."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.exchange import Embedding, StageState, accept, group_rows, propose, with_group_rows
from jaxcc.cycle.lockstep import for_each_run, max_over_runs
from jaxcc.cycle.progress import admit
from jaxcc.cycle.ranking import value_shape
from jaxcc.cycle.state import State, batches_of, leave_if_finished, stage_state, width_index, with_stage_state
from jaxcc.parts.stage import Batch, GroupBatches, Stage, int32

WHOLE = -1  # In place of a width's index, for batches of whole vectors.


class Position(NamedTuple):
    """Where a run's next batch is. Its stage is -1 if there is none in this stage, or the run is done."""

    stage: Array
    width: Array
    batch: Array
    cycles: Array

    def is_at(self, number: int, width: int) -> Array:
        return (self.stage == number) & (self.width == width)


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


def locate(
    stages: tuple[Stage, ...], number: int, state: State, found: Position, enabled: Array | bool = True
) -> tuple[State, Position]:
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
                enabled & (state.stage == number) & batch.due(search, memory),
            )
            here = number, width, index, 0
            found = Position(
                *(lax.select(live, int32(new), old) for new, old in zip(here, found, strict=True))
            )
            state = state._replace(progress=progress)
    return state, found


def nowhere() -> Position:
    return Position(*[int32(-1)] * len(Position._fields))


def find_batch(
    stages: tuple[Stage, ...], state: State, going: Callable[[State], Array | bool] = lambda _: True
) -> tuple[State, Position]:
    """Pass finished stages, up to the next batch. `going` is tested before each pass over the stages."""

    def is_looking(state: State, found: Position) -> Array:
        return (found.stage < 0) & ~state.done & going(state)

    def look(carry: tuple[State, Position]) -> tuple[State, Position]:
        (state, found), enabled = carry, is_looking(*carry)
        for number in range(len(stages)):
            state, found = locate(stages, number, state, found, enabled)
            state = leave_if_finished(stages, number, state, enabled)
        return state, found

    state, found = lax.while_loop(
        lambda carry: max_over_runs(is_looking(*carry)),
        look,
        (state, for_each_run(nowhere(), state.stage)),
    )
    return state, found._replace(cycles=int32(state.cycles))


def grouped_at(stages: tuple[Stage, ...], state: State, number: int, width: int) -> GroupBatches | None:
    return None if width == WHOLE else batches_of(stages, state)[number].grouped


def batches_at(stages: tuple[Stage, ...], state: State, number: int, width: int) -> tuple[Batch, ...]:
    grouped = grouped_at(stages, state, number, width)
    return grouped.batches if grouped else batches_of(stages, state)[number].whole


def variables_at(stages: tuple[Stage, ...], state: State, number: int, width: int) -> Array:
    """Of the group that the stage is at. A batch of whole vectors lists none."""
    grouped, own = grouped_at(stages, state, number, width), stage_state(state, number)
    return (
        grouped.variables(own.search, own.memory, grouped.widths[width])
        if grouped
        else jnp.zeros(0, jnp.int32)
    )


def proposal_shapes(stages: tuple[Stage, ...], state: State, number: int, width: int) -> Proposal:
    grouped, (dim,) = grouped_at(stages, state, number, width), state.search.x.shape
    most = max(batch.size for batch in batches_at(stages, state, number, width))
    group = (*grouped.slots[width : width + 1], grouped.widths[width]) if grouped else (0,)
    shapes = (), (), group, (dim if grouped else 0,), (*(group if grouped else (dim,)), most)
    return Proposal._make(map(jax.ShapeDtypeStruct, shapes, [jnp.int32] * 3 + [state.search.x.dtype] * 2))


def capacity(like: Proposal) -> int:
    """The most points that a proposal of these shapes holds."""
    *groups, _, most = like.points.shape
    return math.prod(groups) * most


def _same_types(new: Any, old: Any) -> Any:
    """A user's part may return a Python number for an array, and the branches of a switch must agree."""
    return jax.tree.map(
        lambda a, b: a if a is b or jax.typeof(a) == jax.typeof(b) else jnp.asarray(a, b.dtype), new, old
    )


def _on_batch(
    change: Callable[[Batch | None, StageState], tuple[StageState, Any]],
    stages: tuple[Stage, ...],
    number: int,
    width: int,
    state: State,
    index: Array,
    variables: Array,
) -> tuple[State, Any]:
    """Apply `change` for the batch of this index, or for None at -1. A group's batch sees only its rows."""
    own = stage_state(state, number)
    rows = own if width == WHOLE else group_rows(own, variables)
    branches = [
        functools.partial(change, batch) for batch in (None, *batches_at(stages, state, number, width))
    ]
    changed, output = lax.switch(index + 1, branches, rows)
    own = changed if width == WHOLE else with_group_rows(own, rows, changed, variables)
    return with_stage_state(state, number, own), output


def ask(
    stages: tuple[Stage, ...], number: int, width: int, state: State, found: Position
) -> tuple[State, Proposal]:
    """The proposal of the batch that was found, if it has this stage and width."""
    like = proposal_shapes(stages, state, number, width)

    def proposed(batch: Batch | None, own: StageState) -> tuple[StageState, tuple[Array, Array]]:
        if batch is None:
            return own, (int32(0), jnp.zeros_like(like.points))
        memory, points = propose(batch, own)
        padded = jnp.pad(points, [(0, 0)] * (points.ndim - 1) + [(0, like.points.shape[-1] - batch.size)])
        size = int32(batch.wanted_points(own.search, own.memory))
        return own._replace(memory=_same_types(memory, own.memory)), (size, padded)

    index = jnp.where(found.is_at(number, width), found.batch, -1)
    variables = variables_at(stages, state, number, width)
    state, (size, points) = _on_batch(proposed, stages, number, width, state, index, variables)
    return state, Proposal(index, size, variables, state.search.x[: like.base.size], points)


def tell(
    stages: tuple[Stage, ...], number: int, width: int, state: State, answered: Proposal, values: Array
) -> State:
    """Accept the values of a proposal, if there is one. They are listed point by point."""
    grouped = grouped_at(stages, state, number, width)
    embedding = (
        Embedding(answered.base, state.search.scales, answered.variables, bool(grouped.slots))
        if grouped
        else None
    )
    *groups, _, most = answered.points.shape
    table = values.reshape(*groups, most, *value_shape(state.search.ranking))

    def accepted(batch: Batch | None, own: StageState) -> tuple[StageState, None]:
        if batch is None:
            return own, None
        points, returned = (
            answered.points[..., : batch.size],
            lax.slice_in_dim(table, 0, batch.size, axis=len(groups)),
        )
        return _same_types(accept(batch, own, own.memory, points, returned, True, embedding), own), None

    return _on_batch(accepted, stages, number, width, state, answered.batch, answered.variables)[0]


def with_repeats(state: State, found: Array) -> tuple[State, Array]:
    """Note how many points of the open batch were looked up, and whether every point has been seen."""
    repeats = state.progress.repeats
    assert repeats is not None
    repeats = repeats._replace(in_batch=repeats.in_batch + found[0], has_seen_all=found[1] > 0)
    return state._replace(progress=state.progress._replace(repeats=repeats)), repeats.in_batch


def tell_and_ask(
    stages: tuple[Stage, ...],
    number: int,
    width: int,
    state: State,
    last: tuple[Position, Proposal],
    values: Array,
) -> tuple[State, tuple[Position, Proposal]]:
    """Both halves in one call, for a run whose next batch is most often of the same stage and width."""
    state, found = locate(stages, number, tell(stages, number, width, state, last[1], values), nowhere())
    state, proposal = ask(stages, number, width, state, found)
    return state, (found._replace(cycles=int32(state.cycles)), proposal)
