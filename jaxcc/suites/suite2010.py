"""The CEC 2010 large-scale suite (Tang, Li, Suganthan, Yang and Weise)."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, Protocol, as_benchmark
from jaxcc.suites import bases
from jaxcc.suites.bases import BOUNDS, Base, assemble, block_terms
from jaxcc.suites.streams import JavaRandom

DIM = 1000
PROTOCOL = Protocol(max_evals=3_000_000, checkpoints=(4, 20, 100))
_BLOCK = 50  # The variables of a block.
_LONE_WEIGHT = 1e6  # Of a block that is the only one, among separable variables.


class _Form(NamedTuple):
    base: str
    blocks: int = 0
    size: int = _BLOCK

    @property
    def title(self) -> str:
        links = f"{self.blocks} x {self.size} linked" if self.blocks else "separable"
        return f"{bases.TITLES[self.base]}, {links}"


_BASES = ("elliptic", "rastrigin", "ackley", "schwefel", "rosenbrock")
_FORMS = (
    *(_Form(base) for base in ("elliptic", "rastrigin", "ackley")),  # f1 to f3
    *(_Form(base, blocks=1) for base in _BASES),  # f4 to f8
    *(_Form(base, blocks=10) for base in _BASES),  # f9 to f13
    *(_Form(base, blocks=20) for base in _BASES),  # f14 to f18
    *(_Form(base, blocks=1, size=DIM) for base in ("schwefel", "rosenbrock")),  # f19 and f20
)
_FUNCTIONS = dict(enumerate(_FORMS, start=1))
TITLES = {number: form.title for number, form in _FUNCTIONS.items()}


def _stream(number: int, instance: int) -> JavaRandom:
    if instance:
        return JavaRandom(int(np.random.default_rng([2010, number, instance]).integers(2**48)))
    return JavaRandom(number)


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
    form = _FUNCTIONS[number]
    base = Base(form.base, distorted=False)
    bound = BOUNDS[form.base]

    # The official program draws a shift, a permutation and a rotation, in that order.
    stream = _stream(number, instance)
    shift = _shift(stream, -bound, bound - 1 if form.base == "rosenbrock" else bound)
    order = _permutation(stream) if form.blocks and form.size < DIM else np.arange(DIM)
    linked, rest = np.split(order, [form.blocks * form.size])
    blocks = linked.reshape(form.blocks, form.size)
    weight = _LONE_WEIGHT if form.blocks == 1 and form.size < DIM else 1.0
    if not form.blocks:
        terms = []
    elif form.base == "rosenbrock":
        shift[blocks] += 1  # Its optimum lies at z = 1.
        terms = [bases.rosenbrock_terms(blocks, shift, weight)]
    else:
        rotation = None if form.base == "schwefel" else _rotation(stream)
        terms = [block_terms(base, blocks, shift[blocks], np.full(form.blocks, weight), rotation)]

    structure = assemble(terms, base, rest, shift)
    name = bases.benchmark_name("cec2010", number, instance)
    problem = Problem(structure, -bound, bound, DIM, name=name, x_opt=shift, dtype=dtype)
    return as_benchmark(problem, PROTOCOL, list(blocks))
