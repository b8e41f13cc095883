"""The portfolio's strategy under constraints or noise. It learns of both from its mean, in each batch.

Under constraints it has an augmented Lagrangian of its own, which adapts in every generation (as in Atamna,
Auger and Hansen, 2017). With the gap of `cycle/ranking.py` at the mean, and deviations over the samples:

    multiplier = multiplier + penalty gap / (SLOWING damping)
    penalty   -> (STIFFNESS + |gap| / deviation(c)) deviation(f + sum(multiplier c)) / deviation(c)^2 / n

So a penalty falls as well as rises, and never drowns the objective.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import adopted, exact_rows, gaps, merit
from jaxcc.methods.portfolio import noisy_steps
from jaxcc.methods.portfolio.mirrored_search import MirroredMemory, MirroredSearch
from jaxcc.parts import mirrored
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.stage import Batches, Report, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of
from jaxcc.problem.numerics import nanmedian, times
from jaxcc.problem.scales import snap

_SLOWING = 5
_STIFFNESS = 2
_TRIAL = 10  # Evaluations a variable. Under constraints, it seldom overtakes a local search that works.
_RISING, _FALLING = 0.1, 0.02  # How far a penalty moves in one generation, on a log scale.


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
        stride = noisy_steps.stride_for(budget, search.value) if self.noisy else None
        return search, memory._replace(strategy=strategy, stride=stride)

    def batches(self) -> Batches:
        (samples,) = self.plain.batches().whole

        def tell(search: Search, memory: AdaptedMemory, points: Array, table: Array) -> Told[AdaptedMemory]:
            ranking, exact = ranking_of(search), exact_rows(search, points, table)
            merits = merit(
                ranking._replace(multipliers=memory.multipliers, penalties=memory.penalties), exact
            )
            # Its values cannot be compared with earlier ones. So a start ends only when they are all equal.
            strategy, apart = memory.strategy, search._replace(value=jnp.full_like(search.value, jnp.inf))
            is_alive = strategy.spread > rounding_of(strategy.best)
            strategy = strategy._replace(best=jnp.where(is_alive, jnp.inf, strategy.best))
            if memory.stride is None:
                memory = memory._replace(
                    strategy=self.plain.learned(apart, strategy, merits, mirrored.Rates())
                )
                return adopted(search, points, table), _with_lagrangian(search, memory, exact)
            strategy = noisy_steps.learned(self.plain, apart, strategy, memory.stride, merits)
            memory = memory._replace(strategy=strategy)
            if ranking.rows or not self.is_alone:
                memory = _with_lagrangian(search, memory, exact) if ranking.rows else memory
                return search._replace(x=points[:, -1]), memory
            mean = snap(search.scales, strategy.distribution.mean)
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
