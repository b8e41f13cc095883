"""The strategy of `mirrored.py` on all variables. It keeps to its own path, with restarts.

On a rough or noisy objective, successive gradients oppose each other whatever the step, which would then
shrink before the search has found its valley. So it shrinks more slowly the more the mean's own value jumps
between generations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.blocks.blocks import WIDEST_BLOCK, is_divided
from jaxcc.methods.searches.strategy import mirrored, restarts
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Report, int32
from jaxcc.parts.state import Budget, Search, Told, outer_box, scales_of
from jaxcc.problem.scales import encode

# Whole points take time in proportion to their size, so these two count the numbers in the points.
_HORIZON, _LONGEST_TURN = 1e8, 2e7
_PRIOR_A_ROW, _PRIORS = 2, (0.5, 8)  # It gains more from a wide batch than methods that probe each variable.
_TRIAL = 200  # Evaluations a variable, in which a first start mostly settles.
_DIVIDED_DIM = 100  # Where all variables are separable or in blocks, its prior is this over D, squared.

# Under noise, one point lies some moves ahead of the mean, to test the step. With more variables for each
# pair, the mean takes longer to reach the floor that a step allows, so the step can be nearer the greedy one.
_AHEAD, _MOVES_AHEAD = 40, (0.7, 5)
_WIDEST_UNDER_NOISE = 0.4  # Of a first step, in widths of a box that moves.
_MEMORY = 0.2  # The weight of a generation in the running means.
_RISES_TO_SLOW, _LEAST_SMOOTHNESS = 12, 0.1
_ROUGH_GENERATIONS = 400


class Roughness(NamedTuple):
    last: Array  # The mean's value.
    rise: Array  # Of that value, from one generation to the next.
    distance: Array  # From it to the samples' values.
    generations: Array

    @property
    def smoothness(self) -> Array:
        return jnp.fmax(1 / (1 + (_RISES_TO_SLOW * self.rise / self.distance) ** 2), _LEAST_SMOOTHNESS)

    @property
    def fading(self) -> Array:
        """The smoothness, for a search that must converge in the end."""
        return self.smoothness.clip(self.generations / _ROUGH_GENERATIONS, 1)


def _unknown(zero: Array) -> Roughness:
    return Roughness(zero + jnp.nan, zero, zero, zero)


def _after(roughness: Roughness, values: Array) -> Roughness:
    gaps, old = abs(values - values[-1]), jnp.stack(roughness[1:3])
    is_sample = jnp.isfinite(gaps) & (np.arange(len(values)) < len(values) - 1)
    new = jnp.stack([jnp.maximum(values[-1] - roughness.last, 0), gaps.mean(where=is_sample)])
    rise, distance = jnp.where(jnp.isfinite(new), old + _MEMORY * (new - old), old)
    return Roughness(values[-1], rise, distance, roughness.generations + 1)


class MirroredMemory(NamedTuple):
    distribution: mirrored.Distribution
    dynamics: mirrored.Dynamics
    directions: Array  # Of the last batch, or only their seed.
    starts: Array
    best: Array  # Of this start.
    spread: Array
    idle: Array  # Batches since `best` fell.
    is_over: Array
    batches_left: Array
    roughness: Roughness


class MirroredSearch(Method):
    always_asks = True

    @property
    def pairs(self) -> int:
        return mirrored.pairs_in(self.shape.rows - bool(self.shape.traits.noisy))

    @property
    def _keeps_directions(self) -> bool:
        """That is a little quicker than drawing them again, and takes as much memory as half a batch."""
        return not self.shape.is_lean and self.shape.dim <= mirrored.MANY_VARIABLES

    def init(self, search: Search) -> MirroredMemory:
        x, zero, dim = search.x, jnp.zeros_like(search.value), self.shape.dim
        distribution = mirrored.centred_at(x, x, linear=dim > WIDEST_BLOCK)
        kept = jnp.zeros((dim, self.pairs), x.dtype) if self._keeps_directions else jnp.zeros(2, jnp.uint32)
        first = distribution, mirrored.Dynamics(zero, zero), kept
        none = int32(0)
        return MirroredMemory(*first, none, zero, zero, none, jnp.array(True), none, _unknown(zero))

    def begin(self, search: Search, memory: MirroredMemory, key: Array, budget: Budget) -> Told:
        memory = when(memory.is_over, lambda old: self._restarted(search, old, key, budget), memory)
        batches = 5 + _LONGEST_TURN // (2 * self.shape.dim * self.pairs)
        return search, memory._replace(batches_left=int32(batches))

    def batches(self) -> Batches:
        rows, dim, ahead = self.shape.rows, self.shape.dim, -0.5
        if self.shape.traits.noisy:
            ahead = float(np.clip(_AHEAD * (self.pairs / dim) ** 0.5, *_MOVES_AHEAD))

        def due(search: Search, memory: MirroredMemory) -> Array:
            return (memory.batches_left > 0) & ~memory.is_over

        def ask(search: Search, memory: MirroredMemory, key: Array) -> Asked[MirroredMemory]:
            drawn = mirrored.Drawn(jax.random.key_data(key), self.pairs)
            z = mirrored.directions(drawn, dim, dim, search.x.dtype)
            points = mirrored.sample(*memory[:2], z, rows, dim, outer_box(search), ahead)
            return memory._replace(directions=z if self._keeps_directions else drawn.seed), points

        def point(search: Search, memory: MirroredMemory, key: Array, row: Array) -> Array:
            drawn = mirrored.Drawn(memory.directions, self.pairs)
            return mirrored.one_sample(*memory[:2], drawn, rows, row, outer_box(search), ahead)

        def tell(search: Search, memory: MirroredMemory, _: Array, values: Array) -> Told[MirroredMemory]:
            # A damped start averages over local minima, for which it needs the worse samples too. So does
            # one with a pair for each variable.
            shrinking, is_plain = memory.roughness.fading, (memory.dynamics.damping > 1) | (self.pairs >= dim)
            rates = mirrored.Rates(1, 1, jnp.where(is_plain, 1, shrinking), is_greedy=~is_plain)
            return search, self.learned(search, memory, values, rates)

        samples = Batch(rows, due, ask, tell, repeats=True, leaves_box=True, point=self.if_lean(point))
        return Batches((samples,))

    def needs(self) -> Needs:
        return Needs(self.shape.rows, horizon=_HORIZON / self.shape.dim, trial=_TRIAL * self.shape.dim)

    def prior(self, search: Search, budget: Budget) -> Array:
        dim, rows = self.shape.dim, self.shape.rows
        prior = jnp.full_like(search.value, _PRIOR_A_ROW * rows / dim).clip(*_PRIORS)
        return jnp.where(is_divided(search.links, rows, budget), (_DIVIDED_DIM / dim) ** 2, prior)

    def potential(self, search: Search, memory: MirroredMemory) -> Array:
        return jnp.where(memory.is_over, jnp.inf, memory.spread)

    def report(self, search: Search, memory: MirroredMemory) -> Report:
        return {"restarts": memory.starts - (memory.starts > 0)}

    def _restarted(self, search: Search, memory: MirroredMemory, key: Array, budget: Budget) -> Memory:
        """A start from anywhere has more damping."""
        shape, widths = self.shape, search.widths
        mean, narrowing, is_afar = restarts.next_start(search, memory.starts, key)
        # With few pairs for its variables, a wider step would add more error than it removes.
        deviation = min(mirrored.WIDEST, (self.pairs / shape.dim) ** 0.5)
        if shape.traits.noisy and shape.traits.has_spread:
            # A network never recovers from weights that are thrown too wide, as a random member's are.
            deviation, scales = min(_WIDEST_UNDER_NOISE, (self.pairs / shape.dim) ** 0.75), scales_of(search)
            is_new = (memory.starts == 0) & (budget.spent <= 3 * max(shape.members, shape.rows))
            mean = jnp.where(is_new, encode(scales, scales.x0), mean)
        deviations = deviation * narrowing.astype(widths.dtype) * widths
        distribution = mirrored.centred_at(mean, deviations, linear=shape.dim > WIDEST_BLOCK)
        dynamics = mirrored.dynamics_after(jnp.where(is_afar, (memory.starts + 1) // 2, 0), widths.dtype)
        memory = memory._replace(distribution=distribution, dynamics=dynamics, starts=memory.starts + 1)
        best, roughness = jnp.full_like(memory.best, jnp.inf), _unknown(jnp.zeros_like(memory.best))
        return memory._replace(best=best, idle=int32(0), is_over=jnp.array(False), roughness=roughness)

    def learned(self, search: Search, memory: MirroredMemory, values: Array, rates: mirrored.Rates) -> Memory:
        dim, kept, box = self.shape.dim, memory.directions, outer_box(search)
        z = kept if self._keeps_directions else mirrored.Drawn(kept, self.pairs)
        distribution, dynamics, (best, spread) = mirrored.learn(*memory[:2], z, values, dim, box, rates)
        idle = restarts.idleness(memory.idle, memory.best, best, spread)
        is_idle = idle.astype(best.dtype) > restarts.most_idleness(dim, len(values), dynamics.damping)
        is_over = is_idle | restarts.is_beaten(best, spread, search.value)
        memory = memory._replace(distribution=distribution, dynamics=dynamics, spread=spread, idle=idle)
        memory = memory._replace(best=jnp.minimum(memory.best, best), batches_left=memory.batches_left - 1)
        return memory._replace(is_over=is_over, roughness=_after(memory.roughness, values))

    def mean(self, memory: MirroredMemory, otherwise: Array) -> Array:
        return jnp.where(memory.starts > 0, memory.distribution.mean, otherwise)
