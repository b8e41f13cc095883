"""Reading the programs that JAX traces."""

from collections.abc import Iterator
from typing import Any

import jax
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


def is_key(leaf: object) -> bool:
    """Whether it is a typed random key, or the shape of one."""
    kinds = jax.Array, jax.ShapeDtypeStruct
    return isinstance(leaf, kinds) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def key_from(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def without_key(leaf: Any) -> Any:
    """A typed random key as its words. Anything else stays as it is."""
    return jax.random.key_data(leaf) if is_key(leaf) else leaf
