"""A point that has no value because the objective raised, its process died, or it took too long."""

import dataclasses
import pickle
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple


class RemoteTraceback(Exception):
    """Stands as the cause of an error from another process, whose own traceback cannot be sent."""


class Failure(NamedTuple):
    kind: str  # A field of `Failures`.
    error: BaseException

    @property
    def text(self) -> str:
        if isinstance(cause := self.error.__cause__, RemoteTraceback):
            return str(cause).lstrip()
        return "".join(traceback.format_exception(self.error)).rstrip()

    def __reduce__(self) -> tuple[object, ...]:
        try:
            error = pickle.loads(pickle.dumps(self.error))
        except Exception:  # Such as one whose class takes other arguments than it keeps.
            error = RuntimeError(f"{type(self.error).__name__}: {self.error}")
        return _arrived, (self.kind, error, self.text)


def _arrived(kind: str, error: BaseException, text: str) -> Failure:
    error.__cause__ = RemoteTraceback("\n" + text)
    return Failure(kind, error)


@dataclasses.dataclass(frozen=True)
class Guarded:
    """A call that returns its error, so that the values beside it still arrive."""

    call: Callable[..., object]

    def __call__(self, point: object) -> object:
        try:
            return self.call(point)
        except Exception as error:
            return Failure("raised", error)


def reply_of(future: Any) -> Any:
    """What a future of the user's workers holds. A pool that has broken can evaluate nothing more."""
    try:
        return future.result()
    except BrokenExecutor as error:
        error.add_note("jaxcc can replace a dead worker only if it is its own: pass a number as workers.")
        raise
    except Exception as error:
        if type(error).__name__ != "KilledWorker":  # Dask's, which has already replaced the worker.
            raise
        return Failure("died", error)
