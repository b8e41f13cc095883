"""Stages that act on the whole population: scoring it, trying its mean, and drawing it anew."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.optimizers.evolution import uniform_in
from jaxcc.parts.stage import Batch, Batches, Clock, Search, int32, select


@dataclasses.dataclass(frozen=True)
class ScoreMembers:
    """Evaluate the whole members: in every cycle, or only when they are new."""

    every_cycle: bool

    def init(self, search: Search) -> None:
        return None

    def begin(self, search: Search, memory: None, key: Array, clock: Clock) -> tuple[Search, None]:
        return search._replace(unscored=search.unscored | self.every_cycle), memory

    def batches(self, dim: int, members: int) -> Batches:
        def ask(search: Search, memory: None, key: Array) -> tuple[None, Array]:
            return memory, search.population

        def tell(search: Search, memory: None, points: Array, values: Array) -> tuple[Search, None]:
            return search._replace(row_values=values, unscored=jnp.array(False)), memory

        return Batches(whole=(Batch(members, lambda search, _: search.unscored, ask, tell, kind="review"),))

    def report(self, search: Search, memory: None) -> dict[str, Any]:
        return {}


@dataclasses.dataclass(frozen=True)
class Centroid:
    """Evaluate the mean of the members. Where they drift on a plateau, it lies nearer the middle than any."""

    def init(self, search: Search) -> Array:
        return jnp.array(False)

    def begin(self, search: Search, due: Array, key: Array, clock: Clock) -> tuple[Search, Array]:
        return search, jnp.array(True)

    def batches(self, dim: int, members: int) -> Batches:
        def ask(search: Search, due: Array, key: Array) -> tuple[Array, Array]:
            x = search.x[:, None]
            return due, x + ((search.population - x) / members).sum(axis=1, keepdims=True)

        return Batches(
            whole=(Batch(1, lambda _, due: due, ask, lambda search, *_: (search, jnp.array(False))),)
        )

    def report(self, search: Search, due: Array) -> dict[str, Any]:
        return {}


class Stall(NamedTuple):
    value: Array
    cycles: Array
    restarts: Array


@dataclasses.dataclass(frozen=True)
class Restart:
    """Start afresh after some cycles with no gain beyond rounding. The ledger keeps the best point."""

    patience: int

    def init(self, search: Search) -> Stall:
        return Stall(search.value, int32(0), int32(0))

    def begin(self, search: Search, stall: Stall, key: Array, clock: Clock) -> tuple[Search, Stall]:
        rounding = 100 * float(jnp.finfo(search.value.dtype).eps) * jnp.abs(search.value)
        gained = search.value + rounding < stall.value
        stall = select(
            gained,
            stall._replace(value=search.value, cycles=int32(0)),
            stall._replace(cycles=stall.cycles + 1),
        )

        def afresh(search: Search, stall: Stall) -> tuple[Search, Stall]:
            unit = jax.random.uniform(key, search.population.shape, search.x.dtype)
            population, unknown = (
                uniform_in(unit, search.lower, search.upper),
                jnp.full_like(search.value, jnp.inf),
            )
            search = search._replace(
                population=population, x=population[:, 0], value=unknown, unscored=jnp.array(True)
            )
            return search, Stall(unknown, int32(0), stall.restarts + 1)

        return jax.lax.cond(stall.cycles >= self.patience, afresh, lambda *same: same, search, stall)

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()

    def report(self, search: Search, stall: Stall) -> dict[str, Any]:
        return {"restarts": stall.restarts}
