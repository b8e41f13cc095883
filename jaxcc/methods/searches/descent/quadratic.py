"""The least of a quadratic under linear limits and a box, in memory that is linear in the variables.

    minimise  g'd + d'B d / 2   where  lower <= (J d, d) <= upper

It is the method of multipliers, with Newton's method on each augmented Lagrangian (as in QPALM; Hermans,
Themelis and Patrinos, 2022). The penalty starts small, so that one step can pass many bounds. If the limits
conflict, the step breaks them as little as it can.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcc.parts.stage import int32
from jaxcc.problem.numerics import eps_of, times

_MOST_DENSE = 200  # Variables. With more, B is kept as its updates.
_MOST_UPDATES = 100
_PENALTY_GROWTH, _UPDATES_AT_THE_TOP = 10, 2
_MOST_ITERATIONS, _PIECES, _NARROWINGS = 200, 8, 10
_RIDGE = 4


class Hessian(NamedTuple):
    """B = scale I + the sum of sign v v' over its updates."""

    scale: Array
    updates: Array  # As rows, with signs that alternate from +1. With few variables, their whole sum.
    added: Array


def identity(dim: int, scale: Array) -> Hessian:
    rows = dim if dim <= _MOST_DENSE else _MOST_UPDATES
    return Hessian(scale, jnp.zeros((rows, dim), scale.dtype), int32(0))


def _is_dense(hessian: Hessian) -> bool:
    return hessian.updates.shape[1] <= _MOST_DENSE


def _signs(hessian: Hessian) -> Array:
    return (1 - 2 * (jnp.arange(len(hessian.updates)) % 2)).astype(hessian.scale.dtype)


def is_full(hessian: Hessian) -> Array:
    return (hessian.added >= _MOST_UPDATES) & (not _is_dense(hessian))


def diagonal_of(hessian: Hessian) -> Array:
    if _is_dense(hessian):
        return hessian.scale + jnp.diagonal(hessian.updates)
    return hessian.scale + times(_signs(hessian), hessian.updates**2)


def product(hessian: Hessian, vector: Array) -> Array:
    along = times(hessian.updates, vector)
    learned = along if _is_dense(hessian) else times(_signs(hessian) * along, hessian.updates)
    return hessian.scale * vector + learned


def updated(hessian: Hessian, step: Array, change: Array) -> Hessian:
    """By BFGS. The change of the gradient is damped so that B stays positive (Powell, 1978)."""
    expected = product(hessian, step)
    assumed, found = times(step, expected), times(step, change)
    trust = jnp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1)
    change = trust * change + (1 - trust) * expected
    pair = jnp.stack([change * lax.rsqrt(times(step, change)), expected * lax.rsqrt(assumed)])
    pair = jnp.where(jnp.isfinite(pair).all(), pair, 0)
    if _is_dense(hessian):
        updates = hessian.updates + jnp.outer(pair[0], pair[0]) - jnp.outer(pair[1], pair[1])
    else:
        updates = lax.dynamic_update_slice_in_dim(hessian.updates, pair, hessian.added, 0)
    return Hessian(hessian.scale, updates, hessian.added + 2)


def _newton_step(hessian: Hessian, jacobian: Array, weights: Array, slope: Array) -> Array:
    """`weights` is the penalty of each row and then of each variable, or 0 where its limits are slack."""
    rows = jacobian * jnp.sqrt(weights[: len(jacobian), None])
    diagonal = hessian.scale + weights[len(jacobian) :]
    if _is_dense(hessian):
        matrix = hessian.updates + jnp.diag(diagonal) + times(rows.T, rows)
        # Rounding must not make it indefinite.
        matrix *= 1 + _RIDGE * eps_of(slope) * jnp.eye(len(slope), dtype=slope.dtype)
        return -cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), slope)
    # Woodbury's identity.
    factors = jnp.concatenate([hessian.updates, rows])
    signs = jnp.append(_signs(hessian), jnp.ones_like(rows[:, 0]))
    inner = jnp.diag(signs) + times(factors / diagonal, factors.T)
    return (times(jnp.linalg.solve(inner, times(factors, slope / diagonal)), factors) - slope) / diagonal


def restoring_step(jacobian: Array, changes: Array, is_held: Array) -> Array:
    """The shortest step that makes these changes to the rows and the variables, and keeps those held."""
    weights, count = (is_held | (changes != 0)).astype(changes.dtype), len(jacobian)
    ridge = identity(jacobian.shape[1], jnp.asarray(jnp.finfo(changes.dtype).eps ** 0.5, changes.dtype))
    return _newton_step(ridge, jacobian, weights, -times(changes[:count], jacobian) - changes[count:])


def least_step(
    hessian: Hessian, gradient: Array, jacobian: Array, lower: Array, upper: Array, multipliers: Array
) -> tuple[Array, Array]:
    """The step and its multipliers, from a guess at those. The rows of `jacobian` should have length 1."""
    # The limits and the multipliers have an entry for each row, and then for each variable.
    count, dtype = len(jacobian), gradient.dtype
    stages = round(-jnp.finfo(dtype).machep / 10) + 1  # The last penalty leaves two thirds of the digits.
    first_penalty = jnp.maximum(diagonal_of(hessian).max(), abs(gradient).max())

    def rows_of(step: Array) -> Array:
        return jnp.append(times(jacobian, step), step)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, Array, Array, Array]:
        step, multipliers, stage, iterations = carry
        penalty = first_penalty * _PENALTY_GROWTH ** jnp.minimum(stage, stages - 1).astype(dtype)

        def pull_at(rows: Array) -> Array:
            above, below = (multipliers + penalty * (rows - side) for side in (upper, lower))
            return jnp.maximum(above, 0) + jnp.minimum(below, 0)

        rows, slope = rows_of(step), gradient + product(hessian, step)
        pull = pull_at(rows)
        is_held = (pull != 0) | (lower == upper)
        pulled_slope = slope + times(pull[:count], jacobian) + pull[count:]
        direction = _newton_step(hessian, jacobian, penalty * is_held, pulled_slope)
        moves, bend = rows_of(direction), times(direction, product(hessian, direction))

        def narrow(_: object, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            start, piece = ends[0], ends[1] / _PIECES
            lengths = start + piece * jnp.arange(1, _PIECES, dtype=dtype)
            pulled = (pull_at(rows + lengths[:, None] * moves) * moves).sum(axis=1)
            return start + piece * (~(descent + lengths * bend + pulled > 0)).sum(dtype=dtype), piece

        # Just past the least along the direction, so that a limit which stops the step is then held.
        descent = times(slope, direction)
        length = jnp.add(*lax.fori_loop(0, _NARROWINGS, narrow, (dtype.type(0), dtype.type(1))))
        pull = pull_at(rows + length * moves)
        is_solved = (((pull != 0) | (lower == upper)) == is_held).all()
        multipliers = jnp.where(is_solved, pull, multipliers)
        return step + length * direction, multipliers, stage + is_solved, iterations + 1

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return (carry[2] < stages - 1 + _UPDATES_AT_THE_TOP) & (carry[3] < _MOST_ITERATIONS)

    first = jnp.zeros_like(gradient), multipliers, int32(0), int32(0)
    step, multipliers, *_ = lax.while_loop(goes_on, iterate, first)
    is_sound = jnp.isfinite(step).all() & jnp.isfinite(multipliers).all()
    return jnp.where(is_sound, step, 0), jnp.where(is_sound, multipliers, 0)
