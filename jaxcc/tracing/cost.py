"""What a program costs for one point, in work and in memory."""

import math
from typing import Any

from jax.extend import core

from jaxcc.compiling.jaxprs import equations
from jaxcc.tracing.program import Program

_COSTLY = 100_000  # Operations a point.
_UNKNOWN_TRIPS = 100  # Of a while loop.
_PRODUCTS_AT_ONCE = 8  # That a matrix product works out in one operation on vectors.


def size_of(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The most numbers that any step of the program makes."""
    return max((size_of(each) for equation in equations(jaxpr) for each in equation.outvars), default=1)


def is_costly(program: Program) -> bool:
    """Whether a batch takes so long that the search's own work is next to nothing beside it."""
    return _operations(program.jaxpr) >= _COSTLY


def _operations(jaxpr: core.Jaxpr) -> float:
    return sum(map(_operations_of, jaxpr.eqns))


def _operations_of(equation: core.JaxprEqn) -> float:
    name = equation.primitive.name
    if inner := list(core.jaxprs_in_params(equation.params)):
        trips = {"scan": equation.params.get("length", 1), "while": _UNKNOWN_TRIPS}.get(name, 1)
        return trips * sum(map(_operations, inner))
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        shape = getattr(equation.invars[0].aval, "shape", ())
        return size_of(equation.outvars[0]) * math.prod(shape[axis] for axis in summed) / _PRODUCTS_AT_ONCE
    return sum(map(size_of, equation.outvars))
