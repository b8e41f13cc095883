"""The generators of random numbers that a function can draw from."""

import random
from typing import Any

import numpy as np

from jaxcc.problem.arrays import Function
from jaxcc.problem.uncompilable import Uncompilable
from jaxcc.tracing.reach import reachable


def is_generator(thing: object) -> bool:
    """Of random numbers."""
    kind = type(thing)
    is_torch = kind.__name__ == "Generator" and kind.__module__.startswith("torch")
    return is_torch or issubclass(kind, np.random.BitGenerator | np.random.RandomState | random.Random)


def generators_in(fun: Function) -> list[Any]:
    """Those that it can read, with the global ones of NumPy and Python."""
    return [np.random, random, *filter(is_generator, reachable(fun))]


def states_of(generators: list[Any]) -> list[str]:
    def state_of(generator: Any) -> object:
        if isinstance(generator, random.SystemRandom):
            return None
        getter = getattr(generator, "getstate", getattr(generator, "get_state", None))
        return generator.state if getter is None else getter()

    with np.printoptions(threshold=1000):
        return [repr(state_of(generator)) for generator in generators]


def frozen_draws() -> Uncompilable:
    fault = "the objective draws random numbers, or reads a clock or a counter, and a trace would freeze that"
    return Uncompilable(fault, "To have it compiled, draw from a JAX key, with noisy=True", is_random=True)
