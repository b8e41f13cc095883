"""Evaluating a Python objective elsewhere: in processes of our own, on Dask, or through a user's `map`.

The objective and its arguments are sent once a worker, and not with each point.
"""

import contextlib
import multiprocessing
import multiprocessing.pool
import os
import pickle
import signal
import sys
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxcc.problem.checks import whole_number
from jaxcc.system.resources import cores

Call = Callable[[Any], Any]
Mapper = Callable[[list[Any]], Iterable[Any]]  # Of values, or of futures.
_LARGE = 100_000  # Bytes. A smaller objective goes along with each point of a user's map.
_held: dict[str, Call] = {}  # In a worker: the objectives that it has been sent.


def _owner(workers: Any) -> Any:
    return getattr(workers, "__self__", workers)


def _is_dask(workers: Any) -> bool:
    return hasattr(_owner(workers), "scatter") and hasattr(_owner(workers), "scheduler_info")


def _shares_memory(workers: Any) -> bool:
    return workers is map or isinstance(_owner(workers), ThreadPoolExecutor | multiprocessing.pool.ThreadPool)


def needs_pickle(workers: Any) -> bool:
    """Whether what goes to them may have to pass Python's own pickle, which takes no lambdas."""
    return not (_is_dask(workers) or _shares_memory(workers))


def mapper_for(workers: Any, call: Call, x64: bool) -> contextlib.AbstractContextManager[Mapper]:
    if _is_dask(workers):
        return _on_dask(_owner(workers), call)
    if callable(workers) or hasattr(workers, "map"):
        return _through_map(workers if callable(workers) else workers.map, call, _shares_memory(workers))
    count = cores() if workers == -1 else whole_number("workers", workers)
    return (
        contextlib.nullcontext(lambda points: (_Lazy(call, point) for point in points))
        if count == 1
        else _in_processes(count, call, x64)
    )


class _Lazy(NamedTuple):
    """A call made outside the generator, which would turn the objective's StopIteration into an error."""

    call: Call
    point: Any

    def result(self) -> Any:
        return self.call(self.point)


def awaited(value: Any) -> Any:
    """A map may return futures."""
    return value.result() if hasattr(value, "result") else value


def _apply(point: Any, call: Call) -> float:
    return call(point)


@contextlib.contextmanager
def _on_dask(client: Any, call: Call) -> Iterator[Mapper]:
    if not client.nthreads():
        print("jaxcc: waiting for the first Dask worker", file=sys.stderr, flush=True)
        client.wait_for_workers(1)
    # As the result of a task, unlike scattered data, it outlives the workers that hold it.
    held = client.submit(next, iter([call]), pure=False)
    futures: list[Any] = []

    def evaluate(points: list[Any]) -> list[Any]:
        futures[:] = client.map(_apply, points, call=held, pure=False)
        return futures

    try:
        yield evaluate
    finally:
        with contextlib.suppress(Exception):  # The cluster may be what failed.
            client.cancel([*futures, held])


class _Lacking(NamedTuple):
    worker: str


class _ByToken(NamedTuple):
    """Calls the objective that a worker holds. With `call`, it first gives it to the worker."""

    token: str
    call: Call | None = None

    def __call__(self, point: Any) -> Any:
        if self.call is not None and self.token not in _held:
            _held.clear()  # That of an earlier search.
            _held[self.token] = self.call
        call = _held.get(self.token)
        return _Lacking(f"{os.uname().nodename} {os.getpid()}") if call is None else call(point)


def _is_large(call: Call) -> bool:
    try:
        return len(pickle.dumps(call)) > _LARGE
    except Exception:  # The user's map may need no pickle, or have a better one.
        return False


@contextlib.contextmanager
def _through_map(user_map: Callable[..., Any], call: Call, shares_memory: bool) -> Iterator[Mapper]:
    if shares_memory or not _is_large(call):
        yield lambda points: user_map(call, points)
        return
    token = uuid.uuid4().hex

    def evaluate(points: list[Any]) -> Iterator[float]:
        # We cannot address a map's workers. Those that lack the objective say so, and as many copies go out.
        values: dict[int, float] = {}
        ready, copies = 0, 0
        while ready < len(points):
            waiting = [number for number in range(ready, len(points)) if number not in values][
                : copies or None
            ]
            replies, lacking = (
                user_map(_ByToken(token, call if copies else None), [points[n] for n in waiting]),
                set(),
            )
            for number, reply in zip(waiting, map(awaited, replies), strict=True):
                if isinstance(reply, _Lacking):
                    lacking.add(reply.worker)
                else:
                    values[number] = reply
                while ready in values:
                    yield values[ready]
                    ready += 1
            copies = len(lacking)

    _held[token] = call
    try:
        yield evaluate
    finally:
        _held.pop(token, None)


def _start_worker(folder: Path, x64: bool) -> None:
    if hasattr(os, "setpgrp"):
        # Ctrl-C then reaches only the parent, and programs that the objective starts end with it.
        os.setpgrp()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    jax.config.update("jax_enable_x64", x64)
    _held["own"] = pickle.loads((folder / "objective").read_bytes())
    (folder / "started").touch()


def _call_own(point: Any) -> float:
    return _held["own"](point)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    _kill(os.getpid())


def _kill(pid: int) -> None:
    for send in (getattr(os, "killpg", os.kill), os.kill):
        with contextlib.suppress(OSError):
            send(pid, getattr(signal, "SIGKILL", signal.SIGTERM))


@contextlib.contextmanager
def _in_processes(count: int, call: Call, x64: bool) -> Iterator[Mapper]:
    try:
        pickled = pickle.dumps(call)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise ValueError(
            f"worker processes need an objective defined with def at the top level of a module ({error})"
        ) from None
    with tempfile.TemporaryDirectory(prefix="jaxcc-") as name:
        # In a file: a large one in the pipe to a worker that fails to start would block us for ever.
        folder, others = Path(name), set(multiprocessing.active_children())
        workers: set[Any] = set()
        (folder / "objective").write_bytes(pickled)
        del pickled
        # Forking a process in which JAX has started its threads can hang, so workers start afresh.
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker, (folder, x64))

        def evaluate(points: list[Any]) -> Iterator[float]:
            try:
                others.update(set(multiprocessing.active_children()) - workers)
                futures = [pool.submit(_call_own, point) for point in points]
                workers.update(set(multiprocessing.active_children()) - others)
                yield from (future.result() for future in futures)
            except BrokenProcessPool as error:
                raise BrokenProcessPool(_cause_of_death(folder)) from error

        try:
            yield evaluate
        except BaseException:
            for worker in workers:  # Do not wait for evaluations that nobody wants.
                _kill(worker.pid or 0)
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def _cause_of_death(folder: Path) -> str:
    if (folder / "started").exists():
        return (
            "a worker process died as it evaluated the objective: it crashed, or was killed, perhaps for "
            "its memory"
        )
    return (
        "a worker process could not start. Workers import the objective afresh: define it in a file, "
        'and call minimize under `if __name__ == "__main__":`'
    )
