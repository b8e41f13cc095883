"""The fused loop: the stages and an objective that JAX can trace, in one pure function."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.devices import on_accelerator
from jaxcc.cycle import exchange
from jaxcc.cycle.exchange import Embedding, Here, StageState
from jaxcc.cycle.group_rows import in_group, out_of_group, width_index
from jaxcc.cycle.hoisted import can_hoist, hoisted_scan
from jaxcc.cycle.lockstep import if_any, max_over_runs, true_if_alone
from jaxcc.cycle.passage import any_due, leave_stage
from jaxcc.cycle.progress import admit, has_room, ranked, record
from jaxcc.cycle.ranking import as_table, merit
from jaxcc.cycle.residuals import after_values, without_residuals
from jaxcc.cycle.state import Going, State, stage_state, with_stage_state
from jaxcc.parts.batches import Batch, GroupBatches
from jaxcc.parts.stage import Descends, Descent, Stages
from jaxcc.problem.arrays import Count
from jaxcc.problem.scales import decode, for_columns, snap
from jaxcc.tracing.objective import Objective, noise_keys
from jaxcc.tracing.partial import Cache, build_cache, restrict, restrict_each

_MOST_VISITS = 4096  # In one scan, so that an engine gets a turn within a very long cycle.

Scan = Callable[..., StageState]  # A scan over groups, or a round of them, as a function of arrays.
Wrapper = Callable[[Scan], Scan]
Evaluate = Callable[[Array, Array | None], Array]  # Takes a group's points, and their keys under noise.


def unwrapped(scan: Scan) -> Scan:
    return scan


class _Visited(NamedTuple):
    """The group, or the groups, that a batch changes."""

    embedding: Embedding
    evaluate: Evaluate


@dataclasses.dataclass(frozen=True)
class Fused:
    stages: Stages
    objective: Objective
    wrap_scan: Wrapper = unwrapped  # It lets an engine say how each scan over groups is compiled.
    # A count of evaluations at which to stop within a scan too, which may change how later sums are rounded.
    pause_at: Array | None = None

    def advance(self, state: State, going: Going) -> State:
        """Run while `going`. It is tested between scans, so where it stops never changes the path."""

        def is_running(state: State) -> Array:
            return going(state) & ~state.done

        def again(state: State) -> State:
            return self.one_pass(state, is_running(state))

        return lax.while_loop(lambda state: max_over_runs(is_running(state)), again, state)

    def one_pass(self, state: State, enabled: Array) -> State:
        """Under vmap, runs drift apart: in one pass over the stages, each does whatever it has reached."""
        for number, stage in enumerate(self.stages):
            own, batches = stage_state(state, number), stage.batches()
            here = functools.partial(self._may_go_on, enabled & (state.stage == number))
            if batches.grouped:
                visit = self._visit_at_once if batches.grouped.slots else self._visit_groups
                own = visit(batches.grouped, here, own)
            for batch in batches.whole:
                one_batch = functools.partial(self._exchange, batch, here, None)
                own = if_any(_wanted(batch, here, own), one_batch, own)
            if isinstance(stage, Descends):
                own = self._descend(stage.descent(), here, own)
            state = leave_stage(self.stages, number, with_stage_state(state, number, own), enabled)
        return state

    def _may_go_on(self, is_in_stage: Array, state: StageState) -> Array:
        goes_on = is_in_stage & ~state.progress.is_blocked
        return goes_on if self.pause_at is None else goes_on & (state.progress.nfev < self.pause_at)

    def _keys(self, state: StageState, shape: tuple[int, ...]) -> Array | None:
        """For the next points, if the objective is noisy."""
        if state.progress.reserve is None:
            return None
        seed, first = state.progress.seed, state.progress.nfev
        return noise_keys(seed, first, 0, math.prod(shape), self.objective.shares_key).reshape(*shape, 2)

    def _of_points(
        self, batch: Batch, visited: _Visited | None, points: Array, keys: Array | None, count: Count
    ) -> Array:
        """Only the first `count` are wanted."""
        if batch.takes_slopes and self.objective.sloped:
            return self.objective.sloped.of_columns(points)
        evaluate = visited.evaluate if visited else self.objective.of_columns
        # A group's batch is nearly always full, so only Python that is called back is spared the rest.
        if batch.count is None or (
            visited and (visited.embedding.is_at_once or not self.objective.calls_back)
        ):
            return evaluate(points, keys)

        def one_by_one(points: Array) -> Array:
            def add_point(number: Array, values: Array) -> Array:
                key = None if keys is None else keys[number, None]
                return values.at[number].set(evaluate(points[:, number, None], key)[0])

            blank = jnp.zeros((points.shape[1], *self.objective.value_shape), points.dtype)
            return lax.fori_loop(0, max_over_runs(count), add_point, blank)

        return self.objective.padded_if_free(one_by_one, lambda points: evaluate(points, keys), points)

    def _one_batch(
        self, batch: Batch, visited: _Visited | None, state: StageState, live: Array
    ) -> StageState:
        """Ask, evaluate and tell."""
        search = state.search
        asked, points = exchange.propose(batch, state)
        shape = (*points.shape[:-2], points.shape[-1])  # One entry for each point.

        def drawn(row: Array) -> Array:
            return decode(search.scales, exchange.drawn_point(batch, state._replace(memory=asked), row))

        def evaluated() -> Array:
            keys = self._keys(state, shape)
            if batch.point:
                return self.objective.of_drawn(drawn, batch.size, keys, search.x)
            decoded = decode(for_columns(search.scales), points)
            return self._of_points(batch, visited, decoded, keys, batch.wanted_points(search, state.memory))

        def skipped() -> Array:
            return jnp.zeros(shape + exchange.returned_shape(batch, search), points.dtype)

        # A single run really skips the objective here, so it never sees a point that is not counted.
        returned = lax.cond(live, evaluated, skipped)
        return exchange.accept(
            batch, state, asked, points, returned, live, visited.embedding if visited else None
        )

    def _exchange(self, batch: Batch, here: Here, visited: _Visited | None, state: StageState) -> StageState:
        """One batch if it is due and fits in the budget, or a string of them if it repeats."""
        once = functools.partial(self._one_batch, batch, visited)

        def admitted(state: StageState) -> tuple[StageState, Array]:
            count = batch.wanted_points(state.search, state.memory)
            progress, live = admit(state.progress, batch, count, _wanted(batch, here, state))
            return state._replace(progress=progress), live

        state, entered = admitted(state)
        if not batch.repeats and (visited or on_accelerator()):
            return once(state, entered)
        if not batch.repeats:  # On a CPU, a branch is cheaper than a selection of all that it changes.
            return if_any(entered, lambda state: once(state, true_if_alone(entered)), state)

        def all_go_on(carry: tuple[StageState, Array]) -> Array:
            # Stop when the first run is through, so that it does not wait for a longer visit of another.
            _, live = carry
            return max_over_runs(entered) & ~max_over_runs(entered & ~live)

        def again(carry: tuple[StageState, Array]) -> tuple[StageState, Array]:
            state, live = carry
            return admitted(once(state, true_if_alone(live)))

        return lax.while_loop(all_go_on, again, (state, entered))[0]

    def _descend(self, descent: Descent, here: Here, state: StageState) -> StageState:
        def goes_on(state: StageState) -> Array:
            return here(state) & (state.memory.steps_left > 0) & has_room(state.progress, descent.most_evals)

        def step(state: StageState) -> StageState:
            search, memory, progress = state

            def returned_at(x: Array) -> tuple[Array, Array | None]:
                return without_residuals(
                    search, self.objective.at(decode(search.scales, x), self._keys(state, ()))
                )

            def value_at(x: Array) -> Array:
                returned, _ = returned_at(x)
                if search.ranking is None:
                    return ranked(progress, returned)
                return merit(search.ranking, as_table(search.ranking, progress.sign, returned))

            taken = descent.step(search, memory, value_at)
            x = snap(search.scales, taken.x)
            if search.ranking is None and (residuals := returned_at(x)[1]) is not None:
                search = after_values(search, progress.best, taken.value[None], residuals)
            progress, search = record(progress, search, lambda _: x, taken.value[None], taken.evaluated, True)
            progress = exchange.with_answer(progress, search)._replace(njev=progress.njev + taken.gradients)
            return StageState(search, taken.memory, progress)

        return lax.while_loop(goes_on, step, state)

    def _visit_groups(self, grouped: GroupBatches, here: Here, state: StageState) -> StageState:
        """A scan over groups. For one run that is its cycle; under vmap, the cycle of the widest run."""
        wanted = here(state) & any_due(grouped.batches, state)

        def scan_at_widest(state: StageState) -> StageState:
            widest = max_over_runs(jnp.where(wanted, width_index(grouped, state), 0))
            scans = [
                self.wrap_scan(functools.partial(self._scan, grouped, here, width))
                for width in grouped.widths
            ]
            return lax.switch(widest, scans, state, build_cache(self.objective, _context(state)))

        return if_any(wanted, scan_at_widest, state)

    def _scan(
        self, grouped: GroupBatches, here: Here, width: int, state: StageState, cache: Cache
    ) -> StageState:
        """`cache` has the objective's terms at the context vector, so that a visit computes only its own."""

        def visit(carry: tuple[StageState, Cache], _: None) -> tuple[tuple[StageState, Cache], None]:
            whole, cache = carry
            variables = grouped.variables(whole.search, whole.memory, width)
            restriction = restrict(self.objective, cache, _context(whole), variables)
            whole, rows = self._visit(grouped, here, variables, restriction.evaluate, whole)
            return (whole, restriction.close(_context(rows))), None

        visits = min(-(-len(state.search.x) // width), _MOST_VISITS)
        if on_accelerator() and can_hoist(grouped, state):
            return hoisted_scan(grouped, self.objective, here, width, visits, state, cache)
        (state, _), _ = lax.scan(visit, (state, cache), length=visits)
        return state

    def _visit_at_once(self, grouped: GroupBatches, here: Here, state: StageState) -> StageState:
        """A round of groups. Each run has it at its own width, since a wider one would have fewer slots."""

        def round_at(width: int, is_mine: Array, whole: StageState) -> StageState:
            variables = grouped.variables(whole.search, whole.memory, width)
            slots_used = (variables[:, 0] < len(whole.search.x)).sum(dtype=jnp.int32)
            groups = max_over_runs(jnp.where(is_mine, slots_used, 0))
            evaluate = restrict_each(self.objective, _context(whole), variables, groups)
            return self._visit(grouped, lambda now: is_mine & here(now), variables, evaluate, whole)[0]

        wanted = here(state) & any_due(grouped.batches, state)
        own_width = width_index(grouped, state)
        for number, width in enumerate(grouped.widths):
            is_mine = wanted & (own_width == number)
            one_round = self.wrap_scan(functools.partial(round_at, width))
            state = if_any(is_mine, functools.partial(one_round, is_mine), state)
        return state

    def _visit(
        self, grouped: GroupBatches, here: Here, variables: Array, evaluate: Evaluate, whole: StageState
    ) -> tuple[StageState, StageState]:
        """The state after the batches on these variables: whole, and with only their rows."""
        embedding = Embedding(
            context=whole.search.x,
            scales=whole.search.scales,
            variables=variables,
            is_at_once=bool(grouped.slots),
        )
        before = after = in_group(whole, variables)
        for batch in grouped.batches:
            after = self._exchange(batch, here, _Visited(embedding, evaluate), after)
        return out_of_group(whole, before, after, variables), after


def _wanted(batch: Batch, here: Here, state: StageState) -> Array:
    return here(state) & batch.due(state.search, state.memory)


def _context(state: StageState) -> Array:
    """As the objective sees it."""
    return decode(state.search.scales, state.search.x)
