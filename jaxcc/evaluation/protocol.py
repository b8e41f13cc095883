"""What passes between a run and whatever evaluates its points: values, and failures."""

import dataclasses
import pickle
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxcc.problem.arrays import Function

PULSE_SECONDS = 0.1  # How often an evaluator that is kept waiting lets the run save, or stop.


def pickled(thing: object) -> bytes | None:
    try:
        return pickle.dumps(thing)
    except Exception:  # An object refuses with whatever error it likes.
        return None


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

    call: Function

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


class Receiver(Protocol):
    """A run that awaits the values of some points."""

    wants_slopes: bool  # If so, each point's values are followed by their slopes in each variable.
    wants_values: bool  # If not, it knows them, and wants only their slopes.

    @property
    def is_on_trial(self) -> bool:
        """Whether all its points so far have failed, and it should stop if these do too."""

    def start_afresh(self) -> int:
        """Forget those failures, so that a mended objective gets their points. Returns their number."""

    def keys(self, count: int) -> np.ndarray:
        """For the points, where the objective is noisy."""

    def tell(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        """Take the values of these of the points, or of all: with constraints, a row for each."""

    def note(self, failure: Failure) -> None:
        """Count a point that it is told has no value."""

    def pulse(self) -> bool:
        """Save if that is due, and say whether to leave the other points."""


# Takes points as rows, and the run that they are from. It tells the run their values as they come, so that
# whatever stops it loses none.
Evaluator = Callable[[np.ndarray, Receiver], None]

Replies = list[tuple[int, Any]]  # Numbers of points, each with what the objective gave or with a `Failure`.
# Yields what has come in, in any order. While it waits it yields an empty list now and then, if it can.
Mapper = Callable[[list[np.ndarray]], Iterable[Replies]]


class _Collector:
    """A receiver of values that no run awaits."""

    wants_slopes = False
    wants_values = True
    is_on_trial = False

    def __init__(self, count: int) -> None:
        self._count = count
        self.table: np.ndarray | None = None

    def start_afresh(self) -> int:
        return 0

    def keys(self, count: int) -> np.ndarray:
        return np.random.default_rng(count).integers(2**32, size=(count, 2), dtype=np.uint32)

    def tell(self, values: np.ndarray, rows: np.ndarray | None = None) -> None:
        values = values.reshape(len(values), -1)
        if self.table is None:
            self.table = np.full((self._count, values.shape[1]), np.nan)
        self.table[slice(None) if rows is None else rows] = values

    def note(self, failure: Failure) -> None:
        pass

    def pulse(self) -> bool:
        return False


def values_from(evaluator: Evaluator, points: np.ndarray) -> np.ndarray:
    """Outside any search: a row of the table for each point."""
    collector = _Collector(len(points))
    evaluator(points.copy(), collector)
    assert collector.table is not None
    return collector.table
