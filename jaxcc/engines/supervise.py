"""The loop between compiled chunks: progress, callbacks and checkpoints. None changes a run's path."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax

from jaxcc.engines.runs import Runs, as_count, unlimited
from jaxcc.problem.checks import seconds
from jaxcc.results.result import Result, budget_spent, with_status
from jaxcc.results.status import INTERRUPTED, RUNNING, STOPPED, TIME_UP
from jaxcc.results.summary import quantiles
from jaxcc.storage.checkpoint import Snapshot

if TYPE_CHECKING:
    from tqdm import tqdm

_CHUNK_SECONDS = 1.0  # The length that a chunk aims at.
_LAST_CHUNK_SECONDS = 0.1  # Chunks shrink towards a time limit, down to this.
_MOST_GROWTH = 8  # From the evaluations of one chunk to those of the next.
_MOST_EVALS = 1e9  # In a chunk. That many fit any counter.
_SAVING_SHARE = 0.05  # The most of the time that goes to checkpoints.

Callback = Callable[[Result], object]
Save = Callable[[Snapshot], None]


def deadline_in(time_limit: object) -> float:
    """The reading of `time.monotonic` at which a limit in seconds is reached."""
    return time.monotonic() + seconds("time_limit", time_limit)


def supervise(
    runs: Runs,
    bar: "tqdm | None" = None,
    callback: Callback | None = None,
    save: Save | None = None,
    abandoned: Callable[[], bool] = lambda: False,
    present: Callable[[Result], Result] = lambda results: results,
    deadline: float = math.inf,
) -> Result:
    """Advance runs to their end. Whatever cuts them short, they are saved, and it carries their `result`.

    `present` gives results the form that the user sees. `deadline` is a reading of `time.monotonic`.
    """

    def asks_to_stop(results: Result) -> bool:
        try:
            return callback is not None and _is_true(callback(present(results)))
        except StopIteration:
            return True

    try:
        on_cycle = None if callback is None else asks_to_stop
        return _advance_in_chunks(runs, _Reporter(runs, bar, save), on_cycle, abandoned, deadline)
    except BaseException as error:
        if jax.process_count() == 1:  # Other hosts would not join in fetching the states.
            _rescue(error, runs, save, present)
        raise
    finally:
        runs.close()


def _is_true(returned: object) -> bool:
    """A callback that logs may return something by the way, such as a count of characters."""
    is_flag = isinstance(returned, bool) or str(getattr(returned, "dtype", "")).endswith("bool")
    return is_flag and bool(returned)


def _rescue(error: BaseException, runs: Runs, save: Save | None, present: Callable[[Result], Result]) -> None:
    # If the compiled loop itself failed, it has taken its state with it.
    with contextlib.suppress(Exception):
        if not hasattr(error, "result"):
            error.result = present(with_status(runs.results(), INTERRUPTED))  # type: ignore[attr-defined]
            error.add_note("jaxcc: the best point so far is in this exception's `result` attribute.")
    try:
        if save:
            save(runs.snapshot())
    except Exception as failure:
        error.add_note(f"jaxcc: the checkpoint stays as it last was, for saving now failed: {failure}")


class _Reporter:
    """Saves the runs when that is due, and moves the bar."""

    def __init__(self, runs: Runs, bar: "tqdm | None", save: Save | None) -> None:
        self._runs = runs
        self._bar = bar
        self._save = save
        self._began = time.monotonic()
        self.last = self._began  # When it last reported.
        self._next_save = 0.0  # By `clock`.
        self._saved_nfev = -1

    def clock(self) -> float:
        """Seconds since it began, the same on every host."""
        return self._runs.agree(time.monotonic() - self._began)

    def save(self, results: Result, is_last: bool = False) -> None:
        if self._save is None:
            return
        now = self.clock()
        nfev = int(results.nfev.sum())
        if is_last or (now >= self._next_save and nfev != self._saved_nfev):
            self._save(self._runs.snapshot())
            self._next_save = now + (self.clock() - now) / _SAVING_SHARE
            self._saved_nfev = nfev

    def report(self, results: Result) -> None:
        self.save(results)
        if self._bar is not None:
            self._bar.set_postfix_str(f"median {quantiles(results.fun, 0.5):.4g}", refresh=False)
            self._bar.update(budget_spent(results) - self._bar.n)
        self.last = time.monotonic()


def _advance_in_chunks(
    runs: Runs, reporter: _Reporter, callback: Callback | None, abandoned: Callable[[], bool], deadline: float
) -> Result:
    """A chunk lasts about a second, and with a callback at most a cycle."""
    results = runs.results()
    # The clock must not decide where several runs stand when the callback sees them.
    whole_cycles = callback is not None and len(results.status) > 1 and deadline == math.inf
    time_limit = runs.agree(deadline - time.monotonic())

    def meanwhile() -> bool:
        if time.monotonic() - reporter.last >= _CHUNK_SECONDS:  # A chunk of slow points goes on and on.
            reporter.report(runs.results())
        return abandoned()

    if not _any_running(results):
        return results
    reporter.save(results)  # A path that cannot be written fails before any evaluation is spent.
    cycles = as_count(1) if callback else unlimited()
    evals = 1.0
    stopped = is_late = False
    while _any_running(results) and not (stopped or is_late):
        began = reporter.clock()
        runs.advance(unlimited() if whole_cycles else as_count(evals), cycles, meanwhile)
        now = reporter.clock()
        previous, results = results, runs.results()
        is_late = now >= time_limit
        evals = _next_chunk(evals, took=now - began, time_left=time_limit - now)
        reporter.report(results)
        moved_on = (results.nit > previous.nit).any() or not _any_running(results)
        stopped = abandoned() or (callback is not None and moved_on and bool(callback(results)))
    reporter.save(results, is_last=True)
    return with_status(results, STOPPED if stopped else TIME_UP)


def _any_running(results: Result) -> bool:
    return bool((results.status == RUNNING).any())


def _next_chunk(evals: float, took: float, time_left: float) -> float:
    """Its evaluations, after a chunk of `evals` that `took` so many seconds."""
    length = min(_CHUNK_SECONDS, max(time_left / 3, _LAST_CHUNK_SECONDS))
    growth = min(_MOST_GROWTH, length / max(took, 1e-6))
    return min(max(1, evals * growth), _MOST_EVALS)
