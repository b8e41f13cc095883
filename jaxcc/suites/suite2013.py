"""The CEC 2013 large-scale suite (Li, Tang, Omidvar, Yang and Qin), and its official data files."""

import codecs
import os
import re
from pathlib import Path

import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Problem, as_benchmark
from jaxcc.problem.structure import Terms
from jaxcc.suites import bases
from jaxcc.suites.bases import BOUNDS, Base, assemble, block_terms
from jaxcc.suites.suite2010 import DIM, PROTOCOL

VARIABLE = "JAXCC_CEC2013_DIR"
_BASES = ("elliptic", "rastrigin", "ackley", "schwefel")
_BLOCK_SIZES, _OVERLAP, _CONFLICTING = (25, 50, 100), 5, 14
# Each function's base, number of blocks, and their overlap.
_FORMS = [(base, 0, 0) for base in _BASES[:3]] + [(base, blocks, 0) for blocks in (7, 20) for base in _BASES]
_FORMS += [("rosenbrock", 1, 0), ("schwefel", 20, _OVERLAP), ("schwefel", 20, _OVERLAP), ("schwefel", 1, 0)]
_FUNCTIONS = dict(enumerate(_FORMS, start=1))
TITLES = {
    number: f"{bases.TITLES[base]}, "
    + {0: "separable", 1: "all linked"}.get(blocks, f"{blocks}{' overlapping' * bool(overlap)} blocks")
    for number, (base, blocks, overlap) in _FUNCTIONS.items()
}


class DataFiles:
    """The files of one function. Every error names the file."""

    def __init__(self, data_dir: str | os.PathLike[str] | None, number: int) -> None:
        folder = data_dir or os.environ.get(VARIABLE)
        if not folder:
            need = "CEC 2013 needs the folder of its official files (F1-xopt.txt and so on)"
            source = "They are in cdatafiles at https://github.com/dmolina/cec2013lsgo"
            raise ValueError(f"{need}: give data_dir, --data-dir or {VARIABLE}. {source}")
        self._folder, self._number = Path(folder).expanduser(), number

    def _path(self, part: str) -> Path:
        return self._folder / f"F{self._number}-{part}.txt"

    def require(self, holds: object, part: str, fault: str) -> None:
        if not holds:
            raise ValueError(f"{self._path(part)} is damaged: {fault}")

    def numbers(self, part: str, count: int) -> np.ndarray:
        if not self._path(part).is_file():
            raise FileNotFoundError(f"{self._path(part)} is missing; CEC 2013 f{self._number} needs it")
        raw = self._path(part).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        words = re.findall(r'[^\s,;"]+', raw.decode("utf-16" if wide else "utf-8-sig", errors="replace"))
        for position, word in enumerate(words, start=1):
            is_number = re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word)
            fault = f"entry {position}, {word[:30]!r}, is not a finite number"
            self.require(is_number and np.isfinite(float(word)), part, fault)
        self.require(len(words) == count, part, f"it holds {len(words)} numbers, and should hold {count}")
        return np.array(words, float)

    def permutation(self, dim: int) -> np.ndarray:
        order = self.numbers("p", dim) - 1
        self.require((np.sort(order) == np.arange(dim)).all(), "p", f"it should hold 1 to {dim}, once each")
        return order.astype(int)

    def rotation(self, size: int) -> np.ndarray:
        matrix = self.numbers(f"R{size}", size * size).reshape(size, size)
        is_rotation = np.allclose(matrix @ matrix.T, np.eye(size), atol=1e-7)
        self.require(is_rotation, f"R{size}", "it is not a rotation")
        return matrix


class _Seeded:
    """Stands in for the data files, with numbers drawn as the official ones were."""

    def __init__(self, number: int, instance: int) -> None:
        self._number, self._rng = number, np.random.default_rng([2013, number, instance])

    def require(self, holds: object, part: str, fault: str) -> None:
        assert holds, fault

    def numbers(self, part: str, count: int) -> np.ndarray:
        name = _FUNCTIONS[self._number][0]
        if part == "xopt":
            bound = BOUNDS.get(name, 100.0)
            return self._rng.uniform(-bound, bound - (name == "rosenbrock"), count)
        if part == "w":
            return 10 ** (3 * self._rng.normal(size=count))
        return self._rng.permutation(np.repeat(_BLOCK_SIZES, (10, 5, 5) if count == 20 else (4, 2, 1)))

    def permutation(self, dim: int) -> np.ndarray:
        return self._rng.permutation(dim)

    def rotation(self, size: int) -> np.ndarray:
        basis, triangle = np.linalg.qr(self._rng.normal(size=(size, size)))
        return basis * np.sign(np.diag(triangle))


def _rotated_blocks(files: DataFiles | _Seeded, number: int, dim: int, shift: np.ndarray) -> tuple:
    """The terms of the blocks, their variables, and the variables left over."""
    name, count, overlap = _FUNCTIONS[number]
    order, sizes, weights = files.permutation(dim), files.numbers("s", count), files.numbers("w", count)
    fits = sizes.sum() == DIM if count == 20 else sizes.sum() < DIM
    files.require(np.isin(sizes, _BLOCK_SIZES).all() and fits, "s", "its block sizes do not fit the function")
    files.require((weights > 0).all(), "w", "a weight is not positive")
    sizes = sizes.astype(int)
    starts = np.cumsum(sizes) - sizes
    groups = [order[starts[block] - overlap * block :][: sizes[block]] for block in range(count)]
    terms = []
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        variables = np.stack([groups[block] for block in chosen])
        shifts = shift[starts[chosen, None] + np.arange(size) if number == _CONFLICTING else variables]
        rotation = files.rotation(size).T
        terms.append(block_terms(Base(name, True), variables, shifts, weights[chosen], rotation))
    return terms, groups, order[sizes.sum() :]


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
    name, count, overlap = _FUNCTIONS[number]
    instance = whole_number("instance", instance, 0)
    files = _Seeded(number, instance) if instance else DataFiles(data_dir, number)
    bound, dim = BOUNDS.get(name, 100.0), DIM - overlap * (count - 1)
    shift = files.numbers("xopt", DIM if number == _CONFLICTING else dim)
    everything = np.arange(dim)
    terms: list[Terms] = []
    groups, rest = [everything] * count, everything[: 0 if count else dim]
    if count > 1:
        terms, groups, rest = _rotated_blocks(files, number, dim, shift)
    elif name == "rosenbrock":
        shift = shift + 1  # Its optimum lies at z = 1.
        terms = [bases.rosenbrock_terms(everything[None], shift)]
    elif count:
        terms = [block_terms(Base(name, True), everything[None], shift[None], np.ones(1), None)]
    structure = assemble(terms, Base("sphere" if name == "schwefel" else name, True), rest, shift)
    x_opt = None if number == _CONFLICTING else shift
    title = bases.benchmark_name("cec2013", number, instance)
    problem = Problem(structure, -bound, bound, dim, name=title, x_opt=x_opt, dtype=dtype)
    return as_benchmark(problem, PROTOCOL, groups)
