"""The portfolio's strategy under constraints or noise. It learns of both from its mean, in each batch.

Under constraints it has an augmented Lagrangian of its own, which adapts in every generation (as in Atamna,
Auger and Hansen, 2017). With the gap of `cycle/ranking.py` at the mean, and deviations over the samples:

    multiplier = multiplier + penalty gap / (SLOWING damping)
    penalty   -> (STIFFNESS + |gap| / deviation(c)) deviation(f + sum(multiplier c)) / deviation(c)^2 / n

So a penalty falls as well as rises, and never drowns the objective.

Under noise, the step changes slowly, as on any rough objective, and three rules are added:

- With many variables, the first generations find the step. It grows if a point well ahead of the mean beats
  the mean, and otherwise shrinks. Later on, that test would always favour a short step.
- The samples must stay wide enough to show a slope. Whenever the mean is not clearly better than they are,
  they widen, and the stride falls by as much.
- The stride falls over the second half of the budget, so that the mean comes to rest.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import adopted, exact_rows, gaps, merit
from jaxcc.methods.searches.strategy import mirrored
from jaxcc.methods.searches.strategy.mirrored_search import MirroredMemory, MirroredSearch
from jaxcc.parts import draws
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batches, Report, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of
from jaxcc.problem.numerics import times
from jaxcc.problem.reductions import nanmedian
from jaxcc.problem.scales import snap

_FEW_PAIRS = 3  # With no more, the usual rate is slow enough, and the usual stride too long.
_TEST_RATE, _MOST_TESTS = 0.15, 30
_TESTS_A_VARIABLE = 0.4  # Over the pairs. The mean takes about so long to reach the floor that a step allows.
_CLEARLY = 0.5  # In deviations of the samples' values.
_WIDENING, _MOST_DAMPING = 0.02, 1e3
_LAST_STRIDE = 0.5
_EARLY = 30  # For about so many generations, the step grows at its usual rate.
_WIDEST = 2  # In widths of a box that moves.
_SLOWING = 5
_STIFFNESS = 2
_TRIAL = 10  # Evaluations a variable. Under constraints, it seldom overtakes a local search that works.
_RISING, _FALLING = 0.1, 0.02  # How far a penalty moves in one generation, on a log scale.


def stride_for(budget: Budget, like: Array) -> Array:
    """As a share of the usual one."""
    left = 1 - budget.spent.astype(like.dtype) / budget.total.astype(like.dtype)
    return (_LAST_STRIDE + (1 - _LAST_STRIDE) * 2 * left).clip(_LAST_STRIDE, 1)


def _under_noise(
    plain: MirroredSearch, search: Search, strategy: MirroredMemory, stride: Array, values: Array
) -> Memory:
    samples, (ahead, at_mean), damping = values[: 2 * plain.pairs], values[-2:], strategy.dynamics.damping
    # In a box the first samples lie far apart, so the step must shrink by far more than from a spread.
    roughness, has_spread = strategy.roughness, plain.shape.traits.has_spread
    smoothness, generations = roughness.smoothness if has_spread else roughness.fading, roughness.generations
    if plain.shape.traits.is_constrained:  # Its merit jumps with the multipliers too.
        smoothness, has_spread = jnp.ones_like(smoothness), False
    rate = jnp.maximum(smoothness, min(1, _FEW_PAIRS / plain.pairs))
    growing = jnp.maximum(rate, jnp.exp(-generations / _EARLY))
    rates = mirrored.Rates(1, growing, rate, has_spread | (smoothness < 1))
    slowing = (max(1, _FEW_PAIRS / plain.pairs) / stride) ** (1 - smoothness)
    slowed = strategy.dynamics._replace(damping=damping * slowing)
    strategy = plain.learned(search, strategy._replace(dynamics=slowed), values, rates)

    tests = min(_MOST_TESTS, _TESTS_A_VARIABLE * len(search.x) / plain.pairs)
    verdict = jnp.where((generations > 0) & (ahead != at_mean), jnp.sign(at_mean - ahead), 0)
    beaten = ((samples > at_mean).sum() + (samples >= at_mean).sum() + 1) / (2 * len(samples) + 2)
    advantage = draws.normal(beaten.astype(jnp.float32)).astype(values.dtype)
    widened = (damping * jnp.exp(_WIDENING * (_CLEARLY - advantage))).clip(1, _MOST_DAMPING)
    growth = widened / damping * jnp.exp(_TEST_RATE * verdict * jnp.exp(-generations / tests))
    shape, widest = strategy.distribution.shape * growth, _WIDEST * search.widths
    reach = abs(shape) if shape.ndim == 1 else jnp.linalg.norm(shape, axis=1)
    shape = (shape.T * jnp.where(reach > widest, widest / reach, 1)).T
    distribution = strategy.distribution._replace(shape=shape)
    return strategy._replace(distribution=distribution, dynamics=strategy.dynamics._replace(damping=widened))


class AdaptedMemory(NamedTuple):
    strategy: MirroredMemory
    multipliers: Array
    penalties: Array
    stride: Array | None  # Under noise, for this turn.


def _usual_deviation(values: Array) -> Array:
    return nanmedian(abs(values - nanmedian(values)))


def _with_lagrangian(search: Search, memory: AdaptedMemory, table: Array) -> AdaptedMemory:
    own = ranking_of(search)._replace(multipliers=memory.multipliers, penalties=memory.penalties)
    dim, gap, damping = len(search.x), gaps(own, table[-1]), memory.strategy.dynamics.damping
    lagrangian = table[:, 0] + times(table[:, 1:], own.multipliers)
    deviations = _usual_deviation(table[:, 1:])
    fitting = (_STIFFNESS + abs(gap) / deviations) * _usual_deviation(lagrangian) / deviations**2 / dim
    rate = jnp.where(fitting > own.penalties, _RISING, _FALLING)
    penalties = own.penalties * (fitting / own.penalties) ** rate
    multipliers = own.multipliers + own.penalties * gap / (_SLOWING * damping)
    is_sound = jnp.isfinite(multipliers) & jnp.isfinite(penalties) & (penalties > 0)
    return select(is_sound, memory._replace(multipliers=multipliers, penalties=penalties), memory)


@dataclasses.dataclass(frozen=True)
class AdaptedStrategy(Method):
    plain: MirroredSearch
    noisy: bool
    is_alone: bool = dataclasses.field(default=False, compare=False)

    def init(self, search: Search) -> AdaptedMemory:
        zeros, stride = ranking_of(search).multipliers, jnp.ones_like(search.value)
        return AdaptedMemory(self.plain.init(search), zeros, zeros, stride if self.noisy else None)

    def begin(self, search: Search, memory: AdaptedMemory, key: Array, budget: Budget) -> Told[AdaptedMemory]:
        ranking = ranking_of(search)
        fresh = memory._replace(multipliers=ranking.multipliers, penalties=ranking.penalties)
        memory = select(memory.strategy.is_over, fresh, memory)
        strategy = self.plain.begin(search, memory.strategy, key, budget)[1]
        stride = stride_for(budget, search.value) if self.noisy else None
        return search, memory._replace(strategy=strategy, stride=stride)

    def batches(self) -> Batches:
        (samples,) = self.plain.batches().whole

        def tell(search: Search, memory: AdaptedMemory, points: Array, table: Array) -> Told[AdaptedMemory]:
            ranking, exact = ranking_of(search), exact_rows(search, points, table)
            own = ranking._replace(multipliers=memory.multipliers, penalties=memory.penalties)
            merits = merit(own, exact)
            # Its values cannot be compared with earlier ones. So a start ends only when they are all equal.
            strategy, apart = memory.strategy, search._replace(value=jnp.full_like(search.value, jnp.inf))
            is_alive = strategy.spread > rounding_of(strategy.best)
            strategy = strategy._replace(best=jnp.where(is_alive, jnp.inf, strategy.best))
            if memory.stride is None:
                learned = self.plain.learned(apart, strategy, merits, mirrored.Rates())
                memory = memory._replace(strategy=learned)
                return adopted(search, points, table), _with_lagrangian(search, memory, exact)
            calmed = _under_noise(self.plain, apart, strategy, memory.stride, merits)
            memory = memory._replace(strategy=calmed)
            if ranking.rows or not self.is_alone:
                memory = _with_lagrangian(search, memory, exact) if ranking.rows else memory
                return search._replace(x=points[:, -1]), memory
            mean = snap(search.scales, memory.strategy.distribution.mean)
            return search._replace(x=mean, ranking=ranking._replace(at_mean=merits[-1])), memory

        batch = dataclasses.replace(samples.within("strategy"), takes_table=True, offers_last=self.noisy)
        return Batches(whole=(dataclasses.replace(batch, tell=tell),))

    def mean(self, memory: AdaptedMemory, otherwise: Array) -> Array:
        return self.plain.mean(memory.strategy, otherwise)

    def needs(self) -> Needs:
        return self.plain.needs()._replace(trial=_TRIAL * self.shape.dim)

    def potential(self, search: Search, memory: AdaptedMemory) -> Array:
        """Its gains are by its own merit, so the portfolio does not see them all."""
        return jnp.full_like(search.value, jnp.inf)

    def report(self, search: Search, memory: AdaptedMemory) -> Report:
        return self.plain.report(search, memory.strategy)
