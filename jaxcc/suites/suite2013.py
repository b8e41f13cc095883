"""The CEC 2013 large-scale suite (Li, Tang, Omidvar, Yang and Qin)."""

import os
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, as_benchmark
from jaxcc.problem.structure import Terms
from jaxcc.suites import bases
from jaxcc.suites.bases import BOUNDS, Base, assemble, block_terms
from jaxcc.suites.instances2013 import Instance, OfficialInstance, SeededInstance
from jaxcc.suites.suite2010 import DIM, PROTOCOL


class _Form(NamedTuple):
    base: str
    blocks: int = 0
    overlap: int = 0  # The variables that a block shares with the next.
    conflicts: bool = False  # Whether each block has an optimum of its own for those.

    @property
    def dim(self) -> int:
        return DIM - self.overlap * (self.blocks - 1)

    @property
    def title(self) -> str:
        blocks = f"{self.blocks} overlapping blocks" if self.overlap else f"{self.blocks} blocks"
        links = {0: "separable", 1: "all linked"}.get(self.blocks, blocks)
        return f"{bases.TITLES[self.base]}, {links}"


_BASES = ("elliptic", "rastrigin", "ackley", "schwefel")
_FORMS = (
    *(_Form(base) for base in ("elliptic", "rastrigin", "ackley")),  # f1 to f3
    *(_Form(base, blocks=7) for base in _BASES),  # f4 to f7
    *(_Form(base, blocks=20) for base in _BASES),  # f8 to f11
    _Form("rosenbrock", blocks=1),
    _Form("schwefel", blocks=20, overlap=5),
    _Form("schwefel", blocks=20, overlap=5, conflicts=True),
    _Form("schwefel", blocks=1),
)
_FUNCTIONS = dict(enumerate(_FORMS, start=1))
TITLES = {number: form.title for number, form in _FUNCTIONS.items()}


class _Blocks(NamedTuple):
    terms: list[Terms]
    groups: list[np.ndarray]  # The variables of each block.
    rest: np.ndarray  # The variables that are in none.


def _blocks(form: _Form, source: Instance, shift: np.ndarray) -> _Blocks:
    everything = np.arange(form.dim)
    if form.blocks == 0:
        return _Blocks(terms=[], groups=[], rest=everything)
    if form.blocks > 1:
        return _rotated_blocks(form, source, shift)
    if form.base == "rosenbrock":
        terms = bases.rosenbrock_terms(everything[None], shift)
    else:
        terms = block_terms(Base(form.base, distorted=True), everything[None], shift[None], np.ones(1), None)
    return _Blocks(terms=[terms], groups=[everything], rest=everything[:0])


def _rotated_blocks(form: _Form, source: Instance, shift: np.ndarray) -> _Blocks:
    """Blocks of one size share a rotation, and so make one family of terms."""
    order = source.permutation(form.dim)
    sizes = source.sizes(form.blocks)
    weights = source.weights(form.blocks)
    starts = np.cumsum(sizes) - sizes
    groups = [order[starts[block] - form.overlap * block :][: sizes[block]] for block in range(form.blocks)]
    base = Base(form.base, distorted=True)
    terms = []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        variables = np.stack([groups[block] for block in chosen])
        entries = starts[chosen, None] + np.arange(size) if form.conflicts else variables
        terms.append(block_terms(base, variables, shift[entries], weights[chosen], source.rotation(size).T))
    return _Blocks(terms=terms, groups=groups, rest=order[sizes.sum() :])


def cec2013(
    function: int,
    data_dir: str | os.PathLike[str] | None = None,
    *,
    instance: int = 0,
    dtype: DTypeLike | None = None,
) -> Problem:
    """A function of the CEC 2013 large-scale suite: 1000 variables, or 905 for f13 and f14.

    Args:
        function: 1 to 15.
        data_dir: The folder of official files. The default is the environment variable `JAXCC_CEC2013_DIR`.
        instance: 0 for the official instance, or any larger number for a seeded one, which needs no files.
        dtype: `float32` or `float64`. The default is JAX's.

    Examples:
        >>> problem = jaxcc.suites.cec2013(8, instance=3)
        >>> sorted({len(group) for group in problem.groups})
        [25, 50, 100]
    """
    number = whole_number("the CEC 2013 function", function, 1, len(_FUNCTIONS))
    instance = whole_number("instance", instance, 0)
    form = _FUNCTIONS[number]
    bound = BOUNDS[form.base]
    shift_range = (-bound, bound - 1 if form.base == "rosenbrock" else bound)
    source = SeededInstance(number, instance, shift_range) if instance else OfficialInstance(data_dir, number)

    shift = source.shift(DIM if form.conflicts else form.dim)
    if form.base == "rosenbrock":
        shift = shift + 1  # Its optimum lies at z = 1.
    blocks = _blocks(form, source, shift)
    separable = Base("sphere" if form.base == "schwefel" else form.base, distorted=True)
    structure = assemble(blocks.terms, separable, blocks.rest, shift)

    name = bases.benchmark_name("cec2013", number, instance)
    x_opt = None if form.conflicts else shift
    problem = Problem(structure, -bound, bound, form.dim, name=name, x_opt=x_opt, dtype=dtype)
    return as_benchmark(problem, PROTOCOL, blocks.groups)
