"""SciPy's constraints, as rows that must each lie between two limits."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import Function, PyTree, Vector, as_floats, as_numpy, is_traced
from jaxcc.problem.packing import in_form
from jaxcc.problem.space import Space


class Sparse(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Constraint(NamedTuple):
    rule: Any  # A matrix, a `Sparse` one, or an `Opaque` function. That is None if its values come with f's.
    lower: np.ndarray
    upper: np.ndarray
    tolerance: np.ndarray | None = None  # The user's own, for each row.
    kept: Any = None  # Which rows have `keep_feasible`, if any has.
    jac: Opaque | None = None


Constraints = tuple[Constraint, ...]


def listed(given: object) -> list[Any]:
    """One constraint, or any collection of them."""
    if not isinstance(given, Iterable) or isinstance(given, Mapping | str):
        return [] if given is None else [given]
    is_fresh = inspect.isgenerator(given) and inspect.getgeneratorstate(given) == inspect.GEN_CREATED
    found = list(given)
    if not found and isinstance(given, Iterator) and not is_fresh:
        readings = "An earlier call may have used it up, or there may be no constraints"
        raise ValueError(f"constraints is an iterator with nothing left in it. {readings}: pass a list")
    return found


def read_constraints(given: object, space: Space) -> Constraints:
    read = []
    for number, constraint in enumerate(listed(given)):
        name = f"constraints[{number}]"
        rule, rows, lower, upper = _rule_and_limits(name, constraint, space)
        lower, upper = (as_floats(f"a limit of {name}", side) for side in (lower, upper))
        rows = max(lower.size, upper.size) if rows is None else rows
        if any(side.ndim > 1 or side.size not in (1, rows) for side in (lower, upper)):
            shapes = f"{lower.shape} and {upper.shape}"
            raise ValueError(f"{name} gives {rows} value(s), but its limits have shapes {shapes}")
        lower, upper = (np.broadcast_to(side, rows).astype(np.float64) for side in (lower, upper))
        _check_limits(name, lower, upper)
        kept = np.broadcast_to(np.asarray(getattr(constraint, "keep_feasible", False), bool), rows)
        # As in SciPy, a nonlinear equality ignores it.
        if isinstance(rule, Opaque) and (kept & (lower < upper)).any():
            raise ValueError(f"{name} has keep_feasible, which only a linear constraint can have")
        jac = constraint.get("jac") if isinstance(constraint, Mapping) else getattr(constraint, "jac", None)
        if isinstance(constraint, Mapping) and callable(jac):
            jac = functools.partial(_call, jac, tuple(constraint.get("args", ())))
        marked = kept if kept.any() and not isinstance(rule, Opaque) else None
        read.append(Constraint(rule, lower, upper, None, marked, Opaque(jac) if callable(jac) else None))
    return tuple(constraint for constraint in read if len(constraint.lower))


def _check_limits(name: str, lower: PyTree, upper: PyTree) -> None:
    if (impossible := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        row = int(impossible.argmax())
        raise ValueError(f"no value lies within row {row} of {name}: lb = {lower[row]}, ub = {upper[row]}")


def with_tolerance(constraints: Constraints, given: object) -> Constraints:
    """`given` is the user's `constraint_tol`."""
    if given is None:
        return constraints
    tolerance, ends = as_floats("constraint_tol", given), np.cumsum([0, *(len(c.lower) for c in constraints)])
    if tolerance.shape not in ((), (1,), (ends[-1],)):
        wanted = f"one number, or one for each of the {ends[-1]} values of the constraints"
        raise ValueError(f"constraint_tol has shape {tolerance.shape}; it needs {wanted}")
    if not ((tolerance >= 0) & (tolerance < np.inf)).all():
        raise ValueError(f"constraint_tol must be finite and not negative, got {given}")
    pieces = np.split(np.broadcast_to(tolerance, ends[-1]).astype(np.float64), ends[1:])
    return tuple(each._replace(tolerance=piece) for each, piece in zip(constraints, pieces, strict=False))


def _call(fun: Function, args: tuple[object, ...], x: Vector) -> Any:
    return fun(x, *args)


