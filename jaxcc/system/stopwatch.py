"""A clock for the search alone: it stands still while its thread compiles, or waits for one that does."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

Notice = Callable[[], contextlib.AbstractContextManager[object]]


class _Thread(threading.local):
    paused = 0.0  # Seconds.

    def __init__(self) -> None:
        self.notice: Notice = contextlib.nullcontext


_thread = _Thread()


def search_seconds() -> float:
    """Only the difference between two readings in one thread has a meaning."""
    return time.monotonic() - _thread.paused


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    reading = search_seconds()
    try:
        with _thread.notice(), around_compiling(contextlib.nullcontext):
            yield
    finally:
        _thread.paused = time.monotonic() - reading


@contextlib.contextmanager
def around_compiling(notice: Notice) -> Iterator[None]:
    """Enter `notice` whenever this thread compiles."""
    before, _thread.notice = _thread.notice, notice
    try:
        yield
    finally:
        _thread.notice = before
