"""One call of a Python objective.

A request is a bare array, so that any map can pass it on. Its number of axes says what is wanted.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxcc.evaluation.protocol import Receiver
from jaxcc.problem.arrays import Function
from jaxcc.problem.constraint_values import function_values
from jaxcc.problem.constraints import Constraints, functions_of, given_rows
from jaxcc.problem.description import Description
from jaxcc.problem.gradients import as_slopes
from jaxcc.problem.packing import Packing, in_form
from jaxcc.problem.residuals import as_jacobian, as_residuals, is_failure, sum_of_squares
from jaxcc.problem.returned import Returned, one_number, split_returned

_VALUE = 1  # The axes of a request for the values at a point.
_BOTH = 2  # For its values and its slopes.
_SLOPES = 3  # For its slopes, where its values are known.


def requests_for(points: np.ndarray, run: Receiver) -> list[np.ndarray]:
    if not run.wants_values:
        return list(points[:, None, None])
    return list(points[:, None] if run.wants_slopes else points)


class Answer(NamedTuple):
    value: float
    given: object = None  # The constraints' values that the objective returned.
    constraint_values: np.ndarray | None = None  # Of those that are functions, once they have been called.
    slopes: np.ndarray | None = None  # Its gradient, and then those of any constraints, as rows.
    residuals: np.ndarray | None = None  # None too if a lone NaN stood for them.
    jacobian: np.ndarray | None = None  # Of the residuals.


@dataclasses.dataclass(frozen=True)
class Call:
    """The objective at a vector. Any constraints follow at once, since they may read what it has stored."""

    fun: Function
    args: tuple[object, ...]
    packing: Packing | None
    constraints: Constraints
    given_rows: int
    jac: Any  # A function, True or None.
    has_residuals: bool

    @classmethod
    def of(cls, description: Description, fun: Function, args: tuple[object, ...]) -> "Call":
        constraints = description.constraints
        return cls(
            fun=fun,
            args=args,
            packing=description.packing,
            constraints=constraints if functions_of(constraints) else (),
            given_rows=given_rows(constraints),
            jac=description.jac and description.jac.value,
            has_residuals=bool(description.traits.residuals),
        )

    def __call__(self, request: np.ndarray) -> float | Answer:
        """A plain number, where that is the whole answer."""
        if request.ndim == _VALUE and not (self.constraints or self.given_rows or self.has_residuals):
            returned = self.returned(request)
            return one_number(self.split(returned).value if self.jac is True else returned)
        if request.ndim == _SLOPES:
            return Answer(np.nan, slopes=self.gradient(request[0, 0]))
        x = request[0] if request.ndim == _BOTH else request
        value, given, gradient, _ = self.split(self.returned(x.copy()))  # The objective may change its point.
        if self.has_residuals:
            residuals = np.asarray(as_residuals(value))
            has_slopes = request.ndim == _BOTH and not is_failure(residuals)
            answer = self.fitted(x, residuals, self.derivative(x, gradient) if has_slopes else None)
        else:
            answer = Answer(
                one_number(value), slopes=self.gradient(x, gradient) if request.ndim == _BOTH else None
            )
        if not self.constraints:
            return answer._replace(given=given)
        return answer._replace(constraint_values=function_values(self.constraints, x, self.packing, given))

    def fitted(self, x: np.ndarray, residuals: np.ndarray, given: object) -> Answer:
        """The answer that these residuals make, with any Jacobian that the user has given."""
        if is_failure(residuals):
            return Answer(np.nan)
        answer = Answer(float(sum_of_squares(residuals)), residuals=residuals)
        if given is None:
            return answer
        jacobian = np.asarray(as_jacobian(given, self.packing, (len(residuals), len(x))))
        with np.errstate(all="ignore"):
            return answer._replace(slopes=2 * residuals @ jacobian, jacobian=jacobian)

    def returned(self, x: np.ndarray) -> object:
        return self.fun(in_form(self.packing, x), *self.args)

    def split(self, returned: object, points: int | None = None) -> Returned:
        return split_returned(returned, self.jac is True, self.given_rows, points)

    def derivative(self, x: np.ndarray, returned: object) -> object:
        """From `jac` if that is a function, and otherwise the one that the objective has returned."""
        return returned if self.jac is True else self.jac(in_form(self.packing, x.copy()), *self.args)

    def gradient(self, x: np.ndarray, returned: object = None) -> np.ndarray:
        return np.array(as_slopes("jac", self.derivative(x, returned), self.packing, x.shape), float)
