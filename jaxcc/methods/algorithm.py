"""An algorithm: a recipe with the functional interface `init` and `step`, and its binding to a problem."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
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
from jaxcc.methods.portfolio.start import Start
from jaxcc.parts.protocol import checked_part
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Stage, Stages
from jaxcc.problem.arrays import PyTree, is_traced
from jaxcc.problem.checks import whole_number
from jaxcc.problem.description import Description
from jaxcc.problem.problem import Problem, description_of
from jaxcc.tracing.objective import Objective, compiled_for
from jaxcc.tracing.problems import objective_of, with_residuals_counted

_BRIEF = 4_000_000  # Variables and constraints, in all points. Ten such runs would earn back the optimising.
_ROUNDS_OF_REST = 40  # Between two turns of a stage that does not fill its rounds.
_FEWEST_TO_REEVALUATE = 4  # Points in a batch.
_BUDGET_TO_REEVALUATION = 8  # One batch of it takes at most the budget over this.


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
        description = description_of(with_residuals_counted(problem), x0)
        goal = Goal(
            max_evals=max_evals, count=count, maximize=maximize, target=target, patience=patience, tol=tol
        )
        plan, setup = prepare(self, description, goal.on(problem))
        return start(plan, key, setup)

    def step(self, state: State, problem: Problem) -> tuple[State, Info]:
        """One cycle: a `lax.scan` over its groups, then its other stages. It never exceeds the budget."""
        if (problem.dim, problem.dtype) != (state.search.x.shape[-1], state.search.x.dtype):
            own = f"the state has {state.search.x.shape[-1]} variables of {state.search.x.dtype}"
            raise ValueError(f"{own}, but the problem has {problem.dim} of {problem.dtype}")
        problem = with_residuals_counted(problem)
        shape = Shape(dim=problem.dim, members=self.members, traits=description_of(problem).traits)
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
    plan = lean if is_lean else _plan(algorithm, shape)
    return dataclasses.replace(plan, for_workers=functools.partial(_for_workers, algorithm, shape))


def _for_workers(algorithm: Algorithm, shape: Shape, workers: int) -> Plan:
    return bind(algorithm, shape._replace(workers=workers))


def _plan(algorithm: Algorithm, shape: Shape) -> Plan:
    recipe = algorithm._recipe + (() if algorithm._refine is None else (Refine(algorithm._refine),))
    first, *others = (stage for part in recipe for stage in part.stages_for(shape))
    handling = (stage.bound(shape) for stage in _handling(Plan(algorithm.name, shape, tuple(others))))
    return Plan(algorithm.name, shape._replace(budget=None), (first, *handling, *others))


def _handling(searches: Plan) -> Iterator[Stage]:
    """The stages that the problem's traits add to these."""
    shape, traits = searches.shape, searches.shape.traits
    # A portfolio fills its rounds, and these stages do not. So with wide batches, they must be rare.
    rest = _ROUNDS_OF_REST * shape.batch_size if shape.batch_size and searches.drifts else None
    if traits.has_jac and searches.takes_slopes:
        yield JacCheck()
    if traits.is_constrained:
        yield Multipliers(rest)
        yield Restoration(traits.is_linear, rest)
    if traits.noisy:
        yield Reevaluation(rest, _reevaluation_size(shape, fills_rounds=searches.drifts))
    if traits.has_spread:
        yield MovingBox()
    if traits.whole:
        yield WholeSteps(traits.whole)


def _reevaluation_size(shape: Shape, fills_rounds: bool) -> int | None:
    """Its batch is one round, since a round may share its noise. It must leave room to search."""
    if fills_rounds and shape.budget is not None:
        return min(shape.rows, max(_FEWEST_TO_REEVALUATE, shape.budget // _BUDGET_TO_REEVALUATION))
    if fills_rounds:
        return shape.rows
    return max(shape.batch_size, _FEWEST_TO_REEVALUATE) if shape.batch_size and not shape.wide_batch else None


def fewest_evals(algorithm: Algorithm, noisy: bool = False) -> int:
    """A population must be evaluated whole. Under noise, a race and a check follow."""
    if isinstance(algorithm._recipe[0], Start):
        return 1
    return algorithm.members * (3 if noisy else 1)


def prepare(
    algorithm: Algorithm,
    description: Description,
    goal: Goal,
    batch_size: int | None = None,
    workers: int = 1,
) -> tuple[Plan, Setup]:
    """What every driver starts its runs from."""
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size)
    setup = read_setup(description, goal, fewest_evals(algorithm, description.traits.noisy))
    budget = None if is_traced(setup.budget) else int(setup.budget)
    shape = Shape(
        dim=description.dim,
        members=algorithm.members,
        batch_size=batch_size,
        traits=description.traits,
        budget=budget,
        workers=1 if batch_size else workers,
    )
    plan = bind(algorithm, shape)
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
    return after, Info(fun=after.fun, nfev=after.nfev - state.nfev, group_size=widest, done=after.done)
