"""The strategy of `mirrored.py` on all variables. It keeps to its own path, with restarts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.links import WIDEST_BLOCK, is_divided
from jaxcc.methods.searches.strategy import mirrored, restarts
from jaxcc.methods.searches.strategy.directions import MANY_VARIABLES, Drawn, directions_of
from jaxcc.methods.searches.strategy.mirrored import MirroredSettings
from jaxcc.methods.searches.strategy.restarts import RestartSettings
from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Report
from jaxcc.parts.state import Budget, Search, Told, outer_box, scales_of
from jaxcc.problem.scales import encode

_NO_LIMIT = 2**30  # On its batches, since the portfolio ends its turns.
_OPENING_BATCHES = 3  # A run that has had no more is still at its outset.


@dataclasses.dataclass(frozen=True)
class StrategySettings(MirroredSettings):
    restarts: RestartSettings = dataclasses.field(default_factory=RestartSettings)
    full_up_to: int = WIDEST_BLOCK  # With more variables, it takes the linear form.

    # Under noise, one point lies some moves ahead of the mean, to test the step. With more variables for each
    # pair, the mean takes longer to reach the floor that a step allows, so the step can be greedier.
    ahead: float = 40  # Times the root of the pairs over the variables.
    least_ahead: float = 0.7
    most_ahead: float = 5
    widest_under_noise: float = 0.4  # Of a first step, in widths of a box that moves.
    power_under_noise: float = 0.75  # Of the pairs over the variables, which limits that step too.

    # What the portfolio is told. See `Method` and `Needs`.
    horizon: float = 1500  # Evaluations a variable.
    most_numbers: float = 1e8  # In the points of that horizon, since whole points take time by their size.
    prior: float = 2  # Times the user's batch over the variables, and at least 1. Probes gain less from it.
    most_prior: float = 8
    # Where all variables are separable or in blocks, its prior is this over D, squared.
    divided_dim: float = 100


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


@dataclasses.dataclass(frozen=True)
class MirroredSearch(Method):
    settings: StrategySettings = dataclasses.field(default_factory=StrategySettings)

    @property
    def always_asks(self) -> bool:
        return True

    @property
    def pairs(self) -> int:
        """Under noise, one row is kept for the point ahead."""
        return mirrored.pairs_in(self.shape.rows - 1 if self.shape.traits.noisy else self.shape.rows)

    @property
    def _ahead(self) -> float:
        if not self.shape.traits.noisy:
            return mirrored.MIDDLE
        ahead = self.settings.ahead * (self.pairs / self.shape.dim) ** 0.5
        return float(np.clip(ahead, self.settings.least_ahead, self.settings.most_ahead))

    @property
    def _keeps_directions(self) -> bool:
        """That is a little quicker than drawing them again, and takes as much memory as half a batch."""
        return not self.shape.is_lean and self.shape.dim <= MANY_VARIABLES

    def _centred_at(self, mean: Array, deviations: Array) -> mirrored.Distribution:
        return mirrored.centred_at(
            self.settings, mean, deviations, linear=len(mean) > self.settings.full_up_to
        )

    def init(self, search: Search) -> MirroredMemory:
        x, zero = search.x, jnp.zeros_like(search.value)
        seed = jnp.zeros(2, jnp.uint32)
        return MirroredMemory(
            distribution=self._centred_at(x, x),
            dynamics=mirrored.Dynamics(momentum=zero, damping=zero),
            directions=jnp.zeros((len(x), self.pairs), x.dtype) if self._keeps_directions else seed,
            starts=int32(0),
            best=zero,
            spread=zero,
            idle=int32(0),
            is_over=jnp.array(True),
            batches_left=int32(0),
        )

    def begin(
        self, search: Search, memory: MirroredMemory, key: Array, budget: Budget
    ) -> Told[MirroredMemory]:
        memory = when(memory.is_over, lambda old: self._restarted(search, old, key, budget), memory)
        return search, memory._replace(batches_left=int32(_NO_LIMIT))

    def _restarted(
        self, search: Search, memory: MirroredMemory, key: Array, budget: Budget
    ) -> MirroredMemory:
        """A start from anywhere has more damping."""
        settings, shape, dtype = self.settings, self.shape, search.x.dtype
        mean, narrowing, is_far = restarts.next_start(settings.restarts, search, memory.starts, key)
        # With few pairs for its variables, a wider step would add more error than it removes.
        deviation = min(mirrored.WIDEST, (self.pairs / shape.dim) ** 0.5)
        if shape.traits.noisy and shape.traits.has_spread:
            # A network never recovers from weights that are thrown too wide, as a random member's are.
            deviation = min(
                settings.widest_under_noise, (self.pairs / shape.dim) ** settings.power_under_noise
            )
            scales = scales_of(search)
            is_new = (memory.starts == 0) & (
                budget.spent <= _OPENING_BATCHES * max(shape.members, shape.rows)
            )
            mean = jnp.where(is_new, encode(scales, scales.x0), mean)
        return memory._replace(
            distribution=self._centred_at(mean, deviation * narrowing.astype(dtype) * search.widths),
            dynamics=mirrored.dynamics_after(settings, jnp.where(is_far, (memory.starts + 1) // 2, 0), dtype),
            starts=memory.starts + 1,
            best=jnp.full_like(memory.best, jnp.inf),
            idle=int32(0),
            is_over=jnp.array(False),
        )

    def batches(self) -> Batches:
        samples = Batch(
            size=self.shape.rows,
            due=lambda _, memory: (memory.batches_left > 0) & ~memory.is_over,
            ask=self._ask,
            tell=self._tell,
            repeats=True,
            leaves_box=True,
            point=self.if_lean(self._point),
        )
        return Batches((samples,))

    def _generation(self, search: Search, memory: MirroredMemory) -> mirrored.Generation:
        return mirrored.Generation(
            settings=self.settings,
            distribution=memory.distribution,
            dynamics=memory.dynamics,
            size=self.shape.dim,
            box=outer_box(search),
        )

    def _ask(self, search: Search, memory: MirroredMemory, key: Array) -> Asked[MirroredMemory]:
        drawn = Drawn(jax.random.key_data(key), self.pairs)
        z = directions_of(drawn, self.shape.dim, self.shape.dim, search.x.dtype)
        points = self._generation(search, memory).sample(z, self.shape.rows, self._ahead)
        return memory._replace(directions=z if self._keeps_directions else drawn.seed), points

    def _point(self, search: Search, memory: MirroredMemory, key: Array, row: Array) -> Array:
        drawn = Drawn(memory.directions, self.pairs)
        return self._generation(search, memory).one_sample(drawn, self.shape.rows, row, self._ahead)

    def _tell(self, search: Search, memory: MirroredMemory, _: Array, values: Array) -> Told[MirroredMemory]:
        # A damped start averages over local minima, for which it needs the worse samples too. So does one
        # with a pair for each variable.
        is_greedy = (memory.dynamics.damping == 1) & (self.pairs < self.shape.dim)
        return search, self.learned(search, memory, values, mirrored.Rates(is_greedy=is_greedy))

    def learned(
        self, search: Search, memory: MirroredMemory, values: Array, rates: mirrored.Rates
    ) -> MirroredMemory:
        z = memory.directions if self._keeps_directions else Drawn(memory.directions, self.pairs)
        distribution, dynamics, (best, spread) = self._generation(search, memory).learn(z, values, rates)
        settings = self.settings.restarts
        idle = restarts.idleness(settings, memory.idle, memory.best, best, spread)
        most_idle = restarts.most_idleness(settings, self.shape.dim, len(values), dynamics.damping)
        is_beaten = restarts.is_beaten(best, spread, search.value, settings.beaten)
        return memory._replace(
            distribution=distribution,
            dynamics=dynamics,
            best=jnp.minimum(memory.best, best),
            spread=spread,
            idle=idle,
            is_over=(idle.astype(best.dtype) > most_idle) | is_beaten,
            batches_left=memory.batches_left - 1,
        )

    def needs(self) -> Needs:
        dim = self.shape.dim
        return Needs(
            self.shape.rows, horizon=min(self.settings.horizon * dim, self.settings.most_numbers / dim)
        )

    def prior(self, search: Search, budget: Budget) -> Array:
        settings, dim, rows = self.settings, self.shape.dim, self.shape.rows
        prior = jnp.full_like(search.value, settings.prior * self.shape.together / dim).clip(
            1, settings.most_prior
        )
        return jnp.where(is_divided(search.links, rows, budget), (settings.divided_dim / dim) ** 2, prior)

    def potential(self, search: Search, memory: MirroredMemory) -> Array:
        return jnp.where(memory.is_over, jnp.inf, memory.spread)

    def mean(self, memory: MirroredMemory, otherwise: Array) -> Array:
        return jnp.where(memory.starts > 0, memory.distribution.mean, otherwise)

    def report(self, search: Search, memory: MirroredMemory) -> Report:
        return {"restarts": memory.starts - int32(memory.starts > 0)}
