"""A scan over groups for an accelerator, where a visit costs as much as its chain of launches.

All that does not depend on the context vector is done once for the whole scan: taking the groups' rows,
the random draws, the tests of the budget, and the counting. The path is that of the plain scan in `loop.py`,
which suits a CPU better, since a group's rows then stay in its cache.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.exchange import Here, StageState, accept, batch_key, inside, propose
from jaxcc.cycle.group_rows import by_variable, in_group
from jaxcc.cycle.progress import admit, counted, has_room, ranked, with_minima
from jaxcc.parts.batches import Batch, GroupBatches, InTurn
from jaxcc.parts.protocol import Memory
from jaxcc.problem.arrays import Count, PyTree
from jaxcc.problem.indexing import iota, put, take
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
    drawn: PyTree  # For the trials.


class _Carry(NamedTuple):
    """What a visit needs of those before it."""

    x: Array
    value: Array
    learned: dict[str, PyTree]  # The fields of the memory that depend on values.
    cache: Cache
    slots: Array  # Each variable's row in the visit's group. The width, for those that are not in it.


class _Outcome(NamedTuple):
    """What a visit leaves for after the scan."""

    rows: (
        Array  # The group's population, and below it the values of its two batches, which so need no launch.
    )
    notes: Memory


@dataclasses.dataclass(frozen=True)
class _Forecast:
    """The counters of a scan, which need no values. Batches are numbered from 0, for the next that is due."""

    first: StageState
    in_turn: InTurn
    done: Array  # Batches of the first visit: a scan may start in the middle of one.
    left: Array  # Batches of the cycle.

    def after(self, count: Array) -> StageState:
        """The state with its counters as they will be after so many batches."""
        search, memory, progress = self.first
        parents, trials = self.in_turn.batches
        count = jnp.clip(count, 0, self.left)
        of_parents = (count + 1 - self.done) // 2
        tallied = counted(progress, progress.best, of_parents.astype(int) * parents.size, is_trial=False)
        tallied = counted(
            tallied, progress.best, (count - of_parents).astype(int) * trials.size, is_trial=True
        )
        tallied = tallied._replace(batches=progress.batches + count.astype(jnp.uint32))
        return StageState(search, self.in_turn.later(search, memory, count), tallied)


def can_hoist(grouped: GroupBatches, state: StageState) -> bool:
    """With a ranking or patience, whether a batch may run depends on more than the best value."""
    search = state.search
    is_plain = search.ranking is None and search.residuals is None
    return grouped.in_turn is not None and is_plain and state.progress.patience is None


def hoisted_scan(
    grouped: GroupBatches,
    objective: Objective,
    here: Here,
    width: int,
    visits: int,
    state: StageState,
    cache: Cache,
) -> StageState:
    search, memory, _ = state
    in_turn = grouped.in_turn
    assert in_turn is not None
    done, left = in_turn.place(search, memory)
    forecast = _Forecast(first=state, in_turn=in_turn, done=done, left=left)

    # 1. Plan all visits at once.
    numbers = jnp.arange(2 * visits, dtype=jnp.int32) - done
    planned = jax.vmap(functools.partial(_planned, grouped, forecast, here, width))(
        numbers.reshape(visits, 2)
    )
    # Where each variable stands in the scan. Reading by it fuses with other work, as a scatter does not.
    places = put(
        jnp.full(len(search.x), -1, jnp.int32), planned.variables.ravel(), iota(planned.variables.size)
    )

    def slots_of(visit: Count) -> Array:
        slots = places - visit * width
        return jnp.where((slots >= 0) & (slots < width), slots, width)

    # 2. Make them, one after another.
    first = _Carry(
        x=search.x, value=search.value, learned=_learned(in_turn, memory), cache=cache, slots=slots_of(0)
    )
    visit = functools.partial(_visited, objective, forecast, slots_of)
    last, outcomes = lax.scan(visit, first, (iota(visits), planned))

    # 3. Count them, and put their rows back.
    state = _settled(forecast, numbers, planned, last, outcomes)
    for batch in in_turn.batches:  # One that does not fit ends the run.
        is_wanted = here(state) & batch.due(state.search, state.memory)
        progress, _ = admit(state.progress, batch, batch.size, is_wanted)
        state = state._replace(progress=progress)
    return state


def _learned(in_turn: InTurn, memory: Memory) -> dict[str, PyTree]:
    return {name: getattr(memory, name) for name in in_turn.learned}


def _planned(grouped: GroupBatches, forecast: _Forecast, here: Here, width: int, numbers: Array) -> _Visit:
    """`numbers` are those of the visit's two batches."""
    search = forecast.first.search
    parents, trials = forecast.in_turn.batches

    def may_run(number: Array, batch: Batch) -> Array:
        before = forecast.after(number)
        return (number >= 0) & (number < forecast.left) & here(before) & has_room(before.progress, batch.size)

    variables = grouped.variables(search, forecast.after(numbers[0]).memory, width)
    variables = jnp.where(numbers[0] < forecast.left, variables, len(search.x))
    own = in_group(forecast.after(numbers[1]), variables)
    return _Visit(
        variables=variables,
        allowed=jnp.stack([may_run(numbers[0], parents), may_run(numbers[1], trials)]),
        rows=by_variable(own.search),
        notes=own.memory.notes,
        drawn=forecast.in_turn.draw(own.search, own.memory, batch_key(own.progress)),
        parents=propose(parents, own)[1],
    )


