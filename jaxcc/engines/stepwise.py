"""The stepwise engine: Python hands each batch to the objective, and logs failures and repeated points."""

import collections
import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxcc.cycle.plan import Plan
from jaxcc.engines.runs import Runs, Starts, stacked
from jaxcc.engines.stepper import Stepper
from jaxcc.evaluation.protocol import Evaluator, Failure
from jaxcc.problem.scales import Scales
from jaxcc.results.result import Failures, Result
from jaxcc.storage.checkpoint import Snapshot

MOST_BYTES = 64_000_000  # For the values of a run. Beyond that, those that were used longest ago are dropped.
_DIGEST_BYTES, _ENTRY_BYTES = 16, 200
_FIRST_BATCH_SECONDS = 3  # However short the time limit, a run gets these, and so a point to return.


def points_in(scales: Scales) -> float:
    """How many different points the box holds."""
    lower, upper = np.asarray(scales.lower, float), np.asarray(scales.upper, float)
    values = np.where(np.asarray(scales.whole), np.floor(upper) - np.ceil(lower) + 1, np.inf)
    with np.errstate(over="ignore"):
        return float(np.where(lower == upper, 1, values).prod())


def digests_of(points: np.ndarray) -> list[bytes]:
    rows = np.ascontiguousarray(points + 0.0)  # Which turns -0 into 0.
    return [hashlib.blake2b(row, digest_size=_DIGEST_BYTES).digest() for row in rows]


class CallLog:
    def __init__(self, saved: Mapping[str, np.ndarray]) -> None:
        self.failures = Failures(*saved["failures"].tolist()) if "failures" in saved else Failures()
        self.traceback = str(saved.get("traceback", ""))
        # By the digest of a point: its value, and then any constraints' values, as bytes of float64.
        pairs = zip(map(bytes, saved.get("digests", ())), map(bytes, saved.get("values", ())), strict=True)
        self._values = collections.OrderedDict[bytes, bytes](pairs)

    def __len__(self) -> int:
        return len(self._values)

    def note(self, failure: Failure) -> None:
        self.failures = self.failures._replace(**{failure.kind: getattr(self.failures, failure.kind) + 1})
        self.traceback = self.traceback or failure.text

    def new_among(self, digests: list[bytes]) -> np.ndarray:
        """A mask of the first of each point that has no value yet."""
        firsts = dict(zip(reversed(digests), reversed(range(len(digests))), strict=True))
        is_new = np.zeros(len(digests), bool)
        is_new[[row for digest, row in firsts.items() if digest not in self._values]] = True
        return is_new

    def keep(self, digests: list[bytes], values: np.ndarray) -> None:
        rows = np.ascontiguousarray(values, np.float64).reshape(len(digests), -1)
        self._values.update(zip(digests, map(bytes, rows), strict=True))

    def values_of(self, digests: list[bytes]) -> np.ndarray:
        """With a row for each."""
        for digest in digests:
            self._values.move_to_end(digest)
        return _table([self._values[digest] for digest in digests], np.float64)

    def trim(self) -> None:
        most = MOST_BYTES // (_ENTRY_BYTES + len(next(iter(self._values.values()), b"")))
        while len(self._values) > most:
            self._values.popitem(last=False)

    def arrays(self) -> dict[str, np.ndarray]:
        """For a checkpoint."""
        arrays = dict[str, np.ndarray]()
        if any(self.failures):
            arrays |= {"failures": np.array(self.failures), "traceback": np.array(self.traceback)}
        if self._values:
            arrays["digests"] = _table(self._values.keys(), np.uint8)
            arrays["values"] = _table(self._values.values(), np.float64)
        return arrays


def _table(rows: Any, dtype: DTypeLike) -> np.ndarray:
    return np.frombuffer(b"".join(rows), dtype).reshape(len(rows), -1)


class Source(NamedTuple):
    """Where values come from."""

    evaluator: Evaluator
    is_compiled: bool  # If so, it only reads its points.
    has_jac_apart: bool  # Whether a gradient can be had with no call of the objective.


