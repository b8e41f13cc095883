"""Threads that compute a study's missing pieces. A piece is one run, or several that run together."""

import contextlib
import dataclasses
import sys
import threading
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait
from pathlib import Path
from typing import NamedTuple

import jax

from jaxcc.compiling.options import Mode, on_device
from jaxcc.drivers.task import Task, Work
from jaxcc.engines.hardware import Hardware, choose_batching, choose_hardware
from jaxcc.engines.runs import FreshStarts
from jaxcc.engines.supervise import progress_bar, shown_on, supervise
from jaxcc.problem.problem import is_benchmark
from jaxcc.results.result import TIME_UP
from jaxcc.storage import checkpoint, format1
from jaxcc.storage.identity import algorithm_identity
from jaxcc.studies import folder, locks
from jaxcc.studies.witnesses import keep_a_witness
from jaxcc.system.files import move_into_place
from jaxcc.system.resources import cores
from jaxcc.system.signals import handling_signals
from jaxcc.system.stopwatch import search_seconds

_LOG_SECONDS = 60
_SECONDS_TO_SAVE = 2  # That threads get after a signal. One that is compiling cannot be stopped.


class Crew(NamedTuple):
    """What computes the pieces of one kind of objective, compiled or in plain Python."""

    hardware: Hardware
    threads: int
    is_together: bool  # Whether a cell's runs advance together.

    @property
    def runs_at_once(self) -> int:
        return self.hardware.runs if self.is_together else self.threads


def crew_for(task: Task, devices: object, runs: int, batching: str, all_runs: int) -> Crew:
    if task.python:  # It may not be safe to call from two threads.
        return Crew(choose_hardware(devices, runs, batching, jit=False), threads=1, is_together=False)
    if devices is None:
        batching = choose_batching(batching, jax.local_devices())
        devices = jax.local_devices() if batching == "vmap" else jax.local_devices()[:1]
    hardware = choose_hardware(devices, runs, batching)
    is_together = hardware.batching == "vmap" or len(hardware.devices) > 1
    return Crew(hardware, 1 if is_together else min(cores(), all_runs), is_together)


class Piece(NamedTuple):
    work: Work
    folder: Path
    runs: range
    crew: Crew

    @property
    def evals(self) -> int:
        return int(self.work.setup.budget) * len(self.runs)

    @property
    def lock_name(self) -> str:
        return format1.digest(self.folder.parent.name, self.folder.name, self.runs[0])

    @property
    def progress_file(self) -> Path:
        """A checkpoint, kept until the piece is finished, under a time limit or for a Python objective."""
        return folder.piece_file(self.folder, self.runs).with_suffix(".npz")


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
        from tqdm import tqdm

        total, done, announced = sum(piece.evals for piece in pieces), 0, set()
        began = logged = time.monotonic()
        with contextlib.ExitStack() as stack:
            bar = progress_bar(progress, total, "study")
            stack.enter_context(bar)
            stack.enter_context(handling_signals())
            pool, futures = ThreadPoolExecutor(threads), dict[Future[bool], Piece]()
            stack.callback(pool.shutdown, wait=False)
            stack.callback(lambda: wait(futures, _SECONDS_TO_SAVE))
            stack.callback(self.abandoned.set)
            while pieces and not self._is_over():
                futures, pieces = {pool.submit(self._try, piece, bar): piece for piece in pieces}, []
                for future in as_completed(futures):
                    if not future.result():
                        pieces.append(futures[future])
                        continue
                    done += futures[future].evals
                    bar.update(futures[future].evals)
                    now = time.monotonic()
                    if progress and bar.disable and (now - logged > _LOG_SECONDS or done == total):
                        logged, left = now, tqdm.format_interval((now - began) * (total - done) / done)
                        print(f"study: {done / total:.0%} done, {left} left", file=sys.stderr, flush=True)
                if pieces and not self._is_over():  # Others hold them. They will finish, or die and let go.
                    if pieces[0].lock_name not in announced:
                        announced.add(pieces[0].lock_name)
                        locks.announce_wait(self.path, pieces[0].lock_name)
                    time.sleep(1)
        if pieces and progress:
            left = f"{sum(len(piece.runs) for piece in pieces)} run(s) to go"
            advice = "Run it again to carry on."
            print(f"study: the time limit is reached, with {left}. {advice}", file=sys.stderr)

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
        return work._replace(starts=FreshStarts(work.plan, self.key, work.setup, piece.runs[0])), 0.0

    def _run(self, piece: Piece) -> bool:
        count, (work, earlier) = len(piece.runs), self._work(piece)
        hardware = piece.crew.hardware._replace(devices=piece.crew.hardware.devices[:count], runs=count)

        def save(snapshot: checkpoint.Snapshot) -> None:
            identity, seconds = algorithm_identity(work.plan), search_seconds() - began
            checkpoint.save(piece.progress_file, identity, work.plan, snapshot, seconds=seconds)

        with work.running(hardware, self.deadline) as runs:
            began = search_seconds() - earlier
            keeps = save if self.deadline < float("inf") or work.task.python else None
            results = supervise(runs, save=keeps, abandoned=self.abandoned.is_set, deadline=self.deadline)
            seconds = search_seconds() - began
        if self.abandoned.is_set() or (results.status == TIME_UP).any():
            return False
        if not (work.task.objective and is_benchmark(work.task.problem)):
            keep_a_witness(work, piece.folder, runs)
        where = folder.environment(hardware.devices[0], hardware.batching, work.engine)
        folder.write_piece(piece.folder, piece.runs, results, seconds, where, self.keep_points)
        piece.progress_file.unlink(missing_ok=True)
        return True
