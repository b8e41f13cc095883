"""What every engine offers: a set of runs that advance in chunks."""

from collections.abc import Callable, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.jaxprs import is_key
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.problem.arrays import PyTree
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot, Start


class Starts(Protocol):
    """Where runs stand, by their numbers."""

    setup: Setup

    def of_run(self, run: int) -> Start:
        """On the host."""

    def of_runs(self, runs: np.ndarray, device: jax.Device) -> State:
        """Their states on the device, with a leading run axis."""
        return jax.device_put(stacked([self.of_run(int(run)).state for run in runs]), device)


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


def stacked(trees: Sequence[object]) -> PyTree:
    """On the host, apart from any random keys, which NumPy cannot hold."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves) if is_key(leaves[0]) else np.stack(leaves), *trees)


def as_count(number: float) -> np.integer:
    """In the integer type of a run's counters, so that `advance` compiles only once."""
    return jax.dtypes.canonicalize_dtype(int).type(number)


def unlimited() -> np.integer:
    return as_count(np.iinfo(jax.dtypes.canonicalize_dtype(int)).max)
