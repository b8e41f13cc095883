"""Finding and searching blocks, which are groups of linked variables small enough to learn a covariance.

It tests as `FindLinksAtOnce` does, with three changes. Tests are made near the context vector, since at a
corner of the box particles would coincide. A set stops growing once many variables have chosen one partner,
so blocks that overlap stay apart while a thin chain is followed to its end. And since rounding hides the
links of variables whose effect is small, those are tested again once the value has fallen.

Each block has a strategy of `mirrored.py`, and a visit goes to the one with most expected gain. That is
its last gain or, if that is more, the spread of its samples' values: a strategy that is still behind
the context vector gains nothing for a while. It fades while the block gains nothing. When no block is
expected to gain more than rounding, those whose values once varied most restart, with more damping.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.methods.cooperative.groupings.interaction import OPTIONAL_LEAST_BUDGET
from jaxcc.methods.cooperative.groupings.links_at_once import FindLinksAtOnce, SetsMemory
from jaxcc.methods.searches.strategy import mirrored, restarts
from jaxcc.parts import draws
from jaxcc.parts.method import Method, Needs, of_one_width
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.stage import Batch, Batches, Stage, Tree, int32, rounding_of, select
from jaxcc.parts.state import Box, Budget, Search, Told, shares_of
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.indexing import first_places, iota, most_at, put, take, totals_at
from jaxcc.problem.numerics import eps_of

WIDEST_BLOCK, _MOST_VARIABLES = 128, 5000
_LARGEST = 2 * WIDEST_BLOCK  # A group up to this size is cut in two. A larger one is left to other methods.
_FEWEST_ROUNDS = 1000  # In the budget. The tests can take 100, and each block takes as many again.
_VOTES_TO_SHARE = 10  # Variables that choose one partner.
_MOVES = 0.02, 0.05  # The least and the most that a test moves a variable, in widths of the box.
_VISIT = 640  # The fewest evaluations in a visit.
_HALF_LIFE = 200  # Evaluations a variable with no gain, in which a block's expected gain halves.
_MOST_IDLE = 8  # In multiples of that. The start is then over.
_VISIBLE = 8  # A gain or a spread counts only above this many times the rounding of the value.
_PRIOR = 3  # Where every variable is in a block.
_TO_LEARN = 3000  # Evaluations a variable. With fewer, covariances are learned too late to pay in full.
# A wider block learns its curvature more slowly. Over a long run on a rough function, chance would otherwise
# squeeze some directions of its shape to nothing.
_STEADY_SIZE = 50


class BlockTests(NamedTuple):
    sets: SetsMemory
    is_tested: Array  # For each variable: whether the present tests move it.
    is_shared: Array
    effects: Array  # On the value, of moving each variable alone.
    ends: Array  # In place of the bounds: where each variable stays, and where it is moved to.


def has_blocks(dim: int) -> bool:
    """With fewer variables, one covariance serves them all."""
    return WIDEST_BLOCK < dim <= _MOST_VARIABLES


def sizes_of(links: Array) -> Array:
    return take(totals_at(len(links) + 1, links + 1, 1), links + 1)


def is_in_block(links: Array) -> Array:
    return (links >= 0) & (sizes_of(links) <= min(_LARGEST, len(links) - 1))


def is_affordable(dim: int, rows: int, evals: Array | int) -> Array | bool:
    return evals >= max(OPTIONAL_LEAST_BUDGET * dim, _FEWEST_ROUNDS * rows)


def is_divided(links: Array, rows: int, budget: Budget) -> Array:
    """Whether the tests have found every variable to be separable, or in a block."""
    if not has_blocks(len(links)):
        return jnp.array(False)
    return (is_in_block(links) | (links < 0)).all() & is_affordable(len(links), rows, budget.total)


class FindBlocks(Stage):
    @property
    def _tests(self) -> FindLinksAtOnce:
        return FindLinksAtOnce(optional=True, tests=self.shape.rows // 2, shape=self.shape)

    def init(self, search: Search) -> BlockTests | None:
        if not has_blocks(len(search.x)):
            return None
        sets, none = self._tests.init(search), jnp.zeros(len(search.x), bool)
        zeros, ends = jnp.zeros_like(search.x), jnp.stack([search.x] * 2)
        return BlockTests(sets._replace(searching=none), none, none, zeros, ends)

    def begin(self, search: Search, memory: BlockTests | None, key: Array, budget: Budget) -> Told:
        if memory is None:
            return search, memory
        sets, fresh = memory.sets, self._tests.init(search)
        # Links are sure to show if a variable's effect takes up half the digits of the value.
        plain = eps_of(search.value) ** 0.5 * abs(sets.corner_value)
        is_faint = memory.is_tested & (take(most_at(sets.label, memory.effects), sets.label) < plain)
        is_first = ~memory.is_tested.any()
        fits = is_affordable(self.shape.dim, self.shape.rows, budget.total) & ~shares_of(search).is_opening
        is_due = jnp.where(is_first, fits, is_faint.any() & (abs(search.value) < plain))
        is_tested = is_first | is_faint
        sets = fresh._replace(label=jnp.where(is_tested, fresh.label, sets.label), searching=is_tested)
        x, lengths = search.x, _MOVES[0] + (_MOVES[1] - _MOVES[0]) * draws.uniform(key, 0, search.x.shape)
        moves = jnp.where(is_tested, lengths, 0).astype(x.dtype) * search.widths
        ends = jnp.stack([x, jnp.where(search.upper - x > x - search.lower, x + moves, x - moves)])
        again = BlockTests(sets, is_tested, memory.is_shared & ~is_tested, jnp.zeros_like(x), ends)
        return search, select(is_due, again, memory)

    def batches(self) -> Batches:
        if not has_blocks(dim := self.shape.dim):
            return Batches()
        (tests,) = self._tests.batches().whole

        def ask(search: Search, memory: BlockTests, key: Array) -> Asked[BlockTests]:
            lower, upper = memory.ends
            return memory, tests.ask(search._replace(lower=lower, upper=upper), memory.sets, key)[1]

        def tell(search: Search, memory: BlockTests, points: Array, values: Array) -> Told[BlockTests]:
            before = memory.sets
            search, sets = tests.tell(search, before, points, values)
            has_joined = sets.step < before.step
            votes = totals_at(dim, before.low, before.searching)
            is_shared = memory.is_shared | (has_joined & (votes >= _VOTES_TO_SHARE))
            is_measured = (memory.effects == 0) & (before.step > 0)
            effects = jnp.where(is_measured, abs(before.set_values - before.corner_value), memory.effects)
            sets = sets._replace(searching=sets.searching & ~most_at(sets.label, is_shared))
            return search, memory._replace(sets=sets, is_shared=is_shared, effects=effects)

        return Batches(whole=(dataclasses.replace(tests.within("sets"), ask=ask, tell=tell),))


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
    dim, sizes, each = len(links), sizes_of(links), iota(len(links))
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
    is_variable = iota(WIDEST_BLOCK)[:, None] < memory.visit.record.size
    return distribution._replace(trends=jnp.where(is_variable, distribution.trends, 0))


def _dynamics(record: Record) -> mirrored.Dynamics:
    """The first restart is as quick as the first start, in case that was only unlucky."""
    dynamics = mirrored.dynamics_after(jnp.maximum(record.starts - 2, 0), record.momentum.dtype)
    return dynamics._replace(momentum=record.momentum)


def _on_fewest_rows(work: Callable[..., Tree], search: Search, own: PyTree, z: Array, size: Array) -> Tree:
    """`work(own, z, box)`. A CPU spares a small block most of the products with padding."""
    half, tables = WIDEST_BLOCK // 2, (own, z, (search.lower, search.upper))
    on_all = functools.partial(work, *tables)

    def padded(part: Array, like: jax.ShapeDtypeStruct) -> Array:
        return jax.lax.pad(part, part.dtype.type(0), [(0, n, 0) for n in np.subtract(like.shape, part.shape)])

    def on_half() -> Tree:
        corner, *others = jax.tree.map(lambda table: table[:half], tables)
        made = work(corner._replace(shape=corner.shape[:, :half]), *others)
        return jax.tree.map(padded, made, jax.eval_shape(on_all))

    return jax.lax.platform_dependent(cpu=lambda: jax.lax.cond(size <= half, on_half, on_all), default=on_all)


def _ask(rows: int, search: Search, memory: BlocksMemory, key: Array) -> Asked[BlocksMemory]:
    x, widths, record = search.x, search.widths, memory.visit.record
    anywhere = search.lower + draws.uniform(key, 1, x.shape).astype(x.dtype) * widths
    mean = jnp.where(record.starts == 0, x, anywhere)
    fresh = mirrored.centred_at(mean, mirrored.WIDEST * widths, linear=False)
    zero = jnp.zeros_like(record.idle)
    begun = record._replace(starts=record.starts + 1, momentum=zero, is_over=jnp.array(False), idle=zero)
    distribution, record = select(record.is_over, (fresh, begun), (_distribution(memory), record))
    drawn = mirrored.Drawn(jax.random.key_data(key), mirrored.pairs_in(rows))
    z = mirrored.directions(drawn, WIDEST_BLOCK, record.size, x.dtype)

    def sample(distribution: mirrored.Distribution, z: Array, box: Box) -> Array:
        return mirrored.sample(distribution, _dynamics(record), z, rows, record.size, box)

    points = _on_fewest_rows(sample, search, distribution, z, record.size)
    notes, visit = memory.notes._replace(distribution=distribution), memory.visit._replace(record=record)
    return BlocksMemory(notes, memory.records, visit, z), points


def _tell(search: Search, memory: BlocksMemory, _: Array, values: Array) -> Told[BlocksMemory]:
    visit, record = memory.visit, memory.visit.record
    rates = mirrored.Rates(jnp.minimum(1, _STEADY_SIZE / record.size.astype(values.dtype)) ** 1.5)

    def learn(distribution: mirrored.Distribution, z: Array, box: Box) -> PyTree:
        return mirrored.learn(distribution, _dynamics(record), z, values, record.size, box, rates)

    learned = _on_fewest_rows(learn, search, _distribution(memory), memory.directions, record.size)
    distribution, dynamics, outcome = learned
    evaluated, spread = visit.evaluated + len(values), visit.spread + len(values) * outcome.spread
    record = record._replace(momentum=dynamics.momentum)
    visit = visit._replace(record=record, evaluated=evaluated, spread=spread)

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
    is_over = (spread <= _VISIBLE * rounding) | is_beaten | (idle > _MOST_IDLE)
    expected = jnp.maximum(jnp.maximum(gain * _VISIT / visit.evaluated, potential), rounding)
    first_spread = jnp.maximum(record.first_spread, jnp.where(jnp.isfinite(spread), spread, 0))
    record = record._replace(is_over=is_over, expected_gain=expected, first_spread=first_spread)
    return record._replace(idle=idle, spent=record.spent + visit.evaluated)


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
        sizes = jnp.where(blocks == iota(len(blocks)), sizes_of(blocks), 0)
        # Later tests may have changed a block.
        records = select(sizes == memory.records.size, memory.records, _unvisited(sizes, search.x.dtype))
        notes = memory.notes._replace(block=blocks)
        return search, BlocksMemory(notes, records, _next_visit(search, records), memory.directions)

    def batches(self) -> Batches:
        rows = self.shape.rows
        samples = Batch(rows, _is_due, functools.partial(_ask, rows), _tell, repeats=True)
        return Batches(grouped=of_one_width(samples, WIDEST_BLOCK, _variables))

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
