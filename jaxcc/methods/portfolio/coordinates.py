"""The coordinate search as a portfolio's method, which sets the width of its batches."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import Needs
from jaxcc.parts.searches.coordinates import CoordinateMemory, CoordinateSearch
from jaxcc.parts.stage import Batches
from jaxcc.parts.state import Budget, Search

_PASSES_TO_PAY, _FIRST_PASSES, _PASSES_ON_TRIAL = 8, 12, 12
_PRIOR_UNDER_CONSTRAINTS = 0.1
_SHARE_IN_THE_LEAD = 0.4  # Moving a few variables at a time often gains quickly at first, and then stalls.


class CoordinateMethod(CoordinateSearch):
    def batches(self) -> Batches:
        rows = self.shape.rows
        return self._batches(*probe_layout(self.shape.dim, rows // 2), rows, rows)

    def needs(self) -> Needs:
        one_pass = (probe_layout(self.shape.dim, self.shape.rows // 2)[0] + 1) * self.shape.rows
        return Needs(one_pass, _PASSES_TO_PAY * one_pass, trial=_PASSES_ON_TRIAL * one_pass)

    def prior(self, search: Search, budget: Budget) -> Array:
        """Constraints link the variables, and each change of their multipliers gives it easy gains."""
        return jnp.full_like(
            search.value, _PRIOR_UNDER_CONSTRAINTS if self.shape.traits.is_constrained else 1
        )

    def potential(self, search: Search, memory: CoordinateMemory) -> Array:
        """It needs some passes to find its hops, if another method has already descended."""
        is_new = (memory.passes < _FIRST_PASSES) & (not self.shape.traits.is_constrained)
        return jnp.where(is_new, jnp.inf, super().potential(search, memory))

    def leading_share(self, search: Search) -> float:
        return _SHARE_IN_THE_LEAD
