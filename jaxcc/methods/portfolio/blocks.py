"""The strategy of `parts/mirrored.py` on each block. A visit goes to the one with most expected gain.

That is its last gain or, if that is more, the spread of its samples' values: a strategy that is still behind
the context vector gains nothing for a while. It fades while the block gains nothing. When no block is
expected to gain more than rounding, those whose values once varied most restart, with more damping.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.methods.portfolio.find_blocks import WIDEST_BLOCK, has_blocks, is_in_block, sizes_of
from jaxcc.parts import draws, mirrored, restarts
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Batch, Batches, GroupBatches, Tree, int32, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import first_places, put, take

_VISIT = 640  # The fewest evaluations in a visit.
_HALF_LIFE = 200  # Evaluations a variable with no gain, in which a block's expected gain halves.
_MOST_IDLE = 8  # In multiples of that. The start is then over.
_VISIBLE = 8  # A gain or a spread counts only above this many times the rounding of the value.
_PRIOR = 3  # Where every variable is in a block.
_TO_LEARN = 3000  # Evaluations a variable. With fewer, covariances are learned too late to pay in full.
# A wider block learns its curvature more slowly. Over a long run on a rough function, chance would otherwise
# squeeze some directions of its shape to nothing.
_STEADY_SIZE = 50


class Rows(NamedTuple):
    distribution: mirrored.Distribution
    block: Array  # Each variable's, by the block's first variable. -1 for none.


class Record(NamedTuple):
    """Of one block. The memory holds one for each variable, and a block uses that of its first."""

    size: Array
    starts: Array
    momentum: Array
    is_over: Array
    expected_gain: Array
    first_spread: Array
    idle: Array  # Evaluations since its last gain, over its half_life.
    spent: Array


class Visit(NamedTuple):
    block: Array
    record: Record
    evaluated: Array
    value_before: Array
    spread: Array  # Summed over its points.


class BlocksMemory(NamedTuple):
    notes: Rows
    records: Record
    visit: Visit
    directions: Array  # Of the last batch.


def _blocks_of(links: Array) -> Array:
    """A group that is too wide for a covariance is cut in two: its first half, and the rest."""
    dim, sizes, each = len(links), sizes_of(links), jnp.arange(len(links), dtype=jnp.int32)
    order = int32(jnp.argsort(links, stable=True))
    place = put(each, order, each)
    is_later = (sizes > WIDEST_BLOCK) & (place - place[links] >= sizes // 2)
    first = jnp.where(is_later, order[jnp.minimum(place[links] + sizes // 2, dim - 1)], links)
    return int32(jnp.where(is_in_block(links), first, -1))


def _unvisited(sizes: Array, dtype: DTypeLike) -> Record:
    zeros = jnp.zeros(len(sizes), dtype)
    return Record(sizes, 0 * sizes, zeros, zeros == 0, zeros + jnp.inf, zeros, zeros, zeros)


def _next_visit(search: Search, records: Record) -> Visit:
    is_promising = (records.size > 0) & (records.expected_gain > _VISIBLE * rounding_of(search.value))
    once_varied = records.first_spread / (1 + records.spent)
    priorities = jnp.where(is_promising.any(), records.expected_gain, once_varied)
    block = int32(jnp.argmax(jnp.where(records.size > 0, priorities, -1)))
    record, zero = jax.tree.map(lambda column: take(column, block), records), jnp.zeros_like(search.value)
    is_over = (record.starts == 0) | (~is_promising.any() & record.is_over)
    return Visit(block, record._replace(is_over=is_over), zero, search.value, zero)


def _variables(search: Search, memory: BlocksMemory, width: int) -> Array:
    return first_places(memory.notes.block == memory.visit.block, width)


def _distribution(memory: BlocksMemory) -> mirrored.Distribution:
    """Of the visited block. Its padding copies another variable's row, whose trends must not count."""
    distribution = memory.notes.distribution
    is_variable = jnp.arange(WIDEST_BLOCK, dtype=jnp.int32)[:, None] < memory.visit.record.size
    return distribution._replace(trends=jnp.where(is_variable, distribution.trends, 0))


