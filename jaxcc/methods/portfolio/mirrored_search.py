"""The strategy of `parts/mirrored.py` on all variables. It keeps to its own path, with restarts."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.portfolio.find_blocks import WIDEST_BLOCK, is_divided
from jaxcc.parts import mirrored, restarts
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.stage import Batch, Batches, Report, int32, select
from jaxcc.parts.state import Budget, Search, Told, outer_box

# Whole points take time in proportion to their size, so these two count the numbers in the points.
_HORIZON, _LONGEST_TURN = 1e8, 2e7
_PRIOR_A_ROW, _PRIORS = 2, (0.5, 8)  # It gains more from a wide batch than methods that probe each variable.
_DIVIDED_DIM = 100  # Where all variables are separable or in blocks, its prior is this over D, squared.


class MirroredMemory(NamedTuple):
    distribution: mirrored.Distribution
    dynamics: mirrored.Dynamics
    directions: Array  # Of the last batch.
    starts: Array
    best: Array  # Of this start.
    spread: Array
    idle: Array  # Batches since `best` fell.
    is_over: Array
    batches_left: Array


class MirroredSearch(Method):
    def init(self, search: Search) -> MirroredMemory:
        x, zero, dim = search.x, jnp.zeros_like(search.value), self.shape.dim
        distribution = mirrored.centred_at(x, x, linear=dim > WIDEST_BLOCK)
        directions = jnp.zeros((dim, mirrored.pairs_in(self.shape.rows)), x.dtype)
        dynamics, none = mirrored.Dynamics(zero, zero), int32(0)
        return MirroredMemory(
            distribution, dynamics, directions, none, zero, zero, none, jnp.array(True), none
        )

    def begin(
        self, search: Search, memory: MirroredMemory, key: Array, budget: Budget
    ) -> Told[MirroredMemory]:
        memory = select(memory.is_over, _restarted(search, memory, key), memory)
        return search, memory._replace(batches_left=int32(5 + _LONGEST_TURN // (2 * memory.directions.size)))

    def batches(self) -> Batches:
        def due(search: Search, memory: MirroredMemory) -> Array:
            return (memory.batches_left > 0) & ~memory.is_over

        rows = self.shape.rows
        samples = Batch(rows, due, functools.partial(_ask, rows), _tell, repeats=True, leaves_box=True)
        return Batches(whole=(samples,))

    def needs(self) -> Needs:
        return Needs(self.shape.rows, horizon=_HORIZON / self.shape.dim)

    def prior(self, search: Search, budget: Budget) -> Array:
        dim, rows = self.shape.dim, self.shape.rows
        prior = jnp.full_like(search.value, _PRIOR_A_ROW * rows / dim).clip(*_PRIORS)
        return jnp.where(is_divided(search.links, rows, budget), (_DIVIDED_DIM / dim) ** 2, prior)

    def potential(self, search: Search, memory: MirroredMemory) -> Array:
        return jnp.where(memory.is_over, jnp.inf, memory.spread)

    def report(self, search: Search, memory: MirroredMemory) -> Report:
        return {"restarts": memory.starts - (memory.starts > 0)}


def _restarted(search: Search, memory: MirroredMemory, key: Array) -> MirroredMemory:
    """A start from anywhere has more damping."""
    (dim, pairs), widths = memory.directions.shape, search.upper - search.lower
    mean, narrowing, is_afar = restarts.next_start(search, memory.starts, key)
    # With few pairs for its variables, a wider step would add more error than it removes.
    deviation = min(mirrored.WIDEST, (pairs / dim) ** 0.5) * narrowing.astype(widths.dtype)
    return memory._replace(
        distribution=mirrored.centred_at(mean, deviation * widths, linear=dim > WIDEST_BLOCK),
        dynamics=mirrored.dynamics_after(jnp.where(is_afar, (memory.starts + 1) // 2, 0), widths.dtype),
        starts=memory.starts + 1,
        best=jnp.full_like(memory.best, jnp.inf),
        idle=int32(0),
        is_over=jnp.array(False),
    )


def _ask(rows: int, search: Search, memory: MirroredMemory, key: Array) -> tuple[MirroredMemory, Array]:
    dim = len(search.x)
    z = mirrored.directions(key, memory.directions, dim)
    points = mirrored.sample(memory.distribution, memory.dynamics, z, rows, dim, *outer_box(search))
    return memory._replace(directions=z), points


def _tell(search: Search, memory: MirroredMemory, _: Array, values: Array) -> Told[MirroredMemory]:
    dim = len(search.x)
    distribution, dynamics, (best, spread) = mirrored.learn(
        memory.distribution, memory.dynamics, memory.directions, values, dim, *outer_box(search)
    )
    idle = restarts.idleness(memory.idle, memory.best, best, spread)
    is_idle = idle.astype(best.dtype) > restarts.most_idleness(dim, len(values), dynamics.damping)
    return search, memory._replace(
        distribution=distribution,
        dynamics=dynamics,
        best=jnp.minimum(memory.best, best),
        spread=spread,
        idle=idle,
        is_over=is_idle | restarts.is_beaten(best, spread, search.value),
        batches_left=memory.batches_left - 1,
    )
