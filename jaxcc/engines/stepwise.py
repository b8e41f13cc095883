"""The stepwise engine: Python hands each batch to the objective."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcc.cycle.known import Given
from jaxcc.cycle.plan import Plan
from jaxcc.engines.call_log import CallLog, digests_of, points_in
from jaxcc.engines.record import Record
from jaxcc.engines.runs import Runs, Starts, stacked
from jaxcc.engines.stepper import Stepper
from jaxcc.evaluation.protocol import Evaluator, Failure
from jaxcc.results.result import Result
from jaxcc.storage.checkpoint import Snapshot, Start
from jaxcc.system.signals import held

_FIRST_BATCH_SECONDS = 3  # However short the time limit, a run gets these, and so a point to return.


class Source(NamedTuple):
    """Where values come from."""

    evaluator: Evaluator
    is_compiled: bool  # If so, it only reads its points.
    has_jac_apart: bool  # Whether a gradient can be had with no call of the objective.
    paid_for: list[Given]  # At most one point, whose values the first run to ask for it takes.


class _Run:
    """One run, as the receiver of the values that it is owed."""

    def __init__(
        self, plan: Plan, starts: Starts, number: int, deadline: float, source: Source, record: Record | None
    ) -> None:
        self._plan = plan
        self._number = number
        self._record = record
        self._start = functools.partial(starts.of_run, number)
        self._deadline = deadline
        self._source = source
        self.wants_values = True
        self._rows: np.ndarray | None = None  # Of `ask`, that the evaluator has. None for all.
        self._digests: np.ndarray | None = None  # Of those points, where repeats are looked up.
        start = self._start()
        self._begin_at(start)
        self._trial = min(plan.shape.members, int(start.state.progress.budget))  # Failures that end the run.
        scales = None if start.state.progress.repeats is None else start.state.search.scales
        self._points_in_box = None if scales is None else points_in(scales)

    def _begin_at(self, start: Start) -> None:
        self.stepper = Stepper(self._plan, start.state, start.pending, in_pieces=True)
        self.log = CallLog(start.calls)
        if self._record is not None:
            self._record.restore(self._number, start.calls)

    def evaluate(self, meanwhile: Callable[[], bool]) -> bool:
        """Get the values of the stepper's next points. False if it is time to stop."""
        nfev = self.stepper.nfev
        if nfev and time.monotonic() > self._deadline:
            return False
        points = self.stepper.ask(is_only_read=self._source.is_compiled)
        if self._record is not None:  # A Python objective may change its points.
            self._points = points if self._source.is_compiled else points.copy()

        # What the evaluator may ask of this receiver.
        self.wants_slopes = self.stepper.wants_slopes
        ends_trial = nfev + len(points) >= self._trial and self.stepper.is_in_last_window
        self.is_on_trial = ends_trial and nfev == sum(self.log.failures)
        self._meanwhile = meanwhile
        self._earliest_stop = -math.inf if nfev else time.monotonic() + _FIRST_BATCH_SECONDS
        self._is_cut_short = False

        self._rows = self._digests = None
        if self._source.paid_for and self._takes_paid_for(points):
            return True
        if self.stepper.is_partly_told:
            self._rows = self.stepper.owed()
            points = points[self._rows]
        if self._points_in_box is None:
            self._source.evaluator(points, self)
        else:
            self._evaluate_new(points)
        return not self._is_cut_short

    def _takes_paid_for(self, points: np.ndarray) -> bool:
        """If that is the first of these points."""
        paid, table = self._source.paid_for[0]
        if self.wants_slopes or self.stepper.is_partly_told or not np.array_equal(points[:1], paid):
            return False
        self._source.paid_for.clear()
        if self._points_in_box is not None:
            self.log.keep(digests_of(points[:1]), table)
        self._tell_new(table, np.zeros(1, int))
        return True

    def _evaluate_new(self, points: np.ndarray) -> None:
        """Evaluate the points that the objective has not had, and look up the others."""
        digests = np.array(digests_of(points), object)
        rows = self.stepper.owed()
        is_new = self.log.new_among(digests.tolist())
        is_new |= self.wants_slopes and not self._source.has_jac_apart  # The slopes need a call anyway.

        self._rows, self._digests = rows[is_new], digests[is_new]
        self.wants_values = True
        if is_new.any():
            self._source.evaluator(points[is_new], self)

        if not is_new.all() and not self._is_cut_short:
            self._rows, self._digests = rows[~is_new], digests[~is_new]
            self.wants_values = False
            if self.wants_slopes:
                self._source.evaluator(points[~is_new], self)
            else:
                self._tell_repeats(self.log.values_of(self._digests.tolist()), self._rows)
        self.log.trim()

    def _tell_repeats(self, values: np.ndarray, rows: np.ndarray) -> None:
        self.stepper.tell_repeats(values, rows, has_seen_all=len(self.log) == self._points_in_box)

    def start_afresh(self) -> int:
        failed = self.stepper.nfev
        start = self._start()
        with self.stepper.mode.entered():
            self._begin_at(start)
        return failed

    def keys(self, count: int) -> np.ndarray:
        return self.stepper.keys(count)

    def tell(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        chosen = slice(None) if rows is None else rows
        rows = rows if self._rows is None else self._rows[chosen]
        if self._digests is None:
            self._tell_new(values, rows)
            return
        digests = self._digests[chosen].tolist()
        without_slopes = values[:, 0] if self.wants_slopes else values
        if self.wants_values:
            self.log.keep(digests, without_slopes)
            self._tell_new(values, rows)
        else:
            without_slopes[:] = self.log.values_of(digests).reshape(without_slopes.shape)
            self._tell_repeats(values, np.asarray(rows))

    def _tell_new(self, values: np.ndarray, rows: np.ndarray | None) -> None:
        if self._record is None:
            self.stepper.tell(values, rows)
            return
        places = np.arange(len(values)) if rows is None else rows
        table = values[:, 0] if self.wants_slopes else values
        with held:  # No signal may come between the record and the count.
            self._record.add(
                self._number, self._points[places], table, places, not self.stepper.is_partly_told
            )
            self.stepper.tell(values, rows)

    def calls(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        return self.log.arrays() | ({} if self._record is None else self._record.arrays(self._number))

    def note(self, failure: Failure) -> None:
        self.log.note(failure)

    def pulse(self) -> bool:
        is_late = time.monotonic() > max(self._deadline, self._earliest_stop)
        self._is_cut_short = self._meanwhile() or is_late
        return self._is_cut_short

    def result(self) -> Result:
        return dataclasses.replace(self.stepper.result(), failures=self.log.failures)


class StepwiseRuns(Runs):
    def __init__(
        self, plan: Plan, starts: Starts, runs: int, source: Source, deadline: float, record: Record | None
    ) -> None:
        self._runs = [_Run(plan, starts, run, deadline, source, record) for run in range(runs)]

    def advance(self, evals: np.integer, cycles: np.integer, meanwhile: Callable[[], bool]) -> None:
        for run in self._runs:
            stepper = run.stepper
            last_eval, last_cycle = stepper.nfev + int(evals), stepper.cycles + int(cycles)
            while stepper.nfev < last_eval and not stepper.done and stepper.cycles < last_cycle:
                if not run.evaluate(meanwhile) or meanwhile():
                    break

    def close(self) -> None:
        self._runs[0].stepper.close()

    def results(self) -> Result:
        first = next((run.log.traceback for run in self._runs if run.log.traceback), "")
        return dataclasses.replace(stacked([run.result() for run in self._runs]), traceback=first)

    def snapshot(self) -> Snapshot:
        return Snapshot(
            engine="stepwise",
            states=stacked([run.stepper.state() for run in self._runs]),
            pending=[run.stepper.pending() for run in self._runs],
            calls=[run.calls() for run in self._runs],
        )
