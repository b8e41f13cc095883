"""What every engine offers: a set of runs that advance in chunks."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.compiling.jaxprs import is_key
from jaxcc.compiling.kept import START_MAPS, charge, kept, kept_jit
from jaxcc.compiling.options import Mode, on_accelerator, search_jit, tracing
from jaxcc.compiling.store import stored
from jaxcc.cycle.plan import Plan, start
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.problem.arrays import PyTree
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Saved, Snapshot, Start, restore
from jaxcc.system.stopwatch import compiling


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


def unlimited() -> np.integer:
    integer = jax.dtypes.canonicalize_dtype(int)
    return integer.type(np.iinfo(integer).max)


def _start_run(plan: Plan, key: jax.Array, run: jax.Array, setup: Setup) -> State:
    return start(plan, jax.random.fold_in(key, run), setup)


def _start_runs(plan: Plan, key: jax.Array, runs: jax.Array, setup: Setup) -> State:
    return jax.vmap(lambda run: _start_run(plan, key, run, setup))(runs)


def _compiled_start(plan: Plan, tree: PyTree, shapes: tuple[object, ...]) -> Any:
    def start_run(key: jax.Array, run: jax.Array, setup: Setup) -> State:
        return _start_run(plan, key, run, setup)

    def make(suffix: str) -> Any:
        start_run.__name__ += suffix
        with tracing():
            lowered = search_jit(start_run, not plan.is_brief).lower(*tree.unflatten(shapes))
        return lowered.compile()

    with compiling():
        return stored(make, "start", plan.stages, plan.shape, plan.is_brief, tree, shapes)


@dataclasses.dataclass(frozen=True)
class FreshStarts(Starts):
    plan: Plan
    key: jax.Array
    setup: Setup
    first: int = 0  # The number, among all the runs of this key, of run 0.

    def of_run(self, run: int) -> Start:
        arguments = jax.device_get((np.uint32(self.first + run), self.setup))
        leaves, tree = jax.tree.flatten((self.key, *arguments))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with (mode := Mode.for_search()).entered():
            name = ("start", self.plan, tree, shapes, mode)
            slot = kept(name, list[Any])  # Filled outside the lock of all that is kept.
            if not slot:
                slot.append(_compiled_start(self.plan, tree, shapes))
                charge(name, START_MAPS)
            state = slot[0](self.key, *arguments)
        return Start(jax.device_get(state), None, {})

    def of_runs(self, runs: np.ndarray, device: jax.Device) -> State:
        if not on_accelerator():  # A CPU has the start of one run on disk, and nothing to copy.
            return super().of_runs(runs, device)
        arguments = jax.device_put((self.key, (self.first + runs).astype(np.uint32), self.setup), device)
        with Mode.for_search().entered():
            return kept_jit(_start_runs, self.plan, maps=START_MAPS)(*arguments)


@dataclasses.dataclass(frozen=True)
class SavedStarts(Starts):
    saved: Saved
    plan: Plan
    setup: Setup

    def of_run(self, run: int) -> Start:
        return restore(self.saved, self.plan, self.setup, run)
