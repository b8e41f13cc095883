"""What a portfolio needs to know of a method, and the width of the batches that its methods share."""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, SearchState

USUAL_LEAD = 2
_FEWEST_ROWS, _USUAL_ROWS = 16, 24
_VARIABLES_A_ROW = 5  # Up to this share of the variables, a wider batch costs few evaluations more.


class Claim(NamedTuple):
    """A method's claim on the budget. All counts are of evaluations."""

    step: int  # The least that it can do, such as one gradient and its line search.
    least_budget: int = 0  # With less, it is not expected to pay.
    patience: float = math.inf  # What it may spend without leading before its share fades for good.


class Method(Stage, Protocol):
    """A stage that can be stopped part way, and taken up again in a later turn."""

    def for_batch_size(self, batch_size: int) -> "Method":
        return dataclasses.replace(self, batch_size=batch_size)  # type: ignore[type-var]

    def claim(self, dim: int, members: int) -> Claim | None:
        """None if it does not apply to this many variables."""

    def lead(self, search: SearchState) -> Array | float:
        """Its share while it gains most."""
        return USUAL_LEAD

    def prior(self, search: SearchState, budget: Budget) -> Array:
        """What its share is multiplied by while it does not lead. With 0 it takes no turn."""
        return jnp.ones_like(search.value)

    def potential(self, search: SearchState, memory: Memory) -> Array:
        """How much it may yet gain on a path of its own. -1 if it has no such path."""
        return -jnp.ones_like(search.value)

    def can_pause(self, search: SearchState, memory: Memory) -> Array:
        """Whether it may stop here, while others change the context vector."""
        return jnp.array(True)


def rows_for(dim: int, members: int, batch_size: int | None) -> int:
    """The points in every batch: a whole number of the user's batches, or a number that suits a gradient."""
    most = min(members, max(_USUAL_ROWS, dim // _VARIABLES_A_ROW))
    rows = max(-(-dim // -(-dim // most)), min(members, _FEWEST_ROWS))
    rows += rows % 2 * (rows < members)
    return rows if batch_size is None else -(-rows // batch_size) * batch_size
