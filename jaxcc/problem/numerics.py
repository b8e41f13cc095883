"""Numerical kernels, and reading and writing by index, each in the form that suits the hardware."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcc.compiling.options import on_accelerator

_MOST_COMPARED = 2**20  # Pairs of a row and an index. For 25 runs, that is about the time of three launches.
is_unbranched = contextvars.ContextVar("unbranched", default=False)
WIDE_BATCH = 100_000  # Numbers. From here on, turning columns into rows is a large part of a round.
_SIDES = "left", "right"


@contextlib.contextmanager
def unbranched(wanted: bool) -> Iterator[None]:
    """Trace with no branch and few scatters. On an accelerator, each costs launches and copies of its own."""
    token = is_unbranched.set(wanted)
    try:
        yield
    finally:
        is_unbranched.reset(token)


def iota(length: int) -> Array:
    return jnp.arange(length, dtype=jnp.int32)


def take(array: Array, indices: Array) -> Array:
    """Rows of `array`. An index past the end marks padding, and reads the last row."""
    return (_taken_flat if is_unbranched.get() else _taken)(array, indices)


def _taken(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="clip", wrap_negative_indices=False)


_taken_flat = jax.custom_batching.custom_vmap(_taken)


@_taken_flat.def_vmap
def _taken_for_all(runs: int, in_batched: list[bool], arrays: Array, indices: Array) -> tuple[Array, bool]:
    # XLA would pair each index with the number of its run, in a launch of its own.
    if not all(in_batched) or arrays.size >= 2**31:
        return jax.vmap(_taken, [0 if each else None for each in in_batched])(arrays, indices), True
    length, run = arrays.shape[1], lax.broadcasted_iota(jnp.int32, indices.shape, 0)
    flat = run * length + indices.clip(0, length - 1).astype(jnp.int32)
    return _taken_flat(lax.collapse(arrays, 0, 2), flat), True


def _compares(rows: int, indices: int) -> bool:
    return is_unbranched.get() and 0 < rows * indices <= _MOST_COMPARED


def _hits(rows: int, indices: Array) -> Array:
    return iota(rows)[:, None] == indices.ravel().astype(jnp.int32)


def put(array: Array, indices: Array, rows: ArrayLike) -> Array:
    """`array` with rows replaced, each at most once. An index past the end is padding, and writes nothing."""
    if _compares(len(array), indices.size):
        return _put_by_reading(array, indices, rows)
    if not on_accelerator():
        return array.at[indices].set(rows, mode="drop", wrap_negative_indices=False)
    # Asked for equal bits, XLA makes a serial loop of any scatter whose indices are not declared unique.
    own_padding = len(array) + iota(indices.size).reshape(indices.shape)
    return _put_unique(array, jnp.where(indices < len(array), indices, own_padding), rows)


def put_with_repeats(array: Array, indices: Array, rows: ArrayLike) -> Array:
    """As `put`, where an index may come several times, always with the same row."""
    return (_put_by_reading if on_accelerator() else put)(array, indices, rows)


def _put_unique(array: Array, indices: Array, rows: ArrayLike) -> Array:
    return array.at[indices].set(rows, mode="drop", wrap_negative_indices=False, unique_indices=True)


def _put_by_reading(array: Array, indices: Array, rows: ArrayLike) -> Array:
    """Each row finds the last index that names it, and reads its new value from there."""
    each, count = array.shape[1:], indices.size
    if len(array) * count <= _MOST_COMPARED:
        slots = jnp.where(_hits(len(array), indices), iota(count), -1).max(axis=1)
    else:
        slots = jnp.full(len(array), -1, jnp.int32).at[indices.ravel()].max(iota(count), mode="drop")
    listed = jnp.broadcast_to(jnp.asarray(rows, array.dtype), indices.shape + each).reshape(count, *each)
    new = listed if count == 1 else take(listed, slots)
    return jnp.where((slots >= 0).reshape(-1, *[1] * len(each)), new, array)


def totals_at(length: int, indices: Array, counts: Array | int) -> Array:
    """For each place up to `length`, the sum of the counts whose index it is."""
    counts = jnp.asarray(counts, jnp.int32)
    if _compares(length, len(indices)):
        return jnp.where(_hits(length, indices), counts, 0).sum(axis=1, dtype=jnp.int32)
    return jnp.zeros(length, jnp.int32).at[indices].add(counts)


def most_at(indices: Array, values: Array) -> Array:
    """For each place, the greatest of 0 and the values whose index it is."""
    if _compares(len(values), len(indices)):
        return jnp.where(_hits(len(values), indices), values, jnp.zeros_like(values)).max(axis=1)
    return jnp.zeros_like(values).at[indices].max(values)


def first_places(mask: Array, count: int) -> Array:
    """Where it is true, padded with its length. On an accelerator, comparing all takes fewer launches."""
    if not on_accelerator():
        return jnp.flatnonzero(mask, size=count, fill_value=len(mask)).astype(jnp.int32)
    if _compares(len(mask), len(mask)):
        each = iota(len(mask))
        so_far = (jnp.where(mask, each, len(mask)) <= each[:, None]).sum(axis=1, dtype=jnp.int32)
    else:
        so_far = jnp.cumsum(mask, dtype=jnp.int32)
    return (so_far[:, None] <= iota(count)).sum(axis=0, dtype=jnp.int32)


class Reduction(NamedTuple):
    identity: float
    combine: Callable[[Array, Array], Array]
    along: Callable[..., Array]
    running: Callable[..., Array]


REDUCTIONS = {
    "sum": Reduction(0.0, jnp.add, jnp.sum, lax.cumsum),
    "product": Reduction(1.0, jnp.multiply, jnp.prod, lax.cumprod),
    "max": Reduction(-math.inf, jnp.maximum, jnp.max, lax.cummax),
}


@jax.custom_batching.custom_vmap
def computed_once(array: Array) -> Array:
    """`array`, kept out of the loops that read it."""
    # XLA's CPU back end fuses a cheap chain into every loop that uses it: numbers for each member would be
    # worked out again for each variable. JAX 0.10 drops barriers before it fuses, but repeats no division.

    def divided_by_one(array: Array) -> Array:
        return lax.optimization_barrier(lax.div(array, lax.optimization_barrier(jnp.ones_like(array))))

    return lax.platform_dependent(array, cpu=divided_by_one, default=lambda same: same)


@computed_once.def_vmap
def _computed_once_for_all(axis_size: int, in_batched: list[bool], arrays: Array) -> tuple[Array, bool]:
    # Under the usual rule the divisor would be a broadcast, and XLA would simplify the division away.
    return computed_once(arrays), in_batched[0]


def as_rows(columns: Array) -> Array:
    """The transpose. XLA's CPU back end is four times quicker at it if it is a branch's only work."""

    def in_a_branch(columns: Array) -> Array:
        always = lax.optimization_barrier(jnp.array(True))
        return lax.cond(always, jnp.transpose, lambda each: jnp.zeros_like(each.T), columns)

    if columns.size < WIDE_BATCH:
        return columns.T
    return lax.platform_dependent(columns, cpu=in_a_branch, default=jnp.transpose)


def before_reducing(values: Array) -> Array:
    """`values`, unchanged."""
    # XLA's CPU back end hands a large reduction to a library, with the arithmetic that feeds it, which runs
    # three times slower there. The library takes no selection, so the handover stops at this one.
    return jnp.where(jnp.isnan(values), jnp.nan, values)


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sin_pi(turns: Array) -> Array:
    """sin(pi t) for |t| <= 1/2, to rounding: a Taylor polynomial vectorises, and XLA's sine does not."""
    length = 11 if turns.dtype == jnp.float64 else 7
    series = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(length)]
    return turns * _polynomial(series, turns * turns)


