"""Random moves of a few variables at a time, for a search among many local minima. Points are columns.

A group is a row of the user's variables, where they have rows. Otherwise it is one, two or three
neighbours, which often describe one thing. Some groups are of variables from anywhere.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import int32
from jaxcc.parts.state import Search
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import eps_of, times
from jaxcc.problem.scales import for_columns, snap

_LONGEST_RUN = 3  # Of neighbours. Each length is a form of group.
_THREE_SCATTERED = 4  # The last form. The one before it is two variables from anywhere.
_RIDGE = 8  # In roundings. It allows equalities that repeat each other.
FAR = 0.1  # In widths of the box: a move that is likely to leave its valley.
_PASSES = 3  # Of a projection. Each holds the variables that the last took to a bound.
_RELUCTANCE = (
    1e-3  # How freely it changes the moved variables, beside their partner. The rest get its square.
)


def small_groups(key: Array, dim: int, row_lengths: tuple[tuple[int, int], ...], count: int) -> Array:
    """A mask for each of `count` points. `row_lengths` is that of `Traits`."""
    picks = draws.integers(key, 0, (3, count), dim)
    form = draws.integers(key, 1, (count,), _THREE_SCATTERED + 1)
    start, length = int32(0), form + 1
    if row_lengths:
        starts, lengths = np.array(row_lengths, np.int32).T
        leaf = (picks[0] >= starts[1:, None]).sum(axis=0)
        start = take(jnp.asarray(starts), leaf)
        row_length = take(jnp.asarray(lengths), leaf)
        length = jnp.where(row_length > 0, row_length, length)
    variable = iota(dim)[:, None]
    first = picks[0] - (picks[0] - start) % length
    neighbours = (variable >= first) & (variable < first + length)
    third = (variable == picks[2]) & (form == _THREE_SCATTERED)
    scattered = (variable == picks[0]) | (variable == picks[1]) | third
    return jnp.where(form < _LONGEST_RUN, neighbours, scattered)


def moved(key: Array, search: Search, x: Array, mask: Array, reach: Array) -> Array:
    """Normal steps, of `reach` widths. Half are mirrored at a bound. Others stop on it, as minima may."""
    dim, count = mask.shape
    lower, upper = search.lower[:, None], search.upper[:, None]
    normal = draws.nearly_normal(key, 4, jnp.arange(dim * count, dtype=jnp.uint32).reshape(dim, count))
    points = x[:, None] + normal.astype(x.dtype) * reach * (upper - lower)
    inside = points.clip(lower, upper)
    points = jnp.where(
        draws.uniform(key, 2, (count,)) < 0.5, (2 * inside - points).clip(lower, upper), inside
    )
    return snap(for_columns(search.scales), jnp.where(mask, points, x[:, None]))


def projected(key: Array, search: Search, x: Array, points: Array, normals: Array, aims: Array) -> Array:
    """Points y with normals (y - x) = aims. One other variable makes up for a move, or else the rest do."""
    dim, count = points.shape
    lower, upper = search.lower[:, None], search.upper[:, None]
    is_partner = iota(dim)[:, None] == draws.integers(key, 5, (count,), dim)
    weights = jnp.where(points != x[:, None], _RELUCTANCE, jnp.where(is_partner, 1, _RELUCTANCE**2))
    weights = weights.astype(x.dtype) * (upper - lower) ** 2
    if search.scales is not None and search.scales.whole is not None:
        weights = jnp.where(search.scales.whole[:, None], 0, weights)
    for _ in range(_PASSES):
        misses = aims[:, None] - times(normals, points - x[:, None])
        products = times(normals * weights.T[:, None], normals.T)
        products *= 1 + _RIDGE * eps_of(x) * jnp.eye(len(normals), dtype=x.dtype)
        pulls = jnp.linalg.solve(products, misses.T[..., None])[..., 0]
        pulled = points + weights * times(jnp.where(jnp.isfinite(pulls), pulls, 0), normals).T
        points = pulled.clip(lower, upper)
        weights = jnp.where(points == pulled, weights, 0)
    return points


def distances(search: Search, x: Array, points: Array) -> Array:
    """Of each variable of each point from `x`, in widths of the box."""
    return abs(points - x[:, None]) / search.units[:, None]
