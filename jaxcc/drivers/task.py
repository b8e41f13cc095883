"""What is to be minimised, and the runs that do it."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcc.cycle.known import Given
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup, skipping_repeats
from jaxcc.cycle.state import State
from jaxcc.drivers.saved_methods import plan_that_made
from jaxcc.engines.call_log import as_if_called
from jaxcc.engines.fused import FusedRuns
from jaxcc.engines.hardware import Hardware
from jaxcc.engines.record import Record
from jaxcc.engines.runs import Runs, Starts
from jaxcc.engines.sharded import ShardedRuns
from jaxcc.engines.starts import FreshStarts, SavedStarts
from jaxcc.engines.stepper import Stepper, compile_ahead
from jaxcc.engines.stepwise import Source, StepwiseRuns
from jaxcc.evaluation.compiled import compiled_evaluator
from jaxcc.evaluation.protocol import Evaluator, values_from
from jaxcc.evaluation.python import Python, python_evaluator
from jaxcc.evaluation.workers import count_of
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.constraints import is_linear
from jaxcc.problem.dtypes import mode_for
from jaxcc.problem.packing import in_form
from jaxcc.problem.problem import Problem, description_of, python_objective
from jaxcc.storage import checkpoint, format1
from jaxcc.storage.identity import Identity, problem_identity, python_identity
from jaxcc.storage.witness import Change, ValuesAt, Witness, change_at, refusal, unless_given, witness_of
from jaxcc.system.stopwatch import compiling
from jaxcc.tracing.objective import Objective
from jaxcc.tracing.problems import objective_of, with_residuals_counted

_MOST_BRIEF_RUNS = 10  # More would earn back the time that optimising their code takes.
_WHERE_JAC_SERVES = "it needs a quasi-Newton search, no noise, and a Jacobian that fits in 32 MB"


@dataclasses.dataclass(frozen=True)
class Task:
    """A problem with its objective as it stood at the call: traced, or as Python with its arguments."""

    problem: Problem
    objective: Objective | None
    python: Python | None = None
    fun: Any = None
    args: tuple[object, ...] = ()
    # A point that was evaluated to count the residuals. The first run to ask for it takes it from here.
    paid_for: list[Given] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, problem: Problem, gradient: bool, python: Python | None) -> "Task":
        if python is None:
            problem = with_residuals_counted(problem)
            return cls(problem, objective_of(problem, gradient=gradient))
        if description_of(problem).traits.shares_key:
            raise ValueError('noisy="shared" shares a JAX key, which Python objectives lack: pass noisy=True')
        if description_of(problem).jac == Opaque("autodiff"):
            raise ValueError('jac="autodiff" needs a compiled objective: with jit=False, pass a function')
        fun, args = python_objective(problem)
        return cls(problem=problem, objective=None, python=python, fun=fun, args=args)

    @property
    def workers(self) -> int:
        """How many points are evaluated side by side."""
        return count_of(self.python.workers) if self.python else 1

    def mode(self) -> contextlib.AbstractContextManager[object]:
        """JAX's, for the search. A Python objective is still called in the user's."""
        return mode_for(self.problem.dtype)

    def identity(self) -> Identity:
        if self.objective is None:
            return python_identity(self.problem)
        return problem_identity(self.problem, self.objective)

    def check_format_1(self, saved: Identity, wanted: Identity, others: Identity, what: str) -> None:
        as_format_1 = others | format1.problem_identity(self.problem, self.python is None)
        format1.check_same(saved, as_format_1, wanted, what)

    def evaluator(
        self, devices: list[jax.Device], usual_sizes: tuple[int, ...] = ()
    ) -> contextlib.AbstractContextManager[Evaluator]:
        description = description_of(self.problem)
        if self.objective is not None:
            return compiled_evaluator(self.objective, devices, description.traits.noisy, usual_sizes)
        assert self.python is not None
        return python_evaluator(description, self.fun, self.args, self.python)

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[ValuesAt]:
        """Outside any search, and without residuals."""
        entries = 1 + sum(len(each.lower) for each in description_of(self.problem).constraints)
        with self.evaluator(jax.local_devices()[:1]) as evaluator:
            yield lambda points: values_from(evaluator, points)[:, :entries]

    def changes_at(self, witnesses: Sequence[Witness | None]) -> list[Change | None]:
        """How the problem's values now differ from those of each."""
        with self.evaluating() as values_at:
            return [each and change_at(each, values_at, description_of(self.problem)) for each in witnesses]

    def check_values(self, witness: Witness | None, what: str) -> None:
        """Refuse saved work that was made with other values."""
        if witness and (change := self.changes_at([witness])[0]):
            x = in_form(description_of(self.problem).packing, witness.x)
            raise refusal(what, change, x, "use another path, with that point as x0")

    def warn_of_jac(self, plan: Plan, is_refused: bool) -> None:
        """One true message, if the user's gradient has not served. Differences then gave the result."""
        description = description_of(self.problem)
        lacking = [n for n, each in enumerate(description.constraints) if not (is_linear(each) or each.jac)]
        if description.jac and not plan.takes_slopes:
            message = f"jac is not used: {_WHERE_JAC_SERVES}"
        elif not is_refused:
            return
        elif self.python and lacking:
            message = f"constraints[{lacking[0]}] has no jac, so differences took the place of all gradients"
        else:
            fault = "jac, or a constraint's own, is not finite or disagrees with the values"
            message = f"{fault}, so differences took its place"
        warnings.warn(message, RuntimeWarning, stacklevel=3)


