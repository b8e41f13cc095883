"""The least of a quadratic under linear limits and a box, in memory that is linear in the variables.

    minimise  g'd + d'B d / 2   where  lower <= (J d, d) <= upper

It is the method of multipliers, with Newton's method on each augmented Lagrangian (as in QPALM; Hermans,
Themelis and Patrinos, 2022). The penalty starts small, so that one step can pass many bounds. If the limits
conflict, the step breaks them as little as it can.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxcc.methods.searches.descent.hessian import Hessian, diagonal_of, identity, is_dense, product, signs_of
from jaxcc.parts.basics import int32
from jaxcc.problem.numerics import eps_of, times

_PENALTY_GROWTH = 10  # After each augmented Lagrangian that is solved.
_BITS_A_GROWTH = 10  # Of the dtype's precision. So the last penalty leaves two thirds of the digits.
_UPDATES_AT_THE_TOP = 2  # Of the multipliers, at the last penalty.
_MOST_ITERATIONS = 200  # Of Newton's method, in all.
_PIECES = 8  # Into which a line search cuts its interval,
_NARROWINGS = 10  # so many times over.
_RIDGE = 4  # On the diagonal, in roundings.


class _Iterate(NamedTuple):
    step: Array
    multipliers: Array
    solved: Array  # The number of augmented Lagrangians.
    iterations: Array


def _newton_step(hessian: Hessian, jacobian: Array, weights: Array, slope: Array) -> Array:
    """`weights` is the penalty of each row and then of each variable, or 0 where its limits are slack."""
    rows = jacobian * jnp.sqrt(weights[: len(jacobian), None])
    diagonal = hessian.scale + weights[len(jacobian) :]
    if is_dense(hessian):
        matrix = hessian.updates + jnp.diag(diagonal) + times(rows.T, rows)
        # Rounding must not make it indefinite.
        matrix *= 1 + _RIDGE * eps_of(slope) * jnp.eye(len(slope), dtype=slope.dtype)
        return -cho_solve((lax.linalg.cholesky(matrix, symmetrize_input=False), True), slope)
    # Woodbury's identity.
    factors = jnp.concatenate([hessian.updates, rows])
    signs = jnp.append(signs_of(hessian), jnp.ones_like(rows[:, 0]))
    inner = jnp.diag(signs) + times(factors / diagonal, factors.T)
    return (times(jnp.linalg.solve(inner, times(factors, slope / diagonal)), factors) - slope) / diagonal


def restoring_step(jacobian: Array, changes: Array, is_held: Array) -> Array:
    """The shortest step that makes these changes to the rows and the variables, and keeps those held."""
    count = len(jacobian)
    weights = (is_held | (changes != 0)).astype(changes.dtype)
    ridge = identity(jacobian.shape[1], jnp.asarray(jnp.finfo(changes.dtype).eps ** 0.5, changes.dtype))
    return _newton_step(ridge, jacobian, weights, -times(changes[:count], jacobian) - changes[count:])


def least_step(
    hessian: Hessian, gradient: Array, jacobian: Array, lower: Array, upper: Array, multipliers: Array
) -> tuple[Array, Array]:
    """The step and its multipliers, from a guess at those. The rows of `jacobian` should have length 1."""
    # The limits and the multipliers have an entry for each row, and then for each variable.
    count, dtype = len(jacobian), gradient.dtype
    growths = round(-jnp.finfo(dtype).machep / _BITS_A_GROWTH)
    first_penalty = jnp.maximum(diagonal_of(hessian).max(), abs(gradient).max())

    def rows_of(step: Array) -> Array:
        return jnp.append(times(jacobian, step), step)

    def is_held(pull: Array) -> Array:
        return (pull != 0) | (lower == upper)

    def iterate(now: _Iterate) -> _Iterate:
        penalty = first_penalty * _PENALTY_GROWTH ** jnp.minimum(now.solved, growths).astype(dtype)

        def pull_at(rows: Array) -> Array:
            above, below = (now.multipliers + penalty * (rows - side) for side in (upper, lower))
            return jnp.maximum(above, 0) + jnp.minimum(below, 0)

        rows = rows_of(now.step)
        slope = gradient + product(hessian, now.step)
        pull = pull_at(rows)
        held = is_held(pull)
        pulled_slope = slope + times(pull[:count], jacobian) + pull[count:]
        direction = _newton_step(hessian, jacobian, penalty * held, pulled_slope)

        moves = rows_of(direction)
        bend = times(direction, product(hessian, direction))
        descent = times(slope, direction)

        def slopes_at(lengths: Array) -> Array:
            return descent + lengths * bend + (pull_at(rows + lengths[:, None] * moves) * moves).sum(axis=1)

        length = _just_past_the_least(slopes_at, dtype)
        pull = pull_at(rows + length * moves)
        is_solved = (is_held(pull) == held).all()
        return _Iterate(
            step=now.step + length * direction,
            multipliers=jnp.where(is_solved, pull, now.multipliers),
            solved=now.solved + is_solved,
            iterations=now.iterations + 1,
        )

    def goes_on(now: _Iterate) -> Array:
        return (now.solved < growths + _UPDATES_AT_THE_TOP) & (now.iterations < _MOST_ITERATIONS)

    first = _Iterate(
        step=jnp.zeros_like(gradient), multipliers=multipliers, solved=int32(0), iterations=int32(0)
    )
    last = lax.while_loop(goes_on, iterate, first)
    is_sound = jnp.isfinite(last.step).all() & jnp.isfinite(last.multipliers).all()
    return jnp.where(is_sound, last.step, 0), jnp.where(is_sound, last.multipliers, 0)


def _just_past_the_least(slopes_at: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """A length up to 1 along a convex line. Past the least, a limit which stops the step is then held."""

    def narrow(_: int, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = interval
        piece = width / _PIECES
        rises = slopes_at(start + piece * jnp.arange(1, _PIECES, dtype=dtype)) > 0
        return start + piece * (~rises).sum(dtype=dtype), piece

    start, width = lax.fori_loop(0, _NARROWINGS, narrow, (dtype.type(0), dtype.type(1)))
    return start + width
