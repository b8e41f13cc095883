"""The strategy of `parts/mirrored.py` on all variables. It keeps to its own path, with restarts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws, mirrored
from jaxcc.parts.groupings.find_blocks import WIDEST_BLOCK, is_divided
from jaxcc.parts.method import Claim, Method, rows_for
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Batch, Batches, int32, rounding_of, select
from jaxcc.parts.state import Budget, SearchState, outer_box

BEATEN = 1e4  # A start is over when it is this many spreads behind the context vector.
_NARROWEST_START = 100  # A start near the context vector is up to this many times narrower than the first.
_IDLE_BATCHES, _IDLE_EVALS = 100, 30  # With no gain, end a start. The second is for each variable.
_TIE_IDLENESS = 10  # A batch of equal values counts as this many, since it leaves nothing to select by.
# Whole points take time in proportion to their size, so these two count the numbers in the points.
_PATIENCE, _LONGEST_TURN = 1e8, 2e7
_PRIOR_A_ROW, _PRIORS = 2, (0.5, 8)  # It gains more from a wide batch than methods that probe each variable.
_DIVIDED_DIM = 100  # Where all variables are separable or in blocks, its prior is this over D, squared.


class MirroredMemory(NamedTuple):
    distribution: mirrored.Distribution
    pace: mirrored.Pace
    directions: Array  # Of the last batch.
    starts: Array
    best: Array  # Of this start.
    spread: Array
    idle: Array  # Batches since `best` fell.
    is_over: Array
    batches_left: Array


@dataclasses.dataclass(frozen=True)
class MirroredSearch(Method):
    batch_size: int | None = None

    def init(self, search: SearchState) -> MirroredMemory:
        x, zero, (dim, members) = search.x, jnp.zeros_like(search.value), search.population.shape
        distribution = mirrored.centred_at(x, x, linear=dim > WIDEST_BLOCK)
        directions = jnp.zeros((dim, mirrored.pairs_in(rows_for(dim, members, self.batch_size))), x.dtype)
        pace, none = mirrored.Pace(zero, zero), int32(0)
        return MirroredMemory(distribution, pace, directions, none, zero, zero, none, jnp.array(True), none)

    def begin(
        self, search: SearchState, memory: MirroredMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, MirroredMemory]:
        memory = select(memory.is_over, _restarted(search, memory, key), memory)
        return search, memory._replace(batches_left=int32(5 + _LONGEST_TURN // (2 * memory.directions.size)))

    def batches(self, dim: int, members: int) -> Batches:
        def due(search: SearchState, memory: MirroredMemory) -> Array:
            return (memory.batches_left > 0) & ~memory.is_over

        rows = rows_for(dim, members, self.batch_size)
        samples = Batch(rows, due, functools.partial(_ask, rows), _tell, repeats=True, leaves_box=True)
        return Batches(whole=(samples,))

    def claim(self, dim: int, members: int) -> Claim:
        return Claim(rows_for(dim, members, self.batch_size), patience=_PATIENCE / dim)

    def prior(self, search: SearchState, budget: Budget) -> Array:
        dim, members = search.population.shape
        rows = rows_for(dim, members, self.batch_size)
        prior = jnp.full_like(search.value, _PRIOR_A_ROW * rows / dim).clip(*_PRIORS)
        return jnp.where(is_divided(search.links, rows, budget), (_DIVIDED_DIM / dim) ** 2, prior)

    def potential(self, search: SearchState, memory: MirroredMemory) -> Array:
        return jnp.where(memory.is_over, jnp.inf, memory.spread)

    def report(self, search: SearchState, memory: MirroredMemory) -> dict[str, Any]:
        return {"restarts": memory.starts - (memory.starts > 0)}


def _restarted(search: SearchState, memory: MirroredMemory, key: Array) -> MirroredMemory:
    """First from the context vector. Then by turns: from anywhere with more caution, and near the context."""
    (dim, pairs), widths = memory.directions.shape, search.upper - search.lower
    is_afar, is_near = memory.starts % 2 == 1, (memory.starts % 2 == 0) & (memory.starts > 0)
    anywhere = search.lower + draws.uniform(key, 0, (dim,)).astype(widths.dtype) * widths
    # With few pairs for its variables, a wider step would add more error than it removes.
    deviation = min(mirrored.WIDEST, (pairs / dim) ** 0.5)
    deviation *= jnp.where(is_near, _NARROWEST_START ** -draws.uniform(key, 1, ()), 1).astype(widths.dtype)
    mean = jnp.where(is_afar, anywhere, search.x)
    return memory._replace(
        distribution=mirrored.centred_at(mean, deviation * widths, linear=dim > WIDEST_BLOCK),
        pace=mirrored.pace_after(jnp.where(is_afar, (memory.starts + 1) // 2, 0), widths.dtype),
        starts=memory.starts + 1,
        best=jnp.full_like(memory.best, jnp.inf),
        idle=int32(0),
        is_over=jnp.array(False),
    )


def _ask(rows: int, search: SearchState, memory: MirroredMemory, key: Array) -> tuple[MirroredMemory, Array]:
    dim = len(search.x)
    z = mirrored.directions(key, memory.directions, dim)
    points = mirrored.sample(memory.distribution, memory.pace, z, rows, dim, *outer_box(search))
    return memory._replace(directions=z), points


def _tell(
    search: SearchState, memory: MirroredMemory, _: Array, values: Array
) -> tuple[SearchState, MirroredMemory]:
    dim = len(search.x)
    distribution, pace, (best, spread) = mirrored.learn(
        memory.distribution, memory.pace, memory.directions, values, dim, *outer_box(search)
    )
    gained = best < memory.best - rounding_of(best)
    idle = jnp.where(gained, 0, memory.idle + jnp.where(spread <= rounding_of(best), _TIE_IDLENESS, 1))
    is_idle = idle.astype(best.dtype) > _IDLE_BATCHES * pace.caution + _IDLE_EVALS * dim // len(values)
    # A start that has settled far behind the context vector would spend long on digits that are of no use.
    is_beaten = (spread > 0) & (BEATEN * spread < gain_of(best, search.value))
    return search, memory._replace(
        distribution=distribution,
        pace=pace,
        best=jnp.minimum(memory.best, best),
        spread=spread,
        idle=idle,
        is_over=is_idle | is_beaten,
        batches_left=memory.batches_left - 1,
    )
