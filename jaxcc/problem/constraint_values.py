"""The values of constraints: in JAX, in plain Python, or as a user tells them.

Throughout, `given` holds those that the objective returned, for the constraints that have no function.
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import Vector, as_array, as_numpy, is_traced
from jaxcc.problem.constraints import (
    Constraint,
    Constraints,
    Sparse,
    count_rows,
    given_rows,
    is_from_dict,
    is_given,
)
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.packing import Packing, in_form
from jaxcc.problem.uncompilable import is_untraceable, untraceable


def traced_values(constraints: Constraints, x: Array, packing: Packing | None, given: object = None) -> Array:
    """Every row at one point, in JAX."""
    if given is None:
        check_all_have_functions(constraints)

    def values_of(number: int, constraint: Constraint) -> Array:
        rule = constraint.rule
        if isinstance(rule, Sparse):
            products = jnp.asarray(rule.entries, x.dtype) * x[rule.columns]
            return jax.ops.segment_sum(products, rule.rows, len(constraint.lower))
        if not isinstance(rule, Opaque):
            with full_precision():
                return jnp.asarray(rule, x.dtype) @ x
        try:
            returned = _returned_by(constraints, number, x, packing, given)
        except Exception as error:
            if not is_untraceable(error):
                raise
            raise untraceable(f"constraints[{number}]", error) from error
        return _checked(number, returned, constraint, lambda each: jnp.asarray(each, x.dtype))

    return jnp.concatenate([values_of(number, each) for number, each in enumerate(constraints)])


def function_values(
    constraints: Constraints, x: Vector, packing: Packing | None, given: object = None
) -> np.ndarray:
    """The rows of those that are functions at one point, in plain Python."""
    found = [
        _checked(number, _returned_by(constraints, number, x.copy(), packing, given), constraint, _as_float64)
        for number, constraint in enumerate(constraints)
        if isinstance(constraint.rule, Opaque)
    ]
    return np.concatenate([np.empty(0), *found])


def host_values(constraints: Constraints, points: np.ndarray, of_functions: object) -> np.ndarray:
    """Every row at each of the points, given `function_values` at each. The shape is (points, rows)."""
    waiting = np.asarray(of_functions)
    found: list[Any] = []
    for rule, lower, *_ in constraints:
        if isinstance(rule, Sparse):
            found.append([np.bincount(rule.rows, rule.entries * x[rule.columns], len(lower)) for x in points])
        elif isinstance(rule, Opaque):
            values, waiting = np.split(waiting, [len(lower)], axis=1)
            found.append(values)
        else:
            found.append(points @ rule.T)
    return np.concatenate(found, axis=1)


def values_at(
    constraints: Constraints,
    points: np.ndarray,
    packing: Packing | None,
    as_array: Callable[..., Vector] = np.asarray,
) -> np.ndarray:
    """`host_values`, where all have functions. Those get each point as `as_array` makes it."""
    of_functions = [function_values(constraints, as_array(x), packing) for x in points]
    return host_values(constraints, points, of_functions)


def check_all_have_functions(constraints: Constraints) -> None:
    if any(map(is_given, constraints)):
        raise ValueError("a constraint has no function, so tell needs constraint_values")


def check_given_values(constraints: Constraints, values: Vector, points: int) -> None:
    """Those that a user tells."""
    rows = count_rows(constraints)
    if values.shape != (points, rows) and not (rows == 1 and values.shape == (points,)):
        layout = "a row for each point, and a column for each value of the search's constraints"
        raise ValueError(f"constraint_values must have shape {(points, rows)}: {layout}; got {values.shape}")
    if rows and values.dtype == np.bool_:
        lower, upper = np.concatenate([(each.lower, each.upper) for each in constraints], axis=1)
        _check_no_flags("constraint_values", values, Constraint(rule=None, lower=lower, upper=upper))


def _returned_by(
    every: Constraints, number: int, x: Vector, packing: Packing | None, given: object
) -> object:
    constraint = every[number]
    if not is_given(constraint):
        return constraint.rule.value(in_form(packing, x))
    first = given_rows(every[:number])
    return as_array(given).reshape(-1)[first : first + len(constraint.lower)]


def _as_float64(values: object) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    return np.array(as_numpy(values), np.float64)


def _checked(number: int, returned: object, constraint: Constraint, convert: Callable[[Any], Any]) -> Any:
    """What a constraint returned, as a vector."""
    name = f"constraints[{number}]"
    if returned is None:
        raise ValueError(f"{name} must return a number or a vector, but returned None")
    values = convert(returned)
    rows = len(constraint.lower)
    if values.size != rows:
        raise ValueError(
            f"{name} returned shape {values.shape} for one point, but its first call or its limits gave "
            f"{rows} value(s). Give it a limit for each value"
        )
    _check_no_flags(name, returned, constraint)
    return values.reshape(rows)


def _check_no_flags(name: str, returned: object, constraint: Constraint) -> None:
    """True and False say nothing of how far a point is from feasible, and False >= 0 holds."""
    if isinstance(returned, float):
        return
    leaves = [as_numpy(leaf) for leaf in jax.tree.leaves(returned)]
    flags = [isinstance(leaf, bool) or getattr(leaf, "dtype", None) == np.bool_ for leaf in leaves]
    if not any(flags):
        return
    message = f"{name} gives True or False. Return a number, such as x[0] - 2 in place of x[0] >= 2"
    is_flag = np.repeat(flags, [np.size(leaf) for leaf in leaves]).reshape(-1, len(constraint.lower))
    admits_both = (constraint.lower <= 0) & (constraint.upper >= 1)
    if is_from_dict(constraint) or (not is_traced(constraint.lower) and (is_flag & admits_both).any()):
        raise ValueError(message)
    warnings.warn(f"{message}, or the search cannot tell how near it is", stacklevel=2)
