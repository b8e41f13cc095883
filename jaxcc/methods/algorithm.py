"""An algorithm: a recipe with the functional interface `init` and `step`, and its binding to a problem."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_while
from jaxcc.cycle.first_state import start
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Goal, Setup, read_setup
from jaxcc.cycle.state import State
from jaxcc.methods.handling.jac_check import JacCheck
from jaxcc.methods.handling.moving_box import MovingBox
from jaxcc.methods.handling.multipliers import Multipliers
from jaxcc.methods.handling.reevaluation import Reevaluation
from jaxcc.methods.handling.refine import Refine
from jaxcc.methods.handling.restoration import Restoration
from jaxcc.methods.handling.whole_steps import WholeSteps
from jaxcc.parts.protocol import checked_part
from jaxcc.parts.stage import Shape, Stage, Stages
from jaxcc.problem.arrays import PyTree, is_traced
from jaxcc.problem.checks import whole_number
from jaxcc.problem.description import Description
from jaxcc.problem.problem import Problem, description_of
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.problems import objective_of

_BRIEF = 4_000_000  # Variables and constraints, in all points. Ten such runs would earn back the optimising.
_ROUNDS_OF_REST = 40


class Info(NamedTuple):
    """What one cycle did.

    Attributes:
        fun: The best value after it.
        nfev: The number of points that it evaluated.
        group_size: The size of its largest group.
        done: Whether the run is over. Further steps change nothing.
    """

    fun: Array
    nfev: Array
    group_size: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A cooperative algorithm, made by `cooperative` or a recipe. Its methods are pure.

    Attributes:
        name: What results call it.
        members: The size of its population.

    Examples:
        >>> algorithm, problem = jaxcc.decc(), jaxcc.suites.cec2008(1, dim=10)
        >>> state = algorithm.init(jax.random.key(0), problem, max_evals=1000)
        >>> state, info = algorithm.step(state, problem)
        >>> int(state.nit), int(state.nfev)
        (1, 200)
    """

    name: str = dataclasses.field(compare=False)
    members: int
    _recipe: Stages = dataclasses.field(repr=False)
    _refine: object = dataclasses.field(default=None, repr=False)
    _is_auto: bool = dataclasses.field(default=False, repr=False, compare=False)

    def init(
        self,
        key: Array,
        problem: Problem,
        max_evals: int | None = None,
        *,
        count: str = "all",
        x0: PyTree = None,
        maximize: bool = False,
        target: float | None = None,
        patience: float | None = None,
        tol: float | None = None,
    ) -> State:
        """A new run, in which nothing has been evaluated yet. The keywords are those of `minimize`."""
        description = description_of(problem, x0)
        goal = Goal(max_evals, count, maximize, target, patience, tol).on(problem)
        plan, setup = prepare(self, description, goal)
        return start(plan, key, setup)

    def step(self, state: State, problem: Problem) -> tuple[State, Info]:
        """One cycle: a `lax.scan` over its groups, then its other stages. It never exceeds the budget."""
        if (problem.dim, problem.dtype) != (state.search.x.shape[-1], state.search.x.dtype):
            own = f"the state has {state.search.x.shape[-1]} variables of {state.search.x.dtype}"
            raise ValueError(f"{own}, but the problem has {problem.dim} of {problem.dtype}")
        shape = Shape(problem.dim, self.members, traits=description_of(problem).traits)
        return one_cycle(bind(self, shape), problem, state)


def algorithm_of(name: str, members: int, recipe: Iterable[Stage], refine: object) -> Algorithm:
    return refined(Algorithm(name, whole_number("members", members, least=4), tuple(recipe)), refine)


def refined(algorithm: Algorithm, optimizer: object) -> Algorithm:
    if optimizer is None:
        return algorithm
    return dataclasses.replace(algorithm, _refine=checked_part("refine", optimizer, "init", "update"))


def is_refined(algorithm: Algorithm) -> bool:
    """If so, it differentiates the objective."""
    return algorithm._refine is not None


def options_of_auto(algorithm: Algorithm) -> dict[str, object] | None:
    """If `auto` made it, with none that only a portfolio takes."""
    return {"members": algorithm.members, "refine": algorithm._refine} if algorithm._is_auto else None


def bind(algorithm: Algorithm, shape: Shape) -> Plan:
    """The finished stages. Those that a problem needs follow the scoring of the first population."""
    lean = _plan(algorithm, shape._replace(is_lean=True))
    is_lean = all(batch.point for stage in lean.stages for batch in stage.batches().each)
    return lean if is_lean else _plan(algorithm, shape)


def _plan(algorithm: Algorithm, shape: Shape) -> Plan:
    recipe = algorithm._recipe + (() if algorithm._refine is None else (Refine(algorithm._refine),))
    first, *others = (stage for part in recipe for stage in part.stages_for(shape))
    # A portfolio fills its rounds, and these stages do not. So with wide batches, they must be rare.
    traits, fills_rounds = shape.traits, any(stage.drifts for stage in others)
    rest = _ROUNDS_OF_REST * shape.batch_size if shape.batch_size and fills_rounds else None
    # A re-evaluation's batch is one round, since a round may share its noise. It must leave room to search.
    size = max(shape.batch_size, 4) if shape.batch_size and not shape.wide_batch else None
    if fills_rounds:
        size = shape.rows if shape.budget is None else min(shape.rows, max(shape.members, shape.budget // 8))
    takes_slopes = Plan(algorithm.name, shape, tuple(others)).takes_slopes
    handling = {
        JacCheck(): traits.has_jac and takes_slopes,
        Multipliers(rest): traits.is_constrained,
        Restoration(traits.is_linear, rest): traits.is_constrained,
        Reevaluation(rest, size): traits.noisy,
        MovingBox(): traits.has_spread,
        WholeSteps(traits.whole): traits.whole,
    }
    needed = (stage.bound(shape) for stage, is_needed in handling.items() if is_needed)
    return Plan(algorithm.name, shape._replace(budget=None), (first, *needed, *others))


def prepare(
    algorithm: Algorithm, description: Description, goal: Goal, batch_size: int | None = None
) -> tuple[Plan, Setup]:
    """What every driver starts its runs from."""
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    setup = read_setup(description, goal, algorithm.members)
    budget = None if is_traced(setup.budget) else int(setup.budget)
    shape = Shape(description.dim, algorithm.members, batch_size, description.traits, budget)
    plan = bind(algorithm, shape._replace(has_start=setup.x0 is not None))
    numbers = shape.dim + (0 if setup.limits is None else len(setup.limits.lower))
    # Other methods compile quickly, and keep one path whatever the budget. With `jac`, each point is a step.
    is_brief = plan.drifts and not plan.takes_slopes and budget is not None and budget * numbers < _BRIEF
    return dataclasses.replace(plan, is_brief=is_brief), setup


def one_cycle(plan: Plan, problem: Problem, state: State) -> tuple[State, Info]:
    objective = objective_of(problem, twice=False, gradient=plan.needs_gradients)
    with Mode.unchecked().entered():
        return compiled_for(objective, _step, plan)(jax.tree.leaves(objective), state)


def _step(plan: Plan, objective: Objective, state: State) -> tuple[State, Info]:
    after = advance_while(plan, lambda first, now: now.cycles == first.cycles, objective, state)
    widest = jnp.diff(after.search.groups.edges).max()
    return after, Info(after.fun, after.nfev - state.nfev, widest, after.done)
