"""The values of a batch from an objective in plain Python."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcc.evaluation.calls import Answer, Call, Remote, can_pickle, shares_state
from jaxcc.evaluation.protocol import Evaluator, Receiver
from jaxcc.evaluation.workers import awaited, mapper_for, needs_pickle
from jaxcc.problem.arrays import batch_values
from jaxcc.problem.checks import FEWEST_FLOATS, FLOAT64_ADVICE, is_x64
from jaxcc.problem.constraint_values import function_values, given_rows, host_values, split_answer
from jaxcc.problem.constraints import as_array, functions_of
from jaxcc.problem.problem import Problem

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


@contextlib.contextmanager
def python_evaluator(
    problem: Problem, fun: Callable[..., Any], args: tuple[Any, ...], python: Python, watch: Float32Watch
) -> Iterator[Evaluator]:
    constraints, packing = problem._constraints, problem._packing
    if python.vectorized and python.workers != 1:
        raise ValueError("give vectorized or workers, not both: a vectorized objective gets the whole batch")

    def all_at_once(points: np.ndarray) -> Iterable[Any]:
        own = points.copy() if constraints else points  # The objective may change them.
        returned = fun(packing.unpack(own) if packing else own, *args)
        values, given = split_answer(returned, given_rows(constraints), len(points))
        values = batch_values(values, len(points))
        return values if given is None else map(Answer, values, as_array(given), [None] * len(points))

    def one_by_one(points: np.ndarray) -> Iterable[Any]:
        return mapper(list(points.copy() if constraints else points))

    def evaluate(points: np.ndarray, run: Receiver) -> None:
        replies = all_at_once(points) if python.vectorized else one_by_one(points)
        if isinstance(replies, np.ndarray) and python.vectorized and not constraints:
            watch.see(replies)
            return run.tell(replies)
        values: list[float] = []
        rows: list[np.ndarray] = []
        try:
            for reply in replies:
                answer = awaited(reply)
                value, given, found = answer if isinstance(answer, Answer) else (answer, None, None)
                if constraints:
                    x = points[len(values)]
                    rows.append(function_values(constraints, x, packing, given) if found is None else found)
                values.append(value)
            watch.see(batch_values(values, len(points)))
        finally:  # Whatever stops the batch, the values so far are kept.
            if 0 < len(values) <= len(points):
                others = [host_values(constraints, points[: len(rows)], rows)] if constraints else []
                run.tell(np.column_stack([values, *others]) if others else np.array(values, float))

    call: Any = Call(
        fun, args, packing, constraints if functions_of(constraints) else (), given_rows(constraints)
    )
    if python.workers != 1:
        call = Remote.of(_for_workers(call, python), python.x64, problem._traits.noisy)
    with mapper_for(python.workers, call, python.x64) as mapper:
        yield in_users_mode(evaluate, python.x64)


def in_users_mode(evaluate: Evaluator, x64: bool) -> Evaluator:
    """A float64 search turns on JAX's 64-bit mode for itself. The objective stays in the user's mode."""

    def evaluate_in_mode(points: np.ndarray, run: Receiver) -> None:
        with jax.enable_x64(x64):
            evaluate(points, run)

    return evaluate if x64 == is_x64() else evaluate_in_mode