def _visited(
    objective: Objective,
    forecast: _Forecast,
    slots_of: Callable[[Count], Array],
    carry: _Carry,
    step: tuple[Array, _Visit],
) -> tuple[_Carry, _Outcome]:
    number, planned = step
    search, _, progress = forecast.first
    parents, trials = forecast.in_turn.batches
    width = len(planned.variables)
    context = decode(search.scales, carry.x)
    restriction = restrict_by_slots(objective, carry.cache, context, planned.variables, carry.slots)

    def exchanged(
        batch: Batch, own: StageState, allowed: Array, asked: Memory, points: Array
    ) -> tuple[StageState, Array]:
        """The state after a batch, and what the objective returned."""
        live = allowed & ~(own.search.value <= own.progress.target)
        returned = lax.cond(
            live,
            lambda: restriction.evaluate(decode(for_columns(own.search.scales), points)),
            lambda: jnp.zeros(batch.size, points.dtype),
        )
        return accept(batch, own, asked, points, returned, live), returned.astype(points.dtype)

    counters = forecast.after(2 * number - forecast.done).memory
    own = StageState(
        search=search._replace(value=carry.value, **planned.rows),
        memory=counters._replace(notes=planned.notes, **carry.learned),
        progress=progress,
    )
    own, of_parents = exchanged(parents, own, planned.allowed[0], own.memory, planned.parents)
    asked, points = trials.ask(own.search, own.memory, planned.drawn)
    own, of_trials = exchanged(trials, own, planned.allowed[1], asked, inside(trials, own.search, points))

    group = own.search
    carry = _Carry(
        x=jnp.where(carry.slots < width, take(group.x, carry.slots), carry.x),
        value=group.value,
        learned=_learned(forecast.in_turn, own.memory),
        cache=carry.cache._replace(trees=restriction.close(decode(group.scales, group.x)).trees),
        # Made a visit ahead, the slots stay one array, of which XLA would otherwise make several.
        slots=slots_of(number + 1),
    )
    padded = jnp.pad(group.population, [(0, 2), (0, 0)])
    row = jnp.arange(width + 2)[:, None]
    rows = jnp.where(row < width, padded, jnp.where(row == width, of_parents, of_trials))
    return carry, _Outcome(rows, own.memory.notes)


def _settled(
    forecast: _Forecast, numbers: Array, planned: _Visit, last: _Carry, outcomes: _Outcome
) -> StageState:
    """The state after a scan."""
    search, memory, progress = forecast.first
    width = planned.variables.shape[-1]

    # The batches ran as they were allowed to, up to the first that reached the target.
    minima = ranked(progress, outcomes.rows[:, width:]).min(axis=-1).ravel()
    ran = planned.allowed.ravel()
    ran &= numbers <= jnp.where(ran & (minima <= progress.target), numbers, forecast.left).min()
    counters = forecast.after(ran.sum(dtype=jnp.int32))
    charged = jax.vmap(lambda number: forecast.after(number + 1).progress.charged)(numbers)

    population = put(search.population, planned.variables, outcomes.rows[:, :width])
    notes = jax.tree.map(
        lambda array, rows: put(array, planned.variables, rows), memory.notes, outcomes.notes
    )
    return StageState(
        search=search._replace(x=last.x, value=last.value, population=population),
        memory=counters.memory._replace(notes=notes, **last.learned),
        progress=with_minima(counters.progress, charged, jnp.where(ran, minima, jnp.inf)),
    )
