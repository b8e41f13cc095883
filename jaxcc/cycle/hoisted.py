"""A scan over groups for an accelerator, where a visit costs as much as its chain of launches.

All that does not depend on the context vector is done once for the whole scan: taking the groups' rows,
the random draws, the tests of the budget, and the counting. The path is that of the plain scan in `loop.py`,
which suits a CPU better, since a group's rows then stay in its cache.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle import exchange
from jaxcc.cycle.exchange import Evaluate, Here, StageState, accept, group_rows, inside, propose
from jaxcc.cycle.progress import admit, counted, has_room, ranked, with_minima
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, GroupBatches
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.numerics import iota, put, take
from jaxcc.problem.scales import decode, for_columns
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.partial import Cache, restrict_by_slots


class _Visit(NamedTuple):
    """What is known of a visit before the scan."""

    variables: Array
    allowed: Array  # Whether each of its batches may run, unless the target is reached first.
    rows: dict[str, PyTree]  # Of the search.
    notes: Memory
    parents: Array
    drawn: PyTree


def can_hoist(grouped: GroupBatches, state: StageState) -> bool:
    """With a ranking or patience, whether a batch may run depends on more than the best value."""
    return grouped.in_turn is not None and state.search.ranking is None and state.progress.patience is None


def hoisted_scan(
    grouped: GroupBatches,
    objective: Objective,
    here: Here,
    width: int,
    visits: int,
    state: StageState,
    cache: Cache,
) -> StageState:
    (search, memory, progress), in_turn = state, grouped.in_turn
    assert in_turn is not None
    (parents, trials), dim, (done, left) = in_turn.batches, len(search.x), in_turn.place(search, memory)

    def after(count: Array) -> StageState:
        """The state with its counters as they will be after so many batches."""
        count = jnp.clip(count, 0, left)
        scored = (count + 1 - done) // 2
        tallied = counted(progress, progress.best, scored.astype(int) * parents.size, False)
        tallied = counted(tallied, progress.best, (count - scored).astype(int) * trials.size, True)
        tallied = tallied._replace(batches=progress.batches + count.astype(jnp.uint32))
        return StageState(search, in_turn.later(search, memory, count), tallied)

    def may_run(number: Array, batch: Batch) -> Array:
        before = after(number)
        return (number >= 0) & (number < left) & here(before) & has_room(before.progress, batch.size)

    def plan(numbers: Array) -> _Visit:
        variables = grouped.variables(search, after(numbers[0]).memory, width)
        variables = jnp.where(numbers[0] < left, variables, dim)
        rows = group_rows(after(numbers[1]), variables)
        allowed = jnp.stack([may_run(numbers[0], parents), may_run(numbers[1], trials)])
        tables = {name: getattr(rows.search, name) for name in exchange.TABLES}
        drawn = in_turn.draw(rows.search, rows.memory, exchange.batch_key(rows.progress))
        return _Visit(variables, allowed, tables, rows.memory.notes, propose(parents, rows)[1], drawn)

    def slots_of(number: Array | int) -> Array:
        slots = places - number * width
        return jnp.where((slots >= 0) & (slots < width), slots, width)

    def visit(carry: PyTree, step: tuple[Array, _Visit]) -> PyTree:
        (x, value, learned, cache, slots), (number, planned) = carry, step
        restriction = restrict_by_slots(objective, cache, decode(search.scales, x), planned.variables, slots)
        counters = after(2 * number - done).memory
        in_group = search._replace(value=value, **planned.rows)
        own = StageState(in_group, counters._replace(notes=planned.notes, **learned), progress)
        in_order = functools.partial(_exchange, restriction.evaluate)
        own, of_parents = in_order(parents, own, planned.allowed[0], own.memory, planned.parents)
        asked, points = trials.ask(own.search, own.memory, planned.drawn)
        own, of_trials = in_order(trials, own, planned.allowed[1], asked, inside(trials, own.search, points))
        group, learned = own.search, {name: getattr(own.memory, name) for name in learned}
        x = jnp.where(slots < width, take(group.x, slots), x)
        cache = cache._replace(trees=restriction.close(decode(group.scales, group.x)).trees)
        # The values go out below the population, and so need no launch of their own.
        table, row = jnp.pad(group.population, [(0, 2), (0, 0)]), jnp.arange(width + 2)[:, None]
        kept = jnp.where(row < width, table, jnp.where(row == width, of_parents, of_trials)), own.memory.notes
        # Made a visit ahead, the slots stay one array, of which XLA would otherwise make several.
        return (x, group.value, learned, cache, slots_of(number + 1)), kept

    # Of each visit's two batches, from the next that is due. A scan may start in the middle of a visit.
    numbers = jnp.arange(2 * visits, dtype=jnp.int32) - done
    planned = jax.vmap(plan)(numbers.reshape(visits, 2))
    variables = planned.variables
    # Where each variable stands in the scan. Reading by it fuses with other work, as a scatter does not.
    places = put(jnp.full(dim, -1, jnp.int32), variables.ravel(), iota(variables.size))
    learned = {name: getattr(memory, name) for name in in_turn.learned}
    first = search.x, search.value, learned, cache, slots_of(0)
    steps = iota(visits), planned
    (x, value, learned, *_), (tables, notes) = lax.scan(visit, first, steps)

    rows, ran = (tables[:, :width], notes), planned.allowed.ravel()
    minima = ranked(progress, tables[:, width:]).min(axis=-1).ravel()
    ran &= numbers <= jnp.where(ran & (minima <= progress.target), numbers, left).min()
    _, told, counts = after(ran.sum(dtype=jnp.int32))
    charged = jax.vmap(lambda number: after(number + 1).progress.charged)(numbers)
    before = search.population, memory.notes
    population, notes = jax.tree.map(lambda table, new: put(table, variables, new), before, rows)
    search = search._replace(x=x, value=value, population=population)
    counts = with_minima(counts, charged, jnp.where(ran, minima, jnp.inf))
    state = StageState(search, told._replace(notes=notes, **learned), counts)
    for batch in (parents, trials):  # One that does not fit ends the run.
        is_wanted = here(state) & batch.due(search, state.memory)
        state = state._replace(progress=admit(state.progress, batch, batch.size, is_wanted)[0])
    return state


def _exchange(
    evaluate: Evaluate, batch: Batch, own: StageState, allowed: Array, asked: Memory, points: Array
) -> tuple[StageState, Array]:
    """The state after a batch, and what the objective returned."""
    live = allowed & ~(own.search.value <= own.progress.target)
    blank = functools.partial(jnp.zeros, batch.size, points.dtype)
    returned = lax.cond(live, lambda: evaluate(decode(for_columns(own.search.scales), points)), blank)
    return accept(batch, own, asked, points, returned, live), returned.astype(points.dtype)
