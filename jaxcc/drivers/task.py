"""What is to be minimised, from the many ways of saying it, and how it is evaluated."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from jaxcc.compiling.options import tracing
from jaxcc.cycle.algorithm import Algorithm, plan_of
from jaxcc.cycle.setup import Setup, skipping_repeats
from jaxcc.engines.choice import compiled_runs
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.runs import Runs, Starts
from jaxcc.engines.stepper import prepared
from jaxcc.engines.stepwise import StepwiseRuns
from jaxcc.evaluation.python import Float32Watch, Python, python_evaluator
from jaxcc.evaluation.workers import are_users_own
from jaxcc.methods.portfolio import for_budget
from jaxcc.problem.checks import one_of, seconds
from jaxcc.problem.constraints import read_constraints, with_tolerance
from jaxcc.problem.objective import Objective, check_result, objective_of
from jaxcc.problem.problem import Problem, in_space, python_objective, restated
from jaxcc.problem.space import read_space
from jaxcc.results.result import Result
from jaxcc.storage import format1
from jaxcc.storage.identity import Identity, problem_identity, python_identity


def python_mode(jit: bool, vectorized: bool, workers: Any, eval_timeout: Any, on_error: str) -> Python | None:
    one_of("on_error", on_error, ("raise", "skip"))
    timeout, skips = seconds("eval_timeout", eval_timeout), on_error == "skip"
    wanted = {"workers": workers != 1, "eval_timeout": timeout < math.inf, "on_error": skips}
    named = " and ".join(name for name, is_wanted in wanted.items() if is_wanted)
    if jit and (vectorized or named):
        raise ValueError(f"only a Python objective takes {named or 'vectorized'}: pass jit=False too")
    if vectorized and named:
        raise ValueError(
            f"give vectorized or {named}, not both: a vectorized objective gets the whole batch, and "
            "should return NaN for a point that fails"
        )
    if wanted["eval_timeout"] and are_users_own(workers):
        raise ValueError(
            "eval_timeout ends a point's process, which jaxcc cannot do on Dask or through your own map: "
            "pass a number as workers, or set a time limit inside the objective"
        )
    return None if jit else Python(vectorized, workers, timeout, skips)


def setup_in_mode(setup: Setup, problem: Problem, python: Python | None) -> Setup:
    """Whole numbers make points recur, and a Python objective is spared those unless it is noisy."""
    return (
        skipping_repeats(setup) if python and problem._traits.whole and not problem._traits.noisy else setup
    )


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem with its objective as it stood at the call: traced, or as Python with its arguments."""

    problem: Problem
    objective: Objective | None
    python: Python | None
    fun: Any = None
    args: tuple[Any, ...] = ()
    watch_float32: bool = False

    def identity(self) -> Identity:
        if self.objective is None:
            return python_identity(self.problem, self.fun, self.args)
        return problem_identity(self.problem, self.objective)

    def check_format_1(self, saved: Identity, wanted: Identity, others: Identity, what: str) -> None:
        given = self.args if self.python else None
        format1.check_same(saved, others | format1.problem_identity(self.problem, given), wanted, what, given)

    def check(self, results: Result) -> None:
        """Warn if the first run's value is not what the user's function gives at its point."""
        with tracing:
            check_result(self.problem, self.objective, results.x[0], float(results.fun[0]))

    def runs(
        self,
        stack: contextlib.ExitStack,
        engine: str,
        algorithm: Algorithm,
        starts: Starts,
        count: int,
        hardware: Hardware,
        setup: Setup,
        deadline: float = math.inf,
    ) -> Runs:
        """Runs that are ready to advance. `stack` ends their workers."""
        if engine == "stepwise":
            algorithm = prepared(algorithm, setup)
        elif hardware.batching == "vmap":
            algorithm = for_budget(algorithm, setup)
        if self.objective is not None:
            return compiled_runs(stack, engine, algorithm, starts, count, self.objective, hardware, deadline)
        assert self.python is not None
        watch = Float32Watch(self.watch_float32, float(setup.sign))
        evaluate = stack.enter_context(
            python_evaluator(self.problem, self.fun, self.args, self.python, watch)
        )
        return StepwiseRuns(algorithm, starts, count, evaluate, deadline, is_compiled=False)


def task_of(problem: Problem, gradient: bool, python: Python | None) -> Task:
    if python is None:
        return Task(problem, objective_of(problem, gradient=gradient), None)
    return Task(problem, None, python, *python_objective(problem))


class Description(NamedTuple):
    """The keywords that say more about a problem than its box."""

    x0: Any = None
    integrality: Any = None
    log_scale: Any = None
    spread: Any = None
    constraints: Any = ()
    noisy: bool = False
    constraint_tol: Any = None


def read_problem(
    fun: Any,
    lower: Any,
    upper: Any,
    dim: Any,
    bounds: Any,
    args: tuple[Any, ...],
    dtype: Any,
    jit: bool,
    described: Description,
) -> tuple[Problem, bool]:
    """The problem, and whether its values should be watched for what float32 loses."""
    if isinstance(fun, Problem):
        if args or any(given is not None for given in (lower, upper, dim, bounds)):
            raise ValueError("a Problem brings its own bounds, dim and args: do not pass them again")
        problem = restated(fun, dtype, *described)
        return problem, dtype is None and problem.dtype == np.float32
    if not jit and not callable(fun):
        raise TypeError(f"with jit=False the objective must be a function, got {type(fun).__name__}")
    x0, *kinds, constraints, noisy, tolerance = described
    space = read_space(lower, upper, dim, bounds, x0, dtype, *kinds)
    if space.packing is not None and not callable(fun):
        raise ValueError("declared structure reads a vector, so x0 must be one")
    bare = Problem(fun, 0, 1, len(space.lower), args=args if jit else (), dtype=space.lower.dtype)
    problem = in_space(bare, space, with_tolerance(read_constraints(constraints, space), tolerance), noisy)
    return problem, dtype is None and problem.dtype == np.float32 and not space.warned


def evaluated_elsewhere(x: Any) -> Any:
    raise AssertionError("an ask/tell search never calls an objective")


def read_space_alone(
    lower: Any, upper: Any, dim: Any, bounds: Any, dtype: Any, described: Description
) -> tuple[Problem, bool]:
    """As `read_problem`, for a search that is told its values."""
    return read_problem(evaluated_elsewhere, lower, upper, dim, bounds, (), dtype, False, described)


def read_task(
    fun: Any,
    problem: Problem,
    watch_float32: bool,
    args: tuple[Any, ...],
    algorithm: Algorithm,
    python: Python | None,
) -> Task:
    task = task_of(problem, plan_of(algorithm).needs_gradients, python)
    if python is None:
        return task
    # A Python objective gets the very objects that the user passed, and not copies.
    return dataclasses.replace(
        task, watch_float32=watch_float32, args=task.args if isinstance(fun, Problem) else args
    )
