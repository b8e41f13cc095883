"""An algorithm: a list of stages, with the functional interface `init` and `step`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.compiling.kept import START_MAPS, kept_jit
from jaxcc.compiling.mode import Mode
from jaxcc.cycle.advance import advance_while
from jaxcc.cycle.handling.moving_box import MovingBox
from jaxcc.cycle.handling.multipliers import Multipliers
from jaxcc.cycle.handling.reevaluation import Reevaluation
from jaxcc.cycle.handling.restoration import Restoration
from jaxcc.cycle.handling.whole_steps import WholeSteps
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.progress import first_progress, with_reserve
from jaxcc.cycle.ranking import first_ranking
from jaxcc.cycle.setup import Setup, check_setup, with_patience
from jaxcc.cycle.state import State
from jaxcc.parts.optimizers.evolution import uniform_in
from jaxcc.parts.protocol import cut
from jaxcc.parts.stage import Adapts, Divides, counter, first_shares, int32
from jaxcc.parts.state import SearchState
from jaxcc.problem.objective import Objective, compiled_for, objective_of
from jaxcc.problem.problem import Problem, Traits
from jaxcc.problem.scales import anchored, box_around, encode, snap, starting_at
from jaxcc.problem.tolerances import limits_of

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
    _plan: Plan = dataclasses.field(repr=False)

    def init(
        self,
        key: Array,
        problem: Problem,
        max_evals: int | None = None,
        *,
        count: str = "all",
        x0: Any = None,
        maximize: bool = False,
        target: float | None = None,
        patience: float | None = None,
        tol: float | None = None,
    ) -> State:
        """A new run, in which nothing has been evaluated yet. The keywords are those of `minimize`."""
        if not isinstance(problem, Problem):
            raise TypeError(f"expected a jaxcc.Problem, got {type(problem).__name__}")
        algorithm = for_traits(self, problem._traits)
        setup = setup_for(algorithm, problem, max_evals, count, maximize, target, x0)
        return start(algorithm, key, with_patience(setup, patience, tol))

    def step(self, state: State, problem: Problem) -> tuple[State, Info]:
        """One cycle: a `lax.scan` over its groups, then its other stages. It never exceeds the budget."""
        if (problem.dim, problem.dtype) != (state.search.x.shape[-1], state.search.x.dtype):
            raise ValueError(
                f"the state has {state.search.x.shape[-1]} variables of {state.search.x.dtype}, "
                f"but the problem has {problem.dim} of {problem.dtype}"
            )
        objective = objective_of(problem, twice=False, gradient=plan_of(self).needs_gradients)
        step = compiled_for(objective, _step, plan_of(for_traits(self, problem._traits)))
        with Mode.unchecked().entered():
            return step(jax.tree.leaves(objective), state)


def plan_of(algorithm: Algorithm) -> Plan:
    return algorithm._plan


def replanned(algorithm: Algorithm, **changes: Any) -> Algorithm:
    return dataclasses.replace(algorithm, _plan=dataclasses.replace(algorithm._plan, **changes))


def for_traits(algorithm: Algorithm, traits: Traits) -> Algorithm:
    """The algorithm with the stages that a problem needs, placed after the first population is scored."""
    if traits == plan_of(algorithm).traits:
        return algorithm
    # A portfolio fills its rounds, and these stages do not. So with wide batches, they must be rare.
    batch_size = plan_of(algorithm).batch_size
    rest = _ROUNDS_OF_REST * batch_size if batch_size and plan_of(algorithm).methods else None
    handling: list[Any] = [
        traits.is_constrained and Multipliers(rest),
        traits.is_constrained and plan_of(algorithm).restores and Restoration(traits.is_linear, rest),
        traits.noisy and Reevaluation(rest),
        traits.has_spread and MovingBox(),
        traits.whole and WholeSteps(traits.whole),
    ]
    stages = plan_of(algorithm).stages
    first, *others = (
        each.for_traits(traits, stages) if isinstance(each, Adapts) else each for each in stages
    )
    return replanned(algorithm, stages=(first, *filter(None, handling + others)), traits=traits)


def without_restoration(algorithm: Algorithm) -> Algorithm:
    """As it was for the work that format 2 saved."""
    stages = tuple(stage for stage in plan_of(algorithm).stages if not isinstance(stage, Restoration))
    return replanned(algorithm, stages=stages, restores=False)


def setup_for(
    algorithm: Algorithm,
    problem: Problem,
    max_evals: Any,
    count: str,
    maximize: bool,
    target: Any,
    x0: Any = None,
) -> Setup:
    """`x0` takes the place of the problem's own."""
    budget = problem.protocol.max_evals if max_evals is None else max_evals
    x0 = problem._x0 if x0 is None else x0
    fewest_evals = algorithm.members * (3 if problem._traits.noisy else 1)
    setup = check_setup(fewest_evals, problem.lower, problem.upper, budget, count, x0, maximize, target)
    scales = problem._scales
    if scales is not None and setup.x0 is not None:
        scales = starting_at(scales, setup.x0)
    return setup._replace(
        scales=scales, limits=limits_of(problem._constraints, problem.dtype, problem._polytope)
    )


