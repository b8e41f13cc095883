"""Linear constraints are known exactly. So they can be checked at once, and points can be kept within them.

A point y that breaks one is replaced by centre + t P (y - centre). The centre lies deep within them all, P
drops the part of a move that would break an equality, and t is the most, up to 1, that the others allow.
"""

import operator
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import is_traced
from jaxcc.problem.constraints import Constraint, Constraints, Sparse, is_linear
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.scales import Scales, frozen
from jaxcc.problem.space import Space

_SECONDS_TO_CHECK = 5  # Whether constraints that are not kept have a solution.
_MOST_ENTRIES_TO_CHECK = 250_000  # That are not zero. The solver takes 200 bytes for each.
_MOST_ENTRIES = 2**24  # Of the matrix of the constraints that are kept, which is held dense.
_NO_ROOM = 1e-9  # A depth within the limits that counts as none, in widths of the box.
_MOST_ROOM = 0.5  # The depth that is enough, where the limits are open.
_NO_SOLUTION = "the linear constraints have no solution within the bounds"
_INFEASIBLE = 2  # A status of SciPy's `linprog`.


class Polytope(NamedTuple):
    """Of the constraints that have `keep_feasible`, in the user's units."""

    matrix: np.ndarray
    places: np.ndarray  # Of its rows, among those of all constraints.
    lower: np.ndarray  # For each row, and then for each variable. Infinite for an equality.
    upper: np.ndarray
    centre: np.ndarray
    widths: np.ndarray  # 0 for a variable that cannot move.
    normals: np.ndarray  # Orthonormal rows that span the equalities, for moves that are measured in widths.


class _System(NamedTuple):
    """Linear constraints with the box."""

    matrix: Any  # One of SciPy's sparse arrays.
    lower: np.ndarray  # For each row, and then for each variable.
    upper: np.ndarray
    widths: np.ndarray  # The scale of each variable.


class _Deepest(NamedTuple):
    """The point that is furthest within the limits of a system."""

    x: np.ndarray
    depth: float  # In widths.
    at_lower: np.ndarray  # The limits that hold it back.
    at_upper: np.ndarray


class _NoSolution(ValueError):
    """The limits contradict each other."""


def kept_within(polytope: Polytope | None, points: Any, xp: ModuleType = jnp) -> Any:
    """A point, or one a row. One that is within the limits to rounding stays exactly as it is."""
    if polytope is None:
        return points
    if polytope.centre.ndim > 1:  # One for each run.
        runs = [jax.tree.map(operator.itemgetter(run), (polytope, points)) for run in range(len(points))]
        return xp.stack([kept_within(own, point, xp) for own, point in runs])
    matrix, _, lower, upper, centre, widths, normals = polytope
    with full_precision():
        moves = xp.where(widths > 0, (points - centre) / xp.where(widths > 0, widths, 1), 0)
        moves = (moves - moves @ normals.T @ normals) * widths
        rises, start = (xp.concatenate([each @ matrix.T, each], axis=-1) for each in (moves, centre))

    room = xp.where(rises > 0, upper - start, lower - start)
    is_out = abs(rises) > abs(room)
    shares = xp.where(is_out, xp.where(is_out, room, 1) / xp.where(is_out, rises, 1), 1)
    kept = centre + shares.min(axis=-1, keepdims=True) * moves

    rounding = 2 * np.finfo(points.dtype).eps * (abs(points) + abs(centre))
    is_same = (abs(kept - points) <= rounding).all(axis=-1, keepdims=True)
    return xp.clip(xp.where(is_same, points, kept), lower[len(matrix) :], upper[len(matrix) :])


def read_polytope(constraints: Constraints, space: Space) -> Polytope | None:
    """None if no constraint is to be kept. It also says if the linear ones have no solution."""
    linear = list(filter(is_linear, constraints))
    if not linear:
        return None
    kept = [each for each in linear if each.kept is not None]
    if is_traced(space.lower, space.upper, space.scales, constraints):
        if kept:
            raise ValueError("keep_feasible needs bounds, and an x0 and a spread, that JAX does not trace")
        return None
    # If every row is kept, the search for their centre tells as much.
    if not _kept_rows(linear).all() and _has_no_solution(linear, space):
        if kept:
            raise ValueError(_NO_SOLUTION)
        warnings.warn(f"{_NO_SOLUTION}, so the search only finds where they are broken least", stacklevel=2)
    if not kept:
        return None

    places = np.flatnonzero(_kept_rows(constraints)).astype(np.int32)
    most = _MOST_ENTRIES // len(space.lower)
    if space.scales is not None and space.scales.whole is not None:
        raise ValueError("keep_feasible moves points by any amount, so it does not go with integrality")
    if len(places) > most:
        raise ValueError(f"{len(places)} rows have keep_feasible, and with so many variables only {most} can")
    return _polytope(_system(kept, space, _kept_rows(kept)), places, space.lower.dtype)


def _kept_rows(constraints: Sequence[Constraint]) -> np.ndarray:
    masks = [np.zeros(len(each.lower), bool) if each.kept is None else each.kept for each in constraints]
    return np.concatenate(masks)


