"""Reading and writing by index, each in the form that suits the hardware."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcc.compiling.devices import on_accelerator

_MOST_COMPARED = 2**20  # Pairs of a row and an index. For 25 runs, that is about the time of three launches.
is_unbranched = contextvars.ContextVar("unbranched", default=False)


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
    length = arrays.shape[1]
    run = lax.broadcasted_iota(jnp.int32, indices.shape, 0)
    flat = run * length + indices.clip(0, length - 1).astype(jnp.int32)
    return _taken_flat(lax.collapse(arrays, 0, 2), flat), True


def _compares(rows: int, indices: int) -> bool:
    """Whether to compare every row with every index, in place of a scatter."""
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
    row_shape = array.shape[1:]
    count = indices.size
    if len(array) * count <= _MOST_COMPARED:
        slots = jnp.where(_hits(len(array), indices), iota(count), -1).max(axis=1)
    else:
        slots = jnp.full(len(array), -1, jnp.int32).at[indices.ravel()].max(iota(count), mode="drop")
    listed = jnp.broadcast_to(jnp.asarray(rows, array.dtype), indices.shape + row_shape)
    listed = listed.reshape(count, *row_shape)
    new = listed if count == 1 else take(listed, slots)
    return jnp.where((slots >= 0).reshape(-1, *[1] * len(row_shape)), new, array)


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
