"""Linear constraints are known exactly. So they can be checked at once, and points can be kept within them.

A point y that breaks one is replaced by centre + t P (y - centre). The centre lies deep within them all, P
drops the part of a move that would break an equality, and t is the most, up to 1, that the others allow.
"""

import contextlib
import operator
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import is_traced
from jaxcc.problem.constraints import Constraint, Constraints, Sparse, is_linear
from jaxcc.problem.numerics import full_precision
from jaxcc.problem.scales import frozen
from jaxcc.problem.space import Space

_SECONDS_TO_CHECK = 5
_MOST_ENTRIES_TO_CHECK = 250_000  # That are not zero. The solver takes 200 bytes for each.
_MOST_ENTRIES = 2**24  # Of the matrix of the constraints that are kept, which is held dense.
_NO_ROOM = 1e-9  # In widths of the box.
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
    share = shares.min(axis=-1, keepdims=True)
    kept, rounding = centre + share * moves, 2 * np.finfo(points.dtype).eps * (abs(points) + abs(centre))
    is_same = (abs(kept - points) <= rounding).all(axis=-1, keepdims=True)
    return xp.clip(xp.where(is_same, points, kept), lower[len(matrix) :], upper[len(matrix) :])


def _stacked(constraints: list[Constraint], dim: int) -> tuple[Any, np.ndarray, np.ndarray]:
    from scipy import sparse

    def matrix_of(rule: object, count: int) -> Any:
        if isinstance(rule, Sparse):
            return sparse.csr_array((rule.entries, (rule.rows, rule.columns)), shape=(count, dim))
        return sparse.csr_array(np.asarray(rule))

    lower, upper = np.concatenate([(each.lower, each.upper) for each in constraints], axis=1)
    return sparse.vstack([matrix_of(each.rule, len(each.lower)) for each in constraints], "csr"), lower, upper


def _deepest(matrix: object, lower: np.ndarray, upper: np.ndarray, widths: np.ndarray, **given: Any) -> tuple:
    """Solve for the point that is furthest within the limits of the rows and the variables, in widths."""
    # The solution's `x` ends with that distance. Also gives the lower and the upper limits that hold it back.
    from scipy import optimize, sparse

    rows = sparse.vstack([matrix, sparse.eye_array(len(widths))], "csr")
    origin = np.clip(0, lower[-len(widths) :], upper[-len(widths) :])  # The box may be small and far away.
    limits, rows = np.append(rows @ origin - lower, upper - rows @ origin), rows @ sparse.diags_array(widths)
    sizes = abs(rows).max(axis=1).toarray().ravel()
    scales = 1 / np.where(sizes > 0, sizes, 1)
    rows, limits = sparse.diags_array(scales) @ rows, limits * np.tile(scales, 2)
    is_limit, room = np.isfinite(limits), np.tile((lower < upper) * np.sqrt((rows * rows).sum(axis=1)), 2)
    sides = sparse.hstack([sparse.vstack([-rows, rows]), sparse.csr_array(room[:, None])], "csr")
    bounds, gain = [(None, None)] * len(widths) + [(0, 0.5)], np.append(0 * widths, -1)
    found = optimize.linprog(gain, sides[is_limit], limits[is_limit], bounds=bounds, options=given)
    holds = np.zeros(len(limits), bool)
    if found.success:
        holds[is_limit], found.x[:-1] = found.ineqlin.marginals < -_NO_ROOM, origin + found.x[:-1] * widths
    return found, *(holds & (room > 0)).reshape(2, -1)


def _has_no_solution(linear: list[Constraint], box: np.ndarray, widths: np.ndarray) -> bool:
    """False if that cannot be told in a few seconds, in floats, or in little memory."""
    entries = (np.count_nonzero(c.rule.entries if isinstance(c.rule, Sparse) else c.rule) for c in linear)
    if sum(entries) > _MOST_ENTRIES_TO_CHECK:
        return False
    matrix, lower, upper = _stacked(linear, len(widths))
    limits = np.append(lower, box[0]), np.append(upper, box[1])
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):
        return _deepest(matrix, *limits, widths, time_limit=_SECONDS_TO_CHECK)[0].status == _INFEASIBLE
    return False


