"""Worker processes of our own. Each has a pipe to itself, so one can be ended while the others work on.

A pool that is shared would not do: the standard one and loky's break when any worker dies, and pebble's ends
a worker but not the programs that it started.
"""

import collections
import contextlib
import math
import multiprocessing
import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection, wait

import jax
import numpy as np

from jaxcc.evaluation.family import heading_a_family, kill_family
from jaxcc.evaluation.protocol import PULSE_SECONDS, Failure, Mapper, Replies

_SECONDS_TO_EXIT = 3  # For an idle worker to close its files, and to run what it has registered with atexit.
_READY = "ready"  # A worker's first message.
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"  # Whether JAX takes most of a GPU's memory at once.
_environment_lock = threading.Lock()


@contextlib.contextmanager
def _sharing_the_gpu() -> Iterator[None]:
    """A process that starts in this block takes a GPU's memory as it needs it, and not 75% at once."""
    # It must be in the environment, since a worker imports the user's program before any code of ours runs.
    with _environment_lock:
        is_users = _PREALLOCATE in os.environ
        os.environ.setdefault(_PREALLOCATE, "false")
        try:
            yield
        finally:
            if not is_users:
                del os.environ[_PREALLOCATE]


def _serve(pipe: Connection, x64: bool, family: str) -> None:
    """A worker asks for the objective, says that it has it, and then answers each point until None comes."""

    def send_outcome(work: Callable[[], object]) -> None:
        try:
            pickled = pickle.dumps(work())
        except BaseException as error:  # The objective may call sys.exit.
            pickled = pickle.dumps(Failure("raised", error))
        pipe.send_bytes(pickled)

    with heading_a_family(family), contextlib.suppress(EOFError, OSError):
        jax.config.update("jax_enable_x64", x64)
        pipe.send(_READY)
        calls: list[Callable[[np.ndarray], object]] = []
        send_outcome(lambda: calls.append(pipe.recv()))
        while (point := pipe.recv()) is not None:
            send_outcome(lambda: calls[0](point))


class _Worker:
    def __init__(self, call: bytes, x64: bool) -> None:
        self._call = call
        self._family = uuid.uuid4().hex
        # Forking a process in which JAX has started its threads can hang, so workers start afresh.
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, x64, self._family))
        with theirs, _sharing_the_gpu():
            self._process.start()
        self.row: int | None = None  # None while it starts.
        self.is_busy = True
        self._due = math.inf

    def give(self, row: int, point: np.ndarray, timeout: float) -> bool:
        """False if it has died while idle, for which no point is to blame."""
        with contextlib.suppress(OSError):
            if self._process.is_alive():
                self.pipe.send(point)
                self.row = row
                self.is_busy = True
                self._due = time.monotonic() + timeout
        return self.is_busy

    def outcomes(self, timeout: float) -> list[object]:
        """What its task came to, if that has ended."""
        # A program that the worker started can hold its pipe open, and so hide its death.
        is_alive = self._process.is_alive()
        try:
            if self.pipe.poll():
                if isinstance(reply := self.pipe.recv(), str):
                    self.pipe.send_bytes(self._call)  # Any sooner, this would wait for the worker's imports.
                    return []
                self.is_busy = False
                return [reply]
        except (EOFError, OSError):
            is_alive = False
        if not is_alive:
            reason = "it crashed, or was killed, perhaps for its memory"
            error = BrokenProcessPool(f"a worker process died as it evaluated the objective: {reason}")
            return [Failure("died", error)]
        if time.monotonic() > self._due:
            message = f"the objective took more than eval_timeout = {timeout:g} s over one point"
            return [Failure("timed_out", TimeoutError(message))]
        return []

    def end(self, by_force: bool) -> None:
        if not (by_force or self.is_busy):
            with contextlib.suppress(OSError):
                self.pipe.send(None)
            self._process.join(_SECONDS_TO_EXIT)
        kill_family(self._process.pid or 0, self._family)
        self._process.kill()
        self._process.join()
        self.pipe.close()


class _Pool:
    def __init__(self, count: int, call: bytes, x64: bool, timeout: float) -> None:
        self._count = count
        self._call = call
        self._x64 = x64
        self._timeout = timeout
        self._workers: list[_Worker] = []
        self._has_started = False

    def replies(self, points: list[np.ndarray]) -> Iterator[Replies]:
        waiting = collections.deque(range(len(points)))
        unanswered = len(points)
        arrived: Replies = []
        try:
            while unanswered:
                self._hand_out(waiting, points)
                if arrived:  # Only now, so that no worker waits while they are saved.
                    yield arrived
                busy = [worker for worker in self._workers if worker.is_busy]
                wait([worker.pipe for worker in busy], PULSE_SECONDS)
                arrived = [reply for worker in busy for reply in self._collect(worker)]
                unanswered -= len(arrived)
                if self._has_started and not arrived:
                    yield []
            yield arrived
        finally:  # Nobody wants what is still being evaluated.
            self._end([each for each in self._workers if each.is_busy and each.row is not None])

    def _hand_out(self, waiting: collections.deque[int], points: list[np.ndarray]) -> None:
        for worker in self._workers[:]:
            if waiting and not worker.is_busy:
                if worker.give(waiting[0], points[waiting[0]], self._timeout):
                    waiting.popleft()
                else:
                    self._end([worker], by_force=True)
        while waiting and len(self._workers) < min(self._count, len(points)):
            self._workers.append(_Worker(self._call, self._x64))

    def _collect(self, worker: _Worker) -> Replies:
        outcomes = worker.outcomes(self._timeout)
        for failure in (each for each in outcomes if isinstance(each, Failure)):
            if worker.row is None:
                fault = "a worker process could not start. Workers import the objective afresh"
                advice = 'define it in a file, and call minimize under `if __name__ == "__main__":`'
                raise BrokenProcessPool(f"{fault}: {advice}") from failure.error
            if failure.kind != "raised":
                self._end([worker], by_force=True)
        self._has_started |= bool(outcomes)
        return [] if worker.row is None else [(worker.row, each) for each in outcomes]

    def _end(self, workers: list[_Worker], by_force: bool = False) -> None:
        self._workers = [each for each in self._workers if each not in workers]
        if workers:
            with ThreadPoolExecutor(len(workers)) as threads:
                list(threads.map(lambda worker: worker.end(by_force), workers))

    def __enter__(self) -> Mapper:
        return self.replies

    def __exit__(self, kind: object, *_: object) -> None:
        self._end(self._workers, by_force=kind is not None)


def in_processes(
    count: int, call: object, x64: bool, timeout: float
) -> contextlib.AbstractContextManager[Mapper]:
    try:
        return _Pool(count, pickle.dumps(call), x64, timeout)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        who = "worker processes need" if count > 1 else "eval_timeout uses a worker process, which needs"
        what = "an objective defined with def at the top level of a module"
        raise ValueError(f"{who} {what} ({error})") from None
