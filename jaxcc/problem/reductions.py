"""Totals, least values, ranks and medians, each in the form that suits the hardware."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.compiling.devices import on_accelerator
from jaxcc.problem.indexing import iota, put

_MOST_RANKED_BY_COUNTING = 256  # Values. Up to here, comparing every pair is quicker than a sort.
_MOST_ROWS_BY_COUNTING = 64  # Likewise, for the medians of a table.


class Reduction(NamedTuple):
    identity: float
    combine: Callable[[Array, Array], Array]
    along: Callable[..., Array]  # An axis, or all.
    running: Callable[..., Array]  # Gives the total so far at each place.


REDUCTIONS = {
    "sum": Reduction(identity=0.0, combine=jnp.add, along=jnp.sum, running=lax.cumsum),
    "product": Reduction(identity=1.0, combine=jnp.multiply, along=jnp.prod, running=lax.cumprod),
    "max": Reduction(identity=-math.inf, combine=jnp.maximum, along=jnp.max, running=lax.cummax),
}


def lowest(values: Array) -> tuple[Array, Array]:
    """The least of values that hold no NaN, and its first place. An accelerator finds both in one launch."""

    def lesser(one: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
        is_ahead = (one[0] < other[0]) | ((one[0] == other[0]) & (one[1] < other[1]))
        return jnp.where(is_ahead, one[0], other[0]), jnp.where(is_ahead, one[1], other[1])

    if not on_accelerator():
        place = jnp.argmin(values)
        return values[place], place
    last = jnp.array(jnp.inf, values.dtype), jnp.int32(len(values))
    return lax.reduce((values, iota(len(values))), last, lesser, (0,))


def sums(*vectors: Array) -> tuple[Array, ...]:
    """Of vectors of one length and dtype. An accelerator finds them all in one launch."""
    if not on_accelerator():
        return tuple(vector.sum() for vector in vectors)
    zeros = (jnp.zeros((), vectors[0].dtype),) * len(vectors)
    return lax.reduce(vectors, zeros, lambda one, other: tuple(map(jnp.add, one, other)), (0,))


def ranks_of(values: Array) -> Array:
    """Each value's place in ascending order, from 0. For a few values, counting is quicker than a sort."""
    place = iota(len(values))
    if len(values) > _MOST_RANKED_BY_COUNTING:
        return put(jnp.zeros_like(place), jnp.argsort(values, stable=True), place)
    ahead = (values[:, None] < values) | ((values[:, None] == values) & (place[:, None] < place))
    return ahead.sum(axis=0, dtype=jnp.int32)


def mid_ranks(values: Array) -> Array:
    """As `ranks_of`, but equal values share the mean of their places. The ranks are float32."""
    if len(values) > _MOST_RANKED_BY_COUNTING:
        ordered = jnp.sort(values)
        below = jnp.searchsorted(ordered, values, "left", method="scan_unrolled")
        up_to = jnp.searchsorted(ordered, values, "right", method="scan_unrolled")
        return (below + up_to - 1).astype(jnp.float32) / 2
    ahead = (values[:, None] < values).astype(jnp.float32) + (values[:, None] <= values).astype(jnp.float32)
    return (ahead.sum(axis=0) - 1) / 2


def nanmedian(table: Array) -> Array:
    """Of each column. For a few rows, counting is ten times as quick as XLA's sort."""
    if len(table) > _MOST_ROWS_BY_COUNTING:
        return jnp.nanmedian(table, axis=0)
    known = (~jnp.isnan(table)).sum(axis=0, dtype=jnp.int32)
    below = (table[:, None] < table).sum(axis=0, dtype=jnp.int32)
    middles = (known - 1) // 2, known // 2
    low, high = (jnp.where((below <= n) & ~jnp.isnan(table), table, -jnp.inf).max(axis=0) for n in middles)
    return jnp.where(known > 0, low / 2 + high / 2, jnp.nan)