class _Run:
    """One run, as the receiver of the values that it is owed."""

    def __init__(self, plan: Plan, starts: Starts, number: int, deadline: float, source: Source) -> None:
        self._plan, self._start = plan, functools.partial(starts.of_run, number)
        state, pending, calls = self._start()
        self.stepper, self.log = Stepper(plan, state, pending, in_pieces=True), CallLog(calls)
        self._deadline, self._source, self.wants_values = deadline, source, True
        self._rows: np.ndarray | None = None  # Of `ask`, that the evaluator has. None for all.
        self._digests: np.ndarray | None = None  # Of those points, where repeats are looked up.
        scales = None if state.progress.repeats is None else state.search.scales
        self._points_in_box = None if scales is None else points_in(scales)

    def evaluate(self, meanwhile: Callable[[], bool]) -> bool:
        """Get the values of the stepper's next points. False if it is time to stop."""
        if self.stepper.nfev and time.monotonic() > self._deadline:
            return False
        points = self.stepper.ask(is_only_read=self._source.is_compiled)
        self._is_cut_short, self._meanwhile, nfev = False, meanwhile, self.stepper.nfev
        self.is_on_trial = nfev == sum(self.log.failures) and self.stepper.is_in_last_window
        self._earliest_stop = -math.inf if nfev else time.monotonic() + _FIRST_BATCH_SECONDS
        self._rows, self._digests, self.wants_slopes = None, None, self.stepper.wants_slopes
        if self.stepper.is_partly_told:
            self._rows = self.stepper.owed()
            points = points[self._rows]
        if self._points_in_box is None:
            self._source.evaluator(points, self)
        else:
            self._evaluate_new(points)
        return not self._is_cut_short

    def _evaluate_new(self, points: np.ndarray) -> None:
        """Evaluate the points that the objective has not had, and look up the others."""
        digests = np.array(digests_of(points), object)
        is_new, owed = self.log.new_among(digests.tolist()), self.stepper.owed()
        is_new |= self.wants_slopes and not self._source.has_jac_apart
        self._rows, self._digests, self.wants_values = owed[is_new], digests[is_new], True
        if is_new.any():
            self._source.evaluator(points[is_new], self)
        if not is_new.all() and not self._is_cut_short:
            self._rows, self._digests, self.wants_values = owed[~is_new], digests[~is_new], False
            if self.wants_slopes:
                self._source.evaluator(points[~is_new], self)
            else:
                self._tell_repeats(self.log.values_of(self._digests.tolist()), self._rows)
        self.log.trim()

    def _tell_repeats(self, values: np.ndarray, rows: np.ndarray) -> None:
        self.stepper.tell_repeats(values, rows, len(self.log) == self._points_in_box)

    def start_afresh(self) -> int:
        failed, (state, pending, calls) = self.stepper.nfev, self._start()
        with self.stepper.mode.entered():
            self.stepper, self.log = Stepper(self._plan, state, pending, in_pieces=True), CallLog(calls)
        return failed

    def keys(self, count: int) -> np.ndarray:
        return self.stepper.keys(count)

    def tell(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        chosen = slice(None) if rows is None else rows
        rows = rows if self._rows is None else self._rows[chosen]
        if self._digests is None:
            return self.stepper.tell(values, rows)
        digests, without_slopes = (
            self._digests[chosen].tolist(),
            values[:, 0] if self.wants_slopes else values,
        )
        if self.wants_values:
            self.log.keep(digests, without_slopes)
            return self.stepper.tell(values, rows)
        without_slopes[:] = self.log.values_of(digests).reshape(without_slopes.shape)
        return self._tell_repeats(values, np.asarray(rows))

    def note(self, failure: Failure) -> None:
        self.log.note(failure)

    def pulse(self) -> bool:
        is_late = time.monotonic() > max(self._deadline, self._earliest_stop)
        self._is_cut_short = self._meanwhile() or is_late
        return self._is_cut_short

    def result(self) -> Result:
        return dataclasses.replace(self.stepper.result(), failures=self.log.failures)


class StepwiseRuns(Runs):
    def __init__(self, plan: Plan, starts: Starts, runs: int, source: Source, deadline: float) -> None:
        self._runs = [_Run(plan, starts, run, deadline, source) for run in range(runs)]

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
        states = stacked([run.stepper.state() for run in self._runs])
        pending = [run.stepper.pending() for run in self._runs]
        return Snapshot("stepwise", states, pending, [run.log.arrays() for run in self._runs])
