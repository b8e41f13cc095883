"""The random directions z of a generation. They can be drawn again from their seed, whole or in pieces."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcc.compiling.jaxprs import key_from
from jaxcc.parts import draws
from jaxcc.parts.basics import select
from jaxcc.problem.arrays import Count
from jaxcc.problem.hints import before_reducing, computed_once
from jaxcc.problem.indexing import iota

# With more variables, a path would take thousands of generations to fill, and z has nearly its length as it
# is drawn. So there are no paths, and a point is made in one pass over the variables.
MANY_VARIABLES = 2**15
_TICKS = 2.0**15  # So many to a unit, the squares of MANY_VARIABLES fit in 32 bits.
_PIECE = 2**17  # Numbers of z that fit in a CPU's cache.
_LEAST_SQUARES = 1e-9  # Of a direction, since a single variable may draw 0.


class Drawn(NamedTuple):
    """The z of a generation, as what they are drawn from."""

    seed: Array
    pairs: int


def _normals(z: Drawn, first: Array | int, length: int, pair: Array | None = None) -> Array:
    """For so many variables from the first, a column for each pair or for one."""
    pairs = jnp.arange(z.pairs, dtype=jnp.uint32) if pair is None else pair.astype(jnp.uint32)
    positions = (first + jnp.arange(length, dtype=jnp.uint32))[:, None] * np.uint32(z.pairs) + pairs
    return draws.nearly_normal(key_from(z.seed), 0, positions)


def directions_of(z: Drawn, length: int, size: Count, dtype: DTypeLike, pair: Array | None = None) -> Array:
    """A column z for each pair, or for one. Rows from `size` on are padding."""
    if length > MANY_VARIABLES:
        return _normals(z, 0, length, pair).astype(dtype)
    has_no_padding = isinstance(size, int) and size == length
    is_variable = has_no_padding or iota(length)[:, None] < size
    normals = computed_once(select(is_variable, _normals(z, 0, length, pair), jnp.float32(0)))
    squares = before_reducing(normals**2).sum(axis=0)
    if pair is not None:  # In whole numbers, so that a point is the same whichever others are drawn with it.
        squares = (normals**2 * _TICKS).astype(jnp.uint32).sum(axis=0).astype(normals.dtype) / _TICKS
    squares = jnp.maximum(squares, _LEAST_SQUARES)
    return (normals * computed_once(jnp.sqrt(jnp.asarray(size, normals.dtype) / squares))).astype(dtype)


def weighted_sums(z: Drawn, dim: int, a: Array, b: Array) -> tuple[Array, Array]:
    """sum(a z) and sum(b z^2), with no more of z in memory than a piece."""

    def of_piece(length: int, first: Array | int) -> tuple[Array, Array]:
        normals = _normals(z, first, length).astype(a.dtype)
        return (normals * a).sum(axis=1), (normals**2 * b).sum(axis=1)

    def in_pieces() -> tuple[Array, Array]:
        length = max(1, _PIECE // z.pairs)
        slopes, bends = lax.map(lambda first: of_piece(length, first), jnp.arange(0, dim, length, jnp.uint32))
        return slopes.ravel()[:dim], bends.ravel()[:dim]

    return lax.platform_dependent(cpu=in_pieces, default=lambda: of_piece(dim, 0))
