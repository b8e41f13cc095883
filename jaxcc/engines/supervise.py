"""The loop between compiled chunks: progress, callbacks and checkpoints. None changes a run's path."""

import contextlib
import dataclasses
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcc.cycle.state import State
from jaxcc.drivers.run import unlimited
from jaxcc.engines.fleets import Fleet
from jaxcc.engines.host import HostRuns
from jaxcc.results.result import RUNNING, STOPPED, Result

_CHUNK_SECONDS = 1.0
_SAVING_SHARE = 0.05  # The most of the time that goes to checkpoints.


def progress_bar(show: bool, total: float, **options: Any) -> Any:
    """A bar on standard error, for terminals and notebooks only."""
    from tqdm import tqdm

    if show and "ipykernel" in sys.modules:
        from tqdm.auto import tqdm as notebook_tqdm

        return notebook_tqdm(total=total, **options)
    # Some terminals, as in containers, report a size of zero. tqdm would draw nothing there.
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if 0 in os.get_terminal_size(sys.stderr.fileno()):
            options |= {"ncols": 79, "nrows": 23}
    return tqdm(total=total, disable=None if show else True, **options)


def _asks_to_stop(callback: Callable[[Result], Any], results: Result) -> bool:
    try:
        return bool(callback(results))
    except StopIteration:
        return True


def supervise(
    fleet: Fleet,
    bar: Any = None,
    callback: Callable[[Result], Any] | None = None,
    save: Callable[[State], None] | None = None,
    abandoned: Callable[[], bool] = lambda: False,
) -> Result:
    """Advance a fleet to its end. A chunk lasts about a second, and with a callback at most a cycle."""
    most, integer, results = unlimited(), type(unlimited()), fleet.results()
    evals, next_save, stopped, unsaved = 1.0, 0.0, False, False
    # The clock must not decide where several runs stand when the callback sees them.
    whole_cycles = callback is not None and len(results.status) > 1
    began = time.monotonic()

    def clock() -> float:
        return fleet.agree(time.monotonic() - began)

    if save and (results.status == RUNNING).any():
        save(fleet.states())  # A path that cannot be written fails before any evaluation is spent.
    while (results.status == RUNNING).any() and not stopped:
        before = clock()
        try:
            fleet.advance(most if whole_cycles else integer(evals), integer(1) if callback else most)
        except BaseException:
            if save and isinstance(fleet, HostRuns):
                save(fleet.states())  # Costly evaluations are kept, up to the batch that failed.
            raise
        now, previous, results, unsaved = clock(), results, fleet.results(), True
        evals = min(max(1, evals * min(8, _CHUNK_SECONDS / max(now - before, 1e-6))), 1e9)
        if save and now >= next_save:
            save(fleet.states())
            next_save, unsaved = now + (clock() - now) / _SAVING_SHARE, False
        if bar is not None:
            bar.set_postfix_str(
                f"median {np.quantile(results.fun, 0.5, method='nearest'):.4g}", refresh=False
            )
            bar.update(int(results.history.evals[:, -1].sum()) - bar.n)
        moved_on = (results.nit > previous.nit).any() or (results.status != RUNNING).all()
        stopped = abandoned() or (callback is not None and moved_on and _asks_to_stop(callback, results))
    if save and unsaved:
        save(fleet.states())
    return dataclasses.replace(results, status=np.where(results.status == RUNNING, STOPPED, results.status))
