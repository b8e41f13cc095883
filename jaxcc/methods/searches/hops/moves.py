"""Random moves of a few variables at a time, for a search among many local minima. Points are columns.

A group is a row of the user's variables, where they have rows. Otherwise it is one, two or three
neighbours, which often describe one thing. Some groups are of variables from anywhere.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.stage import int32, select
from jaxcc.parts.state import Search
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import eps_of, times
from jaxcc.problem.scales import for_columns, snap

FAR = 0.1  # In widths of the box: a move that is likely to leave its valley.
_LONGEST_RUN, _KINDS = 3, 5  # The other kinds are two and three variables from anywhere.
_RECALLED, _RECALLED_REACH = 0.25, 0.01
_PASSES = 3  # Of a projection. Each holds the variables that the last took to a bound.
_OWN_WEIGHT, _OTHERS_WEIGHT = 1e-3, 1e-6  # Beside that of the partner.


def small_groups(key: Array, dim: int, row_lengths: tuple[tuple[int, int], ...], count: int) -> Array:
    """A mask for each of `count` points. `row_lengths` is that of `Traits`."""
    picks, kind = draws.integers(key, 0, (3, count), dim), draws.integers(key, 1, (count,), _KINDS)
    start, length = int32(0), kind + 1
    if row_lengths:
        starts, lengths = np.array(row_lengths, np.int32).T
        leaf = (picks[0] >= starts[1:, None]).sum(axis=0)
        start, own = take(jnp.asarray(starts), leaf), take(jnp.asarray(lengths), leaf)
        length = jnp.where(own > 0, own, length)
    variable, first = iota(dim)[:, None], picks[0] - (picks[0] - start) % length
    scattered = (variable == picks[0]) | (variable == picks[1]) | ((variable == picks[2]) & (kind == 4))
    return jnp.where(kind < _LONGEST_RUN, (variable >= first) & (variable < first + length), scattered)


def moved(key: Array, search: Search, x: Array, mask: Array, reach: Array, recalls: Array | None) -> Array:
    """Normal steps, of `reach` widths. With `recalls`, some groups go near a member's values instead."""
    # That helps under equalities, where a move must suit two variables at once.
    (dim, count), lower, upper = mask.shape, search.lower[:, None], search.upper[:, None]
    chances = draws.uniform(key, 2, (2, count))
    centres = x[:, None]
    if recalls is not None:
        is_recalled, members = recalls & (chances[0] < _RECALLED), search.population
        recalled = take(members.T, draws.integers(key, 3, (count,), members.shape[1])).T
        centres, reach = select(is_recalled, (recalled, _RECALLED_REACH * reach), (centres, reach))
    normal = draws.nearly_normal(key, 4, jnp.arange(dim * count, dtype=jnp.uint32).reshape(dim, count))
    points = centres + normal.astype(x.dtype) * reach * (upper - lower)
    # Half are mirrored at the bounds. The others stop there, since many minima lie on one.
    inside = points.clip(lower, upper)
    points = jnp.where(chances[1] < 0.5, (2 * inside - points).clip(lower, upper), inside)
    return snap(for_columns(search.scales), jnp.where(mask, points, x[:, None]))


def projected(key: Array, search: Search, x: Array, points: Array, normals: Array, aims: Array) -> Array:
    """Points y with normals (y - x) = aims. One other variable makes up for a move, or else the rest do."""
    (dim, count), lower, upper = points.shape, search.lower[:, None], search.upper[:, None]
    is_partner = iota(dim)[:, None] == draws.integers(key, 5, (count,), dim)
    weights = jnp.where(points != x[:, None], _OWN_WEIGHT, jnp.where(is_partner, 1, _OTHERS_WEIGHT))
    weights = weights.astype(x.dtype) * (upper - lower) ** 2
    if search.scales is not None and search.scales.whole is not None:
        weights = jnp.where(search.scales.whole[:, None], 0, weights)
    for _ in range(_PASSES):
        misses = aims[:, None] - times(normals, points - x[:, None])
        products = times(normals * weights.T[:, None], normals.T)
        # The ridge allows equalities that repeat each other.
        products *= 1 + 8 * eps_of(x) * jnp.eye(len(normals), dtype=x.dtype)
        pulls = jnp.linalg.solve(products, misses.T[..., None])[..., 0]
        pulled = points + weights * times(jnp.where(jnp.isfinite(pulls), pulls, 0), normals).T
        points = pulled.clip(lower, upper)
        weights = jnp.where(points == pulled, weights, 0)
    return points


def distances(search: Search, x: Array, points: Array) -> Array:
    """Of each variable of each point from `x`, in widths of the box."""
    return abs(points - x[:, None]) / search.units[:, None]
