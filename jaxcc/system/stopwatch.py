"""A clock for the search alone: it stands still while its thread compiles, or waits for one that does."""

import contextlib
import threading
import time
from collections.abc import Iterator

_paused = threading.local()


def search_seconds() -> float:
    """Only the difference between two readings in one thread has a meaning."""
    return time.monotonic() - getattr(_paused, "seconds", 0.0)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    reading = search_seconds()
    try:
        yield
    finally:
        _paused.seconds = time.monotonic() - reading
