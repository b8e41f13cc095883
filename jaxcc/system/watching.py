"""The errors that a piece of code raises and catches within itself."""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

_MOST_ERRORS = 1000


@contextlib.contextmanager
def errors_raised(ignored: tuple[str, ...]) -> Iterator[list[Exception]]:
    """Those that pass through this thread's frames, except in modules whose names start so."""
    errors: list[Exception] = []

    def in_frame(frame: FrameType, event: str, detail: Any) -> Any:
        is_error = event == "exception" and not isinstance(detail[1], StopIteration | GeneratorExit)
        if is_error and len(errors) < _MOST_ERRORS:
            errors.append(detail[1])
        return in_frame

    def on_call(frame: FrameType, event: str, detail: Any) -> Any:
        if str(frame.f_globals.get("__name__")).startswith(ignored):
            return None
        frame.f_trace_lines = False
        return in_frame

    before = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield errors
    finally:
        if sys.gettrace() is on_call:  # The code may have started a debugger.
            sys.settrace(before)
