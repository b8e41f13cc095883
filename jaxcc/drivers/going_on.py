"""Going on from points that were evaluated elsewhere: which of them count, and the plan from the best."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcc.cycle.known import Given, best_known
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal, Setup
from jaxcc.methods.algorithm import Algorithm, prepare
from jaxcc.problem.arrays import Vector
from jaxcc.problem.box import is_outside
from jaxcc.problem.constraint_values import values_at
from jaxcc.problem.constraints import count_rows, is_given
from jaxcc.problem.description import Description
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import Scales, frozen, starting_at

_NEARLY_WHOLE = 1e-9  # By so much, arithmetic may have moved a whole number.


class Sorted(NamedTuple):
    """The points of `evaluated`."""

    every: Given | None = None  # For the record.
    usable: Given | None = None  # Those that the search could have evaluated, in its dtype. None for none.


def sorted_out(given: Given | None, description: Description, as_array: Callable[..., Vector]) -> Sorted:
    """It calls the constraints where their values are missing, at points that `as_array` makes."""
    if given is None or not len(given.points):
        return Sorted()
    given = _with_all_entries(given, description)
    with np.errstate(all="ignore"):
        has_value = np.isfinite(given.table[:, 0].astype(description.dtype))
        points, is_inside = _within_the_space(given.points, description)
    is_usable = has_value & is_inside
    if strays := int((has_value & ~is_inside).sum()):
        fault = "lie outside the bounds or keep_feasible, or are not whole where they must be"
        _warn(f"{strays:,} of the {len(points):,} points of evaluated {fault}, and are not used")
    if not has_value.any():
        _warn("no point of evaluated has a finite value, so the search starts without them")
    if not is_usable.any():
        return Sorted(given)

    table, constraints = given.table.copy(), description.constraints
    rows = slice(1, 1 + count_rows(constraints))
    is_missing = is_usable & np.isnan(table[:, rows]).any(axis=1)
    if is_missing.any() and not any(map(is_given, constraints)):
        table[is_missing, rows] = values_at(constraints, points[is_missing], description.packing, as_array)
    elif is_missing[is_usable].all():
        fault = "evaluated has no values of the constraints, and there is no function to give them"
        _warn(f"{fault}, so its best point is only a start. Pass (points, values, constraint values)")
    with np.errstate(all="ignore"):
        usable = Given(points[is_usable], table[is_usable].astype(description.dtype))
    return Sorted(given._replace(table=table), usable)


def residuals_in(given: Given | None, description: Description) -> int:
    """How many each point came with."""
    return 0 if given is None else given.table.shape[1] - 1 - count_rows(description.constraints)


def _with_all_entries(given: Given, description: Description) -> Given:
    """A fit's points may come with only their sums of squares."""
    found, count = residuals_in(given, description), description.traits.residuals
    if found not in (0, count):
        raise ValueError(f"the points of evaluated have {found:,} residual(s), and the problem has {count:,}")
    return given._replace(table=np.pad(given.table, [(0, 0), (0, count - found)], constant_values=np.nan))


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def _within_the_space(given: np.ndarray, description: Description) -> tuple[np.ndarray, np.ndarray]:
    """The points as the search would hold them, and a mask of those which that moves only by rounding."""
    scales = frozen(description.scales or Scales(description.lower, description.upper), np)
    lower, upper = np.asarray(scales.lower), np.asarray(scales.upper)
    points = given if scales.whole is None else np.where(scales.whole, given.round(), given)
    is_off = is_outside(points, lower, upper) | (abs(points - given) > _NEARLY_WHOLE)
    points = points.astype(lower.dtype).clip(lower, upper)
    if (polytope := description.polytope) is not None:
        rounding = np.finfo(lower.dtype).eps ** 0.75 * (polytope.widths + abs(points))
        is_off |= abs(kept_within(polytope, points, np) - points) > rounding
    return points, ~is_off.any(axis=1)


def prepare_from(
    usable: Given | None,
    algorithm: Algorithm,
    description: Description,
    goal: Goal,
    batch_size: int | None,
    workers: int = 1,
) -> tuple[Plan, Setup]:
    """`prepare`, with the best of the points in the place of x0."""
    if usable is None:
        return prepare(algorithm, description, goal, batch_size, workers)
    known = best_known(usable, description, goal.maximize)
    plan, setup = prepare(algorithm, dataclasses.replace(description, x0=None), goal, batch_size, workers)
    return plan, setup._replace(
        x0=None, known=known, scales=setup.scales and starting_at(setup.scales, known.x)
    )
