"""What is to be minimised, and the runs that do it."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcc.compiling.options import tracing
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup, skipping_repeats
from jaxcc.engines.fused import FusedRuns
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.runs import FreshStarts, Runs, SavedStarts, Starts
from jaxcc.engines.sharded import ShardedRuns
from jaxcc.engines.stepper import compile_ahead
from jaxcc.engines.stepwise import StepwiseRuns
from jaxcc.evaluation.compiled import compiled_evaluator
from jaxcc.evaluation.python import Float32Watch, Python, python_evaluator
from jaxcc.evaluation.workers import are_users_own
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.checks import one_of, seconds
from jaxcc.problem.problem import Problem, description_of, python_objective
from jaxcc.results.result import Result
from jaxcc.storage import checkpoint, format1
from jaxcc.storage.checkpoint import plan_that_made
from jaxcc.storage.identity import Identity, problem_identity, python_identity
from jaxcc.system.stopwatch import compiling
from jaxcc.tracing.objective import Objective, check_result, objective_of

_MOST_BRIEF_RUNS = 10


def python_mode(jit: bool, vectorized: bool, workers: object, limit: object, on_error: str) -> Python | None:
    one_of("on_error", on_error, ("raise", "skip"))
    timeout, skips = seconds("eval_timeout", limit), on_error == "skip"
    wanted = {"workers": workers != 1, "eval_timeout": timeout < math.inf, "on_error": skips}
    named = " and ".join(name for name, is_wanted in wanted.items() if is_wanted)
    if jit and (vectorized or named):
        raise ValueError(f"only a Python objective takes {named or 'vectorized'}: pass jit=False too")
    if vectorized and named:
        advice = "a vectorized objective gets the whole batch, and should return NaN for a point that fails"
        raise ValueError(f"give vectorized or {named}, not both: {advice}")
    if wanted["eval_timeout"] and are_users_own(workers):
        fault = "eval_timeout ends a point's process, which jaxcc cannot do on Dask or through your own map"
        raise ValueError(f"{fault}: pass a number as workers, or set a time limit inside the objective")
    return None if jit else Python(vectorized, workers, timeout, skips)


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem with its objective as it stood at the call: traced, or as Python with its arguments."""

    problem: Problem
    objective: Objective | None
    python: Python | None = None
    fun: Any = None
    args: tuple[object, ...] = ()
    watch_float32: bool = False

    @classmethod
    def of(cls, problem: Problem, gradient: bool, python: Python | None) -> "Task":
        if python is None:
            return cls(problem, objective_of(problem, gradient=gradient))
        if description_of(problem).traits.shares_key:
            raise ValueError('noisy="shared" shares a JAX key, which Python objectives lack: pass noisy=True')
        if description_of(problem).jac == Opaque("autodiff"):
            raise ValueError('jac="autodiff" needs a compiled objective: with jit=False, pass a function')
        return cls(problem, None, python, *python_objective(problem))

    def identity(self) -> Identity:
        if self.objective is None:
            return python_identity(self.problem, self.fun, self.args)
        return problem_identity(self.problem, self.objective)

    def check_format_1(self, saved: Identity, wanted: Identity, others: Identity, what: str) -> None:
        given = self.args if self.python else None
        format1.check_same(saved, others | format1.problem_identity(self.problem, given), wanted, what, given)

    def check(self, results: Result) -> None:
        """Warn if the first run's value is not what the user's function gives at its point."""
        if self.objective and self.objective.program:
            with tracing():
                check_result(self.problem, self.objective.program, results.x[0], float(results.fun[0]))


class Work(NamedTuple):
    """Runs of one plan on one task."""

    task: Task
    plan: Plan
    setup: Setup
    engine: str
    starts: Starts

    @classmethod
    def of(cls, task: Task, plan: Plan, setup: Setup, engine: str, key: Array, runs: int) -> "Work":
        if engine == "fused" or runs > _MOST_BRIEF_RUNS:
            plan = dataclasses.replace(plan, is_brief=False)
        # Whole numbers make points recur, and a Python objective is spared those unless it is noisy.
        if task.python and plan.shape.traits.whole and not plan.shape.traits.noisy:
            setup = skipping_repeats(setup)
        return cls(task, plan, setup, engine, FreshStarts(plan, key, setup))

    def resumed(self, saved: checkpoint.Saved) -> "Work":
        """Saved runs stay on their engine, since the two may round differently."""
        plan = plan_that_made(saved, self.plan)
        engine = saved.header.get("engine", "stepwise" if self.task.python else "fused")
        return self._replace(plan=plan, engine=engine, starts=SavedStarts(saved, plan, self.setup))

    @contextlib.contextmanager
    def running(self, hardware: Hardware, deadline: float) -> Iterator[Runs]:
        """Runs that are ready to advance. Their workers end with the block."""
        task, plan, setup, engine, starts = self
        if task.objective is not None and engine == "fused":
            objective = dataclasses.replace(task.objective, batch_size=plan.shape.batch_size)
            engine_of = FusedRuns if hardware.loops_on_one_device else ShardedRuns
            with compiling():
                runs = engine_of(plan, starts, objective, deadline < math.inf, hardware)
            yield runs
            return
        compile_ahead(plan, setup)
        description = description_of(task.problem)
        if task.objective is not None:
            local = [device for device in hardware.spare or hardware.devices if device in jax.local_devices()]
            places = local or jax.local_devices()[:1]
            evaluator = compiled_evaluator(task.objective, places, description.traits.noisy)
        else:
            assert task.python is not None
            watch = Float32Watch(task.watch_float32, float(setup.sign))
            evaluator = python_evaluator(description, task.fun, task.args, task.python, watch)
        with evaluator as evaluate:
            yield StepwiseRuns(plan, starts, hardware.runs, evaluate, deadline, task.python is None)
