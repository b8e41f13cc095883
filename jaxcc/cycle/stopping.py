"""Two ways in which a run can end before its budget: it gains nothing, or it finds no new point to try."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.stage import select

MOST_REPEATS = 20_000  # In a row. They cost no evaluation, so no budget would end them.
_ROUNDING = 4  # In units of the last place.


class Patience(NamedTuple):
    evals: Array  # That may pass with no gain.
    tol: Array
    # As they were at the last gain. Small gains add up, since each is measured from here.
    value: Array
    violation: Array
    nfev: Array


def after_batch(patience: Patience, value: Array, violation: Array, nfev: Array) -> Patience:
    """Until there is a feasible `value`, a lower violation is a gain."""
    rounding = _ROUNDING * jnp.finfo(value.dtype).eps
    gained = jnp.where(
        value < jnp.inf,
        patience.value - value > jnp.maximum(patience.tol, rounding * jnp.abs(value)),
        (violation > 0) & (violation * (1 + rounding) < patience.violation),
    )
    return select(gained, patience._replace(value=value, violation=violation, nfev=nfev), patience)


class Repeats(NamedTuple):
    """Counts of the points whose values were looked up, since the objective had already had them."""

    in_batch: Array
    in_a_row: Array
    total: Array
    refunded: Array  # Those that the budget was charged for.
    has_seen_all: Array  # Whether the objective has had every point of the box.

    @property
    def ends_run(self) -> Array:
        return (self.in_a_row >= MOST_REPEATS) | (self.has_seen_all & (self.in_batch == 0))


def settled(repeats: Repeats, evaluated: Array, charged: Array) -> Repeats:
    """After a batch of `evaluated` points, for which the budget was `charged`."""
    return repeats._replace(
        in_batch=jnp.zeros_like(repeats.in_batch),
        in_a_row=jnp.where(repeats.in_batch == evaluated, repeats.in_a_row + evaluated, 0),
        total=repeats.total + repeats.in_batch,
        refunded=repeats.refunded + jnp.minimum(repeats.in_batch, charged),
    )
