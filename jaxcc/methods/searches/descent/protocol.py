"""What hops need of a descent, beyond what a portfolio needs of any method."""

from typing import NamedTuple, Protocol

from jax import Array

from jaxcc.parts.batches import Batch
from jaxcc.parts.protocol import Memory
from jaxcc.parts.state import Search, Told


class LineSearch(Batch):
    """A batch that tries steps. If the descent can pause after it, an iteration has ended."""


class Outset(NamedTuple):
    """Where a descent starts."""

    x: Array
    row: Array  # Of a table: its value, and those of its constraints.
    is_hop: Array  # Otherwise it is the run's best point.


class Reached(NamedTuple):
    """Where a descent stands."""

    x: Array
    value: Array
    has_converged: Array


class Restartable(Protocol):
    @property
    def iteration_evals(self) -> int:
        """About how many evaluations an iteration takes."""

    def restarted(self, search: Search, memory: Memory, outset: Outset) -> Told[Memory]:
        """Begin a new descent."""

    def reached(self, search: Search, memory: Memory) -> Reached:
        """After an iteration."""
