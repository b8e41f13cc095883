"""Reading the values of constraints, and the user's gradients: in JAX, in plain Python, or as told."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Opaque, is_untraceable, untraceable
from jaxcc.problem.arrays import Function, Vector, as_numpy, in_row_order, is_traced, namespace_of
from jaxcc.problem.constraints import Constraint, Constraints, Sparse, as_array, functions_of, is_from_dict
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.packing import Packing, in_form, opened_dataclasses

_SCIPYS_DIFFERENCES = "2-point", "3-point", "cs"


def _as_float64(values: object) -> np.ndarray:
    if np.ma.isMaskedArray(values):
        return np.ma.filled(np.ma.asarray(values, np.float64), np.nan)
    return np.array(as_numpy(values), np.float64)


def check_all_have_functions(constraints: Constraints) -> None:
    if any(fun is None for fun in functions_of(constraints)):
        raise ValueError("a constraint has no function, so tell needs constraint_values")


def given_rows(constraints: Constraints) -> int:
    """How many values the objective returns beside its own: those of the constraints with no function."""
    return sum(len(each.lower) for each in constraints if _is_given(each))


def _is_given(constraint: Constraint) -> bool:
    return isinstance(constraint.rule, Opaque) and constraint.rule.value is None


def split_pair(returned: object, rows: int, points: int | None = None) -> tuple[Any, Any]:
    """The objective's own value and those others, for one point or for so many."""
    if not rows:
        return returned, None
    if not isinstance(returned, tuple | list) or len(returned) != 2 or returned[1] is None:
        fault = "a constraint has None for its function, so the objective must return a pair"
        raise ValueError(f"{fault}: (value, constraint values). It returned {type(returned).__name__}")
    given = in_row_order("the constraint values", returned[1]) if points else returned[1]
    shape, wanted = jnp.shape(as_array(given)), (rows,) if points is None else (points, rows)
    if shape != wanted and (*shape, 1) != wanted:
        fault = f"the objective's constraint values have shape {shape}, and must have shape {wanted}"
        raise ValueError(f"{fault}. A constraint with no function needs a limit for each of its values")
    return returned[0], given


def _returned_by(every: Constraints, number: int, x: Vector, packing: Packing | None, given: Any) -> Any:
    if not _is_given(every[number]):
        return every[number].rule.value(in_form(packing, x))
    first = given_rows(every[:number])
    return as_array(given).reshape(-1)[first : first + len(every[number].lower)]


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


def check_given_values(constraints: Constraints, values: Any, points: int) -> None:
    """Those that a user tells."""
    rows = sum(len(each.lower) for each in constraints)
    if values.shape != (points, rows) and (values.shape, rows) != ((points,), 1):
        layout = "a row for each point, and a column for each value of the search's constraints"
        raise ValueError(f"constraint_values must have shape {(points, rows)}: {layout}; got {values.shape}")
    if rows and values.dtype == np.bool_:
        limits = np.concatenate([each[1:3] for each in constraints], axis=1)
        _check_no_flags("constraint_values", values, Constraint(None, *limits))


def _checked(number: int, returned: object, constraint: Constraint, convert: Callable[[Any], Any]) -> Any:
    name, rows = f"constraints[{number}]", len(constraint.lower)
    if returned is None:
        raise ValueError(f"{name} must return a number or a vector, but returned None")
    values = convert(returned)
    if values.size != rows:
        fault = f"{name} returned shape {values.shape} for one point, but its first call or its limits gave"
        raise ValueError(f"{fault} {rows} value(s). Give it a limit for each value")
    _check_no_flags(name, returned, constraint)
    return values.reshape(rows)


def traced_values(constraints: Constraints, x: Array, packing: Packing | None, given: object = None) -> Array:
    """Every row at one point, in JAX. `given` is from `split_pair`."""
    if given is None:
        check_all_have_functions(constraints)
    found = []
    for number, constraint in enumerate(constraints):
        rule = constraint.rule
        if isinstance(rule, Sparse):
            products = jnp.asarray(rule.entries, x.dtype) * x[rule.columns]
            values = jax.ops.segment_sum(products, rule.rows, len(constraint.lower))
        elif isinstance(rule, Opaque):
            try:
                returned = _returned_by(constraints, number, x, packing, given)
            except Exception as error:
                if not is_untraceable(error):
                    raise
                raise untraceable(f"constraints[{number}]", error) from error
            values = _checked(number, returned, constraint, lambda each: jnp.asarray(each, x.dtype))
        else:
            with full_precision():
                values = jnp.asarray(rule, x.dtype) @ x
        found.append(values)
    return jnp.concatenate(found)


