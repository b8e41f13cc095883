"""The values of a batch from a Python objective that takes it whole, with a point in each row."""

import operator
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcc.evaluation.calls import Answer, Call
from jaxcc.evaluation.delivery import Delivery
from jaxcc.evaluation.protocol import Receiver, Replies
from jaxcc.problem.arrays import as_array
from jaxcc.problem.description import Description
from jaxcc.problem.residuals import batch_residuals
from jaxcc.problem.returned import batch_values

_POINTS_ARE_ROWS = (
    "With vectorized=True, points are rows, and not columns as in SciPy: "
    "pass lambda x: fun(x.T) if it takes a point a column"
)


class _ByColumns(ValueError):
    """The objective gave a value for each variable."""


class _Answers(NamedTuple):
    """As in `Answer`, with a row for each point."""

    values: np.ndarray
    given: object = None
    slopes: np.ndarray | None = None


class Vectorized:
    """An `Evaluator`. Its first batch also shows whether the objective was written for columns."""

    def __init__(self, description: Description, call: Call) -> None:
        self._description = description
        self._call = call
        self._may_take_columns = description.packing is None and description.dim > 1

    def __call__(self, points: np.ndarray, run: Receiver) -> None:
        if self._description.traits.residuals:
            Delivery(self._description, points, run, skips=False).take(self._fitted(points, run.wants_slopes))
            return
        is_square = len(points) == self._description.dim
        is_in_doubt = self._may_take_columns and is_square and self._picks_rows_by_number(points)
        self._may_take_columns = False
        if not run.wants_values:
            answers = _Answers(np.full(len(points), np.nan), slopes=self._call.gradient(points))
        elif is_in_doubt:
            answers = self._in_two_parts(points, run.wants_slopes)
        else:
            answers = self._answers_to(points, run.wants_slopes)
        if self._description.constraints or run.wants_slopes:
            Delivery(self._description, points, run, skips=False).take(_replies(answers))
        else:
            run.tell(answers.values)

    def _fitted(self, points: np.ndarray, wants_slopes: bool) -> Iterator[Replies]:
        """The residuals have a row for each point, and so has any Jacobian."""
        call, count = self._call, len(points)
        values, given, returned, _ = call.split(call.returned(points.copy()), count)
        residuals = np.asarray(batch_residuals(values, count, self._description.traits.residuals))
        jacobians = call.derivative(points, returned) if wants_slopes else None
        for row, x in enumerate(points):
            answer = call.fitted(x, residuals[row], jax.tree.map(operator.itemgetter(row), jacobians))
            yield [(row, answer._replace(given=None if given is None else as_array(given)[row]))]

    def _answers_to(self, points: np.ndarray, wants_slopes: bool) -> _Answers:
        is_read_again = self._description.constraints or wants_slopes  # The objective may change its points.
        returned = self._call.returned(points.copy() if is_read_again else points)
        self._check_not_by_columns(returned, len(points))
        values, given, gradient, _ = self._call.split(returned, len(points))
        slopes = self._call.gradient(points, gradient) if wants_slopes else None
        return _Answers(batch_values(values, len(points)), given, slopes)

    def _check_not_by_columns(self, returned: object, count: int) -> None:
        if (self._call.given_rows or self._call.jac is True) and isinstance(returned, tuple | list):
            returned = next(iter(returned), None)
        dim = self._description.dim
        if dim not in (1, count) and getattr(returned, "shape", None) == (dim,):
            wanted = f"expected {count} values, one for each row of points"
            raise _ByColumns(f"{wanted}; got shape {(dim,)}. {_POINTS_ARE_ROWS}")

    def _picks_rows_by_number(self, square: np.ndarray) -> bool:
        """A square batch gets as many values either way. A batch of no points may tell, and costs nothing."""
        try:
            with warnings.catch_warnings(action="ignore"):
                self._answers_to(square[:0], wants_slopes=False)
        except _ByColumns:
            raise ValueError(f"the objective gives a value for each column. {_POINTS_ARE_ROWS}") from None
        except Exception as error:  # It need not take an empty batch.
            return isinstance(error, IndexError)
        return False

    def _in_two_parts(self, points: np.ndarray, wants_slopes: bool) -> _Answers:
        """Neither part is square, so a function of columns fails on them."""
        try:
            first, rest = [self._answers_to(part, wants_slopes) for part in (points[:1], points[1:])]
        except IndexError as error:
            raise ValueError(f"the objective picks rows by their number. {_POINTS_ARE_ROWS}") from error

        def joined(one: Any, other: Any) -> Any:
            return None if one is None else np.concatenate([one, other])

        return _Answers._make(map(joined, first, rest))


def _replies(answers: _Answers) -> Iterator[Replies]:
    """One at a time, so that the run can save or stop while the constraints are called."""
    nothing = [None] * len(answers.values)
    given = nothing if answers.given is None else as_array(answers.given)
    slopes = nothing if answers.slopes is None else answers.slopes
    for row, value in enumerate(answers.values):
        yield [(row, Answer(value, given=given[row], slopes=slopes[row]))]
