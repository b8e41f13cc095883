"""The irregularity, asymmetry and ill-conditioning that CEC 2013 puts in front of its base functions."""

import math

import jax.numpy as jnp
from jax import Array

from jaxcc.problem.numerics import log, sin_pi


def _sine(angle: Array) -> Array:
    turns = angle * (1 / math.pi)
    nearest = jnp.round(turns)
    return (1 - 4 * (nearest / 2 - jnp.floor(nearest / 2))) * sin_pi(turns - nearest)


def distort(base: str, z: Array, place: Array) -> Array:
    """The input of `base`. `place` runs from 0 to 1 over the entries."""
    if base == "sphere":
        return z
    positive = z > 0
    logarithm = log(jnp.where(z == 0, 1, jnp.abs(z)))
    first = jnp.where(positive, 10.0, 5.5).astype(z.dtype)
    second = jnp.where(positive, 7.9, 3.1).astype(z.dtype)
    ripple = 0.049 * (_sine(first * logarithm) + _sine(second * logarithm))
    if base == "elliptic":
        return z * jnp.exp(ripple)
    # The asymmetry is a power, and its base's logarithm is at hand.
    root = jnp.exp((logarithm + ripple) / 2)
    z = z * jnp.exp(ripple + jnp.where(positive, 0.2 * place * root * (logarithm + ripple), 0))
    return z if base == "schwefel" else z * 10 ** (place / 2)
