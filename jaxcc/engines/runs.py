"""What every engine offers: a set of runs that advance in chunks."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from jaxcc.compiling.kept import START_MAPS, charge, kept
from jaxcc.compiling.options import Mode, search_jit, tracing
from jaxcc.compiling.store import stored
from jaxcc.cycle.plan import Plan, start
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.problem.arrays import PyTree
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot, Start
from jaxcc.system.stopwatch import compiling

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


def stacked(trees: Sequence[object]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack([np.array(leaf) for leaf in leaves]), *trees)


def unlimited() -> np.integer:
    integer = jax.dtypes.canonicalize_dtype(int)
    return integer.type(np.iinfo(integer).max)


def _compiled_start(plan: Plan, tree: PyTree, shapes: tuple[object, ...]) -> Any:
    def start_run(key: jax.Array, run: jax.Array, setup: Setup) -> State:
        return start(plan, jax.random.fold_in(key, run), setup)

    def make(suffix: str) -> Any:
        start_run.__name__ += suffix
        with tracing():
            lowered = search_jit(start_run, not plan.is_brief).lower(*tree.unflatten(shapes))
        return lowered.compile()

    with compiling():
        return stored(make, "start", plan.stages, plan.shape, plan.is_brief, tree, shapes)


def fresh_starts(plan: Plan, key: jax.Array, setup: Setup, first: int = 0) -> Starts:
    def start_of(run: int) -> Start:
        arguments = jax.device_get((np.uint32(first + run), setup))
        leaves, tree = jax.tree.flatten((key, *arguments))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with (mode := Mode.for_search()).entered():
            name = ("start", plan, tree, shapes, mode)
            slot = kept(name, list[Any])  # Filled outside the lock of all that is kept.
            if not slot:
                slot.append(_compiled_start(plan, tree, shapes))
                charge(name, START_MAPS)
            state = slot[0](key, *arguments)
        return Start(jax.device_get(state), None, {})

    return start_of
