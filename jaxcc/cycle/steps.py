"""The cycle one batch at a time: find the next, ask for its points, and tell their values.

These are pure functions, and know nothing of the objective.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.devices import on_accelerator
from jaxcc.cycle import exchange
from jaxcc.cycle.exchange import Embedding, StageState
from jaxcc.cycle.group_rows import in_group, out_of_group, width_index
from jaxcc.cycle.lockstep import max_over_runs, switch_over_runs, written_together
from jaxcc.cycle.passage import leave_stage
from jaxcc.cycle.places import WHOLE, Place, Position, Proposal, nowhere
from jaxcc.cycle.progress import admit
from jaxcc.cycle.state import State, stage_state, with_stage_state
from jaxcc.parts.basics import Tree, int32
from jaxcc.parts.batches import Batch
from jaxcc.parts.stage import Closes, Stages
from jaxcc.problem.arrays import Count, Flag
from jaxcc.problem.indexing import iota, is_unbranched

Found = tuple[State, Position]
Output = TypeVar("Output")


def locate(stages: Stages, number: int, state: State, found: Position, enabled: Flag = True) -> Found:
    """The position of the next batch if it is in stage `number`, or else `found`."""
    batches = stages[number].batches()
    search, memory, progress = own = stage_state(state, number)
    kinds: list[tuple[Count, tuple[Batch, ...]]] = [(WHOLE, batches.whole)]
    if batches.grouped:
        kinds.append((width_index(batches.grouped, own), batches.grouped.batches))
    for width, candidates in kinds:
        for index, batch in enumerate(candidates):
            is_wanted = enabled & (state.stage == number) & batch.due(search, memory)
            progress, live = admit(progress, batch, batch.wanted_points(search, memory), is_wanted)
            here = Position(stage=int32(number), width=int32(width), batch=int32(index), cycles=int32(0))
            found = jax.tree.map(functools.partial(lax.select, live), here, found)
    return state._replace(progress=progress), found


def find_batch(stages: Stages, state: State, going: Callable[[State], Flag] = lambda _: True) -> Found:
    """Pass finished stages, up to the next batch. `going` is tested before each pass over the stages."""

    def is_looking(state: State, found: Position) -> Array:
        return (found.stage < 0) & ~state.done & going(state)

    def one_pass(carry: Found) -> Found:
        state, found = carry
        enabled = is_looking(state, found)
        for number in range(len(stages)):
            state, found = locate(stages, number, state, found, enabled)
            state = leave_stage(stages, number, state, enabled)
        return written_together((state, found), carry, state.stage)

    def one_lap(state: State, found: Position, barrier: int) -> Found:
        """No run gets past stage `barrier`, so one lap from it will do. A loop would wait for the host."""
        enabled = is_looking(state, found)
        for number in range(barrier, len(stages)):
            state = leave_stage(stages, number, state, enabled)
        enabled &= going(state)
        for number in range(barrier):
            state = leave_stage(stages, number, state, enabled)
        for number in range(len(stages)):
            state, found = locate(stages, number, state, found, enabled)
        return state, found

    # This is `nowhere`, for each run. A GPU would copy each constant into the loop by a launch of its own.
    found = Position._make(
        lax.select(state.stage >= 0, int32(-1), int32(n)) for n in range(len(Position._fields))
    )
    barriers = [number for number, stage in enumerate(stages) if stage.always_asks]
    if is_unbranched.get() and barriers and not any(isinstance(stage, Closes) for stage in stages):
        state, found = one_lap(state, found, barriers[0])
    else:
        state, found = lax.while_loop(
            lambda carry: max_over_runs(is_looking(*carry)), one_pass, (state, found)
        )
    return state, found._replace(cycles=int32(state.cycles))


def ask(place: Place, state: State, found: Position) -> tuple[State, Proposal]:
    """The proposal of the batch that was found, if it is in this place."""
    like = place.proposal_shapes(state)

    def proposed(batch: Batch | None, own: StageState) -> tuple[StageState, tuple[Array, Array]]:
        if batch is None:
            return own, (int32(0), jnp.zeros_like(like.points))
        memory, points = exchange.propose(batch, own)
        size = int32(batch.wanted_points(own.search, own.memory))
        if batch.count is not None and points.ndim == 2:  # Points that are not wanted repeat the first.
            points = jnp.where(iota(batch.size) < size, points, points[:, :1])
        padded = widened(points, like.points.shape[-1])
        return own._replace(memory=_same_types(memory, own.memory)), (size, padded)

    index = jnp.where(found.is_at(place), found.batch, -1)
    variables = place.variables(state)
    state, (size, points) = _on_batch(proposed, place, state, index, variables)
    base = state.search.x[: like.base.size]
    return state, Proposal(batch=index, size=size, variables=variables, base=base, points=points)


def tell(place: Place, state: State, answered: Proposal, values: Array) -> State:
    """Accept the values of a proposal, if there is one. They are listed point by point."""
    embedding = None
    if grouped := place.grouped:
        embedding = Embedding(
            context=answered.base,
            scales=state.search.scales,
            variables=answered.variables,
            is_at_once=bool(grouped.slots),
        )
    *groups, _, most = answered.points.shape

    def accepted(batch: Batch | None, own: StageState) -> tuple[StageState, None]:
        if batch is None:
            return own, None
        shape = (*groups, most if groups else batch.size, *exchange.returned_shape(batch, state.search))
        padded = values.ravel()[: math.prod(shape)].reshape(shape)
        returned = lax.slice_in_dim(padded, 0, batch.size, axis=len(groups))
        points = answered.points[..., : batch.size]
        told = exchange.accept(batch, own, own.memory, points, returned, live=True, embedding=embedding)
        return _same_types(told, own), None

    return _on_batch(accepted, place, state, answered.batch, answered.variables)[0]


def tell_and_ask(
    place: Place, state: State, last: tuple[Position, Proposal], values: Array
) -> tuple[State, tuple[Position, Proposal]]:
    """Both halves in one call, for a run whose next batch is most often in the same place."""
    _, answered = last
    state = tell(place, state, answered, values)
    state, found = locate(place.stages, place.number, state, nowhere())
    state, proposal = ask(place, state, found)
    return state, (found._replace(cycles=int32(state.cycles)), proposal)


def drawn_points(places: Iterable[Place], state: State, at: Position, numbers: Array) -> Array:
    """Points of a lean plan's open batch, one a row."""

    def rows_of(place: Place, batch: Batch) -> Array:
        own = stage_state(state, place.number)
        return jax.vmap(functools.partial(exchange.drawn_point, batch, own))(numbers)

    kinds = [(place, index, batch) for place in places for index, batch in enumerate(place.batches)]
    chosen = [at.is_at(place) & (at.batch == index) for place, index, _ in kinds]
    branches = [functools.partial(rows_of, place, batch) for place, _, batch in kinds]
    return switch_over_runs(chosen, branches)


