"""A model of the Hessian, learned by BFGS: dense for few variables, and otherwise kept as its updates."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts.basics import int32
from jaxcc.problem.numerics import times

MOST_DENSE = 200  # Variables. With more, B is kept as its updates.
_MOST_UPDATES = 100  # That are kept so. Each step makes two.
_LEAST_CURVATURE = 0.2  # That a step may show, as a share of what B expects.


class Hessian(NamedTuple):
    """B = scale I + the sum of sign v v' over its updates."""

    scale: Array
    updates: Array  # As rows, with signs that alternate from +1. With few variables, their whole sum.
    added: Array


def identity(dim: int, scale: Array) -> Hessian:
    rows = dim if dim <= MOST_DENSE else _MOST_UPDATES
    return Hessian(scale, jnp.zeros((rows, dim), scale.dtype), int32(0))


def is_dense(hessian: Hessian) -> bool:
    return hessian.updates.shape[1] <= MOST_DENSE


def signs_of(hessian: Hessian) -> Array:
    return (1 - 2 * (jnp.arange(len(hessian.updates)) % 2)).astype(hessian.scale.dtype)


def is_full(hessian: Hessian) -> Array:
    return (hessian.added >= _MOST_UPDATES) & (not is_dense(hessian))


def diagonal_of(hessian: Hessian) -> Array:
    if is_dense(hessian):
        return hessian.scale + jnp.diagonal(hessian.updates)
    return hessian.scale + times(signs_of(hessian), hessian.updates**2)


def product(hessian: Hessian, vector: Array) -> Array:
    along = times(hessian.updates, vector)
    learned = along if is_dense(hessian) else times(signs_of(hessian) * along, hessian.updates)
    return hessian.scale * vector + learned


def updated(hessian: Hessian, step: Array, change: Array) -> Hessian:
    """By BFGS. The change of the gradient is damped so that B stays positive (Powell, 1978)."""
    expected = product(hessian, step)
    assumed, found = times(step, expected), times(step, change)
    trust = jnp.where(
        found < _LEAST_CURVATURE * assumed, (1 - _LEAST_CURVATURE) * assumed / (assumed - found), 1
    )
    change = trust * change + (1 - trust) * expected
    pair = jnp.stack([change * lax.rsqrt(times(step, change)), expected * lax.rsqrt(assumed)])
    pair = jnp.where(jnp.isfinite(pair).all(), pair, 0)
    if is_dense(hessian):
        updates = hessian.updates + jnp.outer(pair[0], pair[0]) - jnp.outer(pair[1], pair[1])
    else:
        updates = lax.dynamic_update_slice_in_dim(hessian.updates, pair, hessian.added, 0)
    return Hessian(hessian.scale, updates, hessian.added + 2)
