"""The CEC 2008 large-scale suite (Tang, Yao, Suganthan, MacNish, Chen, Chen and Yang)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxcc.problem.checks import whole_number
from jaxcc.problem.numerics import versine
from jaxcc.problem.problem import Problem, as_benchmark
from jaxcc.problem.structure import Structure, Terms
from jaxcc.suites import bases
from jaxcc.suites.fractal import fractal_terms
from jaxcc.suites.streams import subtract_with_borrow

_FRACTAL = 7  # The one function that has no shift, and no known optimum.


class _Function(NamedTuple):
    title: str
    bound: float  # Each variable lies within plus or minus this.
    bias: float  # What the official program adds to the error.
    is_separable: bool = False
    shift_range: tuple[float, float] = (0, 0)
    stream_offset: int = 0  # Where the official shift begins in its random stream.


_FUNCTIONS = {
    1: _Function(
        "sphere", bound=100, bias=-450, is_separable=True, shift_range=(-100, 100), stream_offset=2000
    ),
    2: _Function("Schwefel 2.21", bound=100, bias=-450, shift_range=(-100, 0), stream_offset=3000),
    3: _Function("Rosenbrock", bound=100, bias=390, shift_range=(-90, 90), stream_offset=3000),
    4: _Function(
        "Rastrigin", bound=5, bias=-330, is_separable=True, shift_range=(-5, 5), stream_offset=2_006_000
    ),
    5: _Function("Griewank", bound=600, bias=-180, shift_range=(-600, 600)),
    6: _Function("Ackley", bound=32, bias=-140, is_separable=True, shift_range=(-30, 30)),
    7: _Function("FastFractal DoubleDip", bound=1, bias=0),
}
TITLES = {number: function.title for number, function in _FUNCTIONS.items()}


def _shift(number: int, dim: int, instance: int) -> np.ndarray:
    offset = _FUNCTIONS[number].stream_offset
    if instance:
        unit = np.random.default_rng([2008, number, instance]).random(dim)
    elif number == 4:
        unit = np.random.RandomState(5489).random_sample(offset + dim)[offset:]
    else:
        unit = subtract_with_borrow(211601 if number == 2 else 2**31, offset + dim)[offset:]
    low, high = _FUNCTIONS[number].shift_range
    return low + (high - low) * unit


def _square(x: Array, shift: Array) -> Array:
    return (x - shift) ** 2


def _rastrigin(x: Array, shift: Array) -> Array:
    return bases.rastrigin(x - shift)


def _square_share(x: Array, shift: Array, share: Array) -> Array:
    return share * (x - shift) ** 2


def _versine_share(x: Array, shift: Array, share: Array) -> Array:
    return share * versine(x - shift)


def _distance(x: Array, shift: Array) -> Array:
    return jnp.abs(x - shift)


def _cosine(x: Array, shift: Array, frequency: Array) -> Array:
    return 1 - versine((x - shift) * frequency)


def _griewank(squares: Array, cosines: Array) -> Array:
    return squares / 4000 + (1 - cosines)


def _structure(number: int, shift: np.ndarray) -> Terms | Structure:
    variables = np.arange(len(shift))
    match number:
        case 1:
            return Terms(_square, data=shift)
        case 2:
            return Terms(_distance, data=shift, reduce="max")
        case 3:
            return bases.rosenbrock_terms(variables[None], shift)
        case 4:
            return Terms(_rastrigin, data=shift)
        case 5:
            cosines = Terms(_cosine, data=(shift, 1 / (2 * np.pi * np.sqrt(variables + 1))), reduce="product")
            return Structure(Terms(_square, data=shift), cosines, finish=_griewank)
        case _:
            share = np.float64(1 / len(shift))
            means = [Terms(term, data=shift, shared=share) for term in (_square_share, _versine_share)]
            return Structure(*means, finish=bases.ackley)


def cec2008(function: int, dim: int = 1000, *, instance: int = 0, dtype: DTypeLike | None = None) -> Problem:
    """A function of the CEC 2008 large-scale suite. It returns the error, with no bias.

    Args:
        function: 1 to 7.
        dim: 2 or more. The official shifts end at 1000; beyond that they follow the same random stream.
        instance: 0 for the official instance, or any larger number for a fresh seeded one.
        dtype: `float32` or `float64`. The default is JAX's.

    Examples:
        >>> problem = jaxcc.suites.cec2008(4, dim=100)
        >>> float(problem(problem.x_opt))
        0.0
    """
    number = whole_number("the CEC 2008 function", function, 1, len(_FUNCTIONS))
    dim = whole_number("dim", dim, 2)
    instance = whole_number("instance", instance, 0)
    facts = _FUNCTIONS[number]
    shift = None if number == _FRACTAL else _shift(number, dim, instance)
    structure = fractal_terms(dim, 1 + instance) if shift is None else _structure(number, shift)
    name = bases.benchmark_name("cec2008", number, instance)
    problem = Problem(structure, -facts.bound, facts.bound, dim, name=name, x_opt=shift, dtype=dtype)
    groups = [] if facts.is_separable else [np.arange(dim)]
    return as_benchmark(problem, problem.protocol, groups, facts.bias)
