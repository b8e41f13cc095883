"""A run in rounds of one shape, whatever stage it is in.

Under `vmap`, each run asks in its own stage, and one call of the objective serves them all. A batch with
fewer points than a round has rows is padded, and one with more takes several rounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.devices import on_accelerator
from jaxcc.cycle import steps
from jaxcc.cycle.lockstep import if_any, true_if_alone, written_together
from jaxcc.cycle.places import WHOLE, Place, Position, Proposal, capacity, nowhere, places_in
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.residuals import point_shape
from jaxcc.cycle.state import State, with_part_told
from jaxcc.parts.basics import int32, select
from jaxcc.problem.arrays import Flag
from jaxcc.problem.indexing import iota, put, take, unbranched
from jaxcc.problem.scales import decode, for_columns


class OpenBatch(NamedTuple):
    """A proposal of any stage and width. No variable is in two groups, so one array holds all its points."""

    position: Position
    size: Array  # 0 if there is none.
    columns: Array  # (variables, points of a group): the context vector, with each group's points put in.
    group_of: Array  # Each variable's, among the groups that are visited at once. Otherwise 0.
    group_size: Array  # In points.


class SolverState(NamedTuple):
    """All that a solver carries, as a pytree of arrays. Its other fields are private.

    Attributes:
        wanted: How many rows of `ask` count. The rest are padding.
    """

    run: State
    batch: OpenBatch
    values: Array  # Of the batch.
    told: Array  # How many of those have come.
    wanted: Array

    @property
    def done(self) -> Array:
        """Whether the budget, the target or `patience` has ended the run. Further rounds change nothing."""
        return self.run.done


@dataclasses.dataclass(frozen=True)
class Rounds:
    plan: Plan
    rows: int  # The points of a round.

    @property
    def _skips_nothing(self) -> bool:
        """On an accelerator, branches cost more than they save if runs drift apart or every step is small."""
        grouped = (stage.batches().grouped for stage in self.plan.stages)
        return on_accelerator() and (self.plan.drifts or any(each and each.in_turn for each in grouped))

    @property
    def _places(self) -> list[Place]:
        return list(places_in(self.plan.stages, widest_only=self._skips_nothing))

    def idle(self, run: State) -> SolverState:
        """The run with no batch open."""
        shapes = [place.proposal_shapes(run) for place in places_in(self.plan.stages)]
        x = run.search.x[: len(run.search.population)]  # A lean plan keeps no points.
        batch = OpenBatch(
            position=nowhere(),
            size=int32(0),
            columns=jnp.tile(x[:, None], max(like.points.shape[-1] for like in shapes)),
            group_of=jnp.zeros(len(x), jnp.int32),
            group_size=int32(1),
        )
        room = max(map(capacity, shapes)) + self.rows
        values = jnp.zeros((room, *point_shape(run.search)), x.dtype)
        return SolverState(run=run, batch=batch, values=values, told=int32(0), wanted=int32(0))

    def first(self, run: State) -> SolverState:
        """A new run, with its first batch open. That is always its members, so no other stage is compiled."""
        run, found = steps.locate(self.plan.stages, 0, run, nowhere())
        return self._with_wanted(self._ask(Place(self.plan.stages, 0, WHOLE), found, self.idle(run)))

    def opened(self, state: SolverState, going: Callable[[State], Flag] = lambda _: True) -> SolverState:
        """With the next batch open, if none is and the run is `going`."""
        is_closed = state.batch.size == 0
        with unbranched(self._skips_nothing):
            run, found = steps.find_batch(self.plan.stages, state.run, lambda run: is_closed & going(run))
            state = state._replace(run=run)
            for place in self._places:
                state = if_any(found.is_at(place), functools.partial(self._ask, place, found), state)
        return self._with_wanted(state)

    def point_rows(self, state: SolverState, rows: Array) -> Array:
        """These of the round's points, one a row, in the user's units. Padding repeats the first."""
        numbers = state.told + jnp.where(rows < state.wanted, rows, 0)
        return decode(state.run.search.scales, self._columns(state, numbers).T)

    def points(self, state: SolverState) -> Array:
        """All of them, as columns."""
        row = iota(self.rows)
        if self.plan.shape.is_lean:
            return self.point_rows(state, row).T
        # If no batch is split, no column moves. A gather would cost as much as all the rest of a round.
        columns = state.batch.columns
        if columns.shape[1] != self.rows or self.plan.has_groups_at_once:
            columns = self._columns(state, state.told + jnp.where(row < state.wanted, row, 0))
        return decode(for_columns(state.run.search.scales), columns)

    def told(self, state: SolverState, values: Array) -> SolverState:
        """After the round's values. A batch that has all of its own is accepted, and closed."""
        values = values.astype(state.values.dtype)
        is_never_split = len(state.values) <= 2 * self.rows
        all_values = values if is_never_split else self._stored(state, values)
        told = state.told + state.wanted
        batch, run = state.batch, state.run
        is_full = (told > 0) & (told == batch.size)
        for place in self._places:
            is_ours = is_full & batch.position.is_at(place)
            index = jnp.where(is_ours, batch.position.batch, -1)
            with unbranched(self._skips_nothing):
                run = if_any(is_ours, functools.partial(self._tell, place, index, batch, all_values), run)
        state = state._replace(
            run=run,
            batch=batch._replace(size=jnp.where(is_full, 0, batch.size)),
            values=state.values if is_never_split else all_values,
            told=jnp.where(is_full, 0, told),
        )
        return self._with_wanted(state)

    def next(self, state: SolverState, values: Array) -> SolverState:
        """After the round's values, with the next batch open."""
        return self.written(self.opened(self.told(state, values)), state)

    def written(self, new: SolverState, old: SolverState) -> SolverState:
        """The end of a round that began with `old`."""
        with unbranched(self._skips_nothing):
            return written_together(new, old, new.wanted)

    def so_far(self, state: SolverState) -> State:
        """The run, with the values that an unfinished batch has. It serves only for a result."""
        is_told = jnp.arange(len(state.values)) < state.told
        return with_part_told(state.run, state.values, is_told, lambda n: self._columns(state, n[None]).T[0])

    def _stored(self, state: SolverState, values: Array) -> Array:
        """The batch's values so far, followed by the round's."""
        if not self._skips_nothing:
            return lax.dynamic_update_slice_in_dim(state.values, values, state.told, 0)
        # Under vmap, an update of a slice is a scatter.
        row = iota(len(state.values)) - state.told
        is_new = ((row >= 0) & (row < self.rows)).reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(is_new, take(values, row), state.values)

    def _with_wanted(self, state: SolverState) -> SolverState:
        return state._replace(wanted=jnp.minimum(state.batch.size - state.told, self.rows))

    def _columns(self, state: SolverState, numbers: Array) -> Array:
        """These of the open batch's points, whole and in the search's units."""
        batch = state.batch
        if self.plan.shape.is_lean:
            with unbranched(self._skips_nothing):
                return steps.drawn_points(self._places, state.run, batch.position, numbers).T
        if not self.plan.has_groups_at_once:
            return take(batch.columns.T, numbers).T
        group, member = jnp.divmod(numbers, batch.group_size)
        is_moved = batch.group_of[:, None] == group
        return jnp.where(is_moved, take(batch.columns.T, member).T, state.run.search.x[:, None])

    def _ask(self, place: Place, found: Position, state: SolverState) -> SolverState:
        run, proposal = steps.ask(place, state.run, found)
        variables, points = proposal.variables, proposal.points
        group_size = points.shape[-1]
        group_of = jnp.zeros_like(state.batch.group_of)
        if place.width != WHOLE:
            contexts = jnp.tile(run.search.x[:, None], group_size)
            points = put(contexts, variables.ravel(), points.reshape(-1, group_size))
            if self.plan.has_groups_at_once:
                group_of = put(group_of, variables.ravel(), iota(variables.size) // variables.shape[-1])
        batch = OpenBatch(
            position=found,
            size=proposal.size,
            columns=steps.widened(points, state.batch.columns.shape[1]),
            group_of=group_of,
            group_size=int32(group_size),
        )
        return state._replace(run=run, batch=select(true_if_alone(proposal.batch >= 0), batch, state.batch))

    def _tell(self, place: Place, index: Array, batch: OpenBatch, values: Array, run: State) -> State:
        like = place.proposal_shapes(run)
        variables = place.variables(run)
        columns = batch.columns[:, : like.points.shape[-1]]
        answered = Proposal(
            batch=index,
            size=batch.size,
            variables=variables,
            base=run.search.x,
            points=columns if place.width == WHOLE else take(columns, variables),
        )
        return steps.tell(place, run, answered, values[: capacity(like)])


def rounds_of(plan: Plan) -> Rounds:
    """Unless there is a batch size, a round holds the widest usual batch of trials. Rare ones are split."""
    shape = plan.shape
    if shape.batch_size or plan.drifts:
        return Rounds(plan, shape.batch_size or shape.rows)
    sizes = [1]
    for stage in plan.stages:
        batches = stage.batches()
        groups = min(batches.grouped.slots) if batches.grouped and batches.grouped.slots else 1
        trials = (batch for batch in batches.each if batch.kind == "trial" and not batch.takes_table)
        sizes += [groups * min(batch.size, shape.members) for batch in trials]
    return Rounds(plan, max(sizes))
