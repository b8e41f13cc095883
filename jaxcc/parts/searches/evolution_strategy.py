"""An evolution strategy on all variables at once. It follows its own path, and restarts when that ends."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts import draws
from jaxcc.parts import strategy as es
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Batch, Batches, Stage, int32, rounding_of, select
from jaxcc.parts.state import Budget, SearchState
from jaxcc.problem.checks import whole_number

FIRST_SIGMA = 0.2  # In widths of the box.
BEATEN = 1e4  # A start is over when it is this many spreads behind the context vector.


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
class EvolutionStrategy:
    full_up_to: int
    batch_size: int | None = None

    def for_batch_size(self, batch_size: int) -> "EvolutionStrategy":
        return dataclasses.replace(self, batch_size=batch_size)

    def _samples(self, dim: int, members: int) -> int:
        # Up to a sixth of the variables, a larger sample costs few evaluations more, and far fewer batches.
        return self.batch_size or min(members, max(es.sample_size(dim), dim // 6))

    def init(self, search: SearchState) -> EvolutionMemory:
        x, (dim, members) = search.x, search.population.shape
        zero = jnp.zeros_like(search.value)
        strategy = es.Strategy(x, es.first_shape(dim, dim > self.full_up_to, x.dtype), 0 * x, zero, int32(0))
        generation = es.no_generation(dim, self._samples(dim, members), x.dtype)
        return EvolutionMemory(
            strategy, generation, int32(0), search.value, zero, int32(0), jnp.array(True), int32(0)
        )

    def begin(
        self, search: SearchState, memory: EvolutionMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, EvolutionMemory]:
        batches = max(50, 20 * len(search.x) // memory.generation.steps.shape[1])
        memory = lax.cond(memory.is_over, lambda: self._restarted(search, memory, key), lambda: memory)
        return search, memory._replace(batches_left=int32(batches))

    def _restarted(self, search: SearchState, memory: EvolutionMemory, key: Array) -> EvolutionMemory:
        """First from the context vector.

        Then by turns: from anywhere with more samples, and near the context.
        """
        dim, dtype, is_wide = len(search.x), search.x.dtype, memory.starts % 2 == 1
        anywhere = search.lower + draws.uniform(key, 0, (dim,)).astype(dtype) * (search.upper - search.lower)
        shrink = jnp.where(is_wide | (memory.starts == 0), 1, 100 ** -draws.uniform(key, 1, ()))
        strategy = es.Strategy(
            mean=jnp.where(is_wide, anywhere, search.x),
            shape=es.first_shape(dim, dim > self.full_up_to, dtype),
            path=jnp.zeros_like(search.x),
            sigma=(FIRST_SIGMA * shrink).astype(dtype),
            doublings=jnp.where(is_wide, jnp.minimum(memory.starts + 1, es.DOUBLINGS), 0),
        )
        unknown = jnp.full_like(memory.best, jnp.inf)
        return memory._replace(
            strategy=strategy, starts=memory.starts + 1, best=unknown, idle=int32(0), is_over=jnp.array(False)
        )

    def batches(self, dim: int, members: int) -> Batches:
        linear = dim > self.full_up_to

        def ask(search: SearchState, memory: EvolutionMemory, key: Array) -> tuple[EvolutionMemory, Array]:
            generation, points = es.sample(
                memory.strategy, memory.generation, key, int32(dim), search.lower, search.upper, linear
            )
            return memory._replace(generation=generation), points

        def due(search: SearchState, memory: EvolutionMemory) -> Array:
            return (memory.batches_left > 0) & ~memory.is_over

        tell = functools.partial(_tell, linear)
        return Batches(whole=(Batch(self._samples(dim, members), due, ask, tell, repeats=True),))

    def report(self, search: SearchState, memory: EvolutionMemory) -> dict[str, Any]:
        return {"restarts": memory.starts - (memory.starts > 0)}


def _tell(
    linear: bool, search: SearchState, memory: EvolutionMemory, _: Array, values: Array
) -> tuple[SearchState, EvolutionMemory]:
    dim, widths = len(search.x), search.upper - search.lower
    strategy, generation, outcome = es.learn(
        memory.strategy, memory.generation, values, int32(dim), widths, linear
    )
    memory = memory._replace(strategy=strategy, generation=generation, batches_left=memory.batches_left - 1)
    gained = (gain_of(memory.best, outcome.best) > rounding_of(outcome.best)) | (memory.best == jnp.inf) & (
        outcome.best < jnp.inf
    )
    # Equal values count for more: they leave nothing to select by.
    idle = jnp.where(gained, 0, memory.idle + jnp.where(outcome.spread <= rounding_of(outcome.best), 10, 1))
    patience = 100 + (30 * dim // len(values) >> strategy.doublings)
    # A start that has settled far behind the context vector would spend long on digits that are of no use.
    is_beaten = BEATEN * outcome.spread < gain_of(outcome.best, search.value)
    ended = memory._replace(
        best=jnp.minimum(memory.best, outcome.best),
        spread=outcome.spread,
        idle=idle,
        is_over=(idle > patience) | (is_beaten & (outcome.spread > 0)),
    )
    return search, select(outcome.ended, ended, memory)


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