def versine(turns: Array) -> Array:
    """1 - cos(2 pi t), with no cancellation near whole t."""
    return 2 * sin_pi(turns - jnp.round(turns)) ** 2


def log(positive: Array) -> Array:
    """The natural logarithm, to rounding. XLA's does not vectorise in float64, and this series does."""
    if positive.dtype != jnp.float64:
        return jnp.log(positive)
    # Only a CPU needs the series, and a TPU refuses its 64-bit bitcast.
    return lax.platform_dependent(positive, cpu=_series_log, default=jnp.log)


def _series_log(positive: Array) -> Array:
    # Split off the power of two that leaves a factor between sqrt(1/2) and sqrt(2).
    exponent = (lax.bitcast_convert_type(positive * math.sqrt(2), jnp.int64) >> 52) - 1023
    factor = positive * lax.bitcast_convert_type((1023 - exponent) << 52, jnp.float64)
    ratio = (factor - 1) / (factor + 1)
    series = _polynomial([2 / (2 * k + 1) for k in range(11)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + ratio * series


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
    if len(values) > 256:
        return put(jnp.zeros_like(place), jnp.argsort(values, stable=True), place)
    ahead = (values[:, None] < values) | ((values[:, None] == values) & (place[:, None] < place))
    return ahead.sum(axis=0, dtype=jnp.int32)


def mid_ranks(values: Array) -> Array:
    """As `ranks_of`, but equal values share the mean of their places. The ranks are float32."""
    if len(values) > 256:
        ordered = jnp.sort(values)
        below, up_to = (jnp.searchsorted(ordered, values, side, method="scan_unrolled") for side in _SIDES)
        return (below + up_to - 1).astype(jnp.float32) / 2
    ahead = (values[:, None] < values).astype(jnp.float32) + (values[:, None] <= values).astype(jnp.float32)
    return (ahead.sum(axis=0) - 1) / 2


def nanmedian(table: Array) -> Array:
    """Of each column. For a few rows, counting is ten times as quick as XLA's sort."""
    if len(table) > 64:
        return jnp.nanmedian(table, axis=0)
    known = (~jnp.isnan(table)).sum(axis=0, dtype=jnp.int32)
    below = (table[:, None] < table).sum(axis=0, dtype=jnp.int32)
    middles = (known - 1) // 2, known // 2
    low, high = (jnp.where((below <= n) & ~jnp.isnan(table), table, -jnp.inf).max(axis=0) for n in middles)
    return jnp.where(known > 0, low / 2 + high / 2, jnp.nan)


def eps_of(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def or_one(sizes: Array) -> Array:
    """For a divisor that may be 0."""
    return jnp.where(sizes > 0, sizes, 1)


def clipped(x: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, this keeps the whole gradient on a bound, and sends NaN to one."""
    return jnp.where(x >= lower, jnp.where(x <= upper, x, upper), lower)


def times(first: Array, second: ArrayLike) -> Array:
    """A matrix product in full precision, which an accelerator does not give by default."""
    return jnp.matmul(first, second, precision=lax.Precision.HIGHEST)


def full_precision() -> contextlib.AbstractContextManager[None]:
    """By default, a GPU multiplies float32 matrices in TF32 and a TPU in bfloat16. A user's choice stands."""
    return jax.default_matmul_precision(jax.config.values["jax_default_matmul_precision"] or "highest")
