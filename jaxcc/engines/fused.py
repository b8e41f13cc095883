"""The fused engine on one device: each run in its own compiled loop of search and objective."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxcc.compiling.devices import is_for_cpu
from jaxcc.compiling.mode import Mode
from jaxcc.compiling.options import search_jit
from jaxcc.cycle.advance import advance_by
from jaxcc.cycle.plan import Plan
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.one_kernel import advance_in_kernels, has_small_kernels
from jaxcc.engines.runs import Runs, Starts, as_count, stacked
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.resources import cores
from jaxcc.system.signals import held
from jaxcc.tracing.objective import Objective, compiled_for


class FusedRuns(Runs):
    """Each run at its true width, as many at a time as there are cores."""

    def __init__(self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, on: Hardware) -> None:
        self._plan = plan
        self._data = jax.tree.leaves(objective)
        self._mode = Mode.for_search()
        self._states = [jax.device_put(starts.of_run(run).state) for run in range(on.runs)]
        if has_small_kernels(plan, objective, self._states[0]):
            self._advance = compiled_for(
                objective, advance_in_kernels, plan, pauses, jit=search_jit, donate_argnums=1
            )
        else:
            self._advance = compiled_for(objective, advance_by, plan, pauses, jit=jax.jit, donate_argnums=1)
        self._advance_run(0, as_count(0), as_count(0))  # Compile once, and in the caller's thread.

    def _advance_run(self, run: int, evals: np.integer, cycles: np.integer) -> None:
        with self._mode.entered():  # The caller may have set it for its own thread only.
            state = self._advance(self._data, self._states[run], evals, cycles)
            self._states[run] = jax.block_until_ready(state)

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        with held, ThreadPoolExecutor(cores() if is_for_cpu() else 1) as pool:
            list(pool.map(lambda run: self._advance_run(run, evals, cycles), range(len(self._states))))

    def results(self) -> Result:
        return stacked([result_of(self._plan, state, np) for state in self._states])

    def snapshot(self) -> Snapshot:
        return Snapshot(engine="fused", states=stacked(self._states))
