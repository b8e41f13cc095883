"""An evolution strategy on all variables at once. It follows its own path, and restarts when that ends."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.cooperative import strategy as es
from jaxcc.methods.searches.strategy import restarts
from jaxcc.parts.method import Method
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Report, Stage, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.checks import whole_number

_FIRST_SIGMA = 0.2  # In widths of the box.


class EvolutionMemory(NamedTuple):
    strategy: es.Strategy
    generation: es.Generation
    starts: Array
    best: Array  # Of this start.
    spread: Array  # Of its recent generations.
    idle: Array  # Generations since `best` fell.
    is_over: Array
    batches_left: Array


@dataclasses.dataclass(frozen=True)
class EvolutionStrategy(Method):
    full_up_to: int

    @property
    def _is_linear(self) -> bool:
        return self.shape.dim > self.full_up_to

    @property
    def _samples(self) -> int:
        # Up to a sixth of the variables, a larger sample costs few evaluations more, and far fewer batches.
        dim = self.shape.dim
        return self.shape.wide_batch or min(self.shape.members, max(es.sample_size(dim), dim // 6))

    def _centred_at(self, mean: Array, sigma: Array, doublings: Array) -> es.Strategy:
        shape = es.first_shape(len(mean), self._is_linear, mean.dtype)
        return es.Strategy(mean, shape, jnp.zeros_like(mean), sigma.astype(mean.dtype), doublings)

    def init(self, search: Search) -> EvolutionMemory:
        zero, none = jnp.zeros_like(search.value), int32(0)
        strategy = self._centred_at(search.x, zero, none)
        generation = es.no_generation(self.shape.dim, self._samples, zero.dtype)
        return EvolutionMemory(strategy, generation, none, search.value, zero, none, jnp.array(True), none)

    def begin(self, search: Search, memory: EvolutionMemory, key: Array, budget: Budget) -> Told[Memory]:
        memory = lax.cond(memory.is_over, lambda: self._restarted(search, memory, key), lambda: memory)
        return search, memory._replace(batches_left=int32(max(50, 20 * self.shape.dim // self._samples)))

    def _restarted(self, search: Search, memory: EvolutionMemory, key: Array) -> EvolutionMemory:
        """A start from anywhere has more samples."""
        mean, narrowing, is_far = restarts.next_start(search, memory.starts, key)
        doublings = jnp.where(is_far, jnp.minimum(memory.starts + 1, es.DOUBLINGS), 0)
        strategy = self._centred_at(mean, _FIRST_SIGMA * narrowing, doublings)
        memory = memory._replace(strategy=strategy, starts=memory.starts + 1, idle=int32(0))
        return memory._replace(best=jnp.full_like(memory.best, jnp.inf), is_over=jnp.array(False))

    def batches(self) -> Batches:
        def due(search: Search, memory: EvolutionMemory) -> Array:
            return (memory.batches_left > 0) & ~memory.is_over

        return Batches(whole=(Batch(self._samples, due, self._ask, self._tell, repeats=True),))

    def _ask(self, search: Search, memory: EvolutionMemory, key: Array) -> Asked[EvolutionMemory]:
        size, box = int32(self.shape.dim), (search.lower, search.upper)
        generation, points = es.sample(memory.strategy, memory.generation, key, size, box, self._is_linear)
        return memory._replace(generation=generation), points

    def _tell(self, search: Search, memory: EvolutionMemory, _: Array, values: Array) -> Told[Memory]:
        dim, widths = self.shape.dim, search.widths
        learned = es.learn(memory.strategy, memory.generation, values, int32(dim), widths, self._is_linear)
        strategy, generation, (has_ended, best, spread) = learned
        memory = memory._replace(strategy=strategy, generation=generation)
        memory = memory._replace(batches_left=memory.batches_left - 1)
        idle = restarts.idleness(memory.idle, memory.best, best, spread)
        is_over = idle > restarts.most_idleness(dim, len(values) << strategy.doublings)
        is_over |= restarts.is_beaten(best, spread, search.value)
        best = jnp.minimum(memory.best, best)
        ended = memory._replace(best=best, spread=spread, idle=idle, is_over=is_over)
        return search, select(has_ended, ended, memory)

    def report(self, search: Search, memory: EvolutionMemory) -> Report:
        return {"restarts": memory.starts - (memory.starts > 0)}


def evolution_strategy(*, full_up_to: int = 0) -> Stage:
    """An evolution strategy that moves all variables at once, in time and memory linear in their number.

    It learns a scale for each variable and a few directions, and uses only ranks, so plateaus, kinks and
    noise do it little harm. It takes about 20 evaluations a variable in each cycle. When it stops gaining it
    restarts, by turns from a random point with a larger sample, and from near the context vector.

    Args:
        full_up_to: With up to this many variables it learns a whole covariance, at quadratic cost.

    Examples:
        >>> algorithm = jaxcc.decc_ml(local_search=jaxcc.evolution_strategy())
    """
    return EvolutionStrategy(whole_number("full_up_to", full_up_to, 0))
