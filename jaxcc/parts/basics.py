"""Small operations on numbers and pytrees, which all stages use."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcc.problem.numerics import eps_of

Tree = TypeVar("Tree")
_ROUNDINGS = 8  # The units in the last place by which a computed value may be off.


def select(condition: Array | bool, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over pytrees. Leaves that are the same on both sides cost nothing."""
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), chosen, otherwise)


def int32(value: ArrayLike | Sequence[int]) -> Array:
    return jnp.asarray(value, jnp.int32)


def counter() -> Array:
    """A zero of the widest integer type that JAX has."""
    return jnp.zeros((), int)


def rounding_of(value: Array) -> Array:
    """The least change in a value that is more than its rounding."""
    return jnp.where(jnp.isfinite(value), _ROUNDINGS * eps_of(value) * jnp.abs(value), 0)


def ceil_div(count: int, size: int) -> int:
    """How many lots of this size hold so many."""
    return -(-count // size)
