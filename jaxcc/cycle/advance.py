"""Taking a run forward, in rounds or by the loop that suits its algorithm and its objective.

Rounds have one shape. Under `vmap`, each run asks in its own stage, and one call of the objective serves them
all. A batch with fewer points than a round has rows is padded, and one with more takes several rounds.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.options import on_accelerator
from jaxcc.cycle import lockstep, steps
from jaxcc.cycle.lockstep import for_each_run, if_any, max_over_runs, true_if_alone
from jaxcc.cycle.loop import Fused, Wrapper, unwrapped
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.ranking import value_shape
from jaxcc.cycle.state import Going, State, with_part_told
from jaxcc.cycle.steps import WHOLE, Place, Position, Proposal, capacity, places_in
from jaxcc.parts.stage import int32, select
from jaxcc.problem.arrays import Flag
from jaxcc.problem.numerics import iota, put, take, unbranched
from jaxcc.problem.scales import decode, for_columns
from jaxcc.tracing.objective import Objective, noise_keys
from jaxcc.tracing.program import is_costly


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
    rows: int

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
        x, shapes = run.search.x, [place.proposal_shapes(run) for place in places_in(self.plan.stages)]
        x = x[: len(run.search.population)]  # A lean plan keeps no points.
        columns = jnp.tile(x[:, None], max(like.points.shape[-1] for like in shapes))
        batch = OpenBatch(steps.nowhere(), int32(0), columns, jnp.zeros(len(x), jnp.int32), int32(1))
        room = max(map(capacity, shapes)) + self.rows
        values = jnp.zeros((room, *value_shape(run.search.ranking)), x.dtype)
        return SolverState(run, batch, values, int32(0), int32(0))

    def first(self, run: State) -> SolverState:
        """A new run, with its first batch open. That is always its members, so no other stage is compiled."""
        run, found = steps.locate(self.plan.stages, 0, run, steps.nowhere())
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
        if is_never_split:
            stored = values
        elif self._skips_nothing:  # Under vmap, an update of a slice is a scatter.
            row = iota(len(state.values)) - state.told
            is_new = ((row >= 0) & (row < self.rows)).reshape(-1, *[1] * (values.ndim - 1))
            stored = jnp.where(is_new, take(values, row), state.values)
        else:
            stored = lax.dynamic_update_slice_in_dim(state.values, values, state.told, 0)
        batch, told, run = state.batch, state.told + state.wanted, state.run
        is_full = (told > 0) & (told == batch.size)
        for place in self._places:
            is_ours = is_full & batch.position.is_at(place)
            index = jnp.where(is_ours, batch.position.batch, -1)
            with unbranched(self._skips_nothing):
                run = if_any(is_ours, functools.partial(self._tell, place, index, batch, stored), run)
        batch = batch._replace(size=jnp.where(is_full, 0, batch.size))
        stored = state.values if is_never_split else stored
        return self._with_wanted(SolverState(run, batch, stored, jnp.where(is_full, 0, told), state.wanted))

    def next(self, state: SolverState, values: Array) -> SolverState:
        """After the round's values, with the next batch open."""
        return self.written(self.opened(self.told(state, values)), state)

    def written(self, new: SolverState, old: SolverState) -> SolverState:
        """The end of a round that began with `old`."""
        with unbranched(self._skips_nothing):
            return lockstep.written_together(new, old, new.wanted)

    def so_far(self, state: SolverState) -> State:
        """The run, with the values that an unfinished batch has. It serves only for a result."""
        run, is_told = state.run, jnp.arange(len(state.values)) < state.told
        return with_part_told(run, state.values, is_told, lambda n: self._columns(state, n[None]).T[0])

    def _with_wanted(self, state: SolverState) -> SolverState:
        return state._replace(wanted=jnp.minimum(state.batch.size - state.told, self.rows))

    def _columns(self, state: SolverState, numbers: Array) -> Array:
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
        run, (index, size, variables, _, points) = steps.ask(place, state.run, found)
        most, group_of = points.shape[-1], jnp.zeros_like(state.batch.group_of)
        if place.width != WHOLE and self.plan.has_groups_at_once:
            groups = iota(variables.size) // variables.shape[-1]
            group_of = put(group_of, variables.ravel(), groups)
        if place.width != WHOLE:
            points = put(jnp.tile(run.search.x[:, None], most), variables.ravel(), points.reshape(-1, most))
        columns = steps.widened(points, state.batch.columns.shape[1])
        batch = OpenBatch(found, size, columns, group_of, int32(most))
        return state._replace(run=run, batch=select(true_if_alone(index >= 0), batch, state.batch))

    def _tell(self, place: Place, index: Array, batch: OpenBatch, values: Array, run: State) -> State:
        like, variables = place.proposal_shapes(run), place.variables(run)
        columns = batch.columns[:, : like.points.shape[-1]]
        points = columns if place.width == WHOLE else take(columns, variables)
        answered = Proposal(index, batch.size, variables, run.search.x, points)
        return steps.tell(place, run, answered, values[: capacity(like)])


