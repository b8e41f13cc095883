"""A strategy of `mirrored.py` on each block. A visit goes to the block with most expected gain.

That is its last gain or, if that is more, the spread of its samples' values: a strategy that is still behind
the context vector gains nothing for a while. It fades while the block gains nothing. When no block is
expected to gain more than rounding, those whose values once varied most restart, with more damping.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcc.methods.searches.links import WIDEST_BLOCK, has_blocks, is_in_block, sizes_of
from jaxcc.methods.searches.strategy import mirrored, restarts
from jaxcc.methods.searches.strategy.directions import Drawn, directions_of
from jaxcc.methods.searches.strategy.mirrored import Distribution, Generation
from jaxcc.methods.searches.strategy.mirrored_search import StrategySettings
from jaxcc.parts import draws
from jaxcc.parts.basics import Tree, int32, rounding_of, select
from jaxcc.parts.batches import Batch, Batches, of_one_width
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.settings import Settings
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import first_places, iota, put, take


@dataclasses.dataclass(frozen=True)
class BlockSettings(Settings):
    visit: int = 640  # The fewest evaluations in a visit.
    half_life: float = 200  # Evaluations a variable with no gain, in which a block's expected gain halves.
    most_idle: float = 8  # In multiples of that. The start is then over.
    visible: float = 8  # A gain or a spread counts only above this many times the rounding of the value.
    # A wider block learns its curvature more slowly. Over a long run on a rough function, chance would
    # otherwise squeeze some directions of its shape to nothing.
    steady_size: float = 50
    steady_power: float = 1.5  # Of the ratio of the sizes, by which it slows.
    prior: float = 3  # In the portfolio, where every variable is in a block.
    # Evaluations a variable. With fewer, covariances are learned too late to pay in full.
    to_learn: float = 1000


class Rows(NamedTuple):
    distribution: Distribution
    block: Array  # Each variable's, by the block's first variable. -1 for none.


class Record(NamedTuple):
    """Of one block. The memory holds one for each variable, and a block uses that of its first."""

    size: Array
    starts: Array
    momentum: Array
    is_over: Array
    expected_gain: Array
    first_spread: Array
    idle: Array  # Evaluations since its last gain, over its half-life.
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


@dataclasses.dataclass(frozen=True)
class BlockStrategies(Method):
    """It never ends a turn by itself."""

    settings: BlockSettings = dataclasses.field(default_factory=BlockSettings)
    strategy: StrategySettings = dataclasses.field(default_factory=StrategySettings)

    def init(self, search: Search) -> BlocksMemory:
        x, dim = search.x, self.shape.dim
        distribution = mirrored.centred_at(self.strategy, x, jnp.zeros(WIDEST_BLOCK, x.dtype), linear=False)
        records = _unvisited(jnp.zeros(dim, jnp.int32), x.dtype)
        return BlocksMemory(
            notes=Rows(distribution._replace(shape=jnp.zeros((dim, WIDEST_BLOCK), x.dtype)), search.links),
            records=records,
            visit=self._next_visit(search, records),
            directions=jnp.zeros((WIDEST_BLOCK, mirrored.pairs_in(self.shape.rows)), x.dtype),
        )

    def begin(self, search: Search, memory: BlocksMemory, key: Array, budget: Budget) -> Told[BlocksMemory]:
        blocks = _blocks_of(search.links)
        sizes = jnp.where(blocks == iota(len(blocks)), sizes_of(blocks), 0)
        # Later tests may have changed a block.
        records = select(sizes == memory.records.size, memory.records, _unvisited(sizes, search.x.dtype))
        return search, memory._replace(
            notes=memory.notes._replace(block=blocks),
            records=records,
            visit=self._next_visit(search, records),
        )

    def batches(self) -> Batches:
        samples = Batch(size=self.shape.rows, due=_is_due, ask=self._ask, tell=self._tell, repeats=True)
        return Batches(grouped=of_one_width(samples, WIDEST_BLOCK, _variables))

    # A generation.

    def _dynamics(self, record: Record) -> mirrored.Dynamics:
        """The first restart is as quick as the first start, in case that was only unlucky."""
        dynamics = mirrored.dynamics_after(
            self.strategy, jnp.maximum(record.starts - 2, 0), record.momentum.dtype
        )
        return dynamics._replace(momentum=record.momentum)

    def _generation(self, search: Search, distribution: Distribution, record: Record) -> Generation:
        return Generation(
            settings=self.strategy,
            distribution=distribution,
            dynamics=self._dynamics(record),
            size=record.size,
            box=(search.lower, search.upper),
        )

    def _started(self, search: Search, record: Record, key: Array) -> tuple[Distribution, Record]:
        """The first start is from the context vector, and the others from anywhere."""
        x, zero = search.x, jnp.zeros_like(record.idle)
        anywhere = search.lower + draws.uniform(key, 1, x.shape).astype(x.dtype) * search.widths
        mean = jnp.where(record.starts == 0, x, anywhere)
        distribution = mirrored.centred_at(self.strategy, mean, mirrored.WIDEST * search.widths, linear=False)
        return distribution, record._replace(
            starts=record.starts + 1, momentum=zero, is_over=jnp.array(False), idle=zero
        )

    def _ask(self, search: Search, memory: BlocksMemory, key: Array) -> Asked[BlocksMemory]:
        rows, record = self.shape.rows, memory.visit.record
        distribution, record = select(
            record.is_over, self._started(search, record, key), (_distribution(memory), record)
        )
        drawn = Drawn(jax.random.key_data(key), mirrored.pairs_in(rows))
        z = directions_of(drawn, WIDEST_BLOCK, record.size, search.x.dtype)
        generation = self._generation(search, distribution, record)
        points = on_fewest_rows(lambda own, z: own.sample(z, rows), generation, z)
        memory = memory._replace(
            notes=memory.notes._replace(distribution=distribution),
            visit=memory.visit._replace(record=record),
            directions=z,
        )
        return memory, points

    def _tell(self, search: Search, memory: BlocksMemory, _: Array, values: Array) -> Told[BlocksMemory]:
        settings, record = self.settings, memory.visit.record
        steadiness = jnp.minimum(1, settings.steady_size / record.size.astype(values.dtype))
        rates = mirrored.Rates(curvature=steadiness**settings.steady_power)
        generation = self._generation(search, _distribution(memory), record)
        learned = on_fewest_rows(lambda own, z: own.learn(z, values, rates), generation, memory.directions)
        visit = memory.visit._replace(
            record=record._replace(momentum=learned.dynamics.momentum),
            evaluated=memory.visit.evaluated + len(values),
            spread=memory.visit.spread + len(values) * learned.outcome.spread,
        )

        def move_on() -> tuple[Record, Visit]:
            own = self._after_visit(visit, search.value, learned.outcome.best)
            records = jax.tree.map(lambda column, entry: put(column, visit.block, entry), memory.records, own)
            return records, self._next_visit(search, records)

        records, following = lax.cond(
            visit.evaluated >= settings.visit, move_on, lambda: (memory.records, visit)
        )
        notes = memory.notes._replace(distribution=learned.distribution)
        return search, memory._replace(notes=notes, records=records, visit=following)

    # The choice of a block.

    def _after_visit(self, visit: Visit, value: Array, best_sample: Array) -> Record:
        settings, record = self.settings, visit.record
        spread = visit.spread / visit.evaluated
        rounding = rounding_of(value)
        gain = gain_of(visit.value_before, value)
        half_life = settings.half_life * record.size.astype(value.dtype) * self._dynamics(record).damping
        idle = jnp.where(gain > rounding, 0, record.idle + visit.evaluated / half_life)
        is_beaten = (spread > rounding) & restarts.is_beaten(
            best_sample, spread, value, self.strategy.restarts.beaten
        )
        # A restart must first gain something. Rounding hides a block only until the others are solved.
        potential = jnp.where(is_beaten | ((record.starts > 1) & (idle > 0)), 0, spread * 0.5 ** (idle**2))
        return record._replace(
            is_over=(spread <= settings.visible * rounding) | is_beaten | (idle > settings.most_idle),
            expected_gain=jnp.maximum(
                jnp.maximum(gain * settings.visit / visit.evaluated, potential), rounding
            ),
            first_spread=jnp.maximum(record.first_spread, jnp.where(jnp.isfinite(spread), spread, 0)),
            idle=idle,
            spent=record.spent + visit.evaluated,
        )

    def _next_visit(self, search: Search, records: Record) -> Visit:
        is_block = records.size > 0
        any_promises = (
            is_block & (records.expected_gain > self.settings.visible * rounding_of(search.value))
        ).any()
        once_varied = records.first_spread / (1 + records.spent)
        priorities = jnp.where(any_promises, records.expected_gain, once_varied)
        block = int32(jnp.argmax(jnp.where(is_block, priorities, -1)))
        record = jax.tree.map(lambda column: take(column, block), records)
        return Visit(
            block=block,
            record=record._replace(is_over=(record.starts == 0) | (~any_promises & record.is_over)),
            evaluated=jnp.zeros_like(search.value),
            value_before=search.value,
            spread=jnp.zeros_like(search.value),
        )

    # What the portfolio is told.

    def needs(self) -> Needs | None:
        return Needs(max(self.settings.visit, self.shape.rows)) if has_blocks(self.shape.dim) else None

    def prior(self, search: Search, budget: Budget) -> Array:
        dtype = search.value.dtype
        in_time = jnp.minimum(budget.total.astype(dtype) / (self.settings.to_learn * len(search.x)), 1)
        return self.settings.prior * jnp.sqrt(is_in_block(search.links).mean(dtype=dtype)) * in_time**2

    def potential(self, search: Search, memory: BlocksMemory) -> Array:
        """Restarts never run out. It has no finds, or it would starve what overlapping blocks need."""
        return jnp.full_like(search.value, jnp.inf)

    def can_pause(self, search: Search, memory: BlocksMemory) -> Array:
        return memory.visit.evaluated == 0


def _blocks_of(links: Array) -> Array:
    """A group that is too wide for a covariance is cut in two: its first half, and the rest."""
    dim, sizes = len(links), sizes_of(links)
    order = int32(jnp.argsort(links, stable=True))
    place = put(iota(dim), order, iota(dim))
    is_later = (sizes > WIDEST_BLOCK) & (place - place[links] >= sizes // 2)
    first = jnp.where(is_later, order[jnp.minimum(place[links] + sizes // 2, dim - 1)], links)
    return int32(jnp.where(is_in_block(links), first, -1))


def _unvisited(sizes: Array, dtype: DTypeLike) -> Record:
    zeros = jnp.zeros(len(sizes), dtype)
    return Record(
        size=sizes,
        starts=jnp.zeros_like(sizes),
        momentum=zeros,
        is_over=jnp.ones(len(sizes), bool),
        expected_gain=zeros + jnp.inf,
        first_spread=zeros,
        idle=zeros,
        spent=zeros,
    )


def _is_due(search: Search, memory: BlocksMemory) -> Array:
    """Rows that were taken for one block do not serve the next."""
    has_its_rows = len(search.x) > WIDEST_BLOCK or memory.notes.block[0] == memory.visit.block
    return has_its_rows & (memory.visit.record.size > 0)


def _variables(search: Search, memory: BlocksMemory, width: int) -> Array:
    return first_places(memory.notes.block == memory.visit.block, width)


def _distribution(memory: BlocksMemory) -> Distribution:
    """Of the visited block. Its padding copies another variable's row, whose trends must not count."""
    distribution = memory.notes.distribution
    is_variable = iota(WIDEST_BLOCK)[:, None] < memory.visit.record.size
    return distribution._replace(trends=jnp.where(is_variable, distribution.trends, 0))


def on_fewest_rows(work: Callable[[Generation, Array], Tree], generation: Generation, z: Array) -> Tree:
    """`work(generation, z)`. A CPU spares a small block most of the products with padding."""
    half = WIDEST_BLOCK // 2

    def on_all() -> Tree:
        return work(generation, z)

    def padded(part: Array, like: jax.ShapeDtypeStruct) -> Array:
        return lax.pad(part, part.dtype.type(0), [(0, n, 0) for n in np.subtract(like.shape, part.shape)])

    def on_half() -> Tree:
        top, box = jax.tree.map(lambda table: table[:half], (generation.distribution, generation.box))
        corner = dataclasses.replace(
            generation, distribution=top._replace(shape=top.shape[:, :half]), box=box
        )
        return jax.tree.map(padded, work(corner, z[:half]), jax.eval_shape(on_all))

    return lax.platform_dependent(
        cpu=lambda: lax.cond(generation.size <= half, on_half, on_all), default=on_all
    )
