"""Stages that act on the whole population: scoring it, trying its mean, and drawing it anew."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.stage import Batch, Batches, Report, Stage, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import eps_of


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
        def ask(search: Search, memory: None, key: Array) -> tuple[None, Array]:
            return memory, search.population

        def tell(search: Search, memory: None, points: Array, values: Array) -> Told[None]:
            return search._replace(row_values=values, unscored=jnp.array(False)), memory

        def point(search: Search, memory: None, key: Array, row: Array) -> Array:
            unit = draws.uniform(draws.derive_key(jax.random.key_data(key), 0, row), 0, search.x.shape)
            drawn = uniform_in(unit.astype(search.x.dtype)[:, None], search.lower, search.upper)[:, 0]
            return jnp.where(row == 0, search.x, drawn)

        scores = Batch(self.shape.members, lambda search, _: search.unscored, ask, tell, kind="rescore")
        return Batches(whole=(dataclasses.replace(scores, point=self.if_lean(point)),))


@dataclasses.dataclass(frozen=True)
class Centroid(Stage):
    """Evaluate the mean of the members. Where they drift on a plateau, it lies nearer the middle than any."""

    def init(self, search: Search) -> Array:
        return jnp.array(False)

    def begin(self, search: Search, due: Array, key: Array, budget: Budget) -> Told[Array]:
        return search, jnp.array(True)

    def batches(self) -> Batches:
        def ask(search: Search, due: Array, key: Array) -> tuple[Array, Array]:
            x = search.x[:, None]
            return due, x + ((search.population - x) / self.shape.members).sum(axis=1, keepdims=True)

        return Batches((Batch(1, lambda _, due: due, ask, lambda search, *_: (search, jnp.array(False))),))


class Stagnation(NamedTuple):
    value: Array
    cycles: Array
    restarts: Array


@dataclasses.dataclass(frozen=True)
class Restart(Stage):
    """Start afresh after some cycles with no gain beyond rounding. The best point is kept."""

    cycles: int

    def init(self, search: Search) -> Stagnation:
        return Stagnation(search.value, int32(0), int32(0))

    def begin(self, search: Search, stagnation: Stagnation, key: Array, budget: Budget) -> Told[Stagnation]:
        rounding = 100 * eps_of(search.value) * jnp.abs(search.value)
        gained = search.value + rounding < stagnation.value
        renewed = stagnation._replace(value=search.value, cycles=int32(0))
        stagnation = select(gained, renewed, stagnation._replace(cycles=stagnation.cycles + 1))

        def afresh(search: Search, stagnation: Stagnation) -> Told[Stagnation]:
            unit = jax.random.uniform(key, search.population.shape, search.x.dtype)
            population = uniform_in(unit, search.lower, search.upper)
            unknown = jnp.full_like(search.value, jnp.inf)
            search = search._replace(population=population, x=population[:, 0], value=unknown)
            afresh = Stagnation(unknown, int32(0), stagnation.restarts + 1)
            return search._replace(unscored=jnp.array(True)), afresh

        is_due = stagnation.cycles >= self.cycles
        return jax.lax.cond(is_due, afresh, lambda *same: same, search, stagnation)

    def report(self, search: Search, stagnation: Stagnation) -> Report:
        return {"restarts": stagnation.restarts}