def with_repeats(state: State, news: Array) -> tuple[State, Array]:
    """`news` has how many points of the open batch were looked up, and whether every point has been seen."""
    repeats = state.progress.repeats
    assert repeats is not None
    repeats = repeats._replace(in_batch=repeats.in_batch + news[0], has_seen_all=news[1] > 0)
    return state._replace(progress=state.progress._replace(repeats=repeats)), repeats.in_batch


def widened(points: Array, count: int) -> Array:
    """To so many columns. Padding repeats the first."""
    return jnp.concatenate([points, jnp.repeat(points[..., :1], count - points.shape[-1], -1)], axis=-1)


def _on_batch(
    change: Callable[[Batch | None, StageState], tuple[StageState, Output]],
    place: Place,
    state: State,
    index: Array,
    variables: Array,
) -> tuple[State, Output]:
    """Apply `change` for the batch of this index, or for None at -1. A group's batch sees only its rows."""
    own = stage_state(state, place.number)
    rows = own if place.width == WHOLE else in_group(own, variables)
    skip = functools.partial(change, None)

    def branch(number: int, batch: Batch, rows: StageState) -> tuple[StageState, Output]:
        if not (batch.factorises and on_accelerator()):
            return change(batch, rows)
        # Under vmap a switch runs all its branches, but this test is one for all the runs.
        return lax.cond(max_over_runs(index == number), functools.partial(change, batch), skip, rows)

    branches = [functools.partial(branch, number, batch) for number, batch in enumerate(place.batches)]
    changed, output = lax.switch(index + 1, [skip, *branches], rows)
    own = changed if place.width == WHOLE else out_of_group(own, rows, changed, variables)
    return with_stage_state(state, place.number, own), output


def _same_types(new: Tree, old: Tree) -> Tree:
    """A user's part may return a Python number for an array, and the branches of a switch must agree."""

    def converted(leaf: Array, was: Array) -> Array:
        return leaf if leaf is was or jax.typeof(leaf) == jax.typeof(was) else jnp.asarray(leaf, was.dtype)

    return jax.tree.map(converted, new, old)
