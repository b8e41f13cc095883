"""The portfolio's strategy under constraints or noise. It learns of both from its mean, in each batch.

Under constraints it has an augmented Lagrangian of its own, which adapts in every generation (as in Atamna,
Auger and Hansen, 2017). With the gap of `cycle/ranking.py` at the mean, and deviations over the samples:

    multiplier = multiplier + penalty gap / (slowing damping)
    penalty   -> (stiffness + |gap| / deviation(c)) deviation(f + sum(multiplier c)) / deviation(c)^2 / n

So a penalty falls as well as rises, and never drowns the objective.

Under noise, the step changes slowly, by `roughness.py`, and three rules are added:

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
from jaxcc.methods.searches.strategy.roughness import Roughness, RoughnessSettings, unknown_roughness
from jaxcc.parts import draws
from jaxcc.parts.basics import rounding_of, select
from jaxcc.parts.batches import Batches
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.settings import Settings
from jaxcc.parts.stage import Report
from jaxcc.parts.state import Budget, Ranking, Search, Told, ranking_of
from jaxcc.problem.numerics import times
from jaxcc.problem.reductions import nanmedian
from jaxcc.problem.scales import snap


@dataclasses.dataclass(frozen=True)
class AdaptedSettings(Settings):
    # Under constraints.
    slowing: float = 5  # Of the multipliers.
    stiffness: float = 2  # Of a penalty whose constraint is met.
    rising: float = 0.1  # How far a penalty rises to its aim in one generation, on a log scale.
    falling: float = 0.02  # How far it falls.
    horizon: float = 30  # Evaluations a variable; see `Needs`. It seldom overtakes a local search that works.

    # Under noise.
    roughness: RoughnessSettings = dataclasses.field(default_factory=RoughnessSettings)
    few_pairs: float = 3  # With no more, the usual rate is slow enough, and the usual stride too long.
    early: float = 30  # For about so many generations, the step grows at its usual rate.
    test_rate: float = 0.15  # Of the log of the step, at each test of the point ahead.
    tests_a_variable: float = 0.4  # Over the pairs. The mean takes so long to reach the floor of a step.
    most_tests: float = 30
    clearly: float = 0.5  # How much better than the samples the mean must be, in deviations of their values.
    widening: float = 0.02  # Of the log of the step, for each deviation that it falls short.
    most_damping: float = 1e3
    widest: float = 2  # Of a step, in widths of a box that moves.
    last_stride: float = 0.5  # At the end of the budget, as a share of the usual one.


class AdaptedMemory(NamedTuple):
    strategy: MirroredMemory
    multipliers: Array
    penalties: Array
    stride: Array | None  # Under noise, for this turn, as a share of the usual one.
    roughness: Roughness | None  # Under noise, in this start.


@dataclasses.dataclass(frozen=True)
class AdaptedStrategy(Method):
    plain: MirroredSearch
    settings: AdaptedSettings = dataclasses.field(default_factory=AdaptedSettings)
    is_alone: bool = dataclasses.field(default=False, compare=False)

    def init(self, search: Search) -> AdaptedMemory:
        zeros = ranking_of(search).multipliers
        noisy = self.shape.traits.noisy
        return AdaptedMemory(
            strategy=self.plain.init(search),
            multipliers=zeros,
            penalties=zeros,
            stride=jnp.ones_like(search.value) if noisy else None,
            roughness=unknown_roughness(zeros.dtype) if noisy else None,
        )

    def begin(self, search: Search, memory: AdaptedMemory, key: Array, budget: Budget) -> Told[AdaptedMemory]:
        ranking, restarts = ranking_of(search), memory.strategy.is_over
        _, strategy = self.plain.begin(search, memory.strategy, key, budget)
        return search, AdaptedMemory(
            strategy=strategy,
            multipliers=jnp.where(restarts, ranking.multipliers, memory.multipliers),
            penalties=jnp.where(restarts, ranking.penalties, memory.penalties),
            stride=self._stride(budget, search.value) if self.shape.traits.noisy else None,
            roughness=memory.roughness
            and select(restarts, unknown_roughness(search.x.dtype), memory.roughness),
        )

    def _stride(self, budget: Budget, like: Array) -> Array:
        last = self.settings.last_stride
        left = 1 - budget.spent.astype(like.dtype) / budget.total.astype(like.dtype)
        return (last + (1 - last) * 2 * left).clip(last, 1)

    def batches(self) -> Batches:
        (samples,) = self.plain.batches().whole
        samples = dataclasses.replace(
            samples.within("strategy"), tell=self._tell, takes_table=True, offers_last=self.shape.traits.noisy
        )
        return Batches(whole=(samples,))

    def _tell(
        self, search: Search, memory: AdaptedMemory, points: Array, table: Array
    ) -> Told[AdaptedMemory]:
        ranking = ranking_of(search)
        exact = exact_rows(search, points, table)
        merits = merit(_own_ranking(search, memory), exact)
        memory = memory._replace(
            strategy=self._learned(search, memory, merits),
            roughness=memory.roughness and memory.roughness.after(self.settings.roughness, merits),
        )
        if ranking.rows:
            memory = self._with_lagrangian(search, memory, exact)
        if not self.shape.traits.noisy:
            return adopted(search, points, table), memory
        if ranking.rows or not self.is_alone:
            return search._replace(x=points[:, -1]), memory
        mean = snap(search.scales, memory.strategy.distribution.mean)
        return search._replace(x=mean, ranking=ranking._replace(at_mean=merits[-1])), memory

    def _learned(self, search: Search, memory: AdaptedMemory, merits: Array) -> MirroredMemory:
        """Its values cannot be compared with earlier ones. So a start ends only when they are all equal."""
        search = search._replace(value=jnp.full_like(search.value, jnp.inf))
        strategy = memory.strategy
        is_alive = strategy.spread > rounding_of(strategy.best)
        strategy = strategy._replace(best=jnp.where(is_alive, jnp.inf, strategy.best))
        if memory.stride is None or memory.roughness is None:
            return self.plain.learned(search, strategy, merits, mirrored.Rates())
        rates, slowed = self._slowed(strategy, memory.roughness, memory.stride)
        learned = self.plain.learned(search, strategy._replace(dynamics=slowed), merits, rates)
        return self._widened(search, strategy.dynamics.damping, memory.roughness.generations, learned, merits)

    def _with_lagrangian(self, search: Search, memory: AdaptedMemory, table: Array) -> AdaptedMemory:
        settings = self.settings
        gap = gaps(_own_ranking(search, memory), table[-1])
        lagrangian = table[:, 0] + times(table[:, 1:], memory.multipliers)
        deviations = _usual_deviation(table[:, 1:])
        stiffness = settings.stiffness + abs(gap) / deviations
        fitting = stiffness * _usual_deviation(lagrangian) / deviations**2 / len(search.x)
        rate = jnp.where(fitting > memory.penalties, settings.rising, settings.falling)
        penalties = memory.penalties * (fitting / memory.penalties) ** rate
        slowing = settings.slowing * memory.strategy.dynamics.damping
        multipliers = memory.multipliers + memory.penalties * gap / slowing
        is_sound = jnp.isfinite(multipliers) & jnp.isfinite(penalties) & (penalties > 0)
        return select(is_sound, memory._replace(multipliers=multipliers, penalties=penalties), memory)

    def _slowed(
        self, strategy: MirroredMemory, roughness: Roughness, stride: Array
    ) -> tuple[mirrored.Rates, mirrored.Dynamics]:
        """For a generation under noise."""
        traits, of_roughness = self.shape.traits, self.settings.roughness
        is_greedy: Array | bool
        if traits.is_constrained:  # Its merit jumps with the multipliers too.
            smoothness, is_greedy = jnp.ones_like(stride), False
        elif traits.has_spread:
            smoothness, is_greedy = roughness.smoothness(of_roughness), True
        else:  # In a box the first samples lie far apart, so the step must shrink by far more.
            smoothness = roughness.fading(of_roughness)
            is_greedy = smoothness < 1
        scarcity = self.settings.few_pairs / self.plain.pairs
        shrinking = jnp.maximum(smoothness, min(1, scarcity))
        growth = jnp.maximum(shrinking, jnp.exp(-roughness.generations / self.settings.early))
        slowing = (max(1, scarcity) / stride) ** (1 - smoothness)
        rates = mirrored.Rates(growth=growth, shrinking=shrinking, is_greedy=is_greedy)
        return rates, strategy.dynamics._replace(damping=strategy.dynamics.damping * slowing)

    def _widened(
        self, search: Search, damping: Array, generations: Array, after: MirroredMemory, values: Array
    ) -> MirroredMemory:
        """By the test of the point ahead, and by how clearly the mean beats the samples."""
        settings, pairs = self.settings, self.plain.pairs
        samples, (ahead, at_mean) = values[: 2 * pairs], values[-2:]

        tests = min(settings.most_tests, settings.tests_a_variable * len(search.x) / pairs)
        verdict = jnp.where((generations > 0) & (ahead != at_mean), jnp.sign(at_mean - ahead), 0)
        by_test = jnp.exp(settings.test_rate * verdict * jnp.exp(-generations / tests))

        beaten = ((samples > at_mean).sum() + (samples >= at_mean).sum() + 1) / (2 * len(samples) + 2)
        advantage = draws.normal(beaten.astype(jnp.float32)).astype(values.dtype)
        widened = (damping * jnp.exp(settings.widening * (settings.clearly - advantage))).clip(
            1, settings.most_damping
        )

        shape = after.distribution.shape * (widened / damping * by_test)
        return after._replace(
            distribution=after.distribution._replace(shape=_no_wider(shape, settings.widest * search.widths)),
            dynamics=after.dynamics._replace(damping=widened),
        )

    def needs(self) -> Needs:
        return self.plain.needs()._replace(horizon=self.settings.horizon * self.shape.dim)

    def potential(self, search: Search, memory: AdaptedMemory) -> Array:
        """Its gains are by its own merit, so the portfolio does not see them all."""
        return jnp.full_like(search.value, jnp.inf)

    def mean(self, memory: AdaptedMemory, otherwise: Array) -> Array:
        return self.plain.mean(memory.strategy, otherwise)

    def report(self, search: Search, memory: AdaptedMemory) -> Report:
        return self.plain.report(search, memory.strategy)


def _own_ranking(search: Search, memory: AdaptedMemory) -> Ranking:
    return ranking_of(search)._replace(multipliers=memory.multipliers, penalties=memory.penalties)


def _usual_deviation(values: Array) -> Array:
    return nanmedian(abs(values - nanmedian(values)))


def _no_wider(shape: Array, widest: Array) -> Array:
    reach = abs(shape) if shape.ndim == 1 else jnp.linalg.norm(shape, axis=1)
    return (shape.T * jnp.where(reach > widest, widest / reach, 1)).T
