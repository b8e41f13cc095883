"""Taking a run forward, by the loop that suits its algorithm and its objective."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import max_over_runs, unless_vmapped
from jaxcc.cycle.loop import Wrapper, advance, unwrapped
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.rounds import Rounds, advance_in_rounds
from jaxcc.cycle.state import State
from jaxcc.tracing.cost import is_costly
from jaxcc.tracing.objective import Objective


def shares_rounds(plan: Plan, objective: Objective) -> bool:
    """Whether vmapped runs should share one call of the objective a round.

    The fused loop is quicker where runs keep in step on a cheap objective, and it alone can use declared
    structure and gradients.
    """
    if objective.program is None or plan.needs_gradients or plan.takes_slopes:
        return False
    return plan.drifts or bool(objective.program.callbacks) or is_costly(objective.program)


def rounds_of(plan: Plan) -> Rounds:
    """Unless there is a batch size, a round holds the widest usual batch of trials. Rare ones are split."""
    shape, sizes = plan.shape, [1]
    for batches in (stage.batches() for stage in plan.stages):
        groups = min(batches.grouped.slots) if batches.grouped and batches.grouped.slots else 1
        trials = (batch for batch in batches.each if batch.kind == "trial" and not batch.takes_table)
        sizes += [groups * min(batch.size, shape.members) for batch in trials]
    return Rounds(plan, shape.batch_size or (shape.rows if plan.drifts else max(sizes)))


def advance_while(
    plan: Plan, going: Callable[[State, State], Array], objective: Objective, state: State
) -> State:
    """By the loop that suits one run or, under `vmap`, many. `going` gets the first and present states."""

    def fused(objective: Objective, first: State) -> State:
        return advance(plan.stages, first, objective, functools.partial(going, first))

    def in_rounds(objective: Objective, first: State) -> State:
        return advance_in_rounds(rounds_of(plan), first, objective, functools.partial(going, first))

    loop = unless_vmapped(fused, in_rounds) if shares_rounds(plan, objective) else fused
    return loop(objective, state)


def advance_by(
    plan: Plan,
    pauses: bool,
    objective: Objective,
    state: State,
    evals: Array,
    cycles: Array,
    wrap_scan: Wrapper = unwrapped,
    in_rounds: bool = False,
) -> State:
    """Run until the run is done, or has gone on for `evals` more evaluations or `cycles` more cycles.

    If it `pauses`, it stops within a scan too, and so keeps a time limit.
    """

    def going(now: State) -> Array:
        # Vmapped runs pause together. Otherwise a pause would change their padding, and so their rounding.
        return max_over_runs(is_short_of(state, now, evals, cycles))

    if in_rounds:
        return advance_in_rounds(rounds_of(plan), state, objective, going)
    return advance(
        plan.stages, state, objective, going, wrap_scan, pause_at(state, evals) if pauses else None
    )


def is_short_of(first: State, now: State, evals: Array, cycles: Array) -> Array:
    return (now.nfev - first.nfev < evals) & (now.cycles - first.cycles < cycles) & ~now.done


def pause_at(state: State, evals: Array) -> Array:
    return state.nfev + jnp.minimum(evals, jnp.iinfo(state.nfev.dtype).max - state.nfev)
