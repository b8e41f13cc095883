"""The portfolio's strategy under constraints or noise. It learns of both from its mean, in each batch.

Under constraints it has an augmented Lagrangian of its own, which adapts in every generation (as in Atamna,
Auger and Hansen, 2017). With the gap of `cycle/ranking.py` at the mean, and deviations over the samples:

    multiplier = multiplier + penalty gap / (SLOWING damping)
    penalty   -> (STIFFNESS + |gap| / deviation(c)) deviation(f + sum(multiplier c)) / deviation(c)^2 / n

So a penalty falls as well as rises, and never drowns the objective.

Under noise, the steps must shrink as the signal fades, but the samples must not, or they would show only
noise. So whenever the mean is not clearly better than its samples, they widen, and the stride falls by as
much.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import adopted, exact_rows, gaps, merit
from jaxcc.methods.portfolio.mirrored_search import MirroredMemory, MirroredSearch
from jaxcc.parts import draws, mirrored
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.stage import Batches, Report, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of
from jaxcc.problem.numerics import times

_SLOWING = 5
_STIFFNESS = 2
_RISING, _FALLING = 0.1, 0.02  # How far a penalty moves in one generation, on a log scale.
_CLEARLY = 0.5  # In deviations of the samples' values.
_WIDENING = 0.02
_MOST_DAMPING = 1e3


class AdaptedMemory(NamedTuple):
    strategy: MirroredMemory
    multipliers: Array
    penalties: Array


def _usual_deviation(values: Array) -> Array:
    return jnp.nanmedian(abs(values - jnp.nanmedian(values, axis=0)), axis=0)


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
    return select(is_sound, AdaptedMemory(memory.strategy, multipliers, penalties), memory)


def _widened(strategy: MirroredMemory, merits: Array) -> MirroredMemory:
    samples, at_mean = merits[: 2 * mirrored.pairs_in(len(merits))], merits[-1]
    beaten = ((samples > at_mean).sum() + (samples >= at_mean).sum() + 1) / (2 * len(samples) + 2)
    advantage = draws.normal(beaten.astype(jnp.float32)).astype(merits.dtype)
    damping = (strategy.dynamics.damping * jnp.exp(_WIDENING * (_CLEARLY - advantage))).clip(1, _MOST_DAMPING)
    shape = strategy.distribution.shape * (damping / strategy.dynamics.damping)
    distribution = strategy.distribution._replace(shape=shape)
    return strategy._replace(distribution=distribution, dynamics=strategy.dynamics._replace(damping=damping))


@dataclasses.dataclass(frozen=True)
class AdaptedStrategy(Method):
    plain: MirroredSearch
    noisy: bool

    def init(self, search: Search) -> AdaptedMemory:
        zeros = ranking_of(search).multipliers
        return AdaptedMemory(self.plain.init(search), zeros, zeros)

    def begin(self, search: Search, memory: AdaptedMemory, key: Array, budget: Budget) -> Told[AdaptedMemory]:
        ranking = ranking_of(search)
        fresh = memory._replace(multipliers=ranking.multipliers, penalties=ranking.penalties)
        memory = select(memory.strategy.is_over, fresh, memory)
        return search, memory._replace(strategy=self.plain.begin(search, memory.strategy, key, budget)[1])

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
            strategy = samples.tell(apart, strategy, points, merits)[1]
            memory = memory._replace(strategy=_widened(strategy, merits) if self.noisy else strategy)
            search = search._replace(x=points[:, -1]) if self.noisy else adopted(search, points, table)
            return search, _with_lagrangian(search, memory, exact) if ranking.rows else memory

        batch = dataclasses.replace(samples.within("strategy"), takes_table=True, offers_last=self.noisy)
        return Batches(whole=(dataclasses.replace(batch, tell=tell),))

    def needs(self) -> Needs:
        return self.plain.needs()

    def potential(self, search: Search, memory: AdaptedMemory) -> Array:
        """Its gains are by its own merit, so the portfolio does not see them all."""
        return jnp.full_like(search.value, jnp.inf)

    def report(self, search: Search, memory: AdaptedMemory) -> Report:
        return self.plain.report(search, memory.strategy)
