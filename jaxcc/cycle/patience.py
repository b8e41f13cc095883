"""Ending a run that has gone too long with no gain."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import select

_ROUNDING = 4  # The least gain, whatever `tol` is, in units of the last place.


class Patience(NamedTuple):
    evals: Array  # That may pass with no gain.
    tol: Array  # The least fall in the value that is a gain.
    # As they were at the last gain. Small gains add up, since each is measured from here.
    value: Array
    violation: Array
    nfev: Array

    def after_batch(self, value: Array, violation: Array, nfev: Array) -> "Patience":
        """Until there is a feasible `value`, a lower violation is a gain."""
        rounding = _ROUNDING * jnp.finfo(value.dtype).eps
        is_lower = self.value - value > jnp.maximum(self.tol, rounding * jnp.abs(value))
        is_nearer = (violation > 0) & (violation * (1 + rounding) < self.violation)
        gained = jnp.where(value < jnp.inf, is_lower, is_nearer)
        return select(gained, self._replace(value=value, violation=violation, nfev=nfev), self)
