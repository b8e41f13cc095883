"""SciPy's constraints, as rows that must each lie between two limits."""

import contextlib
import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import Function, Vector, as_array, as_floats, is_traced
from jaxcc.problem.packing import in_form
from jaxcc.problem.space import Space


class Sparse(NamedTuple):
    """A matrix, by its entries that are not zero."""

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray


class Constraint(NamedTuple):
    # A matrix, a `Sparse` one, or an `Opaque` function. That is None if the objective gives its values.
    rule: Any
    lower: np.ndarray
    upper: np.ndarray
    tolerance: np.ndarray | None = None  # The user's own, for each row.
    kept: np.ndarray | None = None  # Which rows have `keep_feasible`, if any has.
    jac: Opaque | None = None


Constraints = tuple[Constraint, ...]


class _Stated(NamedTuple):
    """A constraint as the user stated it, whose limits are not yet checked."""

    rule: np.ndarray | Sparse | Opaque
    rows: int | None  # None if only its limits can tell.
    lower: ArrayLike
    upper: ArrayLike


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
    read = (_read(f"constraints[{number}]", each, space) for number, each in enumerate(listed(given)))
    return tuple(constraint for constraint in read if len(constraint.lower))


def _read(name: str, constraint: object, space: Space) -> Constraint:
    stated = _stated(name, constraint, space)
    lower, upper = _limits_of_rows(name, stated)
    kept = np.broadcast_to(np.asarray(getattr(constraint, "keep_feasible", False), bool), len(lower))
    is_function = isinstance(stated.rule, Opaque)
    if is_function and (kept & (lower < upper)).any():  # As in SciPy, a nonlinear equality ignores it.
        raise ValueError(f"{name} has keep_feasible, which only a linear constraint can have")
    return Constraint(
        rule=stated.rule,
        lower=lower,
        upper=upper,
        kept=kept if kept.any() and not is_function else None,
        jac=_jac_of(constraint),
    )


def _stated(name: str, constraint: Any, space: Space) -> _Stated:
    """SciPy's classes are known by their attributes, so that it need not be imported."""
    if hasattr(constraint, "A"):
        matrix = _matrix(name, constraint.A, space)
        return _Stated(rule=matrix, rows=constraint.A.shape[0], lower=constraint.lb, upper=constraint.ub)
    if isinstance(constraint, Mapping) and "fun" in constraint:
        upper = {"eq": 0, "ineq": np.inf}.get(str(constraint.get("type")).lower())
        if upper is not None:
            fun = _with_args(constraint, "fun")
            return _Stated(rule=Opaque(fun), rows=_count_values(name, fun, space), lower=0, upper=upper)
    if not (hasattr(constraint, "lb") and hasattr(constraint, "ub")):
        kinds = "LinearConstraint, NonlinearConstraint or Bounds, or its dict with 'type' ('eq' or 'ineq')"
        raise TypeError(f"{name} must be SciPy's {kinds} and 'fun'; got {constraint!r}")
    if hasattr(constraint, "fun"):
        rows = None if constraint.fun is None else _count_values(name, constraint.fun, space)
        return _Stated(rule=Opaque(constraint.fun), rows=rows, lower=constraint.lb, upper=constraint.ub)

    each = np.arange(len(space.lower))
    for side in (constraint.lb, constraint.ub):
        if space.packing is not None and np.shape(side) == each.shape:
            space.packing.check_order_is_harmless(name, side)
    identity = Sparse(rows=each, columns=each, entries=np.ones(len(each)))
    return _Stated(rule=identity, rows=len(each), lower=constraint.lb, upper=constraint.ub)


def _limits_of_rows(name: str, stated: _Stated) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (as_floats(f"a limit of {name}", side) for side in (stated.lower, stated.upper))
    rows = max(lower.size, upper.size) if stated.rows is None else stated.rows
    if any(side.ndim > 1 or side.size not in (1, rows) for side in (lower, upper)):
        shapes = f"{lower.shape} and {upper.shape}"
        raise ValueError(f"{name} gives {rows} value(s), but its limits have shapes {shapes}")
    lower, upper = (np.broadcast_to(side, rows).astype(np.float64) for side in (lower, upper))
    if (impossible := ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)).any():
        row = int(impossible.argmax())
        raise ValueError(f"no value lies within row {row} of {name}: lb = {lower[row]}, ub = {upper[row]}")
    return lower, upper


def _jac_of(constraint: object) -> Opaque | None:
    if isinstance(constraint, Mapping):
        return Opaque(_with_args(constraint, "jac")) if callable(constraint.get("jac")) else None
    jac = getattr(constraint, "jac", None)
    return Opaque(jac) if callable(jac) else None


def _with_args(constraint: Mapping[str, Any], key: str) -> Function:
    return functools.partial(_call, constraint[key], tuple(constraint.get("args", ())))


