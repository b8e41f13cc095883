"""Taking a run forward on a compiled objective: by the fused loop or in rounds, whichever suits them."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.lockstep import for_each_run, if_any, max_over_runs, unless_vmapped
from jaxcc.cycle.loop import Fused, Wrapper, unwrapped
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.rounds import Rounds, SolverState, rounds_of
from jaxcc.cycle.state import Going, State
from jaxcc.tracing.cost import is_costly
from jaxcc.tracing.objective import Objective, noise_keys


def advance_in_rounds(rounds: Rounds, run: State, objective: Objective, going: Going) -> State:
    """Run while `going`, and then to the end of the open batch. Where it stops never changes the path."""

    def evaluated(state: SolverState) -> Array:
        progress = state.run.progress
        keys = None
        if progress.reserve is not None:  # The objective is noisy.
            keys = noise_keys(progress.seed, progress.nfev, state.told, rounds.rows, objective.shares_key)
        if rounds.plan.shape.is_lean:
            return objective.of_rows(rounds.points(state).T, keys)
        return objective.of_columns(rounds.points(state), keys)

    def again(old: SolverState) -> SolverState:
        state = rounds.opened(old, going)
        blank = jnp.zeros_like(state.values[: rounds.rows])
        new = rounds.told(state, if_any(state.wanted > 0, lambda _: evaluated(state), blank))
        return rounds.written(new, old)

    def goes_on(state: SolverState) -> Array:
        return max_over_runs((state.wanted > 0) | (going(state.run) & ~state.done))

    return lax.while_loop(goes_on, again, for_each_run(rounds.idle(run), run.search.x)).run


def shares_rounds(plan: Plan, objective: Objective) -> bool:
    """Whether vmapped runs should share one call of the objective a round."""
    # The fused loop is quicker where runs keep in step on a cheap objective, and it alone can use declared
    # structure and gradients.
    if objective.program is None or plan.needs_gradients or plan.takes_slopes:
        return False
    return plan.drifts or bool(objective.program.callbacks) or is_costly(objective.program)


def advance_while(
    plan: Plan, going: Callable[[State, State], Array], objective: Objective, state: State
) -> State:
    """By the loop that suits one run or, under `vmap`, many. `going` gets the first and present states."""

    def fused(objective: Objective, first: State) -> State:
        return Fused(plan.stages, objective).advance(first, functools.partial(going, first))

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
    pause = pause_at(state, evals) if pauses else None
    return Fused(plan.stages, objective, wrap_scan=wrap_scan, pause_at=pause).advance(state, going)


def is_short_of(first: State, now: State, evals: Array, cycles: Array) -> Array:
    return (now.nfev - first.nfev < evals) & (now.cycles - first.cycles < cycles) & ~now.done


def pause_at(state: State, evals: Array) -> Array:
    """The count after so many more evaluations, short of overflow."""
    return state.nfev + jnp.minimum(evals, jnp.iinfo(state.nfev.dtype).max - state.nfev)
