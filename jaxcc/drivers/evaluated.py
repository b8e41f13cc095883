"""Reading `evaluated`, in whatever form the user has it, as rows of points and a table of their values."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcc.cycle.known import Given
from jaxcc.problem.arrays import PyTree, as_floats, is_frame, is_pandas
from jaxcc.problem.columns import Columns, Variables, evaluations_in, points_in, variables_of
from jaxcc.problem.constraints import count_rows
from jaxcc.problem.description import Description
from jaxcc.problem.labels import has_names, labels_of
from jaxcc.problem.packing import Packing
from jaxcc.problem.residuals import UNCOUNTED, batch_residuals, sum_of_squares
from jaxcc.problem.trees import opened_dataclasses
from jaxcc.results.evaluations import Evaluations

_FORMS = "(points, values), (points, values, constraint values), result.evaluations or a DataFrame"


def read_evaluated(evaluated: object, description: Description, *labelled: object) -> Given | None:
    """`labelled` are the start and the bounds as the user gave them, whose index may name the variables."""
    if evaluated is None:
        return None
    index = next(map(labels_of, filter(has_names, labelled)), None)
    variables = variables_of(description.dim, description.packing, index)
    rows, is_fit = count_rows(description.constraints), bool(description.traits.residuals)
    given = _read(evaluated, variables, rows, is_fit)
    return given if is_fit else given._replace(table=given.table[:, : 1 + rows])


def _read(evaluated: Any, variables: Variables, rows: int, is_fit: bool) -> Given:
    if isinstance(evaluated, Evaluations):
        return _of_record(evaluated, variables, rows)
    if is_frame(evaluated) or isinstance(evaluated, Mapping):
        return _checked(rows, *evaluations_in(_columns(evaluated), variables))
    if not isinstance(evaluated, tuple | list):
        raise TypeError(f"evaluated takes {_FORMS}; got {type(evaluated).__name__}")
    if len(evaluated) not in (2, 3):
        raise ValueError(f"evaluated takes {_FORMS}; got a sequence of {len(evaluated)}")
    given, *others = evaluated
    points = _points(given, variables)
    values, constraints, *_ = *(_aligned(each, given) for each in others), None
    if is_fit and len(points) and not _are_sums(values, len(points)):
        residuals = batch_residuals(values, len(points), UNCOUNTED)
        return _checked(rows, points, sum_of_squares(residuals), constraints, residuals)
    return _checked(rows, points, values, constraints)


def _are_sums(values: object, points: int) -> bool:
    """Whether a fit's values are one number for each point, and not its residuals."""
    try:
        return np.shape(as_floats("its values", values)) in ((), (points,))
    except ValueError:
        return False


def _of_record(record: Evaluations, variables: Variables, rows: int) -> Given:
    """With the points that it was given in its turn, so that a chain of runs loses none."""

    def of_runs(part: Evaluations) -> Given:
        fun = np.ravel(part.fun)
        others = (part.constraints, part.residuals)
        constraints, residuals = (
            None if each is None else each.reshape(-1, each.shape[-1]) for each in others
        )
        return _checked(rows, _points(part.x, variables), fun, constraints, residuals)

    parts = [of_runs(record)]
    if record.given is not None:  # Each run holds the same.
        parts.insert(0, Given(*(array[: len(record.given)] for array in of_runs(record.given))))
    points, table = map(np.concatenate, zip(*parts, strict=True))
    is_padding = np.isnan(points).all(axis=1)
    return Given(points[~is_padding], table[~is_padding])


def _columns(table: Any) -> Columns:
    names = [str(name).strip() for name in table]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"evaluated has two columns named {twice}")
    return dict(zip(names, (_without_na(table[name]) for name in table), strict=True))


def _without_na(values: Any) -> Any:
    """A missing value of pandas, or a masked one, becomes NaN."""
    if is_pandas(values):
        return values.astype(object).to_numpy(na_value=np.nan)
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values


def _aligned(values: Any, points: object) -> Any:
    """Two pandas objects are lined up by their index."""
    own, wanted = labels_of(values), labels_of(points)
    if own is not None and wanted is not None and own != wanted:
        if len(set(own)) < len(own) or len(own) != len(wanted) or set(own) != set(wanted):
            fault = f"the index of evaluated's points starts {wanted[:3]}, and that of its values {own[:3]}"
            raise ValueError(f"{fault}. Give them the same labels, or pass arrays in the same order")
        values = values.reindex(wanted)
    return _without_na(values)


def _points(given: Any, variables: Variables) -> np.ndarray:
    """One a row, whatever leading axes they have."""
    dim, packing, _ = variables
    if is_frame(given):
        return points_in(_columns(given), variables)
    if isinstance(given, list | tuple) and not given:
        return np.empty((0, dim))
    if packing is not None:
        for trees in ([given], given):  # One tree of all points, or one for each.
            with contextlib.suppress(TypeError, ValueError):
                return np.concatenate([_rows_of(tree, packing) for tree in trees])
    try:
        points = as_floats("its points", given)
    except ValueError as error:
        form = "an array with one point a row" if packing is None else "in the form of x0"
        raise ValueError(f"the points of evaluated must be {form}: {error}") from None
    if points.shape[-1:] != (dim,) and not (dim == 1 and points.ndim < 2):
        fault = f"the points of evaluated have shape {points.shape}"
        raise ValueError(f"{fault}; they need a row for each point, of {dim} variables")
    if packing is not None:
        packing.check_order_is_harmless("each point of evaluated", np.arange(dim))
    return points.reshape(-1, dim)


def _rows_of(tree: PyTree, packing: Packing) -> np.ndarray:
    branches = packing.treedef.flatten_up_to(opened_dataclasses(tree))
    pieces = []
    for branch, shape in zip(branches, packing.shapes, strict=True):
        leaf = as_floats("a leaf", branch)
        if leaf.shape[leaf.ndim - len(shape) :] != shape:
            raise ValueError(f"a leaf has shape {leaf.shape}, which does not end in {shape}")
        pieces.append(leaf.reshape(-1, int(np.prod(shape))))
    return np.hstack(pieces)


def _checked(
    rows: int, points: np.ndarray, values: object, constraints: object = None, residuals: Any = None
) -> Given:
    count = len(points)
    fun = as_floats("the values of evaluated", values)
    if fun.size != count:
        raise ValueError(
            f"evaluated has {count} point(s), and values of shape {fun.shape}: give one for each"
        )
    table = np.full((count, 1 + rows), np.nan)
    table[:, 0] = fun.ravel()
    if constraints is not None and rows and count:
        found = as_floats("the constraint values of evaluated", constraints)
        if found.shape != (count, rows) and not (1 in (count, rows) and found.shape == (count * rows,)):
            fault = f"the constraint values of evaluated have shape {found.shape}, and need {(count, rows)}"
            raise ValueError(f"{fault}: a row for each point, with the values of all constraints in order")
        table[:, 1:] = found.reshape(count, rows)
    return Given(np.array(points, float), table if residuals is None else np.hstack([table, residuals]))