def advance_in_rounds(rounds: Rounds, run: State, objective: Objective, going: Going) -> State:
    """Run while `going`, and then to the end of the open batch. Where it stops never changes the path."""

    def evaluated(state: SolverState) -> Array:
        progress, keys = state.run.progress, None
        if progress.reserve is not None:
            keys = noise_keys(progress.seed, progress.nfev, state.told, rounds.rows, objective.shares_key)
        if rounds.plan.shape.is_lean:
            return objective.of_rows(rounds.points(state).T, keys)
        return objective.of_columns(rounds.points(state), keys)

    def again(old: SolverState) -> SolverState:
        state = rounds.opened(old, going)
        blank = jnp.zeros_like(state.values[: rounds.rows])
        new = rounds.told(state, if_any(state.wanted > 0, lambda _: evaluated(state), blank))
        return rounds.written(new, old)

    def goes_on(state: SolverState) -> Array:
        return max_over_runs((state.wanted > 0) | (going(state.run) & ~state.done))

    return lax.while_loop(goes_on, again, for_each_run(rounds.idle(run), run.search.x)).run


def shares_rounds(plan: Plan, objective: Objective) -> bool:
    """Whether vmapped runs should share one call of the objective a round."""
    # The fused loop is quicker where runs keep in step on a cheap objective, and it alone can use declared
    # structure and gradients.
    if objective.program is None or plan.needs_gradients or plan.takes_slopes:
        return False
    return plan.drifts or bool(objective.program.callbacks) or is_costly(objective.program)


def rounds_of(plan: Plan) -> Rounds:
    """Unless there is a batch size, a round holds the widest usual batch of trials. Rare ones are split."""
    shape, sizes = plan.shape, [1]
    for batches in (stage.batches() for stage in plan.stages):
        groups = min(batches.grouped.slots) if batches.grouped and batches.grouped.slots else 1
        trials = (batch for batch in batches.each if batch.kind == "trial" and not batch.takes_table)
        sizes += [groups * min(batch.size, shape.members) for batch in trials]
    return Rounds(plan, shape.batch_size or (shape.rows if plan.drifts else max(sizes)))


def advance_while(plan: Plan, going: Callable[..., Array], objective: Objective, state: State) -> State:
    """By the loop that suits one run or, under `vmap`, many. `going` gets the first and present states."""

    def fused(objective: Objective, first: State) -> State:
        return Fused(plan.stages, objective).advance(first, functools.partial(going, first))

    def in_rounds(objective: Objective, first: State) -> State:
        return advance_in_rounds(rounds_of(plan), first, objective, functools.partial(going, first))

    loop = lockstep.unless_vmapped(fused, in_rounds) if shares_rounds(plan, objective) else fused
    return loop(objective, state)


def advance_by(
    plan: Plan,
    pauses: bool,
    objective: Objective,
    state: State,
    evals: Array,
    cycles: Array,
    wrap_scan: Wrapper = unwrapped,
    in_rounds: bool = False,
) -> State:
    """Run until the run is done, or has gone on for `evals` more evaluations or `cycles` more cycles."""
    # If it `pauses`, it stops within a scan too, and so keeps a time limit.

    def going(now: State) -> Array:
        # Vmapped runs pause together. Otherwise a pause would change their padding, and so their rounding.
        return max_over_runs(is_short_of(state, now, evals, cycles))

    if in_rounds:
        return advance_in_rounds(rounds_of(plan), state, objective, going)
    fused = Fused(plan.stages, objective, wrap_scan, pause_at(state, evals) if pauses else None)
    return fused.advance(state, going)


def is_short_of(first: State, now: State, evals: Array, cycles: Array) -> Array:
    return (now.nfev - first.nfev < evals) & (now.cycles - first.cycles < cycles) & ~now.done


def pause_at(state: State, evals: Array) -> Array:
    return state.nfev + jnp.minimum(evals, jnp.iinfo(state.nfev.dtype).max - state.nfev)
