"""Counting the points that the objective has already had, whose values `engines/call_log.py` looks up.

They cost no budget, so a run also ends when it finds no new point to try.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

MOST_REPEATS = 20_000  # In a row. They cost no evaluation, so no budget would end them.


class Repeats(NamedTuple):
    in_batch: Array  # The open one.
    in_a_row: Array  # In batches that had no new point.
    total: Array
    refunded: Array  # Those that the budget was charged for.
    has_seen_all: Array  # Whether the objective has had every point of the box.

    @property
    def ends_run(self) -> Array:
        return (self.in_a_row >= MOST_REPEATS) | (self.has_seen_all & (self.in_batch == 0))

    def after_batch(self, evaluated: Array, charged: Array) -> "Repeats":
        """After a batch of `evaluated` points, for which the budget was `charged`."""
        return self._replace(
            in_batch=jnp.zeros_like(self.in_batch),
            in_a_row=jnp.where(self.in_batch == evaluated, self.in_a_row + evaluated, 0),
            total=self.total + self.in_batch,
            refunded=self.refunded + jnp.minimum(self.in_batch, charged),
        )
