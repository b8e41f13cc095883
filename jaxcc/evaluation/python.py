"""The values of a batch from an objective in plain Python."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcc.evaluation.calls import Answer, Call, Remote, can_pickle, shares_state
from jaxcc.evaluation.failures import Failure, Guarded
from jaxcc.evaluation.protocol import PULSE_SECONDS, Evaluator, Receiver, Replies
from jaxcc.evaluation.workers import mapper_for, needs_pickle
from jaxcc.problem.arrays import batch_values
from jaxcc.problem.checks import FEWEST_FLOATS, FLOAT64_ADVICE, is_x64
from jaxcc.problem.constraint_values import function_values, given_rows, host_values, split_answer
from jaxcc.problem.constraints import as_array, functions_of
from jaxcc.problem.problem import Problem
from jaxcc.system.signals import held

_LARGEST = float(np.finfo(np.float32).max)


class Float32Watch:
    """Warns, once, if float32 cannot hold the values of a Python objective."""

    def __init__(self, active: bool, sign: float) -> None:
        self._active, self._sign, self._is_first = active, sign, True

    def see(self, values: np.ndarray) -> None:
        if not self._active or (not self._is_first and np.vdot(values, values) < _LARGEST**2):
            return
        limits, best = np.finfo(np.float32), np.fmin.reduce(self._sign * values)
        # A huge penalty may overflow with no harm, in a batch of its own too.
        lost = best < -_LARGEST and np.isfinite(best)
        # Every search ends among equal values, so only the first population shows a loss of resolution.
        if self._is_first and len(finite := values[np.isfinite(values)]) > 1:
            spacing = max(np.abs(finite).max() * float(limits.eps) / 2, float(limits.tiny))
            lost |= best > _LARGEST or 0 < np.ptp(finite) < FEWEST_FLOATS * spacing
            self._is_first = False
        if lost:
            self._active = False
            message = (
                f"float32, the default, cannot tell apart the objective's values near {self._sign * best:.6g}"
            )
            warnings.warn(f"{message}; {FLOAT64_ADVICE}", RuntimeWarning, stacklevel=2)


@dataclasses.dataclass(frozen=True)
class Python:
    """How an objective that JAX does not trace is called."""

    vectorized: bool
    workers: Any
    timeout: float = math.inf
    skips: bool = False  # Whether a point that fails only loses.
    x64: bool = dataclasses.field(default_factory=is_x64)  # The user's mode.


def _for_workers(call: Call, python: Python) -> Call:
    """Constraints that cannot be sent, such as lambdas, are called in this process instead."""
    alone = dataclasses.replace(call, constraints=())
    if not call.constraints or not needs_pickle(python.workers) or can_pickle(call) or not can_pickle(alone):
        return call
    if shares_state(call):
        warnings.warn(
            "a constraint cannot be sent to the workers, so it does not see what the objective stores there. "
            "If it should, define it with def at the top level of a module, or as a method",
            RuntimeWarning,
            stacklevel=2,
        )
    return alone


class _Delivery:
    """Passes the replies for one batch on to the run, several at a time."""

    def __init__(self, problem: Problem, points: np.ndarray, run: Receiver, skips: bool) -> None:
        self._constraints, self._packing = problem._constraints, problem._packing
        self._points, self._run, self._skips = points, run, skips
        self._rows: list[int] = []
        self._answers: list[Any] = []
        self._failures: dict[int, Failure] = {}
        self.values: list[np.ndarray] = []  # Those that are passed on.

    def take(self, replies: Iterable[Replies]) -> None:
        next_pulse = time.monotonic() + PULSE_SECONDS
        try:
            for arrived in replies:
                for row, reply in arrived:
                    if self._constraints and not isinstance(reply, Failure):
                        reply = Guarded(self._completed)((row, reply))
                    if isinstance(reply, Failure):
                        self._failures[row] = reply
                    else:
                        self._answers.append(reply)
                        self._rows.append(row)
                if self._failures and not self._skips:
                    raise next(iter(self._failures.values())).error
                if time.monotonic() >= next_pulse:
                    self._pass_on()
                    if self._run.pulse():
                        break
                    next_pulse = time.monotonic() + PULSE_SECONDS
        finally:  # Whatever stops the batch, the values so far are kept.
            self._pass_on()
            if isinstance(replies, Generator):
                replies.close()
        if len(self._failures) == len(self._points):
            error = self._failures[0].error
            error.add_note(f"jaxcc: all {len(self._points)} points of the first batch failed.")
            raise error

    def _completed(self, reply: tuple[int, Any]) -> Answer:
        """With the values of any constraints that have yet to be called."""
        row, answer = reply
        value, given, found = answer if isinstance(answer, Answer) else (answer, None, None)
        if found is None:
            found = function_values(self._constraints, self._points[row], self._packing, given)
        return Answer(value, None, found)

    def _pass_on(self) -> None:
        """A new run hears of no failure until a point succeeds. So a mended objective starts afresh."""
        tells_failures = self._skips and (self._rows or self.values or not self._run.is_new)
        failures = self._failures if tells_failures else {}
        if not (self._rows or failures):
            return
        with held:
            table, rows = self._table(len(failures)), np.array([*self._rows, *failures])
            self.values.append(table[:, 0] if self._constraints else table)
            for failure in failures.values():
                self._run.note(failure)
            self._rows, self._answers, self._failures = [], [], {} if failures else self._failures
            self._run.tell(table, rows)

    def _table(self, failures: int) -> np.ndarray:
        """The answers, and then NaN for each failure."""
        if not self._constraints:
            return np.array(self._answers + [np.nan] * failures, float)
        width = 1 + sum(len(each.lower) for each in self._constraints)
        table = np.full((len(self._rows) + failures, width), np.nan)
        if self._rows:
            values, _, found = zip(*self._answers, strict=True)
            others = host_values(self._constraints, self._points[self._rows], found)
            table[: len(values)] = np.column_stack([values, others])
        return table


@contextlib.contextmanager
def python_evaluator(
    problem: Problem, fun: Callable[..., Any], args: tuple[Any, ...], python: Python, watch: Float32Watch
) -> Iterator[Evaluator]:
    constraints, packing = problem._constraints, problem._packing

    def all_at_once(points: np.ndarray, run: Receiver) -> None:
        own = points.copy() if constraints else points  # The objective may change them.
        returned = fun(packing.unpack(own) if packing else own, *args)
        values, given = split_answer(returned, given_rows(constraints), len(points))
        watch.see(values := batch_values(values, len(points)))
        if not constraints:
            return run.tell(values)
        answers = values if given is None else map(Answer, values, as_array(given), [None] * len(points))
        return _Delivery(problem, points, run, skips=False).take([reply] for reply in enumerate(answers))

    def one_by_one(points: np.ndarray, run: Receiver) -> None:
        delivery = _Delivery(problem, points, run, python.skips)
        delivery.take(mapper(list(points.copy() if constraints else points)))
        if delivery.values:
            watch.see(np.concatenate(delivery.values))

    call: Any = Call(
        fun, args, packing, constraints if functions_of(constraints) else (), given_rows(constraints)
    )
    if python.workers != 1 or python.timeout < math.inf:
        call = Remote.of(_for_workers(call, python), python.x64, problem._traits.noisy)
    with mapper_for(python.workers, Guarded(call), python.x64, python.timeout) as mapper:
        yield in_users_mode(all_at_once if python.vectorized else one_by_one, python.x64)


def in_users_mode(evaluate: Evaluator, x64: bool) -> Evaluator:
    """A float64 search turns on JAX's 64-bit mode for itself. The objective stays in the user's mode."""

    def evaluate_in_mode(points: np.ndarray, run: Receiver) -> None:
        with jax.enable_x64(x64):
            evaluate(points, run)

    return evaluate if x64 == is_x64() else evaluate_in_mode