class Work(NamedTuple):
    """Runs of one plan on one task."""

    task: Task
    plan: Plan
    setup: Setup
    engine: str
    starts: Starts

    @classmethod
    def of(
        cls,
        task: Task,
        plan: Plan,
        setup: Setup,
        engine: str,
        key: Array,
        runs: int,
        given: Given | None = None,
    ) -> "Work":
        if engine == "fused" or runs > _MOST_BRIEF_RUNS:
            plan = dataclasses.replace(plan, is_brief=False)
        calls = {}
        # Whole numbers make points recur, and a Python objective is spared those unless it is noisy.
        if task.python and plan.shape.traits.whole and not plan.shape.traits.noisy:
            setup = skipping_repeats(setup)
            calls = {} if given is None else as_if_called(given)
        starts = FreshStarts(plan=plan, key=key, setup=setup, calls=calls)
        return cls(task=task, plan=plan, setup=setup, engine=engine, starts=starts)

    def resumed(self, saved: checkpoint.Saved) -> "Work":
        """Saved runs stay on their engine, since the two may round differently."""
        plan = plan_that_made(saved, self.plan)
        engine = "stepwise" if self.task.python else saved.header.get("engine", "fused")
        return self._replace(plan=plan, engine=engine, starts=SavedStarts(saved, plan, self.setup))

    @contextlib.contextmanager
    def running(self, hardware: Hardware, deadline: float, record: Record | None = None) -> Iterator[Runs]:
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
        local = [device for device in hardware.spare or hardware.devices if device in jax.local_devices()]
        jac = description_of(task.problem).jac
        with task.evaluator(local or jax.local_devices()[:1], plan.usual_sizes) as evaluator:
            source = Source(
                evaluator=evaluator,
                is_compiled=task.python is None,
                has_jac_apart=callable(jac and jac.value) and not plan.shape.traits.residuals,
                paid_for=task.paid_for,
            )
            yield StepwiseRuns(plan, starts, hardware.runs, source, deadline, record)

    def witness(self) -> Witness | None:
        """The best point of the first run, as it was saved."""
        return unless_given(witness_of(self.so_far(0)), self.setup.known)

    def so_far(self, run: int) -> State:
        """As it was saved, with the values of an unfinished batch."""
        state, pending, _ = self.starts.of_run(run)
        if pending is None:
            return state
        with contextlib.closing(Stepper(self.plan, state, pending, in_pieces=True)) as stepper:
            return stepper.so_far()