def _system(linear: list[Constraint], space: Space, rows: np.ndarray | slice) -> _System:
    from scipy import sparse

    def matrix_of(constraint: Constraint) -> object:
        if isinstance(rule := constraint.rule, Sparse):
            shape = len(constraint.lower), len(space.lower)
            return sparse.csr_array((rule.entries, (rule.rows, rule.columns)), shape=shape)
        return sparse.csr_array(np.asarray(rule))

    scales = frozen(space.scales or Scales(space.lower, space.upper), np)
    low, high = np.array([scales.lower, scales.upper], float)
    is_finite = np.isfinite(low) & np.isfinite(high) & (low < high)
    lower, upper = np.concatenate([(each.lower, each.upper) for each in linear], axis=1)
    return _System(
        matrix=sparse.vstack(list(map(matrix_of, linear)), "csr")[rows],
        lower=np.append(lower[rows], low),
        upper=np.append(upper[rows], high),
        widths=np.where(is_finite, high - low, 1 if scales.spread is None else scales.spread),
    )


def _has_no_solution(linear: list[Constraint], space: Space) -> bool:
    """False if that cannot be told in a few seconds, in floats, or in little memory."""
    entries = (each.rule.entries if isinstance(each.rule, Sparse) else each.rule for each in linear)
    if sum(map(np.count_nonzero, entries)) > _MOST_ENTRIES_TO_CHECK:
        return False
    try:
        with np.errstate(all="ignore"):
            _deepest(_system(linear, space, slice(None)), time_limit=_SECONDS_TO_CHECK)
    except ValueError as error:
        return isinstance(error, _NoSolution)
    return False


def _deepest(system: _System, **options: float) -> _Deepest:
    """By a linear program in the moves from an origin, measured in widths, and the depth."""
    from scipy import optimize, sparse

    matrix, lower, upper, widths = system
    dim = len(widths)
    rows = sparse.vstack([matrix, sparse.eye_array(dim)], "csr")
    origin = np.clip(0, lower[-dim:], upper[-dim:])  # The box may be small and far away.
    limits = np.append(rows @ origin - lower, upper - rows @ origin)

    # Scale each row so that its largest entry is 1.
    rows = rows @ sparse.diags_array(widths)
    sizes = abs(rows).max(axis=1).toarray().ravel()
    factors = 1 / np.where(sizes > 0, sizes, 1)
    rows = sparse.diags_array(factors) @ rows
    limits = limits * np.tile(factors, 2)

    # Each side of an inequality must leave room for the depth.
    room = np.tile((lower < upper) * np.sqrt((rows * rows).sum(axis=1)), 2)
    sides = sparse.hstack([sparse.vstack([-rows, rows]), sparse.csr_array(room[:, None])], "csr")
    is_limit = np.isfinite(limits)
    found = optimize.linprog(
        c=np.append(np.zeros(dim), -1),
        A_ub=sides[is_limit],
        b_ub=limits[is_limit],
        bounds=[(None, None)] * dim + [(0, _MOST_ROOM)],
        options=options,
    )
    if found.status == _INFEASIBLE:
        raise _NoSolution(_NO_SOLUTION)
    if not found.success:
        raise ValueError(
            f"no point was found within the constraints that have keep_feasible: {found.message}"
        )

    holds = np.zeros(len(limits), bool)
    holds[is_limit] = found.ineqlin.marginals < -_NO_ROOM
    at_lower, at_upper = (holds & (room > 0)).reshape(2, -1)
    return _Deepest(x=origin + found.x[:-1] * widths, depth=found.x[-1], at_lower=at_lower, at_upper=at_upper)


def _with_centre(system: _System) -> tuple[_System, np.ndarray]:
    """Limits that leave each other no room are equalities in disguise, and become such."""
    while True:
        x, depth, at_lower, at_upper = _deepest(system)
        if depth > _NO_ROOM or not (at_lower | at_upper).any():
            return system, x
        system = system._replace(
            lower=np.where(at_upper, system.upper, system.lower),
            upper=np.where(at_lower, system.lower, system.upper),
        )


def _polytope(system: _System, places: np.ndarray, dtype: np.dtype) -> Polytope:
    from scipy.linalg import orth

    (matrix, lower, upper, widths), centre = _with_centre(system)
    matrix = matrix.toarray()
    count = len(matrix)
    is_equal, is_fixed = np.split(lower == upper, [count])
    centre = np.where(is_fixed, lower[count:], centre)
    widths = np.where(is_fixed, 0, widths)

    # The solver meets the equalities only roughly, so move the centre onto them.
    equalities = matrix[is_equal] * widths
    lengths = np.maximum(np.linalg.norm(equalities, axis=1, keepdims=True), np.finfo(float).tiny)
    directions = equalities / lengths
    misses = (lower[:count] - matrix @ centre)[is_equal] / lengths[:, 0]
    centre += np.linalg.lstsq(directions, np.where(equalities.any(axis=1), misses, 0))[0] * widths

    is_projected = np.append(is_equal, np.zeros_like(is_fixed))
    return Polytope(
        matrix=matrix.astype(dtype),
        places=places,
        lower=np.where(is_projected, -np.inf, lower).astype(dtype),
        upper=np.where(is_projected, np.inf, upper).astype(dtype),
        centre=centre.astype(dtype),
        widths=widths.astype(dtype),
        normals=(orth(directions.T).T if is_equal.any() else equalities).astype(dtype),
    )
