"""SHADE: success-history based adaptive differential evolution (Tanabe and Fukunaga, CEC 2013).

For each parent x, with (MF, MCR) a random entry of the history:

    F, CR  = Cauchy(MF, 0.1) in (0, 1], Normal(MCR, 0.1) in [0, 1]
    mutant = x + F (pbest - x) + F (a - b)     pbest among the best fifth; b a member or an archived parent
    trial  = the mutant in each variable with probability CR, else x

The trial replaces x if it is no worse. With w the gains, the oldest entry of the history then becomes
MF = sum(w F^2) / sum(w F) and MCR = sum(w CR) / sum(w).
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.operators import crossover_mask, rotations, selected
from jaxcc.parts.protocol import Asked, Group, Memory, Optimizer, gain_of
from jaxcc.parts.stage import int32
from jaxcc.problem.numerics import computed_once, iota, put, ranks_of, take

_HISTORY = 10
_SPREAD = 0.1  # Of F and CR around their remembered means.
_ELITE = 0.2  # The largest share of the population that pbest is drawn from.


class ShadeMemory(NamedTuple):
    means: Array  # (history, F or CR)
    oldest: Array
    scales: Array  # Of this generation.
    rates: Array
    archive_offset: Array


def _positive_cauchy(unit: Array, centre: Array) -> Array:
    low = jnp.arctan(-centre / _SPREAD) / math.pi
    turns = low + unit * (0.5 - low)
    return centre + _SPREAD * jnp.sign(turns) * draws.half_cauchy(2 * jnp.abs(turns))


@dataclasses.dataclass(frozen=True)
class Shade(Optimizer):
    def init(self, population: Array) -> ShadeMemory:
        each = jnp.zeros(population.shape[1], jnp.float32)
        return ShadeMemory(jnp.full((_HISTORY, 2), 0.5, jnp.float32), int32(0), each, each, int32(0))

    def init_notes(self, population: Array) -> Array:
        """The archive of replaced parents, which starts as the first population."""
        return population

    def ask(self, memory: ShadeMemory, key: Array, group: Group) -> Asked[ShadeMemory]:
        x, members, each = group.population, len(group.values), group.values.shape
        means = take(memory.means, draws.integers(key, 0, each, _HISTORY))
        scales = computed_once(jnp.clip(_positive_cauchy(draws.uniform(key, 1, each), means[:, 0]), 1e-6, 1))
        rates = means[:, 1] + _SPREAD * draws.normal(draws.uniform(key, 2, each))
        rates = computed_once(jnp.clip(rates, 0, 1))
        elite = 2 + draws.integers(key, 3, each, max(1, round(_ELITE * members) - 1))
        best_first = put(jnp.zeros(members, jnp.int32), ranks_of(group.values), iota(members))
        leaders = computed_once(take(best_first, draws.integers(key, 4, each, elite)))
        first, second = draws.distinct(key, 5, 2, members - 1)
        a, b = rotations(x, [1 + first, 1 + second])
        archive_offset = draws.integers(key, 6, (), members)
        (archived,) = rotations(group.notes, [archive_offset])
        b = jnp.where(computed_once(draws.uniform(key, 7, each)) < 0.5, archived, b)
        mutant = x + scales.astype(x.dtype) * (x.at[:, leaders].get(mode="promise_in_bounds") - x + a - b)
        mutant = jnp.where(mutant > group.upper, x / 2 + group.upper / 2, mutant)
        mutant = jnp.where(mutant < group.lower, x / 2 + group.lower / 2, mutant)
        trials = jnp.where(crossover_mask(key, 8, x.shape, group.size, rates), mutant, x)
        return memory._replace(scales=scales, rates=rates, archive_offset=archive_offset), trials

    def tell(self, memory: ShadeMemory, group: Group, trials: Array, values: Array) -> tuple[Memory, Group]:
        gains = gain_of(group.values, values)
        weights = (gains / gains.max()).astype(jnp.float32)
        terms = jnp.stack([memory.scales**2, memory.rates, memory.scales, jnp.ones_like(weights)])
        sums = (weights * terms).sum(axis=1)
        means = sums[:2] / sums[2:]  # A Lehmer mean for F, and a plain one for CR.
        learned = jnp.isfinite(means).all()
        means = jnp.where((learned & (iota(_HISTORY) == memory.oldest))[:, None], means, memory.means)
        memory = memory._replace(means=means, oldest=(memory.oldest + int32(learned)) % _HISTORY)
        # Turning the archive by a random offset gives each beaten parent a random place in it.
        (archive,) = rotations(group.notes, [memory.archive_offset])
        archive = jnp.where(values < group.values, group.population, archive)
        return memory, selected(group, trials, values)._replace(notes=archive)


def shade() -> Optimizer:
    """SHADE (Tanabe and Fukunaga, CEC 2013), a subcomponent optimiser that learns across visits.

    The mutant is `x + F (pbest - x) + F (a - b)`, with b from the population or from an archive of replaced
    parents. F and CR are drawn around the last ten gain-weighted means of successful values.

    Examples:
        >>> algorithm = jaxcc.cooperative(optimizer=jaxcc.shade(), sizes=50, generations=20)
    """
    return Shade()
