"""The compiled loop: drives the stages with an objective that JAX can trace."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.exchange import Desk, accept, narrowed, propose, widened
from jaxcc.cycle.ledger import admit, has_room, ranked, record
from jaxcc.cycle.lockstep import if_any, most
from jaxcc.cycle.state import State, any_due, desk_of, leave_if_finished, plans_of, width_index, with_desk
from jaxcc.parts.stage import Descent, Move, Narrow, Stage
from jaxcc.problem.partial import Cache, build_cache, focus_on
from jaxcc.problem.problem import Problem, evaluate, value_at

_MOST_VISITS = 4096  # In one scan, so that a driver gets a turn within a very long cycle.


def advance(
    stages: tuple[Stage, ...], state: State, problem: Problem, going: Callable[[State], Array]
) -> State:
    """Run while `going`. It is tested between scans, so where it stops never changes the path."""

    def is_running(state: State) -> Array:
        return going(state) & ~state.done

    def pass_over_stages(state: State) -> State:
        # Under vmap, runs drift apart: in one pass, each does whatever it has reached.
        enabled = is_running(state)
        for number, plan in enumerate(plans_of(stages, state)):
            desk, here = desk_of(state, number), enabled & (state.stage == number)
            if plan.narrow:
                desk = _visit_groups(plan.narrow, problem, here, desk)
            for move in plan.whole:
                exchange = functools.partial(_exchange, move, functools.partial(evaluate, problem), here)
                desk = if_any(_wanted(move, here, desk), exchange, desk)
            if plan.descent:
                desk = _descend(plan.descent, problem, here, desk)
            state = leave_if_finished(stages, number, with_desk(state, number, desk), enabled)
        return state

    return lax.while_loop(lambda state: most(is_running(state)), pass_over_stages, state)


def _wanted(move: Move, here: Array, desk: Desk) -> Array:
    return here & move.due(desk.search, desk.memory) & ~desk.ledger.done


def _exchange(move: Move, objective: Callable[[Array], Array], here: Array, desk: Desk) -> Desk:
    """One batch of a move, or a string of them if it repeats."""

    def once(desk: Desk) -> Desk:
        ledger, live = admit(desk.ledger, move, _wanted(move, here, desk))
        desk = desk._replace(ledger=ledger)
        asked, points = propose(move, desk)
        # A single run really skips the objective here, so it never sees a point that is not counted.
        returned = lax.cond(live, objective, lambda points: jnp.zeros_like(points[0]), points)
        return accept(move, desk, asked, points, returned, live)

    if not move.repeats:
        return once(desk)
    entered = _wanted(move, here, desk)

    def all_go_on(desk: Desk) -> Array:
        # Stop when the first run is through, so that it does not wait for a longer visit of another.
        return most(entered) & ~most(entered & ~_wanted(move, here, desk))

    return lax.while_loop(all_go_on, once, desk)


def _descend(descent: Descent, problem: Problem, here: Array, desk: Desk) -> Desk:
    def goes_on(desk: Desk) -> Array:
        return (
            here
            & (desk.memory.steps_left > 0)
            & has_room(desk.ledger, descent.most_evals)
            & ~desk.ledger.done
        )

    def step(desk: Desk) -> Desk:
        search, memory, ledger = desk
        taken = descent.step(search, memory, lambda x: ranked(ledger, value_at(problem, x)))
        ledger, search = record(ledger, search, taken.x[:, None], taken.value[None], taken.evaluated, True)
        return Desk(search, taken.memory, ledger._replace(njev=ledger.njev + taken.gradients))

    return lax.while_loop(goes_on, step, desk)


def _visit_groups(narrow: Narrow, problem: Problem, here: Array, desk: Desk) -> Desk:
    """A scan over groups. For one run that is its cycle; for a batch, the cycle of its widest run."""

    def scan_at(width: int, desk: Desk, cache: Cache) -> Desk:
        def visit(carry: tuple[Desk, Cache], _: None) -> tuple[tuple[Desk, Cache], None]:
            whole, cache = carry
            variables = narrow.focus(whole.search, whole.memory, width)
            focus = focus_on(problem, cache, whole.search.x, variables)
            desk = narrowed(whole, variables)
            for move in narrow.moves:
                desk = _exchange(move, focus.evaluate, here, desk)
            return (widened(whole, desk, variables), focus.close(desk.search.x)), None

        (desk, _), _ = lax.scan(visit, (desk, cache), length=min(-(-problem.dim // width), _MOST_VISITS))
        return desk

    def scan_at_widest(desk: Desk) -> Desk:
        widest = most(jnp.where(wanted, width_index(narrow, desk), 0))
        branches = [functools.partial(scan_at, width) for width in narrow.widths]
        return lax.switch(widest, branches, desk, build_cache(problem, desk.search.x))

    wanted = here & any_due(narrow.moves, desk) & ~desk.ledger.done
    return if_any(wanted, scan_at_widest, desk)
