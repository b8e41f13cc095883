"""Compiling each scan over groups as one kernel, for a CPU that would spend its time launching small ones."""

import jax
from jax import Array

from jaxcc.compiling.jaxprs import equations, opened
from jaxcc.compiling.kernels import as_one_kernel, fits_one_kernel
from jaxcc.cycle.advance import advance_by
from jaxcc.cycle.exchange import StageState
from jaxcc.cycle.loop import Scan
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.state import State
from jaxcc.problem.arrays import PyTree
from jaxcc.tracing.cost import size_of
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.partial import reads_own_variable

# In one kernel these functions are not vectorised.
_TRANSCENDENTAL = ("exp", "expm1", "log", "log1p", "pow", "sin", "cos", "tanh", "logistic", "erf", "atan")


def has_small_kernels(plan: Plan, objective: Objective, state: State) -> bool:
    """Whether launching the search's kernels costs more than their work, so that one kernel is quicker."""
    if objective.structure is None:
        return False
    # The overlapping terms of many groups at once are twice as quick in XLA's library of reductions.
    if plan.has_groups_at_once and not all(map(reads_own_variable, objective.structure.terms)):
        return False
    jaxpr = opened(jax.make_jaxpr(objective.at)(state.search.x))
    slow = (each for each in equations(jaxpr) if each.primitive.name in _TRANSCENDENTAL)
    return fits_one_kernel(jaxpr) and all(size_of(each.outvars[0]) == 1 for each in slow)


def advance_in_kernels(
    plan: Plan, pauses: bool, objective: Objective, state: State, evals: Array, cycles: Array
) -> State:
    """As `advance_by`."""
    return advance_by(plan, pauses, objective, state, evals, cycles, wrap_scan=_as_one_kernel_if_it_fits)


def _as_one_kernel_if_it_fits(scan: Scan) -> Scan:
    traced_once = jax.jit(scan)

    def wrapped(*arguments: PyTree) -> StageState:
        fits = fits_one_kernel(opened(jax.make_jaxpr(traced_once)(*arguments)))
        return (as_one_kernel(traced_once) if fits else traced_once)(*arguments)

    return wrapped
