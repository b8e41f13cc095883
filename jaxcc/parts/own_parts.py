"""A user's own search or grouping, as the batches of a stage."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, cast

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked, Context, Grouping, LocalSearch, Memory, checked_part, optional
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, context_of
from jaxcc.problem.checks import whole_number


def check_shapes_kept(method: str, given: object, returned: object) -> None:
    """Name the part at fault, where JAX would only report a loop whose carry changed."""
    try:
        chex.assert_trees_all_equal_shapes(*(jax.tree.map(jnp.asarray, tree) for tree in (given, returned)))
    except AssertionError as error:
        raise ValueError(f"the {method} must return the shapes that it was given: {error}") from None


def batch_of(role: str, part: LocalSearch | Grouping, dim: int, first: Callable[[Context], Memory]) -> Batch:
    """Its `ask` and `tell`, as a batch that is always due. `first` gives its first memory."""

    def ask(search: Search, memory: Memory, key: Array) -> Asked[Memory]:
        asked, points = part.ask(memory, key, context_of(search))
        check_shapes_kept(f"{role}'s ask", memory, asked)
        return asked, points

    def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
        told = part.tell(memory, context_of(search), points, values)
        check_shapes_kept(f"{role}'s tell", memory, told)
        return search, told

    def first_points() -> Array:
        x = jnp.zeros(dim)
        context = Context(x=x, value=x[0], lower=x, upper=x)
        return part.ask(first(context), jax.random.key(0), context)[1]

    shape = jax.eval_shape(first_points).shape
    if len(shape) != 2 or shape[0] != dim or shape[1] == 0:
        raise ValueError(f"the {role}'s ask must return points as columns, ({dim}, n); got {shape}")
    return Batch(size=shape[1], due=lambda *_: jnp.array(True), ask=ask, tell=tell, repeats=True)


class OwnMemory(NamedTuple):
    memory: Memory
    generations_left: Array


@dataclasses.dataclass(frozen=True)
class OwnSearch(Method):
    """A user's `LocalSearch`, as a method."""

    search: LocalSearch
    goes_on: bool = False  # With another turn, until a portfolio stops it.

    def init(self, search: Search) -> OwnMemory:
        return OwnMemory(self.search.init(context_of(search)), int32(0))

    def begin(self, search: Search, own: OwnMemory, key: Array, budget: Budget) -> Told[OwnMemory]:
        return search, own._replace(generations_left=int32(self.search.generations))

    def batches(self) -> Batches:
        batch = batch_of("local search", self.search, self.shape.dim, self.search.init).within("memory")

        def tell(search: Search, own: OwnMemory, points: Array, values: Array) -> Told[OwnMemory]:
            search, own = batch.tell(search, own, points, values)
            is_renewed = self.goes_on & (own.generations_left == 1)
            left = jnp.where(is_renewed, int32(self.search.generations), own.generations_left - 1)
            return search, own._replace(generations_left=left)

        return Batches((dataclasses.replace(batch, due=lambda _, own: own.generations_left > 0, tell=tell),))

    def needs(self) -> Needs:
        return Needs(max(self.shape.rows, self.batches().whole[0].size))

    def potential(self, search: Search, own: OwnMemory) -> Array:
        gain = optional(LocalSearch, self.search, "expected_gain")(own.memory, context_of(search))
        return jnp.full_like(search.value, -1 if gain is None else jnp.fmax(gain, 0))

    def can_pause(self, search: Search, own: OwnMemory) -> Array:
        return own.generations_left == self.search.generations


def local_search_of(role: str, search: LocalSearch | Stage, goes_on: bool = False) -> Method:
    if isinstance(search, Method):
        return search
    own = checked_part(role, cast(LocalSearch, search), "generations", "init", "ask", "tell")
    whole_number(f"the generations of {role}", own.generations)
    return OwnSearch(own, goes_on)
