"""An evolution strategy on each learned group. The next visit goes to the one with the most expected gain.

That is its last gain or, if that is more, the spread of its samples' values: a strategy that is still behind
the context vector gains nothing for a while. It fades while the group gains nothing. When no group is
expected to gain more than rounding, those whose values once varied most restart, with four times the samples.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts import draws
from jaxcc.parts import strategy as es
from jaxcc.parts.protocol import Groups, cut, gain_of, group_numbers, size_of, variables_of
from jaxcc.parts.searches.evolution_strategy import BEATEN, FIRST_SIGMA
from jaxcc.parts.stage import Batch, Batches, GroupBatches, int32, rounding_of
from jaxcc.parts.state import Budget, SearchState

WIDTHS = (32, 64, 128)
_LARGEST = 2 * WIDTHS[-1]  # A group up to this size is cut in two. A larger one is left to other methods.
_SAMPLES, _VISIT = 20, 640  # Evaluations in a batch, and the fewest in a visit.
_PATIENCE = 200  # Evaluations a variable with no gain, in which a group's expected gain halves.
_MOST_IDLE = 8  # In multiples of that. The start is then over.
_VISIBLE = 8  # A gain or a spread counts only above this many times the rounding of the value.


class Rows(NamedTuple):
    """With one row a variable."""

    mean: Array
    shape: Array
    path: Array
    group: Array


class Records(NamedTuple):
    """With one row a group."""

    sigma: Array
    starts: Array
    is_over: Array
    expected_gain: Array
    first_spread: Array
    idle: Array  # Evaluations since its last gain, over its patience.
    spent: Array


class BlocksMemory(NamedTuple):
    notes: Rows
    records: Records
    groups: Groups  # `total` counts those to visit, which come first.
    group: Array  # -1 for none.
    generation: es.Generation
    evaluated: Array  # In this visit.
    value_before: Array
    spread: Array  # Summed over the visit's generations.


def _sizes(links: Array) -> Array:
    return jnp.zeros(len(links) + 1, jnp.int32).at[links + 1].add(1)[links + 1]


def is_in_block(links: Array) -> Array:
    return (links >= 0) & (_sizes(links) <= min(_LARGEST, len(links) - 1))


def _blocks_of(links: Array) -> Groups:
    dim, sizes, is_block = len(links), _sizes(links), is_in_block(links)
    order = jnp.argsort(jnp.where(is_block, links, dim), stable=True)
    labels = jnp.where(is_block, links, dim)[order]
    groups = cut(
        order, jnp.where(is_block, jnp.where(sizes > WIDTHS[-1], (sizes + 1) // 2, sizes), dim)[order], labels
    )
    return groups._replace(total=groups.total - int32(~is_block.all()))


def _size(memory: BlocksMemory) -> Array:
    return size_of(memory.groups, memory.group)


def _variables(search: SearchState, memory: BlocksMemory, width: int) -> Array:
    return variables_of(memory.groups, memory.group, width)


def _is_promising(search: SearchState, memory: BlocksMemory) -> Array:
    return _is_block(memory) & (memory.records.expected_gain > _VISIBLE * rounding_of(search.value))


def _is_block(memory: BlocksMemory) -> Array:
    return jnp.arange(len(memory.records.sigma), dtype=jnp.int32) < memory.groups.total


def _next_visit(search: SearchState, memory: BlocksMemory) -> BlocksMemory:
    records, is_promising = memory.records, _is_promising(search, memory)
    priorities = jnp.where(
        is_promising.any(), records.expected_gain, records.first_spread / (1 + records.spent)
    )
    group = int32(jnp.argmax(jnp.where(_is_block(memory), priorities, -1)))
    is_over = (records.starts[group] == 0) | (~is_promising.any() & records.is_over[group])
    return memory._replace(
        records=records._replace(is_over=records.is_over.at[group].set(is_over)),
        group=jnp.where(memory.groups.total > 0, group, -1),
        evaluated=int32(0),
        spread=jnp.zeros_like(memory.spread),
    )


def _strategy(memory: BlocksMemory) -> es.Strategy:
    (mean, shape, path, _), starts = memory.notes, memory.records.starts[memory.group]
    doublings = jnp.minimum(2 * (starts - 1), es.DOUBLINGS)
    return es.Strategy(mean, shape[:, : len(mean)], path, memory.records.sigma[memory.group], doublings)


def _restarted(search: SearchState, memory: BlocksMemory, key: Array) -> BlocksMemory:
    x, records, group = search.x, memory.records, memory.group
    anywhere = search.lower + draws.uniform(key, 1, x.shape).astype(x.dtype) * (search.upper - search.lower)
    mean = jnp.where(records.starts[group] == 0, x, anywhere)
    return memory._replace(
        notes=Rows(mean, jnp.eye(len(x), WIDTHS[-1], dtype=x.dtype), jnp.zeros_like(x), memory.notes.group),
        records=records._replace(
            sigma=records.sigma.at[group].set(FIRST_SIGMA),
            starts=records.starts.at[group].add(1),
            is_over=records.is_over.at[group].set(False),
            idle=records.idle.at[group].set(0),
        ),
    )


def _within(memory: BlocksMemory, rows: int) -> es.Generation:
    return memory.generation._replace(steps=memory.generation.steps[:rows])


def _with_generation(memory: BlocksMemory, generation: es.Generation) -> BlocksMemory:
    steps = lax.dynamic_update_slice(memory.generation.steps, generation.steps, (0, 0))
    return memory._replace(generation=generation._replace(steps=steps))


def _ask(search: SearchState, memory: BlocksMemory, key: Array) -> tuple[BlocksMemory, Array]:
    memory = lax.cond(
        memory.records.is_over[memory.group], lambda: _restarted(search, memory, key), lambda: memory
    )
    generation, points = es.sample(
        _strategy(memory), _within(memory, len(search.x)), key, _size(memory), search.lower, search.upper
    )
    value_before = jnp.where(memory.evaluated == 0, search.value, memory.value_before)
    return _with_generation(memory, generation)._replace(value_before=value_before), points


def _tell(
    search: SearchState, memory: BlocksMemory, _: Array, values: Array
) -> tuple[SearchState, BlocksMemory]:
    strategy, generation, outcome = es.learn(
        _strategy(memory), _within(memory, len(search.x)), values, _size(memory), search.upper - search.lower
    )
    shape = lax.dynamic_update_slice(memory.notes.shape, strategy.shape, (0, 0))
    memory = _with_generation(memory, generation)._replace(
        notes=Rows(strategy.mean, shape, strategy.path, memory.notes.group),
        records=memory.records._replace(sigma=memory.records.sigma.at[memory.group].set(strategy.sigma)),
        evaluated=memory.evaluated + len(values),
        spread=memory.spread + outcome.spread,
    )

    def end_visit(records: Records) -> Records:
        own = Records(*(column[memory.group] for column in records))
        evaluated, batches = (
            memory.evaluated.astype(values.dtype),
            (1 << strategy.doublings).astype(values.dtype),
        )
        spread = memory.spread * len(values) * batches / evaluated
        gain, rounding = gain_of(memory.value_before, search.value), rounding_of(search.value)
        idle = jnp.where(
            gain > rounding,
            0,
            own.idle + evaluated / (_PATIENCE * _size(memory).astype(values.dtype) * jnp.sqrt(batches)),
        )
        is_beaten = (spread > rounding) & (BEATEN * spread < gain_of(outcome.best, search.value))
        # A restart must first gain something. Rounding hides a group only until the others are solved.
        potential = jnp.where(is_beaten | ((own.starts > 1) & (idle > 0)), 0, spread * 0.5 ** (idle**2))
        own = own._replace(
            is_over=(spread <= _VISIBLE * rounding) | is_beaten | (idle > _MOST_IDLE),
            expected_gain=jnp.maximum(jnp.maximum(gain * _VISIT / evaluated, potential), rounding),
            first_spread=jnp.maximum(own.first_spread, jnp.where(jnp.isfinite(spread), spread, 0)),
            idle=idle,
            spent=own.spent + evaluated,
        )
        return Records(
            *(column.at[memory.group].set(entry) for column, entry in zip(records, own, strict=True))
        )

    ends = outcome.ended & (memory.evaluated >= _VISIT)

    def move_on(memory: BlocksMemory) -> BlocksMemory:
        return _next_visit(search, memory._replace(records=end_visit(memory.records)))

    return search, lax.cond(ends, move_on, lambda same: same, memory)


def _is_due(search: SearchState, memory: BlocksMemory) -> Array:
    rows = len(search.x)
    if rows == len(memory.groups.order):
        return memory.group >= 0
    # These rows were taken for one group. The next waits for its own, at its own width.
    narrower = max(width for width in (0, *WIDTHS) if width < rows)
    return (memory.group == memory.notes.group[0]) & (_size(memory) <= rows) & (_size(memory) > narrower)


@dataclasses.dataclass(frozen=True)
class BlockStrategies:
    """It never ends a turn by itself, and needs more variables than its widest group."""

    batch_size: int | None = None

    def for_batch_size(self, batch_size: int) -> "BlockStrategies":
        return BlockStrategies(batch_size)

    def init(self, search: SearchState) -> BlocksMemory:
        x, dim = search.x, len(search.x)
        zeros = jnp.zeros(dim // 2 + 1, x.dtype)
        records = Records(zeros, int32(zeros), zeros > 0, zeros + jnp.inf, zeros, zeros, zeros)
        generation = es.no_generation(
            WIDTHS[-1], self.batch_size or min(_SAMPLES, len(search.row_values)), x.dtype
        )
        notes = Rows(x, jnp.zeros((dim, WIDTHS[-1]), x.dtype), x, search.links)
        groups = cut(jnp.arange(dim), dim)._replace(total=int32(0))
        return BlocksMemory(notes, records, groups, int32(-1), generation, int32(0), search.value, zeros[0])

    def begin(
        self, search: SearchState, memory: BlocksMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, BlocksMemory]:
        groups = _blocks_of(search.links)
        notes = memory.notes._replace(group=memory.notes.group.at[groups.order].set(group_numbers(groups)))
        return search, _next_visit(search, memory._replace(groups=groups, notes=notes))

    def batches(self, dim: int, members: int) -> Batches:
        samples = Batch(self.batch_size or min(_SAMPLES, members), _is_due, _ask, _tell, repeats=True)
        return Batches(grouped=GroupBatches((samples,), WIDTHS, lambda _, memory: _size(memory), _variables))

    def can_pause(self, search: SearchState, memory: BlocksMemory) -> Array:
        return memory.evaluated == 0

    def potential(self, search: SearchState, memory: BlocksMemory) -> Array:
        return jnp.full_like(search.value, jnp.inf)  # Restarts never run out.

    def report(self, search: SearchState, memory: BlocksMemory) -> dict[str, Any]:
        return {}
