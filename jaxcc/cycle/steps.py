"""The cycle one batch at a time, as pure functions that know nothing of the objective."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.options import on_accelerator
from jaxcc.cycle import exchange
from jaxcc.cycle.exchange import Embedding, StageState, group_rows, with_group_rows
from jaxcc.cycle.lockstep import max_over_runs, switch_over_runs, written_together
from jaxcc.cycle.progress import admit
from jaxcc.cycle.state import State, leave_stage, stage_state, width_index, with_stage_state
from jaxcc.parts.stage import Batch, Closes, GroupBatches, Stages, Tree, int32
from jaxcc.problem.arrays import Flag
from jaxcc.problem.numerics import iota, is_unbranched

WHOLE = -1  # In place of a width's index, for batches of whole vectors.


class Position(NamedTuple):
    """Where a run's next batch is. Its stage is -1 if there is none in this stage, or the run is done."""

    stage: Array
    width: Array
    batch: Array
    cycles: Array

    def is_at(self, place: "Place") -> Array:
        is_as_wide = self.width != WHOLE if place.takes_all_widths else self.width == place.width
        return (self.stage == place.number) & is_as_wide


Found = tuple[State, Position]


class Proposal(NamedTuple):
    """Points that await their values: `base`, with each column of `points` put in at `variables`.

    For groups at once, `variables` and `points` have a leading axis of groups. Only the first `size` points
    count. In a lean plan `points` has no rows, and `drawn_points` gives them.
    """

    batch: Array  # -1 for none.
    size: Array
    variables: Array
    base: Array
    points: Array


def locate(stages: Stages, number: int, state: State, found: Position, enabled: Flag = True) -> Found:
    """The position of the next batch if it is in stage `number`, or else `found`."""
    batches = stages[number].batches()
    kinds: list[tuple[Array | int, tuple[Batch, ...]]] = [(WHOLE, batches.whole)]
    if batches.grouped:
        kinds.append((width_index(batches.grouped, stage_state(state, number)), batches.grouped.batches))
    for width, candidates in kinds:
        for index, batch in enumerate(candidates):
            search, memory, progress = stage_state(state, number)
            is_wanted = enabled & (state.stage == number) & batch.due(search, memory)
            progress, live = admit(progress, batch, batch.wanted_points(search, memory), is_wanted)
            here = map(int32, (number, width, index, 0))
            found = Position(*(lax.select(live, new, old) for new, old in zip(here, found, strict=True)))
            state = state._replace(progress=progress)
    return state, found


def nowhere() -> Position:
    return Position(*[int32(-1)] * len(Position._fields))


def find_batch(stages: Stages, state: State, going: Callable[[State], Flag] = lambda _: True) -> Found:
    """Pass finished stages, up to the next batch. `going` is tested before each pass over the stages."""

    def is_looking(state: State, found: Position) -> Array:
        return (found.stage < 0) & ~state.done & going(state)

    def look(carry: Found) -> Found:
        (state, found), enabled = carry, is_looking(*carry)
        for number in range(len(stages)):
            state, found = locate(stages, number, state, found, enabled)
            state = leave_stage(stages, number, state, enabled)
        return written_together((state, found), carry, state.stage)

    # That is `nowhere`, for each run. A GPU would copy each constant into the loop by a launch of its own.
    first = state, Position._make(lax.select(state.stage >= 0, int32(-1), int32(n)) for n in range(4))
    sure = [number for number, stage in enumerate(stages) if stage.always_asks]
    if is_unbranched.get() and sure and not any(isinstance(stage, Closes) for stage in stages):
        # No run gets past that stage, so one lap from it will do. A loop would wait for the host.
        found, enabled = first[1], is_looking(*first)
        for number in (*range(sure[0], len(stages)), *range(sure[0])):
            state = leave_stage(stages, number, state, enabled)
            enabled &= going(state) if number == len(stages) - 1 else True
        for number in range(len(stages)):
            state, found = locate(stages, number, state, found, enabled)
    else:
        state, found = lax.while_loop(lambda carry: max_over_runs(is_looking(*carry)), look, first)
    return state, found._replace(cycles=int32(state.cycles))


class Place(NamedTuple):
    """The batches of one stage and width, which are compiled together."""

    stages: Stages
    number: int
    width: int  # Its index, or WHOLE.
    takes_all_widths: bool = False  # Whether narrower groups are padded to this width.

    @property
    def grouped(self) -> GroupBatches | None:
        return None if self.width == WHOLE else self.stages[self.number].batches().grouped

    @property
    def batches(self) -> tuple[Batch, ...]:
        return grouped.batches if (grouped := self.grouped) else self.stages[self.number].batches().whole

    def variables(self, state: State) -> Array:
        """Of the group that the stage is at. A batch of whole vectors lists none."""
        if (grouped := self.grouped) is None:
            return jnp.zeros(0, jnp.int32)
        return grouped.variables(state.search, state.memories[self.number], grouped.widths[self.width])

    def proposal_shapes(self, state: State) -> Proposal:
        grouped, width, (dim,) = self.grouped, self.width, state.search.x.shape
        most = max(batch.size for batch in self.batches)
        group = (*grouped.slots[width : width + 1], grouped.widths[width]) if grouped else (0,)
        rows = group if grouped else (0 if self.batches[0].point else dim,)
        shapes = (), (), group, (dim if grouped else 0,), (*rows, most)
        return Proposal._make(map(jax.ShapeDtypeStruct, shapes, [jnp.int32] * 3 + [state.search.x.dtype] * 2))