def read_polytope(constraints: Constraints, space: Space) -> Polytope | None:
    """None if no constraint is to be kept. It also says if the linear ones have no solution."""
    linear = list(filter(is_linear, constraints))
    kept = [each for each in linear if each.kept is not None]
    if not linear or is_traced(space.lower, space.upper, space.scales, constraints):
        if kept:
            raise ValueError("keep_feasible needs bounds, and an x0 and a spread, that JAX does not trace")
        return None
    box = np.array((frozen(space.scales, np) if space.scales else space)[:2], float)
    usual = 1 if space.scales is None or space.scales.spread is None else space.scales.spread
    widths = np.where(np.isfinite(box).all(axis=0) & (box[0] < box[1]), box[1] - box[0], usual)
    # If every row is kept, the search for their centre tells as much.
    are_all_kept = len(kept) == len(linear) and all(each.kept.all() for each in kept)
    if not are_all_kept and _has_no_solution(linear, box, widths):
        if kept:
            raise ValueError(_NO_SOLUTION)
        warnings.warn(f"{_NO_SOLUTION}, so the search only finds where they are broken least", stacklevel=2)
    if not kept:
        return None

    masks = [np.zeros(len(each.lower), bool) if each.kept is None else each.kept for each in constraints]
    places, most = np.flatnonzero(np.concatenate(masks)).astype(np.int32), _MOST_ENTRIES // len(widths)
    if space.scales is not None and space.scales.whole is not None:
        raise ValueError("keep_feasible moves points by any amount, so it does not go with integrality")
    if len(places) > most:
        raise ValueError(f"{len(places)} rows have keep_feasible, and with so many variables only {most} can")
    is_kept = np.concatenate([each.kept for each in kept])
    matrix, lower, upper = (each[is_kept] for each in _stacked(kept, len(widths)))
    polytope = _polytope(matrix, np.append(lower, box[0]), np.append(upper, box[1]), widths)
    return Polytope._make(each.astype(space.lower.dtype) for each in polytope)._replace(places=places)


def _polytope(matrix: Any, lower: np.ndarray, upper: np.ndarray, widths: np.ndarray) -> Polytope:
    from scipy.linalg import orth

    count = matrix.shape[0]
    while True:
        found, at_lower, at_upper = _deepest(matrix, lower, upper, widths)
        if not found.success:
            other = f"no point was found within the constraints that have keep_feasible: {found.message}"
            raise ValueError(_NO_SOLUTION if found.status == _INFEASIBLE else other)
        if found.x[-1] > _NO_ROOM or not (at_lower | at_upper).any():
            break
        # Limits that leave each other no room are equalities in disguise.
        lower, upper = np.where(at_upper, upper, lower), np.where(at_lower, lower, upper)
    matrix, is_equal, is_fixed = matrix.toarray(), (lower == upper)[:count], (lower == upper)[count:]
    centre, widths = np.where(is_fixed, lower[count:], found.x[:-1]), np.where(is_fixed, 0, widths)
    equalities = matrix[is_equal] * widths
    lengths = np.maximum(np.linalg.norm(equalities, axis=1, keepdims=True), np.finfo(float).tiny)
    # The solver meets them only roughly.
    misses = (lower[:count] - matrix @ centre)[is_equal] / lengths[:, 0]
    centre += np.linalg.lstsq(equalities / lengths, np.where(equalities.any(axis=1), misses, 0))[0] * widths
    lower[:count][is_equal], upper[:count][is_equal] = -np.inf, np.inf
    normals = orth((equalities / lengths).T).T if is_equal.any() else equalities
    return Polytope(matrix, np.zeros(0), lower, upper, centre, widths, normals)
