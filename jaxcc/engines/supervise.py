"""The loop between compiled chunks: progress, callbacks and checkpoints. None changes a run's path."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxcc.engines.runs import Runs, unlimited
from jaxcc.problem.checks import seconds
from jaxcc.results.result import INTERRUPTED, RUNNING, STOPPED, TIME_UP, Result, budget_spent, with_status
from jaxcc.results.summary import quantiles
from jaxcc.storage.checkpoint import Snapshot
from jaxcc.system.stopwatch import around_compiling

_CHUNK_SECONDS, _LAST_CHUNK_SECONDS = 1.0, 0.1
_SAVING_SHARE = 0.05  # The most of the time that goes to checkpoints.


Callback = Callable[[Result], object]
Save = Callable[[Snapshot], None]


def progress_bar(show: bool, total: float, name: str) -> Any:
    """A bar on standard error, for terminals and notebooks only."""
    from tqdm import tqdm

    options = {"desc": name, "unit": "eval", "unit_scale": True, "smoothing": 0}
    if show and "ipykernel" in sys.modules:
        from tqdm.auto import tqdm as notebook_tqdm

        return notebook_tqdm(total=total, **options)
    # Some terminals, as in containers, report a size of zero. tqdm would draw nothing there.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            options |= {"ncols": 79, "nrows": 23}
    return tqdm(total=total, disable=None if show else True, **options)


def shown_on(bar: Any, pauses: bool = False) -> contextlib.AbstractContextManager[None]:
    """While this thread compiles, the bar says so. If it `pauses`, its estimate leaves that time out."""

    @contextlib.contextmanager
    def saying_so() -> Iterator[None]:
        bar.set_postfix_str("compiling")
        yield
        if pauses:
            bar.unpause()
        bar.set_postfix_str("", refresh=False)

    return contextlib.nullcontext() if bar.disable else around_compiling(saying_so)


def deadline_in(time_limit: object) -> float:
    """The reading of `time.monotonic` at which a limit in seconds is reached."""
    return time.monotonic() + seconds("time_limit", time_limit)


def supervise(
    runs: Runs,
    bar: object = None,
    callback: Callback | None = None,
    save: Save | None = None,
    abandoned: Callable[[], bool] = lambda: False,
    present: Callable[[Result], Result] = lambda results: results,
    deadline: float = math.inf,
) -> Result:
    """Advance runs to their end. Whatever cuts them short, they are saved, and it carries their `result`."""
    # `present` gives results the form that the user sees. `deadline` is a reading of `time.monotonic`.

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


def _is_true(returned: Any) -> bool:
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

    def __init__(self, runs: Runs, bar: Any, save: Save | None) -> None:
        self._runs, self._bar, self._save = runs, bar, save
        self._began = self.last = time.monotonic()
        self._next_save, self._saved_at = 0.0, -1

    def clock(self) -> float:
        return self._runs.agree(time.monotonic() - self._began)

    def save(self, results: Result, is_last: bool = False) -> None:
        if self._save is None:
            return
        now, nfev = self.clock(), int(results.nfev.sum())
        if is_last or (now >= self._next_save and nfev != self._saved_at):
            self._save(self._runs.snapshot())
            self._next_save, self._saved_at = now + (self.clock() - now) / _SAVING_SHARE, nfev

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
    most, integer, results = unlimited(), type(unlimited()), runs.results()
    evals, stopped, is_late = 1.0, False, False
    # The clock must not decide where several runs stand when the callback sees them.
    whole_cycles = callback is not None and len(results.status) > 1 and deadline == math.inf
    time_limit = runs.agree(deadline - time.monotonic())

    def meanwhile() -> bool:
        if time.monotonic() - reporter.last >= _CHUNK_SECONDS:  # A chunk of slow points goes on and on.
            reporter.report(runs.results())
        return abandoned()

    if not (results.status == RUNNING).any():
        return results
    reporter.save(results)  # A path that cannot be written fails before any evaluation is spent.
    while (results.status == RUNNING).any() and not (stopped or is_late):
        before = reporter.clock()
        runs.advance(most if whole_cycles else integer(evals), integer(1) if callback else most, meanwhile)
        now, previous, results = reporter.clock(), results, runs.results()
        length = min(_CHUNK_SECONDS, max((time_limit - now) / 3, _LAST_CHUNK_SECONDS))
        is_late = now >= time_limit
        evals = min(max(1, evals * min(8, length / max(now - before, 1e-6))), 1e9)
        reporter.report(results)
        moved_on = (results.nit > previous.nit).any() or (results.status != RUNNING).all()
        stopped = abandoned() or (callback is not None and moved_on and bool(callback(results)))
    reporter.save(results, is_last=True)
    return with_status(results, STOPPED if stopped else TIME_UP)