def _dynamics(record: Record) -> mirrored.Dynamics:
    """The first restart is as quick as the first start, in case that was only unlucky."""
    dynamics = mirrored.dynamics_after(jnp.maximum(record.starts - 2, 0), record.momentum.dtype)
    return dynamics._replace(momentum=record.momentum)


def _on_fewest_rows(
    work: Callable[..., Tree], search: Search, distribution: mirrored.Distribution, z: Array, size: Array
) -> Tree:
    """`work(distribution, z, lower, upper)`. A CPU spares a small block most of the products with padding."""
    half, tables = WIDEST_BLOCK // 2, (distribution, z, search.lower, search.upper)

    def on_all() -> Tree:
        return work(*tables)

    def padded(part: Array, like: jax.ShapeDtypeStruct) -> Array:
        return jax.lax.pad(part, part.dtype.type(0), [(0, n, 0) for n in np.subtract(like.shape, part.shape)])

    def on_half() -> Tree:
        corner, *others = jax.tree.map(lambda table: table[:half], tables)
        made = work(corner._replace(shape=corner.shape[:, :half]), *others)
        return jax.tree.map(padded, made, jax.eval_shape(on_all))

    return jax.lax.platform_dependent(cpu=lambda: jax.lax.cond(size <= half, on_half, on_all), default=on_all)


def _ask(rows: int, search: Search, memory: BlocksMemory, key: Array) -> tuple[BlocksMemory, Array]:
    x, widths, record = search.x, search.upper - search.lower, memory.visit.record
    anywhere = search.lower + draws.uniform(key, 1, x.shape).astype(x.dtype) * widths
    mean = jnp.where(record.starts == 0, x, anywhere)
    fresh = mirrored.centred_at(mean, mirrored.WIDEST * widths, linear=False)
    zero = jnp.zeros_like(record.idle)
    begun = record._replace(starts=record.starts + 1, momentum=zero, is_over=jnp.array(False), idle=zero)
    distribution, record = select(record.is_over, (fresh, begun), (_distribution(memory), record))
    drawn = mirrored.Drawn(jax.random.key_data(key), mirrored.pairs_in(rows))
    z = mirrored.directions(drawn, WIDEST_BLOCK, record.size, x.dtype)

    def sample(distribution: mirrored.Distribution, z: Array, lower: Array, upper: Array) -> Array:
        return mirrored.sample(distribution, _dynamics(record), z, rows, record.size, lower, upper)

    points = _on_fewest_rows(sample, search, distribution, z, record.size)
    notes, visit = memory.notes._replace(distribution=distribution), memory.visit._replace(record=record)
    return BlocksMemory(notes, memory.records, visit, z), points


def _tell(search: Search, memory: BlocksMemory, _: Array, values: Array) -> Told[BlocksMemory]:
    visit, record = memory.visit, memory.visit.record
    rates = mirrored.Rates(jnp.minimum(1, _STEADY_SIZE / record.size.astype(values.dtype)) ** 1.5)

    def learn(distribution: mirrored.Distribution, z: Array, lower: Array, upper: Array) -> PyTree:
        return mirrored.learn(distribution, _dynamics(record), z, values, record.size, lower, upper, rates)

    distribution, dynamics, outcome = _on_fewest_rows(
        learn, search, _distribution(memory), memory.directions, record.size
    )
    visit = visit._replace(
        record=record._replace(momentum=dynamics.momentum),
        evaluated=visit.evaluated + len(values),
        spread=visit.spread + len(values) * outcome.spread,
    )

    def move_on() -> tuple[Record, Visit]:
        own = _after_visit(visit, search.value, outcome.best)
        records = jax.tree.map(lambda column, entry: put(column, visit.block, entry), memory.records, own)
        return records, _next_visit(search, records)

    records, visit = jax.lax.cond(visit.evaluated >= _VISIT, move_on, lambda: (memory.records, visit))
    notes = memory.notes._replace(distribution=distribution)
    return search, BlocksMemory(notes, records, visit, memory.directions)