def places_in(stages: Stages, widest_only: bool = False) -> Iterator[Place]:
    for number, stage in enumerate(stages):
        whole, grouped = stage.batches()
        if whole:
            yield Place(stages, number, WHOLE)
        if grouped and widest_only and not grouped.slots:
            yield Place(stages, number, len(grouped.widths) - 1, takes_all_widths=True)
        elif grouped:
            yield from (Place(stages, number, width) for width in range(len(grouped.widths)))


def capacity(like: Proposal) -> int:
    """The most points that a proposal of these shapes holds."""
    *groups, _, most = like.points.shape
    return math.prod(groups) * most


def _same_types(new: Tree, old: Tree) -> Tree:
    """A user's part may return a Python number for an array, and the branches of a switch must agree."""
    return jax.tree.map(
        lambda a, b: a if a is b or jax.typeof(a) == jax.typeof(b) else jnp.asarray(a, b.dtype), new, old
    )


def _on_batch(change: Callable, place: Place, state: State, index: Array, variables: Array) -> tuple:
    """Apply `change` for the batch of this index, or for None at -1. A group's batch sees only its rows."""
    own = stage_state(state, place.number)
    rows = own if place.width == WHOLE else group_rows(own, variables)
    skip = functools.partial(change, None)

    def branch(number: int, batch: Batch, rows: StageState) -> tuple:
        if not (batch.factorises and on_accelerator()):
            return change(batch, rows)
        # Under vmap a switch runs all its branches, but this test is one for all the runs.
        return lax.cond(max_over_runs(index == number), functools.partial(change, batch), skip, rows)

    branches = [functools.partial(branch, number, batch) for number, batch in enumerate(place.batches)]
    changed, output = lax.switch(index + 1, [skip, *branches], rows)
    own = changed if place.width == WHOLE else with_group_rows(own, rows, changed, variables)
    return with_stage_state(state, place.number, own), output


def widened(points: Array, count: int) -> Array:
    """To so many columns. Padding repeats the first."""
    return jnp.concatenate([points, jnp.repeat(points[..., :1], count - points.shape[-1], -1)], axis=-1)


def ask(place: Place, state: State, found: Position) -> tuple[State, Proposal]:
    """The proposal of the batch that was found, if it is in this place."""
    like = place.proposal_shapes(state)

    def proposed(batch: Batch | None, own: StageState) -> tuple[StageState, tuple[Array, Array]]:
        if batch is None:
            return own, (int32(0), jnp.zeros_like(like.points))
        memory, points = exchange.propose(batch, own)
        size = int32(batch.wanted_points(own.search, own.memory))
        if batch.count is not None and points.ndim == 2:
            points = jnp.where(iota(batch.size) < size, points, points[:, :1])
        padded = widened(points, like.points.shape[-1])
        return own._replace(memory=_same_types(memory, own.memory)), (size, padded)

    index = jnp.where(found.is_at(place), found.batch, -1)
    variables = place.variables(state)
    state, (size, points) = _on_batch(proposed, place, state, index, variables)
    return state, Proposal(index, size, variables, state.search.x[: like.base.size], points)


def drawn_points(places: Iterable[Place], state: State, at: Position, numbers: Array) -> Array:
    """Points of a lean plan's open batch, one a row."""

    def rows_of(place: Place, batch: Batch) -> Array:
        own = stage_state(state, place.number)
        return jax.vmap(functools.partial(exchange.drawn_point, batch, own))(numbers)

    kinds = [(place, index, batch) for place in places for index, batch in enumerate(place.batches)]
    chosen = [at.is_at(place) & (at.batch == index) for place, index, _ in kinds]
    branches = [functools.partial(rows_of, place, batch) for place, _, batch in kinds]
    return switch_over_runs(chosen, branches)


def tell(place: Place, state: State, answered: Proposal, values: Array) -> State:
    """Accept the values of a proposal, if there is one. They are listed point by point."""
    grouped, scales = place.grouped, state.search.scales
    embedding = Embedding(answered.base, scales, answered.variables, bool(grouped.slots)) if grouped else None
    *groups, _, most = answered.points.shape

    def accepted(batch: Batch | None, own: StageState) -> tuple[StageState, None]:
        if batch is None:
            return own, None
        shape = (*groups, most if groups else batch.size, *exchange.returned_shape(batch, state.search))
        table, points = values.ravel()[: math.prod(shape)].reshape(shape), answered.points[..., : batch.size]
        returned = lax.slice_in_dim(table, 0, batch.size, axis=len(groups))
        told = exchange.accept(batch, own, own.memory, points, returned, True, embedding)
        return _same_types(told, own), None

    return _on_batch(accepted, place, state, answered.batch, answered.variables)[0]


def with_repeats(state: State, found: Array) -> tuple[State, Array]:
    """Note how many points of the open batch were looked up, and whether every point has been seen."""
    repeats = state.progress.repeats
    assert repeats is not None
    repeats = repeats._replace(in_batch=repeats.in_batch + found[0], has_seen_all=found[1] > 0)
    return state._replace(progress=state.progress._replace(repeats=repeats)), repeats.in_batch


def tell_and_ask(
    place: Place, state: State, last: tuple[Position, Proposal], values: Array
) -> tuple[State, tuple[Position, Proposal]]:
    """Both halves in one call, for a run whose next batch is most often in the same place."""
    state, found = locate(place.stages, place.number, tell(place, state, last[1], values), nowhere())
    state, proposal = ask(place, state, found)
    return state, (found._replace(cycles=int32(state.cycles)), proposal)
