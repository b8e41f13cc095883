"""SaNSDE: self-adaptive differential evolution with neighbourhood search (Yang, Tang and Yao, CEC 2008).

For each parent x, with `best` the best parent and a, b, c, d distinct members:

    F      = |Normal(0.5, 0.3)|                      with probability fp, else |Cauchy(0, 1)|
    mutant = x + F (best - x) + F (a - b + c - d)    with probability p,  else c + F (a - b)
    trial  = the mutant in each variable with probability CR ~ Normal(CRm, 0.1), else x

The trial replaces x if it is no worse. Every 24 generations, p and fp become r1 / (r1 + r2), where r is an
option's success rate, and CRm becomes the mean of the successful CR, weighted by gain.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import int32, select
from jaxcc.parts.operators import crossover_mask, reflect, rotations, selected
from jaxcc.parts.protocol import Asked, Group, Optimizer, gain_of
from jaxcc.problem.checks import whole_number
from jaxcc.problem.hints import computed_once

LEARNING_PERIOD = 24  # Generations between updates of p, fp and CRm.
RATE_PERIOD = 5  # Generations for which a member keeps its CR.


class Learning(NamedTuple):
    """Everything that a visit forgets, unless learning is carried."""

    generation: Array
    odds: Array  # p, of mutating towards the best; fp, of a normal F.
    tallies: Array  # [p or fp, option taken or not, success or failure]
    gain: Array  # Of all trials in this period.
    gain_times_rate: Array  # Likewise, each gain times its CR.
    rates: Array  # Each member's CR.
    choices: Array  # Each member's two options in this generation.


class SansdeMemory(NamedTuple):
    mean_rate: Array  # CRm
    learning: Learning


class Draws(NamedTuple):
    """The random part of one generation."""

    choices: Array  # For each member: whether it mutates towards the best, and whether its F is normal.
    scale: Array  # F
    offsets: list[Array]  # From a member to its a, b, c and d.
    rates: Array  # CR
    crossed: Array  # A mask of the variables that each trial takes from its mutant.


class Moves(NamedTuple):
    """All of a generation that needs no values."""

    to_best: Array
    scale: Array
    crossed: Array
    donated: Array  # The differences that a move towards the best adds, or else the whole mutant.


@dataclasses.dataclass(frozen=True)
class Sansde(Optimizer):
    differences: int  # That a move towards the best adds: 1 or 2.
    carry: bool  # Whether a visit starts with what the last one learned.

    def init(self, population: Array) -> SansdeMemory:
        return SansdeMemory(
            mean_rate=jnp.float32(0.5), learning=_unlearned(population.shape[1], population.dtype)
        )

    def ask(self, memory: SansdeMemory, key: Array, group: Group) -> Asked[SansdeMemory]:
        return self.ask_in_round(memory, key, group, round_key=key)

    def ask_in_round(
        self, memory: SansdeMemory, key: Array, group: Group, round_key: Array
    ) -> Asked[SansdeMemory]:
        renewed = self._renewed(memory, group)
        # Donors that the groups share are slices, where others need a gather.
        drawn = self.draw(renewed, key, group, donor_key=round_key)
        if self._learns(group):
            learning = renewed.learning._replace(rates=drawn.rates, choices=drawn.choices)
            memory = renewed._replace(learning=learning)
        return memory, _trials(self._moves(drawn, group), group)

    def tell(
        self, memory: SansdeMemory, group: Group, trials: Array, values: Array
    ) -> tuple[SansdeMemory, Group]:
        survivors = selected(group, trials, values)
        if self._learns(group):
            memory = _learned(memory, won=values <= group.values, gains=gain_of(group.values, values))
        return memory, survivors

    def draw(self, memory: SansdeMemory, key: Array, group: Group, donor_key: Array | None = None) -> Draws:
        learning = memory.learning
        members = group.population.shape[1]
        choices = computed_once(draws.uniform(key, 0, (2, members))) < learning.odds[:, None]
        unit = draws.uniform(key, 1, (members,))
        scale = jnp.where(choices[1], jnp.abs(0.5 + 0.3 * draws.normal(unit)), draws.half_cauchy(unit))
        fresh_rates = draws.normal_in_unit_interval(draws.uniform(key, 2, (members,)), memory.mean_rate, 0.1)
        rates = computed_once(jnp.where(learning.generation % RATE_PERIOD == 0, fresh_rates, learning.rates))
        return Draws(
            choices=choices,
            crossed=crossover_mask(key, 4, group.population.shape, group.size, rates),
            offsets=draws.distinct(key if donor_key is None else donor_key, 3, 4, members),
            scale=computed_once(scale),
            rates=rates,
        )

    def _moves(self, drawn: Draws, group: Group) -> Moves:
        a, b, c, d = rotations(group.population, drawn.offsets)
        to_best = drawn.choices[0]
        scale = drawn.scale.astype(a.dtype)
        differences = a - b + c - d if self.differences == 2 else a - b
        donated = jnp.where(to_best, differences, c + scale * (a - b))
        return Moves(to_best=to_best, scale=scale, crossed=drawn.crossed, donated=donated)

    def _renewed(self, memory: SansdeMemory, group: Group) -> SansdeMemory:
        """A visit starts with nothing learned but CRm, unless learning is carried."""
        if self.carry:
            return memory
        unlearned = _unlearned(len(group.values), group.population.dtype)
        return memory._replace(learning=select(group.generation == 0, unlearned, memory.learning))

    def _learns(self, group: Group) -> bool:
        """A visit of one generation would forget all that it learned before using any."""
        is_one_generation = isinstance(group.generations, int) and group.generations == 1
        return self.carry or not is_one_generation

    # `ask` in two halves, for an accelerator.

    def draw_ahead(self, memory: SansdeMemory, key: Array, group: Group) -> Moves | Array:
        if self.carry:  # The draws then depend on what the last visit has learned.
            return key
        return self._moves(self.draw(self._renewed(memory, group), key, group), group)

    def ask_drawn(self, memory: SansdeMemory, drawn: Moves | Array, group: Group) -> Asked[SansdeMemory]:
        if isinstance(drawn, Moves):
            return memory, _trials(drawn, group)
        return self.ask(memory, drawn, group)


def _trials(moves: Moves, group: Group) -> Array:
    x = group.population
    best = x[:, jnp.argmin(group.values), None]
    mutant = jnp.where(moves.to_best, x + moves.scale * (best - x + moves.donated), moves.donated)
    return jnp.where(moves.crossed, reflect(mutant, group.lower, group.upper), x)


def _unlearned(members: int, dtype: jnp.dtype) -> Learning:
    zero = jnp.zeros((), dtype)
    return Learning(
        generation=int32(0),
        odds=jnp.full(2, 0.5, jnp.float32),
        tallies=jnp.ones((2, 2, 2), jnp.float32),
        gain=zero,
        gain_times_rate=zero,
        rates=jnp.zeros(members, jnp.float32),
        choices=jnp.zeros((2, members), bool),
    )


def _learned(memory: SansdeMemory, won: Array, gains: Array) -> SansdeMemory:
    memory = memory._replace(learning=_tallied(memory.learning, won, gains))
    ends_period = memory.learning.generation % LEARNING_PERIOD == 0
    return select(ends_period, _adapted(memory), memory)


def _tallied(learning: Learning, won: Array, gains: Array) -> Learning:
    taken = jnp.stack([learning.choices, ~learning.choices], axis=1)
    outcomes = taken[:, :, None] & jnp.stack([won, ~won])
    return learning._replace(
        generation=(learning.generation + 1) % (LEARNING_PERIOD * RATE_PERIOD),
        tallies=learning.tallies + outcomes.sum(axis=-1, dtype=jnp.float32),
        gain=learning.gain + gains.sum(),
        gain_times_rate=learning.gain_times_rate + (gains * learning.rates.astype(gains.dtype)).sum(),
    )


def _adapted(memory: SansdeMemory) -> SansdeMemory:
    """With p, fp and CRm from this period's tallies, which then start afresh."""
    learning = memory.learning
    success_rates = learning.tallies[..., 0] / learning.tallies.sum(axis=-1)
    mean_rate = (learning.gain_times_rate / learning.gain).astype(jnp.float32)
    afresh = _unlearned(len(learning.rates), learning.gain.dtype)._replace(
        generation=learning.generation,
        odds=success_rates[:, 0] / success_rates.sum(axis=1),
        rates=learning.rates,
        choices=learning.choices,
    )
    return SansdeMemory(
        mean_rate=jnp.where(jnp.isfinite(mean_rate), mean_rate, memory.mean_rate), learning=afresh
    )


def sansde(*, differences: int = 2, carry: bool = False) -> Optimizer:
    """SaNSDE, the subcomponent optimiser of the paper's five algorithms (Yang, Tang and Yao, CEC 2008).

    The mutant is `x + F (best - x) + F (a - b + c - d)` or `c + F (a - b)`. It learns which to use, whether
    F is normal or Cauchy, and the mean crossover rate.

    Args:
        differences: 2, or 1 to leave out `+ c - d`.
        carry: Keep what was learned from one visit to the next. The published algorithms do not.

    Examples:
        >>> algorithm = jaxcc.decc_ml(optimizer=jaxcc.sansde(carry=True))
    """
    return Sansde(whole_number("differences", differences, 1, 2), bool(carry))
