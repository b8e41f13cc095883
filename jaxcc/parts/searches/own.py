"""A user's `LocalSearch`, as a stage."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Context, LocalSearch, Memory
from jaxcc.parts.stage import Batch, Batches, check_shapes_kept, int32
from jaxcc.parts.state import Budget, SearchState


class OwnMemory(NamedTuple):
    memory: Memory
    generations_left: Array


def _context(search: SearchState) -> Context:
    return Context(search.x, search.value, search.lower, search.upper)


@dataclasses.dataclass(frozen=True)
class OwnSearch:
    search: LocalSearch

    def init(self, search: SearchState) -> OwnMemory:
        return OwnMemory(self.search.init(_context(search)), int32(0))

    def begin(
        self, search: SearchState, own: OwnMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, OwnMemory]:
        return search, own._replace(generations_left=int32(self.search.generations))

    def batches(self, dim: int, members: int) -> Batches:
        def ask(search: SearchState, own: OwnMemory, key: Array) -> tuple[OwnMemory, Array]:
            memory, points = self.search.ask(own.memory, key, _context(search))
            check_shapes_kept("local search's ask", own.memory, memory)
            return own._replace(memory=memory), points

        def tell(
            search: SearchState, own: OwnMemory, points: Array, values: Array
        ) -> tuple[SearchState, OwnMemory]:
            memory = self.search.tell(own.memory, _context(search), points, values)
            check_shapes_kept("local search's tell", own.memory, memory)
            return search, OwnMemory(memory, own.generations_left - 1)

        return Batches(
            whole=(Batch(self._size(dim), lambda _, own: own.generations_left > 0, ask, tell, repeats=True),)
        )

    def _size(self, dim: int) -> int:
        def first_points() -> Array:
            x = jnp.zeros(dim)
            context = Context(x, x[0], x, x)
            return self.search.ask(self.search.init(context), jax.random.key(0), context)[1]

        shape = jax.eval_shape(first_points).shape
        if len(shape) != 2 or shape[0] != dim or shape[1] == 0:
            raise ValueError(f"the local search's ask must return points as columns, ({dim}, n); got {shape}")
        return shape[1]

    def report(self, search: SearchState, own: OwnMemory) -> dict[str, Any]:
        return {}
