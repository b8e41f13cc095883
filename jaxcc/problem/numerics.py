"""Arithmetic: elementary functions that vectorise, safe forms of others, and products in full precision."""

import contextlib
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_MANTISSA_BITS = 52  # Of a float64.
_EXPONENT_BIAS = 1023  # What its bits hold for an exponent of 0.
_LOG_TERMS = 11  # Of the series for a logarithm, which then reaches float64's rounding.
_SINE_TERMS = 11  # Likewise for a sine.
_SINE_TERMS_IN_FLOAT32 = 7


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


def sin_pi(turns: Array) -> Array:
    """sin(pi t) for |t| <= 1/2, to rounding: a Taylor polynomial vectorises, and XLA's sine does not."""
    length = _SINE_TERMS if turns.dtype == jnp.float64 else _SINE_TERMS_IN_FLOAT32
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
    bits = lax.bitcast_convert_type(positive * math.sqrt(2), jnp.int64)
    exponent = (bits >> _MANTISSA_BITS) - _EXPONENT_BIAS
    factor = positive * lax.bitcast_convert_type((_EXPONENT_BIAS - exponent) << _MANTISSA_BITS, jnp.float64)
    ratio = (factor - 1) / (factor + 1)
    series = _polynomial([2 / (2 * k + 1) for k in range(_LOG_TERMS)], ratio * ratio)
    return exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2) + ratio * series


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
