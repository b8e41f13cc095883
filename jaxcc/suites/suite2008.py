"""The CEC 2008 large-scale suite (Tang, Yao, Suganthan, MacNish, Chen, Chen and Yang)."""

import functools
import operator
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
from jaxcc.suites.streams import subtract_with_borrow

_CELLS = [(scale, cell) for scale in (1, 2, 4) for cell in range(1, scale + 1)]
_UNIFORMS, _COUNTS = 16384, 256


class _Function(NamedTuple):
    title: str
    bound: float
    bias: float
    separable: bool
    shift_range: tuple[float, float] = (0, 0)
    stream_offset: int = 0


_FUNCTIONS = {
    1: _Function("sphere", 100, -450, True, (-100, 100), 2000),
    2: _Function("Schwefel 2.21", 100, -450, False, (-100, 0), 3000),
    3: _Function("Rosenbrock", 100, 390, False, (-90, 90), 3000),
    4: _Function("Rastrigin", 5, -330, True, (-5, 5), 2_006_000),
    5: _Function("Griewank", 600, -180, False, (-600, 600)),
    6: _Function("Ackley", 32, -140, True, (-30, 30)),
    7: _Function("FastFractal DoubleDip", 1, 0, False),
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
    dim, instance = whole_number("dim", dim, 2), whole_number("instance", instance, 0)
    facts = _FUNCTIONS[number]
    shift = None if number == 7 else _shift(number, dim, instance)
    structure = fractal_terms(dim, 1 + instance) if shift is None else _structure(number, shift)
    name = bases.benchmark_name("cec2008", number, instance)
    problem = Problem(structure, -facts.bound, facts.bound, dim, name=name, x_opt=shift, dtype=dtype)
    return as_benchmark(problem, problem.protocol, [] if facts.separable else [np.arange(dim)], facts.bias)


def _uniforms(seed: int) -> np.ndarray:
    states = [seed]
    for _ in range(_UNIFORMS + 1):
        states.append((1664525 * states[-1] + 1013904223) % 2**32)
    return np.array(states[2:]) / (2**32 - 1)


def _dips(dim: int, seed: int) -> np.ndarray:
    """Shape (variables, 3, dips): each dip's centre, 2 / width, and depth (0 where there is none)."""
    uniforms = _uniforms(seed)
    counts = np.floor(3 * uniforms[:_COUNTS])
    dips = []
    for scale, cell in _CELLS:
        entry = 6 * np.arange(dim) + scale + cell
        for dip in range(2):
            width = 1 / (scale * (2 - uniforms[(entry + 2 * dip) % _UNIFORMS]))
            centre = (cell - uniforms[(entry + 2 * dip + 1) % _UNIFORMS]) / scale
            dips.append([centre, 2 / width, np.where(dip < counts[entry % _COUNTS], width, 0)])
    table = np.transpose(dips)
    # No variable has all 14: put those that exist first, and drop the slots that none uses.
    table = np.take_along_axis(table, np.argsort(table[:, 2:] == 0, axis=2, kind="stable"), axis=2)
    return table[..., : max(1, np.count_nonzero(table[:, 2], axis=1).max())]


def _depth(pair: Array, dips: Array) -> Array:
    previous = pair[0] - jnp.trunc(pair[0])
    position = pair[1] + 4 * (previous * (1 - previous)) ** 2

    def dip(centre: Array, steepness: Array, depth: Array) -> Array:
        # No dip is wider than the period, so only its nearest image counts. The cubic is 0 at its rim.
        distance = position - centre
        square = ((distance - jnp.round(distance)) * steepness) ** 2
        square = jnp.where(square > 1, 1, square)
        return depth * (((193 - 96 * square) * square - 98) * square + 1)

    return functools.reduce(operator.add, (dip(*dips[:, number]) for number in range(dips.shape[1])))


def fractal_terms(dim: int, seed: int) -> Terms:
    """FastFractal "DoubleDip" (MacNish)."""
    variables = np.arange(dim)
    return Terms(_depth, np.stack([np.roll(variables, 1), variables], axis=1), data=_dips(dim, seed))
