"""Stages that act on the whole population: scoring it, trying its mean, and drawing it anew."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.optimizers.evolution import uniform_in
from jaxcc.parts.stage import Batch, Batches, int32, select
from jaxcc.parts.state import Budget, SearchState


@dataclasses.dataclass(frozen=True)
class ScoreMembers:
    """Evaluate the whole members: in every cycle, or only when they are new."""

    every_cycle: bool

    def init(self, search: SearchState) -> None:
        return None

    def begin(
        self, search: SearchState, memory: None, key: Array, budget: Budget
    ) -> tuple[SearchState, None]:
        return search._replace(unscored=search.unscored | self.every_cycle), memory

    def batches(self, dim: int, members: int) -> Batches:
        def ask(search: SearchState, memory: None, key: Array) -> tuple[None, Array]:
            return memory, search.population

        def tell(search: SearchState, memory: None, points: Array, values: Array) -> tuple[SearchState, None]:
            return search._replace(row_values=values, unscored=jnp.array(False)), memory

        return Batches(whole=(Batch(members, lambda search, _: search.unscored, ask, tell, kind="rescore"),))

    def report(self, search: SearchState, memory: None) -> dict[str, Any]:
        return {}


@dataclasses.dataclass(frozen=True)
class Centroid:
    """Evaluate the mean of the members. Where they drift on a plateau, it lies nearer the middle than any."""

    def init(self, search: SearchState) -> Array:
        return jnp.array(False)

    def begin(self, search: SearchState, due: Array, key: Array, budget: Budget) -> tuple[SearchState, Array]:
        return search, jnp.array(True)

    def batches(self, dim: int, members: int) -> Batches:
        def ask(search: SearchState, due: Array, key: Array) -> tuple[Array, Array]:
            x = search.x[:, None]
            return due, x + ((search.population - x) / members).sum(axis=1, keepdims=True)

        return Batches(
            whole=(Batch(1, lambda _, due: due, ask, lambda search, *_: (search, jnp.array(False))),)
        )

    def report(self, search: SearchState, due: Array) -> dict[str, Any]:
        return {}


class Stagnation(NamedTuple):
    value: Array
    cycles: Array
    restarts: Array


@dataclasses.dataclass(frozen=True)
class Restart:
    """Start afresh after some cycles with no gain beyond rounding. The best point is kept."""

    patience: int

    def init(self, search: SearchState) -> Stagnation:
        return Stagnation(search.value, int32(0), int32(0))

    def begin(
        self, search: SearchState, stagnation: Stagnation, key: Array, budget: Budget
    ) -> tuple[SearchState, Stagnation]:
        rounding = 100 * float(jnp.finfo(search.value.dtype).eps) * jnp.abs(search.value)
        gained = search.value + rounding < stagnation.value
        stagnation = select(
            gained,
            stagnation._replace(value=search.value, cycles=int32(0)),
            stagnation._replace(cycles=stagnation.cycles + 1),
        )

        def afresh(search: SearchState, stagnation: Stagnation) -> tuple[SearchState, Stagnation]:
            unit = jax.random.uniform(key, search.population.shape, search.x.dtype)
            population, unknown = (
                uniform_in(unit, search.lower, search.upper),
                jnp.full_like(search.value, jnp.inf),
            )
            search = search._replace(
                population=population, x=population[:, 0], value=unknown, unscored=jnp.array(True)
            )
            return search, Stagnation(unknown, int32(0), stagnation.restarts + 1)

        return jax.lax.cond(
            stagnation.cycles >= self.patience, afresh, lambda *same: same, search, stagnation
        )

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()

    def report(self, search: SearchState, stagnation: Stagnation) -> dict[str, Any]:
        return {"restarts": stagnation.restarts}
