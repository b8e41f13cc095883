"""SciPy's constraints, as rows that must each lie between two limits."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arguments import Opaque, is_untraceable
from jaxcc.problem.arrays import as_floats, as_numpy
from jaxcc.problem.packing import Packing
from jaxcc.problem.space import Space
from jaxcc.problem.tracing import full_precision


class Sparse(NamedTuple):
    rows: Any
    columns: Any
    entries: Any


class Constraint(NamedTuple):
    rule: Any  # A matrix, a `Sparse` one, or an `Opaque` function. That is None if `tell` brings its values.
    lower: Any
    upper: Any


Constraints = tuple[Constraint, ...]


def read_constraints(given: Any, space: Space) -> Constraints:
    """Each function is called once, at `x0` or the middle of the box, to count its values."""
    listed = () if given is None else given if isinstance(given, list | tuple) else (given,)
    read = []
    for number, constraint in enumerate(listed):
        name = f"constraints[{number}]"
        rule, rows, lower, upper = _rule_and_limits(name, constraint, space)
        lower, upper = (as_floats(f"a limit of {name}", side) for side in (lower, upper))
        rows = max(lower.size, upper.size) if rows is None else rows
        if any(side.ndim > 1 or side.size not in (1, rows) for side in (lower, upper)):
            raise ValueError(
                f"{name} gives {rows} value(s), but its limits have shapes {lower.shape} and {upper.shape}"
            )
        lower, upper = (np.broadcast_to(side, rows).astype(np.float64) for side in (lower, upper))
        if (impossible := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
            row = int(impossible.argmax())
            raise ValueError(
                f"no value lies within row {row} of {name}: lb = {lower[row]}, ub = {upper[row]}"
            )
        read.append(Constraint(rule, lower, upper))
    return tuple(constraint for constraint in read if len(constraint.lower))


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    return fun(x, *args)


def _rule_and_limits(name: str, constraint: Any, space: Space) -> tuple[Any, int | None, Any, Any]:
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name} has keep_feasible, but the search also evaluates points that break constraints"
        )
    if hasattr(constraint, "A"):
        return _matrix(name, constraint.A, space), constraint.A.shape[0], constraint.lb, constraint.ub
    if (
        isinstance(constraint, Mapping)
        and str(constraint.get("type")).lower() in ("eq", "ineq")
        and "fun" in constraint
    ):
        fun: Any = functools.partial(_call, constraint["fun"], tuple(constraint.get("args", ())))
        lower, upper = 0, 0 if constraint["type"].lower() == "eq" else np.inf
    elif all(hasattr(constraint, field) for field in ("fun", "lb", "ub")):
        fun, lower, upper = constraint.fun, constraint.lb, constraint.ub
    else:
        raise TypeError(
            f"{name} must be SciPy's LinearConstraint or NonlinearConstraint, or its dict with "
            f"'type' ('eq' or 'ineq') and 'fun'; got {constraint!r}"
        )
    if fun is None:
        return Opaque(None), None, lower, upper
    probe = np.array(space.lower / 2 + space.upper / 2 if space.x0 is None else space.x0)
    if space.scales is not None and space.scales.whole is not None:
        probe = np.where(space.scales.whole, np.round(probe), probe)
    values = _in_user_form(fun, probe, space.packing)
    if values is None or len(shape := jnp.shape(_as_array(values))) > 1:
        raise ValueError(
            f"{name} must return a number or a vector, but returned "
            f"{'None' if values is None else f'shape {shape}'}"
        )
    return Opaque(fun), shape[0] if shape else 1, lower, upper


def _as_array(values: Any) -> Any:
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if is_jax else np.asarray(as_numpy(values))


def _in_user_form(fun: Callable[..., Any], x: Any, packing: Packing | None) -> Any:
    return fun(x if packing is None else packing.unpack(x))


def _matrix(name: str, matrix: Any, space: Space) -> Any:
    if matrix.shape[1] != len(space.lower):
        raise ValueError(
            f"{name} has {matrix.shape[1]} columns, but the problem has {len(space.lower)} variables"
        )
    is_sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo() if is_sparse else np.array(as_floats(name, matrix), np.float64)
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(f"the matrix of {name} holds NaN or an infinity")
    if space.packing is not None:
        mixed_rows = matrix.T @ np.sqrt(np.arange(2, matrix.shape[0] + 2))
        try:
            space.packing.check_order_is_harmless(name, mixed_rows.astype(np.float32))
        except ValueError:
            raise ValueError(
                f"the columns of {name} could follow the order in which the keys of x0 are written, or their "
                "sorted order. Write the keys in sorted order, or use a NonlinearConstraint, which "
                "gets the tree"
            ) from None
    return (
        Sparse(matrix.row.copy(), matrix.col.copy(), matrix.data.astype(np.float64)) if is_sparse else matrix
    )


def limits_of(constraints: Constraints, dtype: np.dtype) -> tuple[Any, Any] | None:
    if not constraints:
        return None
    xp = np if isinstance(constraints[0].lower, np.ndarray) else jnp
    lower, upper = zip(*(constraint[1:] for constraint in constraints), strict=True)
    return xp.concatenate(lower).astype(dtype), xp.concatenate(upper).astype(dtype)


def functions_of(constraints: Constraints) -> list[Any]:
    return [constraint.rule.value for constraint in constraints if isinstance(constraint.rule, Opaque)]


def check_all_have_functions(constraints: Constraints) -> None:
    if any(fun is None for fun in functions_of(constraints)):
        raise ValueError(
            "a constraint has no function; only AskTell takes that, as tell(values, constraint_values)"
        )


def _checked(number: int, values: Any, rows: int) -> Any:
    if values.size != rows:
        raise ValueError(
            f"constraints[{number}] returned {rows} value(s) at first, and then shape {values.shape}"
        )
    return values.reshape(rows)


def traced_values(constraints: Constraints, x: Array, packing: Packing | None) -> Array:
    """Every row at one point, in JAX."""
    check_all_have_functions(constraints)
    found = []
    for number, (rule, lower, _) in enumerate(constraints):
        if isinstance(rule, Sparse):
            products = jnp.asarray(rule.entries, x.dtype) * x[rule.columns]
            values = jax.ops.segment_sum(products, rule.rows, len(lower))
        elif isinstance(rule, Opaque):
            try:
                values = jnp.asarray(_in_user_form(rule.value, x, packing), x.dtype)
            except Exception as error:
                if not is_untraceable(error):
                    raise
                raise TypeError(
                    f"JAX cannot trace constraints[{number}] ({type(error).__name__}). Write it with "
                    "jax.numpy, or call it as plain Python: pass jit=False, or --no-jit on the command line."
                ) from error
        else:
            with full_precision():
                values = jnp.asarray(rule, x.dtype) @ x
        found.append(_checked(number, values, len(lower)))
    return jnp.concatenate(found)


def host_values(constraints: Constraints, points: np.ndarray, packing: Packing | None) -> np.ndarray:
    """Every row at each of the points, in plain Python. The shape is (points, rows)."""
    check_all_have_functions(constraints)
    found = []
    for number, (rule, lower, _) in enumerate(constraints):
        if isinstance(rule, Sparse):
            values = [np.bincount(rule.rows, rule.entries * x[rule.columns], len(lower)) for x in points]
        elif isinstance(rule, Opaque):
            returned = (_in_user_form(rule.value, x.copy(), packing) for x in points)
            values = [_checked(number, np.array(as_numpy(each), np.float64), len(lower)) for each in returned]
        else:
            values = points @ rule.T
        found.append(values)
    return np.concatenate(found, axis=1)
