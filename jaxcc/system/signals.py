"""Ctrl-C and SIGTERM, as exceptions that arrive only when a run's state is whole."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn

import jax


class Terminated(SystemExit):
    """SIGTERM. Left uncaught, it ends the process with the status that the signal would give."""


def _terminate(number: int, frame: object) -> None:
    raise Terminated(128 + number)


class _Hold(threading.local):
    """A compiled call uses up the state that it is given. Until the new one is stored, a signal waits."""

    is_on = False
    waiting: Callable[[], object] | None = None

    def __enter__(self) -> None:
        self.is_on = True

    def __exit__(self, *error: object) -> None:
        self.is_on = False
        if self.waiting is not None:
            deliver, self.waiting = self.waiting, None
            deliver()


held = _Hold()


def _holdable(handler: Callable[..., object]) -> Callable[[int, object], None]:
    def handle(number: int, frame: object) -> None:
        if held.is_on and held.waiting is None:
            held.waiting = lambda: handler(number, None)
        else:  # A second signal does not wait.
            handler(number, frame)

    return handle


@contextlib.contextmanager
def handling_signals(numbers: tuple[int, ...] = (signal.SIGINT, signal.SIGTERM)) -> Iterator[None]:
    """Make signals respect `held`. A program's own handlers still get them."""
    with contextlib.ExitStack() as stack:
        for number in numbers if threading.current_thread() is threading.main_thread() else ():
            previous = handler = signal.getsignal(number)
            # jax.distributed handles SIGTERM outside Python, where we could not put its handler back.
            is_unhandled = number == signal.SIGTERM and previous == signal.SIG_DFL
            if is_unhandled and not jax.distributed.is_initialized():
                handler = _terminate
            if callable(handler):
                stack.callback(signal.signal, number, previous)
                signal.signal(number, _holdable(handler))
        yield


def exit_now(status: int) -> NoReturn:
    """XLA cannot be stopped as it compiles. Python's own exit would wait for it, or crash under it."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(status)
