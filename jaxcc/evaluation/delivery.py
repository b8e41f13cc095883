"""Passing the replies of a Python objective on to its run, so that whatever stops a batch loses no value."""

import time
from collections.abc import Generator, Iterable
from typing import Any

import numpy as np

from jaxcc.evaluation.calls import Answer
from jaxcc.evaluation.protocol import PULSE_SECONDS, Failure, Receiver, Replies
from jaxcc.problem.constraint_values import function_values, host_values
from jaxcc.problem.constraints import count_rows, is_linear
from jaxcc.problem.description import Description
from jaxcc.problem.gradients import row_slopes
from jaxcc.problem.residuals import check_count
from jaxcc.system.signals import held


class Delivery:
    """For one batch. The run is told several values at a time."""

    def __init__(self, description: Description, points: np.ndarray, run: Receiver, skips: bool) -> None:
        self._constraints = description.constraints
        self._packing = description.packing
        self._points = points
        self._run = run
        self._skips = skips
        self._residuals = description.traits.residuals
        # Whether a point has one number.
        self._is_plain = not (description.constraints or run.wants_slopes or self._residuals)
        self._answers: dict[int, Any] = {}  # By row, until the run is told them.
        self._failures: dict[int, Failure] = {}  # Likewise.
        self._has_told = False

    def take(self, replies: Iterable[Replies]) -> None:
        try:
            self._collect(replies)
        finally:  # Whatever stops the batch, the values so far are kept.
            self._pass_on()
            if isinstance(replies, Generator):
                replies.close()
        if len(self._failures) == len(self._points):
            error = self._failures[0].error
            count = len(self._points) + self._run.start_afresh()
            error.add_note(f"jaxcc: all {count} points so far have failed.")
            raise error

    def _collect(self, replies: Iterable[Replies]) -> None:
        next_pulse = time.monotonic() + PULSE_SECONDS
        for arrived in replies:
            for row, reply in arrived:
                if not (self._is_plain or isinstance(reply, Failure)):
                    reply = self._completed(self._points[row], reply)
                if isinstance(reply, Failure):
                    self._failures[row] = reply
                else:
                    self._answers[row] = reply
            if self._failures and not self._skips:
                raise next(iter(self._failures.values())).error
            if time.monotonic() >= next_pulse:
                self._pass_on()
                if self._run.pulse():
                    return
                next_pulse = time.monotonic() + PULSE_SECONDS

    def _completed(self, x: np.ndarray, reply: float | Answer) -> Answer | Failure:
        """With the values and slopes of any constraints that have yet to be called."""
        answer = reply if isinstance(reply, Answer) else Answer(reply)
        found, slopes = answer.constraint_values, answer.slopes
        if answer.residuals is not None:  # This is no failure of one point, and is never skipped.
            check_count(len(answer.residuals), self._residuals)
            self._residuals = len(answer.residuals)
        try:
            if not self._run.wants_values:
                found = np.full(count_rows(each for each in self._constraints if not is_linear(each)), np.nan)
            elif found is None:
                found = function_values(self._constraints, x, self._packing, answer.given)
            if slopes is not None:
                slopes = np.vstack([slopes, *row_slopes(self._constraints, x, self._packing)])
        except Exception as error:
            return Failure("raised", error)
        return answer._replace(constraint_values=found, slopes=slopes)

    def _pass_on(self) -> None:
        """Failures that may yet end the run wait until a point succeeds."""
        tells_failures = self._skips and (self._answers or self._has_told or not self._run.is_on_trial)
        failures = self._failures if tells_failures else {}
        if not (self._answers or failures):
            return
        with held:
            table = self._table(len(failures))
            rows = np.array([*self._answers, *failures])
            for failure in failures.values():
                self._run.note(failure)
            self._has_told = True
            self._answers = {}
            if tells_failures:
                self._failures = {}
            self._run.tell(table, rows)

    def _table(self, failures: int) -> np.ndarray:
        """The answers, and then NaN for each failure."""
        answers = list(self._answers.values())
        if self._is_plain:
            return np.array(answers + [np.nan] * failures, float)
        # For each point: its values and then their slopes in each variable, by entry of the table.
        depth = 1 + self._points.shape[1] if self._run.wants_slopes else 1
        end = 1 + count_rows(self._constraints)
        table = np.full((len(answers) + failures, depth, end + max(self._residuals, 0)), np.nan)
        if answers and self._constraints:
            found = [answer.constraint_values for answer in answers]
            table[: len(answers), 0, 1:end] = host_values(
                self._constraints, self._points[list(self._answers)], found
            )
        for own, answer in zip(table, answers, strict=False):
            own[0, 0] = answer.value
            if answer.slopes is not None:
                own[1:, :end] = answer.slopes.T
            if answer.residuals is not None:
                own[0, end:] = answer.residuals
            if answer.jacobian is not None:
                own[1:, end:] = answer.jacobian.T
        table = table if self._run.wants_slopes else table[:, 0]
        return table if self._constraints or self._residuals else table[..., 0]
