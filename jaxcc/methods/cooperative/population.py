"""Stages that act on the whole population: scoring it, trying its mean, and drawing it anew."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.operators import drawn_member, uniform_in
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import eps_of

_LEAST_GAIN = 100  # That puts off a restart, in units of the value's last place.


@dataclasses.dataclass(frozen=True)
class ScoreMembers(Stage):
    """Evaluate the whole members: in every cycle, or only when they are new."""

    every_cycle: bool

    @property
    def always_asks(self) -> bool:
        return self.every_cycle

    def begin(self, search: Search, memory: None, key: Array, budget: Budget) -> Told[None]:
        return search._replace(unscored=search.unscored | self.every_cycle), memory

    def batches(self) -> Batches:
        def ask(search: Search, memory: None, key: Array) -> Asked[None]:
            return memory, search.population

        def tell(search: Search, memory: None, points: Array, values: Array) -> Told[None]:
            return search._replace(row_values=values, unscored=jnp.array(False)), memory

        def point(search: Search, memory: None, key: Array, row: Array) -> Array:
            is_start = (row == 0) & (search.value == jnp.inf)  # Its value may be known.
            return jnp.where(is_start, search.x, drawn_member(key, row, search.lower, search.upper))

        scores = Batch(
            size=self.shape.members,
            due=lambda search, _: search.unscored,
            ask=ask,
            tell=tell,
            kind="rescore",
            point=self.if_lean(point),
        )
        return Batches(whole=(scores,))


@dataclasses.dataclass(frozen=True)
class Centroid(Stage):
    """Evaluate the mean of the members. Where they drift on a plateau, it lies nearer the middle than any."""

    def init(self, search: Search) -> Array:
        return jnp.array(False)

    def begin(self, search: Search, due: Array, key: Array, budget: Budget) -> Told[Array]:
        return search, jnp.array(True)

    def batches(self) -> Batches:
        def ask(search: Search, due: Array, key: Array) -> Asked[Array]:
            x = search.x[:, None]
            return due, x + ((search.population - x) / self.shape.members).sum(axis=1, keepdims=True)

        def tell(search: Search, due: Array, points: Array, values: Array) -> Told[Array]:
            return search, jnp.array(False)

        return Batches(whole=(Batch(size=1, due=lambda _, due: due, ask=ask, tell=tell),))


class Stagnation(NamedTuple):
    value: Array  # At the last gain.
    cycles: Array  # Since then.
    restarts: Array


@dataclasses.dataclass(frozen=True)
class Restart(Stage):
    """Start afresh after some cycles with no gain beyond rounding. The best point is kept."""

    cycles: int

    def init(self, search: Search) -> Stagnation:
        return Stagnation(value=search.value, cycles=int32(0), restarts=int32(0))

    def begin(self, search: Search, stagnation: Stagnation, key: Array, budget: Budget) -> Told[Stagnation]:
        rounding = _LEAST_GAIN * eps_of(search.value) * jnp.abs(search.value)
        gained = search.value + rounding < stagnation.value
        renewed = stagnation._replace(value=search.value, cycles=int32(0))
        stagnation = select(gained, renewed, stagnation._replace(cycles=stagnation.cycles + 1))

        def afresh(search: Search, stagnation: Stagnation) -> Told[Stagnation]:
            unit = jax.random.uniform(key, search.population.shape, search.x.dtype)
            population = uniform_in(unit, search.lower, search.upper)
            unknown = jnp.full_like(search.value, jnp.inf)
            search = search._replace(
                population=population, x=population[:, 0], value=unknown, unscored=jnp.array(True)
            )
            return search, Stagnation(value=unknown, cycles=int32(0), restarts=stagnation.restarts + 1)

        is_due = stagnation.cycles >= self.cycles
        return jax.lax.cond(is_due, afresh, lambda *same: same, search, stagnation)

    def report(self, search: Search, stagnation: Stagnation) -> Report:
        return {"restarts": stagnation.restarts}
