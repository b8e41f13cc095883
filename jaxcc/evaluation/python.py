"""The values of a batch from an objective in plain Python."""

import contextlib
import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np

from jaxcc.compiling.mode import Mode
from jaxcc.evaluation.calls import Answer, Call, Remote, Variable, variables_of
from jaxcc.evaluation.lambdas import sendable
from jaxcc.evaluation.protocol import PULSE_SECONDS, Evaluator, Failure, Guarded, Receiver, Replies, pickled
from jaxcc.evaluation.workers import are_users_own, is_dask, mapper_for, shares_memory
from jaxcc.problem.arguments import Opaque
from jaxcc.problem.arrays import batch_values
from jaxcc.problem.constraint_values import function_values, given_rows, host_values, row_slopes, split_pair
from jaxcc.problem.constraints import as_array, functions_of, is_linear
from jaxcc.problem.description import Description
from jaxcc.system.signals import held
from jaxcc.tracing.reach import may_change

_POINTS_ARE_ROWS = "With vectorized=True, points are rows, and not columns as in SciPy: "
_POINTS_ARE_ROWS += "pass lambda x: fun(x.T) if it takes a point a column"


@dataclasses.dataclass(frozen=True)
class Python:
    """How an objective that JAX does not trace is called."""

    vectorized: bool
    workers: Any
    timeout: float = math.inf
    skips: bool = False  # Whether a point that fails only loses.
    mode: Mode = dataclasses.field(default_factory=Mode.now)  # The user's.


def _for_workers(call: Call, workers: object) -> Call:
    """Constraints run beside the objective. Only those that cannot read what it stores may stay here."""
    alone = dataclasses.replace(call, constraints=())
    if not call.constraints or shares_memory(workers) or not pickled(alone) or pickled(call):
        return call
    objective = call.fun, call.args
    shares_state = may_change(objective, functions_of(call.constraints))
    if is_dask(workers) and (not shares_state or getattr(call.fun, "__module__", None) == "__main__"):
        return call  # Its own pickle keeps together the globals of all that it sends by value.
    if are_users_own(workers) and not shares_state:
        return alone  # Its workers may be unable to import the constraints' module.
    rules = (
        each.rule if is_linear(each) else Opaque(sendable(each.rule.value, objective))
        for each in call.constraints
    )
    sent = tuple(
        each._replace(rule=rule, jac=None) for each, rule in zip(call.constraints, rules, strict=True)
    )
    if pickled(together := dataclasses.replace(call, constraints=sent)):
        return together
    if shares_state:
        fault = "a constraint may read what the objective stores, but holds something that cannot be pickled"
        raise ValueError(f"{fault} for the workers. Define it with def at the top level of a module")
    return alone


class _Delivery:
    """Passes the replies for one batch on to the run, several at a time."""

    def __init__(self, description: Description, points: np.ndarray, run: Receiver, skips: bool) -> None:
        self._constraints, self._packing = description.constraints, description.packing
        self._points, self._run, self._skips = points, run, skips
        self._rows: list[int] = []
        self._answers: list[Any] = []
        self._failures: dict[int, Failure] = {}
        self._has_told = False

    def take(self, replies: Iterable[Replies]) -> None:
        next_pulse = time.monotonic() + PULSE_SECONDS
        try:
            for arrived in replies:
                for row, reply in arrived:
                    if (self._constraints or self._run.wants_slopes) and not isinstance(reply, Failure):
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
            error, count = self._failures[0].error, len(self._points) + self._run.start_afresh()
            error.add_note(f"jaxcc: all {count} points of the first batch failed.")
            raise error

    def _completed(self, reply: tuple[int, Any]) -> Answer:
        """With the values of any constraints that have yet to be called."""
        answer, x, packing = reply[1], self._points[reply[0]], self._packing
        value, given, found, slopes = answer if isinstance(answer, Answer) else Answer(answer, None, None)
        if not self._run.wants_values:
            found = np.full(sum(len(each.lower) for each in self._constraints if not is_linear(each)), np.nan)
        elif found is None:
            found = function_values(self._constraints, x, packing, given)
        if slopes is not None:
            slopes = np.vstack([slopes, *row_slopes(self._constraints, x, packing)])
        return Answer(value, None, found, slopes)

    def _pass_on(self) -> None:
        """Failures that may yet end the run wait until a point succeeds."""
        tells_failures = self._skips and (self._rows or self._has_told or not self._run.is_on_trial)
        failures = self._failures if tells_failures else {}
        if not (self._rows or failures):
            return
        with held:
            table, rows = self._table(len(failures)), np.array([*self._rows, *failures])
            self._has_told = True
            for failure in failures.values():
                self._run.note(failure)
            self._rows, self._answers, self._failures = [], [], {} if failures else self._failures
            self._run.tell(table, rows)

    def _table(self, failures: int) -> np.ndarray:
        """The answers, and then NaN for each failure."""
        if not (self._constraints or self._run.wants_slopes):
            return np.array(self._answers + [np.nan] * failures, float)
        width, depth = 1 + sum(len(each.lower) for each in self._constraints), self._points.shape[1]
        table = np.full((len(self._rows) + failures, 1 + depth * self._run.wants_slopes, width), np.nan)
        if count := len(self._rows):
            table[:count, 0, 0], _, found, slopes = zip(*self._answers, strict=True)
            if self._constraints:
                table[:count, 0, 1:] = host_values(self._constraints, self._points[self._rows], found)
            if self._run.wants_slopes:
                table[:count, 1:] = np.swapaxes(slopes, 1, 2)
        return table[:, slice(None) if self._run.wants_slopes else 0, slice(None) if self._constraints else 0]


