"""What a portfolio needs to know of a method."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search

USUAL_SHARE = 2  # A method's, while it gains most.


class Needs(NamedTuple):
    """What a method needs of the budget. All counts are of evaluations."""

    step: int  # The least that it can do, such as one gradient and its line search.
    horizon: float = math.inf  # What it may spend without leading, by when its share has faded to an eighth.


class Method(Stage):
    """A stage that can be stopped part way, and taken up again in a later turn."""

    def needs(self) -> Needs | None:
        """None if it does not apply to this many variables."""
        return Needs(self.shape.rows)

    def leading_share(self, search: Search, memory: Memory) -> Array | float:
        """Its share while it gains most."""
        return USUAL_SHARE

    def opening(self, budget: Budget) -> Array | int:
        """For how many evaluations of a run it takes all the turns, while it gains."""
        return 0

    def prior(self, search: Search, budget: Budget) -> Array:
        """What its share is multiplied by while it does not lead. With 0 it takes no turn."""
        return jnp.ones_like(search.value)

    def potential(self, search: Search, memory: Memory) -> Array:
        """How much it may yet gain on a path of its own. -1 if it has no such path."""
        return -jnp.ones_like(search.value)

    def can_pause(self, search: Search, memory: Memory) -> Array:
        """Whether it may stop here, while others change the context vector."""
        return jnp.array(True)
