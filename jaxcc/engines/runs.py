"""What every engine offers: a set of runs that advance in chunks."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxcc.compiling.options import search_jit
from jaxcc.cycle.algorithm import Algorithm, start
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot, Start

Starts = Callable[[int], Start]  # Where each run stands, by its number.


class Runs(Protocol):
    """What it returns is on the host, with a leading run axis."""

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        """Take each run on by about this many evaluations, or this many cycles if that comes first.

        An engine that can do so calls `meanwhile` as it goes, and returns early if that gives true.
        """

    def results(self) -> Result: ...

    def snapshot(self) -> Snapshot: ...

    def close(self) -> None:
        """Leave nothing running."""
        return None

    def agree(self, seconds: float) -> float:
        """A clock reading that is the same on every host, so that all take the same decisions."""
        return seconds


def stacked(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack([np.array(leaf) for leaf in leaves]), *trees)


def unlimited() -> np.integer:
    integer = jax.dtypes.canonicalize_dtype(int)
    return integer.type(np.iinfo(integer).max)


def _start_run(algorithm: Algorithm, key: jax.Array, run: jax.Array, setup: Setup) -> State:
    return start(algorithm, jax.random.fold_in(key, run), setup)


@functools.cache
def _compiled_start() -> Any:
    return search_jit(_start_run, static_argnums=0)


def fresh_starts(algorithm: Algorithm, key: jax.Array, setup: Setup, first: int = 0) -> Starts:
    return lambda run: Start(_compiled_start()(algorithm, key, np.uint32(first + run), setup), None, {})
