"""Evaluating a Python objective elsewhere: in processes of our own, on Dask, or through a user's `map`.

The objective and its arguments are sent once a worker, and not with each point.
"""

import contextlib
import functools
import math
import multiprocessing.pool
import os
import platform
import queue
import sys
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxcc.evaluation.pool import in_processes
from jaxcc.evaluation.protocol import PULSE_SECONDS, Mapper, Replies, pickled, reply_of
from jaxcc.problem.arrays import Function
from jaxcc.problem.checks import whole_number
from jaxcc.system.resources import cores

_Answerer = Callable[[np.ndarray], object]  # The objective, for one request.
_OF_USERS_OWN = 16
_LARGE = 100_000  # Bytes. A smaller objective goes along with each point of a user's map.
_held: dict[str, _Answerer] = {}  # In a worker: the objectives that it has been sent.


def _owner(workers: object) -> Any:
    """The pool, whether it was passed itself or as its `map`."""
    return getattr(workers, "__self__", workers)


def is_dask(workers: object) -> bool:
    return hasattr(_owner(workers), "scatter") and hasattr(_owner(workers), "scheduler_info")


def shares_memory(workers: object) -> bool:
    return workers is map or isinstance(_owner(workers), ThreadPoolExecutor | multiprocessing.pool.ThreadPool)


def are_users_own(workers: object) -> bool:
    return callable(workers) or hasattr(workers, "map")


def count_of(workers: object) -> int:
    """How many points they evaluate side by side. A user's own do not say, and get a usual batch."""
    if are_users_own(workers):
        return 1 if workers is map else _OF_USERS_OWN
    return cores() if workers == -1 else whole_number("workers", workers)


def mapper_for(
    workers: object, call: _Answerer, x64: bool, timeout: float
) -> contextlib.AbstractContextManager[Mapper]:
    if is_dask(workers):
        return _on_dask(_owner(workers), call)
    if are_users_own(workers):
        return _through_map(_map_of(workers), call, shares_memory(workers))
    count = count_of(workers)
    if count > 1 or timeout < math.inf:
        return in_processes(count, call, x64, timeout)
    return contextlib.nullcontext(lambda points: ([(row, call(x))] for row, x in enumerate(points)))


def _map_of(workers: Any) -> Function:
    """The standard pools' `map` holds each value back for those before it, so their futures stand in."""
    pool = _owner(workers)
    users_map = workers if callable(workers) else workers.map
    if users_map == getattr(pool, "map", None):
        if isinstance(pool, Executor):
            return lambda call, points: [pool.submit(call, point) for point in points]
        if isinstance(pool, multiprocessing.pool.Pool):
            return lambda call, points: [_submitted(pool, call, point) for point in points]
    return users_map


def _submitted(pool: multiprocessing.pool.Pool, call: _Answerer, point: np.ndarray) -> Future[object]:
    future = Future[object]()
    future.set_running_or_notify_cancel()  # Such a pool cannot take a point back.
    pool.apply_async(call, (point,), callback=future.set_result, error_callback=future.set_exception)
    return future


def _as_they_come(returned: object, count: int) -> Iterator[Replies]:
    """What a map returned: values or futures, in a list or one by one."""
    if isinstance(returned, list | tuple) and not any(hasattr(each, "result") for each in returned):
        yield list(enumerate(_counted(returned, count)))
        return
    futures: dict[int, Any] = {}
    finished = queue.SimpleQueue[int]()
    try:
        for row, each in enumerate(_counted(returned, count)):
            if hasattr(each, "add_done_callback"):
                futures[row] = each
                each.add_done_callback(lambda _, row=row: finished.put(row))
            else:
                yield [(row, reply_of(each) if hasattr(each, "result") else each)]
        while futures:
            arrived: Replies = []
            try:
                while futures:
                    row = finished.get(block=not arrived, timeout=PULSE_SECONDS)
                    arrived.append((row, reply_of(futures.pop(row))))
            except queue.Empty:
                pass
            except Exception:
                yield arrived
                raise
            yield arrived
    finally:
        for future in futures.values():
            with contextlib.suppress(Exception):  # The workers may be what failed.
                future.cancel()


def _counted(returned: Any, count: int) -> Iterator[object]:
    found = 0
    for found, each in enumerate(returned, 1):
        if found > count:
            break
        yield each
    if found != count:
        got = "more" if found > count else found
        raise ValueError(f"expected {count} values from the workers' map, one for each point; got {got}")


def _apply(point: np.ndarray, call: _Answerer) -> object:
    return call(point)


@contextlib.contextmanager
def _on_dask(client: Any, call: _Answerer) -> Iterator[Mapper]:
    if not client.nthreads():
        print("jaxcc: waiting for the first Dask worker", file=sys.stderr, flush=True)
        client.wait_for_workers(1)
    # As the result of a task, unlike scattered data, it outlives the workers that hold it.
    held = client.submit(next, iter([call]), pure=False)
    try:
        yield lambda points: _as_they_come(client.map(_apply, points, call=held, pure=False), len(points))
    finally:
        with contextlib.suppress(Exception):  # The cluster may be what failed.
            client.cancel([held])


class _Lacking(NamedTuple):
    worker: str


class _ByToken(NamedTuple):
    """Calls the objective that a worker holds. With `call`, it first gives it to the worker."""

    token: str
    call: _Answerer | None = None

    def __call__(self, point: np.ndarray) -> object:
        if self.call is not None and self.token not in _held:
            _held.clear()  # That of an earlier search.
            _held[self.token] = self.call
        call = _held.get(self.token)
        return _Lacking(f"{platform.node()} {os.getpid()}") if call is None else call(point)


def _by_token(users_map: Function, call: _Answerer, token: str, points: list[object]) -> Iterator[Replies]:
    """We cannot address a map's workers. Those that lack the objective say so, and as many copies go out."""
    waiting = list(range(len(points)))
    copies = 0
    while waiting:
        sent, waiting = (waiting[:copies], waiting[copies:]) if copies else (waiting, [])
        returned = users_map(_ByToken(token, call if copies else None), [points[row] for row in sent])
        lacking = set()
        for arrived in _as_they_come(returned, len(sent)):
            refused = {sent[place]: each.worker for place, each in arrived if isinstance(each, _Lacking)}
            waiting += refused
            lacking |= set(refused.values())
            yield [(sent[place], each) for place, each in arrived if sent[place] not in refused]
        copies = len(lacking)


@contextlib.contextmanager
def _through_map(users_map: Function, call: _Answerer, is_local: bool) -> Iterator[Mapper]:
    # The user's map may need no pickle, or have a better one.
    if is_local or len(pickled(call) or b"") <= _LARGE:
        yield lambda points: _as_they_come(users_map(call, points), len(points))
        return
    token = uuid.uuid4().hex
    _held[token] = call
    try:
        yield functools.partial(_by_token, users_map, call, token)
    finally:
        _held.pop(token, None)
