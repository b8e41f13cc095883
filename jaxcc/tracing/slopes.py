"""The slopes of a compiled problem: the user's own, or by whichever of JAX's modes works."""

import functools
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.problem.arrays import Function
from jaxcc.problem.caller import Caller
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.constraints import given_rows, is_given
from jaxcc.problem.gradients import as_slopes, row_slopes
from jaxcc.problem.numerics import times
from jaxcc.problem.residuals import as_jacobian

_WRONG_MODE = re.compile("JVP|jvp|ifferentiation|autodiff")  # In JAX's error, if a mode does not work.


def values_and_slopes(caller: Caller, fun: Function, x: Array) -> Array:
    """A row of values, and then a row of slopes for each variable. JAX differentiates what has no `jac`."""
    constraints, packing = caller.description.constraints, caller.description.packing
    value, given, _, residuals = caller.value(fun, x)
    rows = traced_values(constraints, x, packing, given) if constraints else x[:0]
    derivative = _derivative(caller, fun, x)
    gradient = derivative if residuals is None else 2 * times(residuals, derivative)
    by_autodiff = functools.partial(_jacobian_of_constraint, caller, fun, x)
    slopes = jnp.vstack([gradient, *row_slopes(constraints, x, packing, by_autodiff)])
    table = jnp.vstack([jnp.append(value, rows), slopes.T]).astype(x.dtype)
    if residuals is not None:
        return jnp.hstack([table, jnp.vstack([residuals, derivative.T]).astype(x.dtype)])
    return table if constraints else table[:, 0]


def _derivative(caller: Caller, fun: Function, x: Array) -> Array:
    """The objective's gradient, or the Jacobian of its residuals."""
    description = caller.description
    count = description.traits.residuals
    jac = description.jac and description.jac.value
    if jac == "autodiff" and count:
        return _jacobian(lambda x: caller.value(fun, x).residuals, x, count)
    if jac == "autodiff":
        return _jacobian(lambda x: caller.value(fun, x).value, x, 1)
    if callable(jac):
        given = caller.returned("jac", jac, x)
    else:
        given = description.split(caller.returned("jac", fun, x)).gradient
    if count:
        return jnp.asarray(as_jacobian(given, description.packing, (count, len(x))), x.dtype)
    return as_slopes("jac", given, description.packing, x.shape)


def _jacobian_of_constraint(caller: Caller, fun: Function, x: Array, number: int) -> Array:
    constraints = caller.description.constraints
    constraint = constraints[number]

    def rows_at(x: Array) -> Array:
        given = None
        if is_given(constraint):
            given = jnp.ravel(jnp.asarray(caller.value(fun, x).given))[given_rows(constraints[:number]) :]
        return traced_values((constraint,), x, caller.description.packing, given)

    return _jacobian(rows_at, x, len(constraint.lower))


def _jacobian(function: Callable[[Array], Array], x: Array, rows: int) -> Array:
    """The cheaper mode comes first. A `while_loop` has no reverse mode, and a `custom_vjp` no forward one."""
    errors = []
    for mode in (jax.jacfwd, jax.jacrev) if rows > len(x) else (jax.jacrev, jax.jacfwd):
        try:
            return mode(function)(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            if not _WRONG_MODE.search(str(error)):
                raise
            errors.append(error)
    first = errors[0]
    raise ValueError(f"JAX cannot differentiate the problem, so give jac a function: {first}") from first
