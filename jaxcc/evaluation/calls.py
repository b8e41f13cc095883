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


@dataclasses.dataclass(frozen=True)
class Call:
    """The objective at a vector. Any constraints follow at once, since they may read what it has stored."""

    fun: Function
    args: tuple[object, ...]
    packing: Packing | None
    constraints: Constraints
    given_rows: int
    jac: Any  # A function, True or None.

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
        )

    def __call__(self, request: np.ndarray) -> float | Answer:
        """A plain number, where that is the whole answer."""
        if request.ndim == _VALUE and not (self.constraints or self.given_rows):
            returned = self.returned(request)
            return one_number(self.split(returned).value if self.jac is True else returned)
        if request.ndim == _SLOPES:
            return Answer(np.nan, slopes=self.gradient(request[0, 0]))
        x = request[0] if request.ndim == _BOTH else request
        value, given, gradient = self.split(self.returned(x.copy()))  # The objective may change its point.
        slopes = self.gradient(x, gradient) if request.ndim == _BOTH else None
        if not self.constraints:
            return Answer(one_number(value), given=given, slopes=slopes)
        rows = function_values(self.constraints, x, self.packing, given)
        return Answer(one_number(value), constraint_values=rows, slopes=slopes)

    def returned(self, x: np.ndarray) -> object:
        return self.fun(in_form(self.packing, x), *self.args)

    def split(self, returned: object, points: int | None = None) -> Returned:
        return split_returned(returned, self.jac is True, self.given_rows, points)

    def gradient(self, x: np.ndarray, returned: object = None) -> np.ndarray:
        """From `jac` if that is a function, and otherwise the one that the objective has returned."""
        given = returned if self.jac is True else self.jac(in_form(self.packing, x.copy()), *self.args)
        return np.array(as_slopes("jac", given, self.packing, x.shape), float)
