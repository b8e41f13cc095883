"""The CEC 2010 large-scale suite (Tang, Li, Suganthan, Yang and Weise)."""

import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, Protocol, as_benchmark
from jaxcc.suites import bases
from jaxcc.suites.bases import BOUNDS, Base, assemble, block_terms
from jaxcc.suites.streams import JavaRandom

DIM, _BLOCK = 1000, 50
PROTOCOL = Protocol(max_evals=3_000_000, checkpoints=(4, 20, 100))
_BASES = ("elliptic", "rastrigin", "ackley", "schwefel", "rosenbrock")
# Each function's base, number of blocks and block size.
_FORMS = [(base, 0, _BLOCK) for base in _BASES[:3]]
_FORMS += [(base, blocks, _BLOCK) for blocks in (1, 10, 20) for base in _BASES]
_FUNCTIONS = dict(enumerate([*_FORMS, *((base, 1, DIM) for base in _BASES[3:])], start=1))
TITLES = {
    number: f"{bases.TITLES[base]}, " + (f"{blocks} x {size} linked" if blocks else "separable")
    for number, (base, blocks, size) in _FUNCTIONS.items()
}


def _shift(stream: JavaRandom, low: float, high: float) -> np.ndarray:
    entries: list[float] = []
    while len(entries) < DIM:
        entry = (low + high) / 2 + stream.gaussian() * (high - low) / 2
        if low <= entry <= high:
            entries.append(entry)
    return np.array(entries[::-1])


def _permutation(stream: JavaRandom) -> np.ndarray:
    order = list(range(DIM))
    for _ in range(8 * DIM + 1):
        first = second = stream.below(DIM)
        while second == first:
            second = stream.below(DIM)
        order[first], order[second] = order[second], order[first]
    return np.array(order)


def _rotation(stream: JavaRandom) -> np.ndarray:
    rows = np.array([[stream.gaussian() for _ in range(_BLOCK)] for _ in range(_BLOCK)])
    # QR with a positive diagonal is Gram-Schmidt.
    basis, triangle = np.linalg.qr(rows.T)
    return (basis * np.sign(np.diag(triangle))).T[::-1, ::-1]


def cec2010(function: int, *, instance: int = 0, dtype: DTypeLike | None = None) -> Problem:
    """A function of the CEC 2010 large-scale suite, in 1000 variables.

    Args:
        function: 1 to 20.
        instance: 0 for the official instance, or any larger number for a fresh seeded one.
        dtype: `float32` or `float64`. The default is JAX's.

    Examples:
        >>> [len(group) for group in jaxcc.suites.cec2010(4).groups]
        [50]
    """
    number = whole_number("the CEC 2010 function", function, 1, len(_FUNCTIONS))
    instance = whole_number("instance", instance, 0)
    name, count, size = _FUNCTIONS[number]
    base, bound = Base(name, distorted=False), BOUNDS.get(name, 100.0)
    seeded = np.random.default_rng([2010, number, instance]).integers(2**48)
    stream = JavaRandom(int(seeded) if instance else number)
    shift = _shift(stream, -bound, bound - 1 if name == "rosenbrock" else bound)
    order = _permutation(stream) if count and size < DIM else np.arange(DIM)
    blocks, rest = order[: count * size].reshape(count, size), order[count * size :]
    weight = 1e6 if (count, size) == (1, _BLOCK) else 1.0
    if not count:
        terms = []
    elif name == "rosenbrock":
        shift[blocks] += 1  # Its optimum lies at z = 1.
        terms = [bases.rosenbrock_terms(blocks, shift, weight)]
    else:
        rotation = None if name == "schwefel" else _rotation(stream)
        terms = [block_terms(base, blocks, shift[blocks], np.full(count, weight), rotation)]
    title, structure = bases.benchmark_name("cec2010", number, instance), assemble(terms, base, rest, shift)
    problem = Problem(structure, -bound, bound, DIM, name=title, x_opt=shift, dtype=dtype)
    return as_benchmark(problem, PROTOCOL, list(blocks))
