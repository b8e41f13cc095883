"""Worker processes of our own. Each has an executor to itself, so one can be ended while the others work on.

A pool that is shared would not do: the standard one and loky's break when any worker dies, and pebble's ends
a worker but not the programs that it started.
"""

import collections
import contextlib
import math
import multiprocessing
import os
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.context import SpawnContext, SpawnProcess
from pathlib import Path
from typing import Any

import jax

from jaxcc.evaluation.failures import Failure
from jaxcc.evaluation.protocol import PULSE_SECONDS, Mapper, Replies
from jaxcc.system.processes import kill_family, start_family

_objective: list[Callable[[Any], Any]] = []  # In a worker.


def _start(file: Path, x64: bool, family: str) -> None:
    start_family(family)
    threading.Thread(target=_end_with_parent, args=(family,), daemon=True).start()
    jax.config.update("jax_enable_x64", x64)
    _objective.append(pickle.loads(file.read_bytes()))


def _end_with_parent(family: str) -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    kill_family(os.getpid(), family)


def _evaluate(point: Any) -> Any:
    return _objective[0](point)


class _Spawning(SpawnContext):
    """Forking a process in which JAX has started its threads can hang, so workers start afresh."""

    def Process(self, *arguments: Any, **options: Any) -> SpawnProcess:  # type: ignore[override]
        self.process = SpawnProcess(*arguments, **options)  # An executor does not show its processes.
        return self.process


class _Worker:
    def __init__(self, file: Path, x64: bool) -> None:
        self._family, context = uuid.uuid4().hex, _Spawning()
        self._executor = ProcessPoolExecutor(1, context)
        self.task: Future[Any] | None = self._executor.submit(_start, file, x64, self._family)
        self._process = context.process
        self.row: int | None = None  # None while it starts.
        self._due = math.inf

    def give(self, row: int, point: Any, timeout: float) -> bool:
        """False if it has died while idle, for which no point is to blame."""
        with contextlib.suppress(BrokenProcessPool):
            self.task, self.row = self._executor.submit(_evaluate, point), row
            self._due = time.monotonic() + timeout
        return self.task is not None

    def failure(self, timeout: float) -> Failure | None:
        """Why its task will give no value, if so."""
        assert self.task is not None
        # A program that the worker started can hold its pipes open, and so hide its death from the executor.
        if self.task.done():
            error = self.task.exception()
        else:
            error = None if self._process.is_alive() else BrokenProcessPool()
        if isinstance(error, BrokenProcessPool):
            reason = "it crashed, or was killed, perhaps for its memory"
            return Failure(
                "died", BrokenProcessPool(f"a worker process died as it evaluated the objective: {reason}")
            )
        if error is None and not self.task.done() and time.monotonic() > self._due:
            message = f"the objective took more than eval_timeout = {timeout:g} s over one point"
            return Failure("timed_out", TimeoutError(message))
        return None if error is None else Failure("raised", error)

    def end(self, by_force: bool) -> None:
        if by_force or self.task is not None:
            kill_family(self._process.pid or 0, self._family)
        self._executor.shutdown()


class _Pool:
    def __init__(self, count: int, file: Path, x64: bool, timeout: float) -> None:
        self._count, self._file, self._x64, self._timeout = count, file, x64, timeout
        self._workers: list[_Worker] = []
        self._has_started = False

    def replies(self, points: list[Any]) -> Iterator[Replies]:
        waiting, unanswered = collections.deque(range(len(points))), len(points)
        arrived: Replies = []
        try:
            while unanswered:
                self._hand_out(waiting, points)
                if arrived:  # Only now, so that no worker waits while they are saved.
                    yield arrived
                tasks = [worker.task for worker in self._workers if worker.task is not None]
                wait(tasks, PULSE_SECONDS, FIRST_COMPLETED)
                arrived = [reply for worker in self._workers[:] if (reply := self._collect(worker))]
                unanswered -= len(arrived)
                if self._has_started and not arrived:
                    yield []
            yield arrived
        finally:  # Nobody wants what is still being evaluated.
            self._end([each for each in self._workers if each.task is not None and each.row is not None])

    def _hand_out(self, waiting: collections.deque[int], points: list[Any]) -> None:
        for worker in self._workers[:]:
            if waiting and worker.task is None:
                if worker.give(waiting[0], points[waiting[0]], self._timeout):
                    waiting.popleft()
                else:
                    self._end([worker], by_force=True)
        while waiting and len(self._workers) < min(self._count, len(points)):
            self._workers.append(_Worker(self._file, self._x64))

    def _collect(self, worker: _Worker) -> tuple[int, Any] | None:
        if worker.task is None:
            return None
        is_done, failure = worker.task.done(), worker.failure(self._timeout)
        if failure and worker.row is None:
            raise BrokenProcessPool(
                "a worker process could not start. Workers import the objective afresh: define it in a "
                'file, and call minimize under `if __name__ == "__main__":`'
            ) from failure.error
        if not (failure or is_done):
            return None
        reply, worker.task, self._has_started = failure or worker.task.result(), None, True
        if failure and failure.kind != "raised":
            self._end([worker], by_force=True)
        return None if worker.row is None else (worker.row, reply)

    def _end(self, workers: list[_Worker], by_force: bool = False) -> None:
        self._workers = [each for each in self._workers if each not in workers]
        if workers:
            with ThreadPoolExecutor(len(workers)) as threads:
                list(threads.map(lambda worker: worker.end(by_force), workers))

    def __enter__(self) -> "_Pool":
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._end(self._workers, by_force=kind is not None)


@contextlib.contextmanager
def in_processes(count: int, call: Callable[[Any], Any], x64: bool, timeout: float) -> Iterator[Mapper]:
    with tempfile.TemporaryDirectory(prefix="jaxcc-") as folder:
        # In a file: a large one in the pipe to a worker that fails to start would block us for ever.
        file = Path(folder) / "objective"
        try:
            file.write_bytes(pickle.dumps(call))
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            who = "worker processes need" if count > 1 else "eval_timeout uses a worker process, which needs"
            raise ValueError(
                f"{who} an objective defined with def at the top level of a module ({error})"
            ) from None
        with _Pool(count, file, x64, timeout) as pool:
            yield pool.replies
