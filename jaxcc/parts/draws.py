"""Cheap random draws for the inner loop.

A draw is a hash of (key, stream, position). It fuses into the arithmetic that uses it, at a small part of
threefry's cost, and it does not depend on how far a group is padded. The mixer's constants come from
the hash-prospector project.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.compiling.jaxprs import key_from
from jaxcc.problem.hints import computed_once
from jaxcc.problem.numerics import sin_pi

_GOLDEN = 0x9E3779B9  # 2^32 over the golden ratio. Its multiples keep the streams apart.
_EVEN_BYTES = np.uint32(0x00FF00FF)  # A mask.


def _mix(word: Array) -> Array:
    word = (word ^ (word >> 16)) * np.uint32(0x21F0AAAD)
    word = (word ^ (word >> 15)) * np.uint32(0x735A2D97)
    return word ^ (word >> 15)


def _hash(seed: Array, stream: int, counter: Array) -> Array:
    return _mix(_mix(counter + seed[0]) ^ (seed[1] + np.uint32(stream * _GOLDEN % 2**32)))


def derive_key(seed: Array, stream: int, counter: Array) -> Array:
    """A JAX key for the `counter`-th use of a stream, from the two random words of a run's seed."""
    counter = counter.astype(jnp.uint32)
    derived = jnp.stack([_hash(seed, 2 * stream, counter), _hash(seed[::-1], 2 * stream + 1, counter)])
    return key_from(computed_once(derived))


def uniform(key: Array, stream: int, shape: tuple[int, ...]) -> Array:
    """float32 numbers strictly between 0 and 1. Streams of one key are independent."""
    counters = lax.iota(jnp.uint32, math.prod(shape)).reshape(shape)
    top_bits = (_hash(jax.random.key_data(key), stream, counters) >> 9).astype(jnp.int32)
    return (top_bits.astype(jnp.float32) + 0.5) * 2.0**-23


def nearly_normal(key: Array, stream: int, positions: Array) -> Array:
    """Sums of four uniform bytes, with mean 0 and variance 1. They cost a tenth of what normal numbers do."""
    words = _hash(jax.random.key_data(key), stream, positions)
    halves = (words & _EVEN_BYTES) + ((words >> 8) & _EVEN_BYTES)
    total = ((halves & np.uint32(0xFFFF)) + (halves >> 16)).astype(jnp.int32)
    return (total - 2 * 255).astype(jnp.float32) * math.sqrt(3 / (256**2 - 1))


def integers(key: Array, stream: int, shape: tuple[int, ...], limit: Array | int) -> Array:
    """Integers from 0 to `limit` - 1."""
    scaled = uniform(key, stream, shape) * jnp.asarray(limit, jnp.float32)
    return scaled.astype(jnp.int32)


def distinct(key: Array, stream: int, count: int, limit: int) -> list[Array]:
    """`count` different integers below `limit`, every ordered choice as likely as any other."""
    ranks = list(computed_once(integers(key, stream, (count,), limit - jnp.arange(count))))
    for earlier in reversed(range(count - 1)):
        for later in range(earlier + 1, count):
            ranks[later] += (ranks[later] >= ranks[earlier]).astype(jnp.int32)
    return ranks


def normal(unit: Array) -> Array:
    """Standard normal numbers from uniform ones."""
    return math.sqrt(2) * lax.erf_inv(2 * unit - 1)


def normal_in_unit_interval(unit: Array, mean: Array, deviation: float) -> Array:
    """Normal numbers restricted to (0, 1), from uniform ones."""
    mean = mean.astype(unit.dtype)
    scale = math.sqrt(2) * deviation
    low, high = lax.erf(-mean / scale), lax.erf((1 - mean) / scale)
    return jnp.clip(mean + scale * lax.erf_inv(low + unit * (high - low)), 0, 1)


def half_cauchy(unit: Array) -> Array:
    """Absolute values of standard Cauchy numbers, tan(pi u / 2), from uniform ones."""
    return sin_pi(unit / 2) / sin_pi((1 - unit) / 2)
