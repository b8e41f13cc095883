"""Gradients by finite differences. A probe is a point that differs from a base point along one direction."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts.basics import ceil_div
from jaxcc.problem.indexing import iota
from jaxcc.problem.numerics import or_one, times

_DISTINCT = 1e-3  # Probes that lie closer together than about the root of this show no curvature.


def probe_layout(dim: int, most: int) -> tuple[int, int]:
    """How many batches probe all variables, with at most so many in each, and how many each then has."""
    chunks = ceil_div(dim, most)
    return chunks, ceil_div(dim, chunks)


def probe_mask(variables: int, rows: int) -> Array:
    """Which variable each row moves: all of them in order, again and again."""
    return iota(variables)[:, None] == iota(rows) % variables


def probes(x: Array, lengths: Array, is_moved: Array, width: int, further: bool = True) -> Array:
    """Points as columns, in which the variables of `is_moved` go their signed `lengths` from x."""
    # Points beyond the first `width` probe again: on the other side, and then `further` out.
    again = np.arange(is_moved.shape[1]) // width
    distances = 1 + again // 2 if further else 1
    moves = lengths[:, None] * ((-1) ** again * distances).astype(x.dtype)
    return jnp.where(is_moved, x[:, None] + moves, x[:, None])


def slopes(moves: Array, rises: Array) -> Array:
    """For each variable, that of the line through the base point that fits its probes best. 0 if unknown."""
    # `moves` has a column for each probe. `rises` has a row for each, with one function's change or several.
    longest = abs(moves).max(axis=1, keepdims=True)
    is_known = jnp.isfinite(rises)
    weights = moves / or_one(longest)  # Scaled, so that the squares do not underflow.
    sizes = times(weights * moves, is_known.astype(rises.dtype))
    fitted = times(weights, jnp.where(is_known, rises, 0)) / sizes
    return jnp.where(jnp.isfinite(fitted), fitted, 0)


def parabolas(moves: Array, rises: Array) -> tuple[Array, Array]:
    """As `slopes`, with second derivatives. Those are 0 for a variable that was probed at only one place."""
    moves = jnp.where(jnp.isfinite(rises), moves, 0)
    rises = jnp.where(jnp.isfinite(rises), rises, 0)
    longest = or_one(abs(moves).max(axis=1))
    u = moves / longest[:, None]
    u2, u3, u4, along, across = (terms.sum(axis=1) for terms in (u**2, u**3, u**4, u * rises, u**2 * rises))
    determinant = u2 * u4 - u3**2
    half_bend = jnp.where(determinant > _DISTINCT * u2 * u4, (u2 * across - u3 * along) / determinant, 0)
    slope, bend = (along - u3 * half_bend) / u2 / longest, 2 * half_bend / longest / longest
    return jnp.where(jnp.isfinite(slope), slope, 0), jnp.where(jnp.isfinite(bend), bend, 0)