class _ByColumns(ValueError):
    """The objective gave a value for each variable."""


def _is_in_doubt(answers_to: Callable[[np.ndarray], object], square: np.ndarray) -> bool:
    """A square batch gets as many values either way. A batch of no points may tell, and costs nothing."""
    try:
        with warnings.catch_warnings(action="ignore"):
            answers_to(square[:0])
    except _ByColumns:
        raise ValueError(f"the objective gives a value for each column. {_POINTS_ARE_ROWS}") from None
    except Exception as error:  # It need not take an empty batch.
        return isinstance(error, IndexError)  # It picks rows by their number.
    return False


@contextlib.contextmanager
def python_evaluator(
    description: Description, fun: Callable, args: tuple[object, ...], python: Python
) -> Iterator[Evaluator]:
    constraints, packing = description.constraints, description.packing
    takes_rows = False  # Whether that is known.

    def answers_to(points: np.ndarray, wants_slopes: bool = False) -> tuple[np.ndarray, Any, Any]:
        returned, slopes = plain.returned(points, points.copy() if wants_slopes else None)
        first = returned[0] if given_rows(constraints) and isinstance(returned, tuple) else returned
        if len(points) != description.dim > 1 and getattr(first, "shape", None) == (description.dim,):
            wanted = f"expected {len(points)} values, one for each row of points"
            raise _ByColumns(f"{wanted}; got shape {first.shape}. {_POINTS_ARE_ROWS}")
        values, given = split_pair(returned, given_rows(constraints), len(points))
        return batch_values(values, len(points)), given, slopes

    def in_two_parts(points: np.ndarray, wants_slopes: bool) -> tuple[Any, ...]:
        """Neither part is square, so a function of columns fails on them."""
        try:
            parts = answers_to(points[:1], wants_slopes), answers_to(points[1:], wants_slopes)
        except IndexError as error:
            raise ValueError(f"the objective picks rows by their number. {_POINTS_ARE_ROWS}") from error
        return tuple(
            None if one is None else np.concatenate([one, other]) for one, other in zip(*parts, strict=True)
        )

    def all_at_once(points: np.ndarray, run: Receiver) -> None:
        nonlocal takes_rows
        is_square = not takes_rows and packing is None and len(points) == description.dim > 1
        answer = in_two_parts if is_square and _is_in_doubt(answers_to, points) else answers_to
        takes_rows, has_more = True, bool(constraints) or run.wants_slopes
        if run.wants_values:  # The objective may change its points.
            values, given, slopes = answer(points.copy() if has_more else points, run.wants_slopes)
        else:
            values, given, slopes = np.full(len(points), np.nan), None, plain.gradient(points)
        if not has_more:
            return run.tell(values)
        none = [None] * len(points)
        given, slopes = none if given is None else as_array(given), none if slopes is None else slopes
        answers = map(Answer, values, given, none, slopes)
        return _Delivery(description, points, run, skips=False).take([reply] for reply in enumerate(answers))

    def one_by_one(points: np.ndarray, run: Receiver) -> None:
        sent = (
            points[:, None, None] if not run.wants_values else points[:, None] if run.wants_slopes else points
        )
        _Delivery(description, points, run, python.skips).take(
            mapper(list(sent.copy() if constraints else sent))
        )

    def evaluate(points: np.ndarray, run: Receiver) -> None:
        with python.mode.entered():  # The search may have taken 64-bit mode, or the CPU, for itself alone.
            (all_at_once if python.vectorized else one_by_one)(points, run)

    jac, called = description.jac and description.jac.value, constraints if functions_of(constraints) else ()
    call: Any
    call = plain = Call(fun, args, packing, called, given_rows(constraints), jac)
    if python.workers != 1 or python.timeout < math.inf:
        call, variables = _for_workers(call, python.workers), tuple[Variable, ...]()
        if not shares_memory(python.workers):
            has_own_pool = are_users_own(python.workers)
            variables = variables_of(fun, args, call.constraints and called, jac, with_empty=not has_own_pool)
        call = Remote.of(call, python.mode.x64, description.traits.noisy, variables)
    with mapper_for(python.workers, Guarded(call), python.mode.x64, python.timeout) as mapper:
        yield evaluate
