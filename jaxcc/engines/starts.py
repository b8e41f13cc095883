"""Where runs start: afresh from a key, or from a checkpoint."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxcc.compiling.devices import on_accelerator
from jaxcc.compiling.kept import START_MAPS, charge, kept, kept_jit
from jaxcc.compiling.mode import Mode
from jaxcc.compiling.options import search_jit, tracing
from jaxcc.compiling.store import stored
from jaxcc.cycle.first_state import start
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.cycle.state import State
from jaxcc.engines.runs import Starts
from jaxcc.storage.checkpoint import Saved, Start, restore
from jaxcc.system.stopwatch import compiling


@dataclasses.dataclass(frozen=True)
class FreshStarts(Starts):
    plan: Plan
    key: jax.Array
    setup: Setup
    first: int = 0  # The number, among all the runs of this key, of run 0.
    calls: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)  # That each run starts with.

    def of_run(self, run: int) -> Start:
        arguments = jax.device_get((np.uint32(self.first + run), self.setup))
        leaves, tree = jax.tree.flatten((self.key, *arguments))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with (mode := Mode.for_search()).entered():
            name = ("start", self.plan, tree, shapes, mode)
            slot = kept(name, list[Compiled])  # Filled outside the lock of all that is kept.
            if not slot:
                slot.append(_compiled_start(self.plan, tree, shapes))
                charge(name, START_MAPS)
            state = slot[0](self.key, *arguments)
        return Start(state=jax.device_get(state), pending=None, calls=self.calls)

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


def _start_run(plan: Plan, key: jax.Array, run: jax.Array, setup: Setup) -> State:
    return start(plan, jax.random.fold_in(key, run), setup)


def _start_runs(plan: Plan, key: jax.Array, runs: jax.Array, setup: Setup) -> State:
    return jax.vmap(lambda run: _start_run(plan, key, run, setup))(runs)


def _compiled_start(plan: Plan, tree: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> Compiled:
    """`_start_run` for arguments of this tree and these shapes, from disk if it is there."""

    def start_run(key: jax.Array, run: jax.Array, setup: Setup) -> State:
        return _start_run(plan, key, run, setup)

    def make(suffix: str) -> Compiled:
        start_run.__name__ += suffix
        with tracing():
            lowered = search_jit(start_run, not plan.is_brief).lower(*tree.unflatten(shapes))
        return lowered.compile()

    with compiling():
        return stored(make, "start", plan.stages, plan.shape, plan.is_brief, tree, shapes)