def _after_visit(visit: Visit, value: Array, best_sample: Array) -> Record:
    record, spread, rounding = visit.record, visit.spread / visit.evaluated, rounding_of(value)
    gain = gain_of(visit.value_before, value)
    half_life = _HALF_LIFE * record.size.astype(value.dtype) * _dynamics(record).damping
    idle = jnp.where(gain > rounding, 0, record.idle + visit.evaluated / half_life)
    is_beaten = (spread > rounding) & restarts.is_beaten(best_sample, spread, value)
    # A restart must first gain something. Rounding hides a block only until the others are solved.
    potential = jnp.where(is_beaten | ((record.starts > 1) & (idle > 0)), 0, spread * 0.5 ** (idle**2))
    return record._replace(
        is_over=(spread <= _VISIBLE * rounding) | is_beaten | (idle > _MOST_IDLE),
        expected_gain=jnp.maximum(jnp.maximum(gain * _VISIT / visit.evaluated, potential), rounding),
        first_spread=jnp.maximum(record.first_spread, jnp.where(jnp.isfinite(spread), spread, 0)),
        idle=idle,
        spent=record.spent + visit.evaluated,
    )


def _is_due(search: Search, memory: BlocksMemory) -> Array:
    """Rows that were taken for one block do not serve the next."""
    has_its_rows = len(search.x) > WIDEST_BLOCK or memory.notes.block[0] == memory.visit.block
    return has_its_rows & (memory.visit.record.size > 0)


class BlockStrategies(Method):
    """It never ends a turn by itself."""

    def init(self, search: Search) -> BlocksMemory:
        x, dim = search.x, self.shape.dim
        distribution = mirrored.centred_at(x, jnp.zeros(WIDEST_BLOCK, x.dtype), linear=False)
        notes = Rows(distribution._replace(shape=jnp.zeros((dim, WIDEST_BLOCK), x.dtype)), search.links)
        records = _unvisited(jnp.zeros(dim, jnp.int32), x.dtype)
        directions = jnp.zeros((WIDEST_BLOCK, mirrored.pairs_in(self.shape.rows)), x.dtype)
        return BlocksMemory(notes, records, _next_visit(search, records), directions)

    def begin(self, search: Search, memory: BlocksMemory, key: Array, budget: Budget) -> Told[BlocksMemory]:
        blocks = _blocks_of(search.links)
        sizes = jnp.where(blocks == jnp.arange(len(blocks), dtype=jnp.int32), sizes_of(blocks), 0)
        # Later tests may have changed a block.
        records = select(sizes == memory.records.size, memory.records, _unvisited(sizes, search.x.dtype))
        notes = memory.notes._replace(block=blocks)
        return search, BlocksMemory(notes, records, _next_visit(search, records), memory.directions)

    def batches(self) -> Batches:
        rows = self.shape.rows
        samples = Batch(rows, _is_due, functools.partial(_ask, rows), _tell, repeats=True)
        return Batches(grouped=GroupBatches((samples,), (WIDEST_BLOCK,), lambda *_: int32(1), _variables))

    def needs(self) -> Needs | None:
        return Needs(max(_VISIT, self.shape.rows)) if has_blocks(self.shape.dim) else None

    def prior(self, search: Search, budget: Budget) -> Array:
        dtype = search.value.dtype
        in_time = jnp.minimum(budget.total.astype(dtype) / (_TO_LEARN * len(search.x)), 1)
        return _PRIOR * jnp.sqrt(is_in_block(search.links).mean(dtype=dtype)) * in_time**2

    def potential(self, search: Search, memory: BlocksMemory) -> Array:
        return jnp.full_like(search.value, jnp.inf)  # Restarts never run out.

    def can_pause(self, search: Search, memory: BlocksMemory) -> Array:
        return memory.visit.evaluated == 0
