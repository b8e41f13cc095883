"""Reading the programs that JAX traces."""

from collections.abc import Iterator
from typing import Any

from jax.extend import core


def opened(traced: Any) -> core.Jaxpr:
    """The jaxpr of a trace. Up to JAX 0.10 it is wrapped, with its constants. Later it is the trace."""
    return traced if isinstance(traced, core.Jaxpr) else traced.jaxpr


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Every equation, those in loops, branches and inner functions too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)
