"""The coordinate search as a portfolio's method, which sets the width of its batches."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import Needs
from jaxcc.parts.searches.coordinates import CoordinateSearch
from jaxcc.parts.stage import Batches
from jaxcc.parts.state import Budget, Search

_PASSES_TO_PAY = 8
_PRIOR_UNDER_CONSTRAINTS = 0.1
_SHARE_IN_THE_LEAD = 0.4  # Moving a few variables at a time often gains quickly at first, and then stalls.


class CoordinateMethod(CoordinateSearch):
    def batches(self) -> Batches:
        rows = self.shape.rows
        return self._batches(*probe_layout(self.shape.dim, rows // 2), rows, rows)

    def needs(self) -> Needs:
        one_pass = (probe_layout(self.shape.dim, self.shape.rows // 2)[0] + 1) * self.shape.rows
        return Needs(one_pass, _PASSES_TO_PAY * one_pass)

    def prior(self, search: Search, budget: Budget) -> Array:
        """Constraints link the variables, and each change of their multipliers gives it easy gains."""
        return jnp.full_like(
            search.value, _PRIOR_UNDER_CONSTRAINTS if self.shape.traits.is_constrained else 1
        )

    def leading_share(self, search: Search) -> float:
        return _SHARE_IN_THE_LEAD