def function_values(constraints: Constraints, x: Vector, packing: Packing | None, given: Any = None) -> Any:
    """The rows of those that are functions at one point, in plain Python."""
    found = [
        _checked(number, _returned_by(constraints, number, x.copy(), packing, given), constraint, _as_float64)
        for number, constraint in enumerate(constraints)
        if isinstance(constraint.rule, Opaque)
    ]
    return np.concatenate([np.empty(0), *found])


def host_values(constraints: Constraints, points: np.ndarray, of_functions: object) -> np.ndarray:
    """Every row at each of the points, given `function_values` at each. The shape is (points, rows)."""
    found, waiting = [], np.asarray(of_functions)
    values: Any
    for rule, lower, *_ in constraints:
        if isinstance(rule, Sparse):
            values = [np.bincount(rule.rows, rule.entries * x[rule.columns], len(lower)) for x in points]
        elif isinstance(rule, Opaque):
            values, waiting = np.split(waiting, [len(lower)], axis=1)
        else:
            values = points @ rule.T
        found.append(values)
    return np.concatenate(found, axis=1)


def read_jac(jac: object, given_rows: int) -> Opaque | None:
    if jac is None or jac is False or (isinstance(jac, str) and jac in _SCIPYS_DIFFERENCES):
        return None
    if not (jac is True or callable(jac) or (isinstance(jac, str) and jac == "autodiff")):
        raise ValueError(f'jac must be "autodiff", a function, or True if fun returns it too; got {jac!r}')
    if jac is True and given_rows:
        raise ValueError("fun returns its constraints' values, so jac cannot be True: pass a function")
    return Opaque(jac)


def value_and_gradient(returned: object) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(f"with jac=True, fun must return (value, gradient); got {type(returned).__name__}")
    return returned[0], returned[1]


def as_slopes(name: str, given: Any, packing: Packing | None, shape: tuple[int, ...]) -> Any:
    """A gradient, or several. It may come in the form of x0, with any other axes leading in each leaf."""
    given = given.toarray() if hasattr(given, "toarray") else given
    if packing is not None and jax.tree.structure(tree := opened_dataclasses(given)) == packing.treedef:
        leaves, lead = list(map(as_array, jax.tree.leaves(tree))), shape[:-1]
        shapes = [leaf.shape for leaf in leaves]
        is_one_row = lead == (1,) and shapes == [*packing.shapes]
        if is_one_row or shapes == [lead + each for each in packing.shapes]:
            return namespace_of(leaves).concatenate([leaf.reshape(*lead, -1) for leaf in leaves], axis=-1)
    if packing is not None and len(packing.shapes) > 1:
        raise ValueError(f"{name} must return the form of x0, whose leaves have shapes {packing.shapes}")
    slopes = as_array(as_numpy(given))
    if slopes.dtype.kind not in "fiu" or [n for n in slopes.shape if n != 1] != [n for n in shape if n != 1]:
        got = "None" if given is None else f"{slopes.dtype} of shape {slopes.shape}"
        raise ValueError(f"{name} must return real numbers of shape {shape}, but returned {got}")
    return slopes.reshape(shape)


def row_slopes(
    constraints: Constraints, x: Vector, packing: Packing | None, otherwise: Function | None = None
) -> list:
    """A matrix for each constraint. `otherwise` gives that of one with no `jac`, from its number."""

    def matrix_of(number: int, constraint: Constraint) -> Any:
        rule, shape = constraint.rule, (len(constraint.lower), len(x))
        if constraint.jac is not None:
            given = constraint.jac.value(in_form(packing, x.copy()))
            return as_slopes(f"the jac of constraints[{number}]", given, packing, shape)
        if otherwise is not None:
            return otherwise(number)
        if isinstance(rule, Sparse):
            places = rule.rows.astype(int) * len(x) + rule.columns
            return np.bincount(places, rule.entries, shape[0] * len(x)).reshape(shape)
        return np.full(shape, np.nan) if isinstance(rule, Opaque) else rule

    return [matrix_of(*each) for each in enumerate(constraints)]