def _rule_and_limits(name: str, constraint: Any, space: Space) -> tuple[Any, int | None, Any, Any]:
    if hasattr(constraint, "A"):
        return _matrix(name, constraint.A, space), constraint.A.shape[0], constraint.lb, constraint.ub
    is_dict = isinstance(constraint, Mapping) and "fun" in constraint
    if is_dict and str(constraint.get("type")).lower() in ("eq", "ineq"):
        fun: Any = functools.partial(_call, constraint["fun"], tuple(constraint.get("args", ())))
        lower, upper = 0, 0 if constraint["type"].lower() == "eq" else np.inf
    elif all(hasattr(constraint, field) for field in ("fun", "lb", "ub")):
        fun, lower, upper = constraint.fun, constraint.lb, constraint.ub
    elif hasattr(constraint, "lb") and hasattr(constraint, "ub"):
        each = np.arange(len(space.lower))
        for side in (constraint.lb, constraint.ub):
            if space.packing is not None and np.shape(side) == each.shape:
                space.packing.check_order_is_harmless(name, side)
        return Sparse(each, each, np.ones(len(each))), len(each), constraint.lb, constraint.ub
    else:
        kinds = "LinearConstraint, NonlinearConstraint or Bounds, or its dict with 'type' ('eq' or 'ineq')"
        raise TypeError(f"{name} must be SciPy's {kinds} and 'fun'; got {constraint!r}")
    return Opaque(fun), None if fun is None else _count_values(name, fun, space), lower, upper


def _count_values(name: str, fun: Function, space: Space) -> int | None:
    """By one call, at `x0` or the middle of the box. None if that fails: it may need the objective first."""

    def call(x: Vector) -> Any:
        return fun(in_form(space.packing, x))

    def succeeds(attempt: Callable[[], object]) -> bool:
        try:
            returned.append(attempt())
        except Exception as error:  # If it is the user's mistake, the first evaluation raises it again.
            errors.append(error)
        return bool(returned)

    returned: list[Any] = []
    errors: list[Exception] = []
    like = jax.ShapeDtypeStruct(space.lower.shape, jax.dtypes.canonicalize_dtype(space.lower.dtype))
    if not is_traced(space.lower, space.x0) and succeeds(lambda: call(_typical_point(space))):
        shape = None if returned[0] is None else jnp.shape(as_array(returned[0]))
    elif succeeds(lambda: jax.eval_shape(lambda x: jnp.asarray(call(x)), like)):
        shape = returned[0].shape
    elif isinstance(errors[0], IndexError) and succeeds(lambda: call(_typical_point(space)[None])):
        fault = f"{name} is written for a batch, but a constraint is given one point, of shape {like.shape}"
        raise ValueError(f"{fault}, even with vectorized=True") from errors[0]
    else:
        return None
    if shape is not None and sum(length != 1 for length in shape) > 1:
        raise ValueError(f"{name} must return a number or a vector, but returned shape {shape}")
    if shape is not None and 0 in shape:
        advice = "It must return as many at every point: return all entries, and not only those that break it"
        raise ValueError(f"{name} returned no values when it was first called. {advice}")
    return None if shape is None else math.prod(shape)


def _typical_point(space: Space) -> np.ndarray:
    point = np.array(space.lower / 2 + space.upper / 2 if space.x0 is None else space.x0)
    whole = None if space.scales is None else space.scales.whole
    return point if whole is None else np.where(whole, np.round(point), point)


def as_array(values: object) -> Any:
    is_jax = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))
    return jnp.asarray(values) if is_jax else np.asanyarray(as_numpy(values))


def _matrix(name: str, matrix: Any, space: Space) -> Any:
    if matrix.shape[1] != (dim := len(space.lower)):
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but the problem has {dim} variables")
    is_sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo() if is_sparse else np.array(as_floats(name, matrix), np.float64)
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(f"the matrix of {name} holds NaN or an infinity")
    if space.packing is not None:
        mixed_rows = matrix.T @ np.sqrt(np.arange(2, matrix.shape[0] + 2))
        try:
            space.packing.check_order_is_harmless(name, mixed_rows.astype(np.float32))
        except ValueError:
            orders = "the order in which the keys of x0 are written, or their sorted order"
            advice = "Write the keys in sorted order, or use a NonlinearConstraint"
            raise ValueError(f"the columns of {name} could follow {orders}. {advice}") from None
    return Sparse(matrix.row.copy(), matrix.col.copy(), matrix.data.astype(float)) if is_sparse else matrix


def is_linear(constraint: Constraint) -> bool:
    return not isinstance(constraint.rule, Opaque)


def functions_of(constraints: Constraints) -> list[Any]:
    return [constraint.rule.value for constraint in constraints if isinstance(constraint.rule, Opaque)]


def is_from_dict(constraint: Constraint) -> bool:
    """Whether it came in SciPy's older form, which compares with zero."""
    return isinstance(constraint.rule, Opaque) and getattr(constraint.rule.value, "func", None) is _call
