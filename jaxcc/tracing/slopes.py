"""The slopes of a compiled problem: the user's own, or by whichever of JAX's modes works."""

import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.problem.arrays import Function
from jaxcc.problem.constraint_values import (
    as_slopes,
    given_rows,
    row_slopes,
    traced_values,
    value_and_gradient,
)
from jaxcc.problem.problem import Caller


def values_and_slopes(caller: Caller, fun: Function, x: Array) -> Array:
    """A row of values, and then a row of slopes for each variable. JAX differentiates what has no `jac`."""
    constraints, packing = caller.description.constraints, caller.description.packing
    jac = caller.description.jac and caller.description.jac.value

    def of_constraint(number: int) -> Array:
        constraint, first = constraints[number], given_rows(constraints[:number])

        def rows_at(x: Array) -> Array:
            given = (
                jnp.ravel(jnp.asarray(caller.value(fun, x)[1]))[first:] if given_rows((constraint,)) else None
            )
            return traced_values((constraint,), x, packing, given)

        return _jacobian(rows_at, x, len(constraint.lower))

    value, others = caller.value(fun, x)
    rows = traced_values(constraints, x, packing, others) if constraints else x[:0]
    if jac == "autodiff":
        gradient = _jacobian(lambda x: caller.value(fun, x)[0], x, 1)
    else:
        returned = caller.returned("jac", jac if callable(jac) else fun, x)
        given = returned if callable(jac) else value_and_gradient(returned)[1]
        gradient = as_slopes("jac", given, packing, x.shape)
    slopes = jnp.vstack([gradient, *row_slopes(constraints, x, packing, of_constraint)])
    table = jnp.vstack([jnp.append(value, rows), slopes.T]).astype(x.dtype)
    return table if constraints else table[:, 0]


def _jacobian(function: Callable[[Array], Array], x: Array, rows: int) -> Array:
    """The cheaper mode comes first. A `while_loop` has no reverse mode, and a `custom_vjp` no forward one."""
    errors = []
    for mode in (jax.jacfwd, jax.jacrev) if rows > len(x) else (jax.jacrev, jax.jacfwd):
        try:
            return mode(function)(x)
        except (TypeError, ValueError, NotImplementedError) as error:
            if not re.search("JVP|jvp|ifferentiation|autodiff", str(error)):
                raise
            errors.append(error)
    raise ValueError(
        f"JAX cannot differentiate the problem, so give jac a function: {errors[0]}"
    ) from errors[0]
