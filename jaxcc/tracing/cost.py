"""Rough counts of the work and the memory of one evaluation, read from its trace."""

import math
from typing import Any

from jax.extend import core

from jaxcc.compiling.jaxprs import equations
from jaxcc.tracing.program import Program

_COSTLY = 100_000  # Operations a point.
_UNKNOWN_TRIPS = 100  # Of a while loop.


def size_of(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def operations(jaxpr: core.Jaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(core.jaxprs_in_params(equation.params))
        if inner:
            trips = equation.params["length"] if name == "scan" else _UNKNOWN_TRIPS if name == "while" else 1
            total += trips * sum(map(operations, inner))
        elif name == "dot_general":
            (summed, _), _ = equation.params["dimension_numbers"]
            shape = getattr(equation.invars[0].aval, "shape", ())
            total += (
                size_of(equation.outvars[0]) * math.prod(shape[axis] for axis in summed) / 8
            )  # In vectors.
        else:
            total += sum(map(size_of, equation.outvars))
    return total


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The most numbers that any step of the program makes."""
    return max(
        (size_of(variable) for equation in equations(jaxpr) for variable in equation.outvars), default=1
    )


def is_costly(program: Program) -> bool:
    """Whether a batch takes so long that the search's own work is next to nothing beside it."""
    return operations(program.jaxpr) >= _COSTLY