def start(algorithm: Algorithm, key: Array, setup: Setup) -> State:
    with Mode.unchecked().entered():
        return kept_jit(_start, algorithm, maps=START_MAPS)(key, setup)


def _start(algorithm: Algorithm, key: Array, setup: Setup) -> State:
    plan = plan_of(algorithm)
    lower, upper, scales, x0 = setup.lower, setup.upper, setup.scales, setup.x0
    if scales is not None:
        scales = anchored(scales)
        x0 = None if x0 is None else snap(scales, encode(scales, x0))
        lower, upper = box_around(scales, x0)
    dim, dtype = len(lower), lower.dtype
    population_key, run_key = jax.random.split(key)
    population = uniform_in(jax.random.uniform(population_key, (dim, algorithm.members), dtype), lower, upper)
    if x0 is not None:
        population = population.at[:, 0].set(x0)
    most_groups = max((each.most_groups(dim) for each in plan.stages if isinstance(each, Divides)), default=1)
    groups = cut(jnp.arange(dim), dim)
    search = SearchState(
        population=population,
        x=population[:, 0],
        lower=lower,
        upper=upper,
        value=jnp.array(jnp.inf, dtype),
        row_values=jnp.full(algorithm.members, jnp.inf, dtype),
        unscored=jnp.array(True),
        groups=groups._replace(edges=groups.edges[: most_groups + 1]),
        generations=int32(1),
        links=jnp.full(dim, -1, jnp.int32),
        shares=first_shares(plan.methods, dtype) if plan.methods else None,
        scales=scales,
        ranking=first_ranking(population[:, 0], setup.limits, plan.traits.noisy),
    )
    seed = jax.random.bits(run_key, (2,), jnp.uint32)
    progress = first_progress(seed, search, setup.budget, setup.trials_only, setup.sign, setup.target)
    progress = progress._replace(patience=setup.patience, repeats=setup.repeats)
    if plan.traits.noisy:
        progress = with_reserve(progress, algorithm.members)._replace(cut_stage=int32(-1))
    state = State(search, tuple(stage.init(search) for stage in plan.stages), progress, int32(0), counter())
    # A part may start its memory with Python numbers; their weak types would force a second compilation.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def state_shapes(algorithm: Algorithm, setup: Setup) -> State:
    return kept_jit(_start, algorithm, maps=START_MAPS).eval_shape(
        jax.eval_shape(lambda: jax.random.key(0)), setup
    )


def _step(plan: Plan, objective: Objective, state: State) -> tuple[State, Info]:
    after = advance_while(plan, lambda first, now: now.cycles == first.cycles, objective, state)
    return after, Info(
        after.fun, after.nfev - state.nfev, jnp.diff(after.search.groups.edges).max(), after.done
    )


def diagnostics_of(algorithm: Algorithm, state: State) -> dict[str, Any]:
    reports = [
        stage.report(state.search, memory)
        for stage, memory in zip(plan_of(algorithm).stages, state.memories, strict=True)
    ]
    repeats = 0 if state.progress.repeats is None else state.progress.repeats.total
    if state.progress.repeats is not None:
        reports.append({"repeats": repeats})
    if state.search.shares is not None:
        reports.append({"overhead": state.nfev + repeats - state.search.shares.evals.sum()})
    return {name: value for report in reports for name, value in report.items()}
