"""The fused engine on one device: each run in its own compiled loop of search and objective."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxcc.compiling.jaxprs import equations, opened
from jaxcc.compiling.options import Mode, as_one_kernel, fits_one_kernel, is_for_cpu, search_jit
from jaxcc.cycle.advance import advance_by
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.runs import Runs, Starts, stacked, unlimited
from jaxcc.problem.arrays import Function
from jaxcc.results.result import Result, result_of
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.resources import cores
from jaxcc.system.signals import held
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.partial import reads_own_variable
from jaxcc.tracing.program import size_of

_TRANSCENDENTAL = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tanh", "logistic", "erf", "atan")


def _has_small_kernels(plan: Plan, objective: Objective, state: State) -> bool:
    """Whether launching the search's kernels costs more than their work, so that one kernel is quicker."""
    if objective.structure is None:
        return False
    # The overlapping terms of many groups at once are twice as quick in XLA's library of reductions.
    if plan.has_groups_at_once and not all(map(reads_own_variable, objective.structure.terms)):
        return False
    jaxpr = opened(jax.make_jaxpr(objective.at)(state.search.x))
    # In one kernel these functions are not vectorised.
    slow = (each for each in equations(jaxpr) if each.primitive.name in _TRANSCENDENTAL)
    return fits_one_kernel(jaxpr) and all(size_of(each.outvars[0]) == 1 for each in slow)


def _advance_in_kernels(*arguments: Any) -> State:
    def one_kernel_if_it_fits(scan: Function, *given: object) -> Any:
        fits = fits_one_kernel(opened(jax.make_jaxpr(scan)(*given)))
        return (as_one_kernel(scan) if fits else scan)(*given)

    return advance_by(
        *arguments, wrap_scan=lambda scan: functools.partial(one_kernel_if_it_fits, jax.jit(scan))
    )  # type: ignore[misc]


class FusedRuns(Runs):
    """Each run at its true width, as many at a time as there are cores."""

    def __init__(self, plan: Plan, starts: Starts, objective: Objective, pauses: bool, on: Hardware) -> None:
        self._plan, self._data, self._mode = plan, jax.tree.leaves(objective), Mode.for_search()
        self._states = [jax.device_put(starts.of_run(run).state) for run in range(on.runs)]
        is_small = _has_small_kernels(plan, objective, self._states[0])
        function, jit = (_advance_in_kernels, search_jit) if is_small else (advance_by, jax.jit)
        self._advance = compiled_for(objective, function, plan, pauses, jit=jit, donate_argnums=1)
        nothing = type(unlimited())(0)
        self._advance_run(0, nothing, nothing)  # Compile once, and in the caller's thread.

    def _advance_run(self, run: int, evals: object, cycles: object) -> None:
        with self._mode.entered():  # The caller may have set it for its own thread only.
            state = self._advance(self._data, self._states[run], evals, cycles)
            self._states[run] = jax.block_until_ready(state)

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        with held, ThreadPoolExecutor(cores() if is_for_cpu() else 1) as pool:
            list(pool.map(lambda run: self._advance_run(run, evals, cycles), range(len(self._states))))

    def results(self) -> Result:
        return stacked([result_of(self._plan, state, np) for state in self._states])

    def snapshot(self) -> Snapshot:
        return Snapshot("fused", stacked(self._states))
