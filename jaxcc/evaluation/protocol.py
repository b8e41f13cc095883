"""What passes between a run and whatever evaluates its points."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol

import numpy as np

from jaxcc.evaluation.failures import Failure

PULSE_SECONDS = 0.1  # How often an evaluator that is kept waiting lets the run save, or stop.


class Receiver(Protocol):
    """A run that awaits the values of some points."""

    wants_slopes: bool  # If so, each point's values are followed by their slopes in each variable.

    @property
    def is_on_trial(self) -> bool:
        """Whether these are the last points of its first batch, and all before them have failed."""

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
