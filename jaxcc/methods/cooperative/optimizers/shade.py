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
from jaxcc.parts.basics import int32
from jaxcc.parts.operators import crossover_mask, rotations, selected
from jaxcc.parts.protocol import Asked, Group, Optimizer, gain_of
from jaxcc.problem.hints import computed_once
from jaxcc.problem.indexing import iota, put, take
from jaxcc.problem.reductions import ranks_of

_HISTORY = 10  # The pairs (MF, MCR) that are remembered.
_SPREAD = 0.1  # Of F and CR around their remembered means.
_ELITE = 0.2  # The largest share of the population that pbest is drawn from.
_LEAST_SCALE = 1e-6  # Of F, which rounding could otherwise make 0.


class ShadeMemory(NamedTuple):
    means: Array  # The history, with a row (MF, MCR) for each entry.
    oldest: Array  # The entry to replace next.
    scales: Array  # Each member's F in this generation.
    rates: Array  # Likewise its CR.
    archive_offset: Array  # From a member to its place in the archive, in this generation.


@dataclasses.dataclass(frozen=True)
class Shade(Optimizer):
    def init(self, population: Array) -> ShadeMemory:
        zeros = jnp.zeros(population.shape[1], jnp.float32)
        return ShadeMemory(
            means=jnp.full((_HISTORY, 2), 0.5, jnp.float32),
            oldest=int32(0),
            scales=zeros,
            rates=zeros,
            archive_offset=int32(0),
        )

    def init_notes(self, population: Array) -> Array:
        """The archive of replaced parents, which starts as the first population."""
        return population

    def ask(self, memory: ShadeMemory, key: Array, group: Group) -> Asked[ShadeMemory]:
        x, members = group.population, len(group.values)
        scales, rates = _scales_and_rates(memory.means, key, members)
        leaders = _leaders(key, group.values)

        first, second = draws.distinct(key, 5, 2, members - 1)
        a, b = rotations(x, [1 + first, 1 + second])
        archive_offset = draws.integers(key, 6, (), members)
        (archived,) = rotations(group.notes, [archive_offset])
        b = jnp.where(computed_once(draws.uniform(key, 7, (members,))) < 0.5, archived, b)

        pbest = x.at[:, leaders].get(mode="promise_in_bounds")
        mutant = x + scales.astype(x.dtype) * (pbest - x + a - b)
        # Beyond a bound, it goes only half way there.
        mutant = jnp.where(mutant > group.upper, x / 2 + group.upper / 2, mutant)
        mutant = jnp.where(mutant < group.lower, x / 2 + group.lower / 2, mutant)
        trials = jnp.where(crossover_mask(key, 8, x.shape, group.size, rates), mutant, x)
        return memory._replace(scales=scales, rates=rates, archive_offset=archive_offset), trials

    def tell(
        self, memory: ShadeMemory, group: Group, trials: Array, values: Array
    ) -> tuple[ShadeMemory, Group]:
        memory = _with_new_means(memory, gain_of(group.values, values))
        # Turning the archive by a random offset gives each beaten parent a random place in it.
        (archive,) = rotations(group.notes, [memory.archive_offset])
        archive = jnp.where(values < group.values, group.population, archive)
        return memory, selected(group, trials, values)._replace(notes=archive)


def _scales_and_rates(history: Array, key: Array, members: int) -> tuple[Array, Array]:
    means = take(history, draws.integers(key, 0, (members,), _HISTORY))
    scales = _positive_cauchy(draws.uniform(key, 1, (members,)), means[:, 0])
    rates = means[:, 1] + _SPREAD * draws.normal(draws.uniform(key, 2, (members,)))
    return computed_once(jnp.clip(scales, _LEAST_SCALE, 1)), computed_once(jnp.clip(rates, 0, 1))


def _positive_cauchy(unit: Array, centre: Array) -> Array:
    """A Cauchy number around `centre`, given that it is positive, from a uniform one."""
    low = jnp.arctan(-centre / _SPREAD) / math.pi
    turns = low + unit * (0.5 - low)
    return centre + _SPREAD * jnp.sign(turns) * draws.half_cauchy(2 * jnp.abs(turns))


def _leaders(key: Array, values: Array) -> Array:
    """Each member's pbest: one of the best few, whose number is drawn too."""
    members = len(values)
    elite = 2 + draws.integers(key, 3, (members,), max(1, round(_ELITE * members) - 1))
    best_first = put(jnp.zeros(members, jnp.int32), ranks_of(values), iota(members))
    return computed_once(take(best_first, draws.integers(key, 4, (members,), elite)))


def _with_new_means(memory: ShadeMemory, gains: Array) -> ShadeMemory:
    """The oldest entry of the history is replaced, if any trial gained."""
    weights = (gains / gains.max()).astype(jnp.float32)
    terms = jnp.stack([memory.scales**2, memory.rates, memory.scales, jnp.ones_like(weights)])
    sums = (weights * terms).sum(axis=1)
    means = sums[:2] / sums[2:]  # A Lehmer mean for F, and a plain one for CR.
    has_learned = jnp.isfinite(means).all()
    is_replaced = has_learned & (iota(_HISTORY) == memory.oldest)
    return memory._replace(
        means=jnp.where(is_replaced[:, None], means, memory.means),
        oldest=(memory.oldest + int32(has_learned)) % _HISTORY,
    )


def shade() -> Optimizer:
    """SHADE (Tanabe and Fukunaga, CEC 2013), a subcomponent optimiser that learns across visits.

    The mutant is `x + F (pbest - x) + F (a - b)`, with b from the population or from an archive of replaced
    parents. F and CR are drawn around the last ten gain-weighted means of successful values.

    Examples:
        >>> algorithm = jaxcc.cooperative(optimizer=jaxcc.shade(), sizes=50, generations=20)
    """
    return Shade()
