"""Threads that compute a study's missing pieces, and save them."""

import contextlib
import dataclasses
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from pathlib import Path

import jax

from jaxcc.compiling.devices import on_device
from jaxcc.compiling.mode import Mode
from jaxcc.drivers.task import Work
from jaxcc.engines.bar import progress_bar, shown_on
from jaxcc.engines.starts import FreshStarts
from jaxcc.engines.supervise import supervise
from jaxcc.problem.problem import is_benchmark
from jaxcc.results.status import TIME_UP
from jaxcc.storage import checkpoint
from jaxcc.storage.identity import algorithm_identity
from jaxcc.studies import folder, locks
from jaxcc.studies.pieces import Piece
from jaxcc.studies.witnesses import keep_a_witness
from jaxcc.system.files import move_into_place
from jaxcc.system.signals import handling_signals
from jaxcc.system.stopwatch import search_seconds

_LOG_SECONDS = 60  # Between lines of progress, where there is no terminal for a bar.
_SECONDS_TO_SAVE = 2  # That threads get after a signal. One that is compiling cannot be stopped.
_RETRY_SECONDS = 1  # Before another try at pieces that other processes hold.

_Attempts = dict[Future[bool], Piece]  # Each future says whether its piece is now saved.


class _Meter:
    """Shows how many evaluations are done: on a bar, or in a log by a line now and then."""

    def __init__(self, total: int, is_shown: bool) -> None:
        self.bar = progress_bar(is_shown, total, "study")
        self._is_logged = is_shown and self.bar.disable
        self._total = total
        self._done = 0
        self._began = self._logged = time.monotonic()

    def add(self, evals: int) -> None:
        self._done += evals
        self.bar.update(evals)
        now = time.monotonic()
        if self._is_logged and (now - self._logged > _LOG_SECONDS or self._done == self._total):
            self._logged = now
            left = self.bar.format_interval((now - self._began) * (self._total - self._done) / self._done)
            print(f"study: {self._done / self._total:.0%} done, {left} left", file=sys.stderr, flush=True)


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """It takes only pieces that no other process holds."""

    path: Path
    key: jax.Array
    deadline: float
    keep_points: bool
    mode: Mode = dataclasses.field(default_factory=Mode.now)
    abandoned: threading.Event = dataclasses.field(default_factory=threading.Event)

    def compute(self, pieces: list[Piece], threads: int, progress: bool) -> None:
        meter = _Meter(sum(piece.evals for piece in pieces), progress)
        announced: set[str] = set()
        with meter.bar, handling_signals(), self._pool(threads) as (pool, attempts):
            while pieces and not self._is_over():
                attempts.clear()
                for piece in pieces:
                    attempts[pool.submit(self._try, piece, meter.bar)] = piece
                pieces = _still_missing(attempts, meter)
                if pieces and not self._is_over():
                    self._wait_for_others(pieces[0], announced)
        if pieces and progress:
            left = f"{sum(len(piece.runs) for piece in pieces)} run(s) to go"
            advice = "Run it again to carry on."
            print(f"study: the time limit is reached, with {left}. {advice}", file=sys.stderr)

    @contextlib.contextmanager
    def _pool(self, threads: int) -> Iterator[tuple[ThreadPoolExecutor, _Attempts]]:
        """However the block ends, the attempts under way are told to stop, and get a moment to save."""
        pool = ThreadPoolExecutor(threads)
        attempts: _Attempts = {}
        with contextlib.ExitStack() as stack:  # Each step is taken, though a second signal cuts one short.
            stack.callback(pool.shutdown, wait=False)
            stack.callback(wait, attempts, _SECONDS_TO_SAVE)
            stack.callback(self.abandoned.set)
            yield pool, attempts

    def _wait_for_others(self, held: Piece, announced: set[str]) -> None:
        """They will finish, or die and let go."""
        if held.lock_name not in announced:
            announced.add(held.lock_name)
            locks.announce_wait(self.path, held.lock_name)
        time.sleep(_RETRY_SECONDS)

    def _is_over(self) -> bool:
        return self.abandoned.is_set() or time.monotonic() >= self.deadline

    def _try(self, piece: Piece, bar: object) -> bool:
        """Whether the piece is now saved."""
        if self._is_over():
            return False
        task = piece.work.task
        with (
            locks.claim(self.path, piece.lock_name) as is_ours,
            self.mode.entered(),
            task.mode(),
            on_device(piece.crew.hardware.default_device(task.python is None)),
            shown_on(bar),
        ):
            return is_ours and (set(piece.runs) <= folder.finished_runs(piece.folder) or self._run(piece))

    def _work(self, piece: Piece) -> tuple[Work, float]:
        """Where the piece's runs stand, and their seconds so far."""
        work = piece.work
        if piece.progress_file.exists():
            try:
                saved = checkpoint.load(piece.progress_file)
                return work.resumed(saved), saved.header["seconds"]
            except ValueError:
                aside = move_into_place(piece.progress_file, piece.progress_file.with_suffix(".npz.damaged"))
                warnings.warn(f"{aside} cannot be read, so its runs start again", stacklevel=1)
        return work._replace(
            starts=FreshStarts(plan=work.plan, key=self.key, setup=work.setup, first=piece.runs[0])
        ), 0.0

    def _run(self, piece: Piece) -> bool:
        """Whether its runs came to their end, and so are saved."""
        work, earlier_seconds = self._work(piece)
        count = len(piece.runs)
        hardware = piece.crew.hardware._replace(devices=piece.crew.hardware.devices[:count], runs=count)

        def save_progress(snapshot: checkpoint.Snapshot) -> None:
            identity = algorithm_identity(work.plan)
            checkpoint.save(
                piece.progress_file, identity, work.plan, snapshot, seconds=search_seconds() - began
            )

        save = save_progress if self.deadline < math.inf or work.task.python else None
        with work.running(hardware, self.deadline) as runs:
            began = search_seconds() - earlier_seconds
            results = supervise(runs, save=save, abandoned=self.abandoned.is_set, deadline=self.deadline)
            seconds = search_seconds() - began
        if self.abandoned.is_set() or (results.status == TIME_UP).any():
            return False
        if not (work.task.objective and is_benchmark(work.task.problem)):
            keep_a_witness(work, piece.folder, runs)
        where = folder.environment(hardware.devices[0], hardware.batching, work.engine)
        folder.write_piece(piece.folder, piece.runs, results, seconds, where, self.keep_points)
        piece.progress_file.unlink(missing_ok=True)
        return True


def _still_missing(attempts: _Attempts, meter: _Meter) -> list[Piece]:
    """Once all the attempts have ended."""
    missing = []
    for future in as_completed(attempts):
        if future.result():
            meter.add(attempts[future].evals)
        else:
            missing.append(attempts[future])
    return missing
