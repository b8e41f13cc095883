"""The fused loop: the stages and an objective that JAX can trace, in one pure function."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.mode import on_accelerator
from jaxcc.cycle.exchange import (
    Embedding,
    StageState,
    accept,
    drawn_point,
    group_rows,
    propose,
    returned_shape,
    with_answer,
    with_group_rows,
)
from jaxcc.cycle.hoisted import can_hoist, hoisted_scan
from jaxcc.cycle.lockstep import if_any, max_over_runs, true_if_alone
from jaxcc.cycle.progress import admit, has_room, ranked, record
from jaxcc.cycle.ranking import as_table, merit
from jaxcc.cycle.state import State, any_due, leave_if_finished, stage_state, width_index, with_stage_state
from jaxcc.parts.stage import Batch, Descends, Descent, GroupBatches, Stage
from jaxcc.problem.scales import decode, for_columns, snap
from jaxcc.tracing.groups_at_once import restrict_each
from jaxcc.tracing.objective import Objective, noise_keys
from jaxcc.tracing.partial import Cache, build_cache, restrict

_MOST_VISITS = 4096  # In one scan, so that an engine gets a turn within a very long cycle.
Here = Callable[[StageState], Array]  # Whether a run may have a batch of this stage now.
Evaluate = Callable[..., Array]  # Takes points, keys, and how many are wanted.
Wrapper = Callable[[Callable[..., StageState]], Callable[..., StageState]]


def unwrapped(function: Callable[..., StageState]) -> Callable[..., StageState]:
    return function


def advance(
    stages: tuple[Stage, ...],
    state: State,
    objective: Objective,
    going: Callable[[State], Array],
    wrap_scan: Wrapper = unwrapped,
    pause_at: Array | None = None,
) -> State:
    """Run while `going`. It is tested between scans, so where it stops never changes the path.

    `wrap_scan` lets an engine say how each scan over groups is compiled. With `pause_at`, a count of
    evaluations, it also stops within a scan, which may change how later sums are rounded.
    """

    def is_running(state: State) -> Array:
        return going(state) & ~state.done

    def again(state: State) -> State:
        return pass_over_stages(stages, objective, state, is_running(state), wrap_scan, pause_at)

    return lax.while_loop(lambda state: max_over_runs(is_running(state)), again, state)


def pass_over_stages(
    stages: tuple[Stage, ...],
    objective: Objective,
    state: State,
    enabled: Array,
    wrap_scan: Wrapper = unwrapped,
    pause_at: Array | None = None,
) -> State:
    """Under vmap, runs drift apart: in one pass, each does whatever it has reached."""
    for number, stage in enumerate(stages):
        own, batches = stage_state(state, number), stage.batches()
        here = functools.partial(_may_go_on, enabled & (state.stage == number), pause_at)
        if batches.grouped:
            visit = _visit_at_once if batches.grouped.slots else _visit_groups
            own = visit(batches.grouped, objective, here, own, wrap_scan)
        for batch in batches.whole:
            evaluate = functools.partial(_of_whole_points, batch, objective)
            exchange = functools.partial(_exchange, batch, objective, evaluate, here)
            own = if_any(_wanted(batch, here, own), exchange, own)
        if isinstance(stage, Descends):
            own = _descend(stage.descent(), objective, here, own)
        state = leave_if_finished(stages, number, with_stage_state(state, number, own), enabled)
    return state


def _may_go_on(is_in_stage: Array, pause_at: Array | None, state: StageState) -> Array:
    goes_on = is_in_stage & ~state.progress.is_blocked
    return goes_on if pause_at is None else goes_on & (state.progress.nfev < pause_at)


def _wanted(batch: Batch, here: Here, state: StageState) -> Array:
    return here(state) & batch.due(state.search, state.memory)


def _keys(objective: Objective, state: StageState, shape: tuple[int, ...]) -> Array | None:
    """For the next points, if the objective is noisy."""
    if state.progress.reserve is None:
        return None
    seed, first = state.progress.seed, state.progress.nfev
    return noise_keys(seed, first, 0, math.prod(shape), objective.shares_key).reshape(*shape, 2)


def _of_whole_points(
    batch: Batch, objective: Objective, points: Array, keys: Array | None, count: Array | int
) -> Array:
    if batch.takes_slopes and objective.sloped:
        return objective.sloped.of_columns(points)
    if batch.count is None:
        return objective.of_columns(points, keys)

    def one_by_one(points: Array) -> Array:
        def add_point(number: Array, values: Array) -> Array:
            key = None if keys is None else keys[number, None]
            return values.at[number].set(objective.of_columns(points[:, number, None], key)[0])

        blank = jnp.zeros((points.shape[1], *objective.value_shape), points.dtype)
        return lax.fori_loop(0, max_over_runs(count), add_point, blank)

    # A CPU evaluates only the points that are wanted. An accelerator has room for the padding.
    together = functools.partial(objective.of_columns, keys=keys)
    return lax.platform_dependent(points, cpu=one_by_one, default=together)


def _exchange(
    batch: Batch,
    objective: Objective,
    evaluate: Evaluate,
    here: Here,
    state: StageState,
    embedding: Embedding | None = None,
) -> StageState:
    """One batch, or a string of them if it repeats."""

    def admitted(state: StageState) -> tuple[StageState, Array]:
        count = batch.wanted_points(state.search, state.memory)
        progress, live = admit(state.progress, batch, count, _wanted(batch, here, state))
        return state._replace(progress=progress), live

    def once(state: StageState, live: Array) -> StageState:
        count = batch.wanted_points(state.search, state.memory)
        asked, points = propose(batch, state)
        shape, scales = (*points.shape[:-2], points.shape[-1]), for_columns(state.search.scales)

        def point(row: Array) -> Array:
            return decode(state.search.scales, drawn_point(batch, state._replace(memory=asked), row))

        def evaluated() -> Array:
            keys = _keys(objective, state, shape)
            if batch.point:
                return objective.of_drawn(point, batch.size, keys, state.search.x)
            return evaluate(decode(scales, points), keys, count)

        # A single run really skips the objective here, so it never sees a point that is not counted.
        blank = functools.partial(jnp.zeros, shape + returned_shape(batch, state.search), points.dtype)
        returned = lax.cond(live, evaluated, blank)
        return accept(batch, state, asked, points, returned, live, embedding)

    if not batch.repeats:
        return once(*admitted(state))
    state, entered = admitted(state)

    def all_go_on(carry: tuple[StageState, Array]) -> Array:
        # Stop when the first run is through, so that it does not wait for a longer visit of another.
        return max_over_runs(entered) & ~max_over_runs(entered & ~carry[1])

    def again(carry: tuple[StageState, Array]) -> tuple[StageState, Array]:
        return admitted(once(carry[0], true_if_alone(carry[1])))

    return lax.while_loop(all_go_on, again, (state, entered))[0]


def _descend(descent: Descent, objective: Objective, here: Here, state: StageState) -> StageState:
    def goes_on(state: StageState) -> Array:
        return here(state) & (state.memory.steps_left > 0) & has_room(state.progress, descent.most_evals)

    def step(state: StageState) -> StageState:
        search, memory, progress = state

        def value_at(x: Array) -> Array:
            returned = objective.at(decode(search.scales, x), _keys(objective, state, ()))
            if search.ranking is None:
                return ranked(progress, returned)
            return merit(search.ranking, as_table(search.ranking, progress.sign, returned))

        taken = descent.step(search, memory, value_at)
        x = snap(search.scales, taken.x)
        progress, search = record(progress, search, lambda _: x, taken.value[None], taken.evaluated, True)
        progress = with_answer(progress, search)._replace(njev=progress.njev + taken.gradients)
        return StageState(search, taken.memory, progress)

    return lax.while_loop(goes_on, step, state)


def _context(state: StageState) -> Array:
    """As the objective sees it."""
    return decode(state.search.scales, state.search.x)


def _visit_groups(
    grouped: GroupBatches, objective: Objective, here: Here, state: StageState, wrap_scan: Wrapper
) -> StageState:
    """A scan over groups. For one run that is its cycle; under vmap, the cycle of the widest run."""

    def scan_at(width: int, state: StageState, cache: Cache) -> StageState:
        def visit(carry: tuple[StageState, Cache], _: None) -> tuple[tuple[StageState, Cache], None]:
            whole, cache = carry
            variables = grouped.variables(whole.search, whole.memory, width)
            restriction = restrict(objective, cache, _context(whole), variables)
            before = after = group_rows(whole, variables)
            embedding = Embedding(whole.search.x, whole.search.scales, variables, is_at_once=False)
            for batch in grouped.batches:
                after = _exchange(
                    batch, objective, lambda *given: restriction.evaluate(*given[:2]), here, after, embedding
                )
            whole = with_group_rows(whole, before, after, variables)
            return (whole, restriction.close(_context(after))), None

        visits = min(-(-len(state.search.x) // width), _MOST_VISITS)
        if on_accelerator() and can_hoist(grouped, state):
            return hoisted_scan(grouped, objective, here, width, visits, state, cache)
        return lax.scan(visit, (state, cache), length=visits)[0][0]

    def scan_at_widest(state: StageState) -> StageState:
        widest = max_over_runs(jnp.where(wanted, width_index(grouped, state), 0))
        branches = [wrap_scan(functools.partial(scan_at, width)) for width in grouped.widths]
        return lax.switch(widest, branches, state, build_cache(objective, _context(state)))

    wanted = here(state) & any_due(grouped.batches, state)
    return if_any(wanted, scan_at_widest, state)


def _visit_at_once(
    grouped: GroupBatches, objective: Objective, here: Here, state: StageState, wrap: Wrapper
) -> StageState:
    """A round of groups. Each run has it at its own width, since a wider one would have fewer slots."""

    def round_at(width: int, mine: Array, whole: StageState) -> StageState:
        variables, context = grouped.variables(whole.search, whole.memory, width), whole.search.x
        groups = max_over_runs(jnp.where(mine, (variables[:, 0] < len(context)).sum(dtype=jnp.int32), 0))
        evaluate = restrict_each(objective, _context(whole), variables, groups)
        before = after = group_rows(whole, variables)
        embedding = Embedding(context, whole.search.scales, variables, is_at_once=True)

        def is_here(now: StageState) -> Array:
            return mine & here(now)

        for batch in grouped.batches:
            after = _exchange(
                batch, objective, lambda *given: evaluate(*given[:2]), is_here, after, embedding
            )
        return with_group_rows(whole, before, after, variables)

    wanted, index = here(state) & any_due(grouped.batches, state), width_index(grouped, state)
    for number, width in enumerate(grouped.widths):
        mine = wanted & (index == number)
        state = if_any(mine, functools.partial(wrap(functools.partial(round_at, width)), mine), state)
    return state