def _call(fun: Function, args: tuple[object, ...], x: Vector) -> object:
    return fun(x, *args)


def _count_values(name: str, fun: Function, space: Space) -> int | None:
    shape = _first_shape(name, lambda x: fun(in_form(space.packing, x)), space)
    if shape is None:
        return None
    if sum(length != 1 for length in shape) > 1:
        raise ValueError(f"{name} must return a number or a vector, but returned shape {shape}")
    if 0 in shape:
        advice = "It must return as many at every point: return all entries, and not only those that break it"
        raise ValueError(f"{name} returned no values when it was first called. {advice}")
    return math.prod(shape)


def _first_shape(name: str, call: Callable[[Vector], object], space: Space) -> tuple[int, ...] | None:
    """By one call, or else by a trace. None if both fail: it may need the objective to be called first.

    If the fault is the user's mistake, the first evaluation raises it again.
    """
    first_error = None
    if not is_traced(space.lower, space.x0):
        try:
            returned = call(_typical_point(space))
        except Exception as error:
            first_error = error
        else:
            return None if returned is None else jnp.shape(as_array(returned))
    like = jax.ShapeDtypeStruct(space.lower.shape, jax.dtypes.canonicalize_dtype(space.lower.dtype))
    with contextlib.suppress(Exception):
        return jax.eval_shape(lambda x: jnp.asarray(call(x)), like).shape
    if not isinstance(first_error, IndexError):
        return None
    try:
        call(_typical_point(space)[None])
    except Exception:
        return None
    fault = f"{name} is written for a batch, but a constraint is given one point, of shape {like.shape}"
    raise ValueError(f"{fault}, even with vectorized=True") from first_error


def _typical_point(space: Space) -> np.ndarray:
    """x0, or the middle of the box."""
    point = np.array(space.lower / 2 + space.upper / 2 if space.x0 is None else space.x0)
    whole = None if space.scales is None else space.scales.whole
    return point if whole is None else np.where(whole, np.round(point), point)


def _matrix(name: str, matrix: Any, space: Space) -> np.ndarray | Sparse:
    if matrix.shape[1] != (dim := len(space.lower)):
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but the problem has {dim} variables")
    is_sparse = hasattr(matrix, "tocoo")
    matrix = matrix.tocoo() if is_sparse else np.array(as_floats(name, matrix), np.float64)
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(f"the matrix of {name} holds NaN or an infinity")
    if space.packing is not None:
        mixed_rows = matrix.T @ np.sqrt(np.arange(2, matrix.shape[0] + 2))  # One vector stands for them all.
        try:
            space.packing.check_order_is_harmless(name, mixed_rows.astype(np.float32))
        except ValueError:
            orders = "the order in which the keys of x0 are written, or their sorted order"
            advice = "Write the keys in sorted order, or use a NonlinearConstraint"
            raise ValueError(f"the columns of {name} could follow {orders}. {advice}") from None
    return Sparse(matrix.row.copy(), matrix.col.copy(), matrix.data.astype(float)) if is_sparse else matrix


def with_tolerance(constraints: Constraints, given: object) -> Constraints:
    """`given` is the user's `constraint_tol`."""
    if given is None:
        return constraints
    tolerance = as_floats("constraint_tol", given)
    rows = count_rows(constraints)
    if tolerance.shape not in ((), (1,), (rows,)):
        wanted = f"one number, or one for each of the {rows} values of the constraints"
        raise ValueError(f"constraint_tol has shape {tolerance.shape}; it needs {wanted}")
    if not ((tolerance >= 0) & (tolerance < np.inf)).all():
        raise ValueError(f"constraint_tol must be finite and not negative, got {given}")
    ends = list(itertools.accumulate(len(each.lower) for each in constraints))
    pieces = np.split(np.broadcast_to(tolerance, rows).astype(np.float64), ends)
    return tuple(each._replace(tolerance=piece) for each, piece in zip(constraints, pieces, strict=False))


def count_rows(constraints: Iterable[Constraint]) -> int:
    return sum(len(each.lower) for each in constraints)


def given_rows(constraints: Constraints) -> int:
    """How many values the objective returns beside its own."""
    return count_rows(filter(is_given, constraints))


def is_given(constraint: Constraint) -> bool:
    """Whether it has no function, so that its values come with the objective's."""
    return isinstance(constraint.rule, Opaque) and constraint.rule.value is None


def is_linear(constraint: Constraint) -> bool:
    return not isinstance(constraint.rule, Opaque)


def functions_of(constraints: Constraints) -> list[Function | None]:
    return [constraint.rule.value for constraint in constraints if isinstance(constraint.rule, Opaque)]


def is_from_dict(constraint: Constraint) -> bool:
    """Whether it came in SciPy's older form, which compares with zero."""
    return isinstance(constraint.rule, Opaque) and getattr(constraint.rule.value, "func", None) is _call
