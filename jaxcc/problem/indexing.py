"""Reading and writing by index, in the form that suits the hardware."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcc.compiling.mode import on_accelerator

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
    return jnp.arange(rows, dtype=jnp.int32)[:, None] == indices.ravel().astype(jnp.int32)


def put(array: Array, indices: Array, rows: ArrayLike) -> Array:
    """`array` with rows replaced. An index past the end marks padding, and writes nothing."""
    if not _compares(len(array), indices.size):
        return array.at[indices].set(rows, mode="drop", wrap_negative_indices=False)
    each, count = array.shape[1:], indices.size
    slots = jnp.where(_hits(len(array), indices), jnp.arange(count, dtype=jnp.int32), -1).max(axis=1)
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

    def by_comparing() -> Array:
        if _compares(len(mask), len(mask)):
            each = jnp.arange(len(mask), dtype=jnp.int32)
            so_far = (jnp.where(mask, each, len(mask)) <= each[:, None]).sum(axis=1, dtype=jnp.int32)
        else:
            so_far = jnp.cumsum(mask, dtype=jnp.int32)
        return (so_far[:, None] <= jnp.arange(count, dtype=jnp.int32)).sum(axis=0, dtype=jnp.int32)

    def by_searching() -> Array:
        return jnp.flatnonzero(mask, size=count, fill_value=len(mask)).astype(jnp.int32)

    return by_comparing() if on_accelerator() else by_searching()
