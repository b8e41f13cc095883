"""What passes between a run and whatever evaluates its points."""

from collections.abc import Callable
from typing import Protocol

import numpy as np


class Receiver(Protocol):
    """A run that awaits values."""

    def keys(self, count: int) -> np.ndarray:
        """For its next points, where the objective is noisy."""

    def tell(self, values: np.ndarray) -> None:
        """Take the values of its next points: with constraints, a row for each."""


# Takes points as rows, and the run that they are from. It tells the run their values in order, as they come,
# so that a failure loses none.
Evaluator = Callable[[np.ndarray, Receiver], None]
