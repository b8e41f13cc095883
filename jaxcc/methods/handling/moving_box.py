"""With a spread, the search works in a box within the user's bounds, which follows the context vector."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import select
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, scales_of
from jaxcc.problem.scales import box_around, decode, encode, limits

# In widths of the box. A variable's range moves only when the context is this near its end. With a wide
# margin, variables that merely wander would cross it by chance, and their ranges would grow without end.
_EDGE = 0.02


class MovingBox(Stage):
    def begin(self, search: Search, memory: None, key: Array, budget: Budget) -> Told[None]:
        moves = _is_at_edge(search)
        if search.ranking is not None:  # A box that followed it would leave the feasible points behind.
            moves &= ~search.ranking.is_far_outside
        lower, upper = select(moves, box_around(scales_of(search), search.x), (search.lower, search.upper))
        population = search.population
        if not self.shape.is_lean:
            # The members have gathered at the old edge, and could no longer spread over the new range.
            fresh = uniform_in(draws.uniform(key, 0, population.shape).astype(search.x.dtype), lower, upper)
            population = jnp.where(moves[:, None], fresh, population)
        return search._replace(lower=lower, upper=upper, population=population), memory


def _is_at_edge(search: Search) -> Array:
    """For each variable: whether the context is at an end of its range that is not the user's bound."""
    scales = scales_of(search)
    edge = _EDGE * search.widths
    below, above = search.x - edge, search.x + edge
    if scales.whole is not None:  # These are at the edge when their next value lies beyond it.
        own = decode(scales, search.x)
        below = jnp.where(scales.whole, encode(scales, jnp.maximum(own - 1, scales.lower)), below)
        above = jnp.where(scales.whole, encode(scales, jnp.minimum(own + 1, scales.upper)), above)
    least, most = limits(scales)
    is_low = (below < search.lower) & (search.lower > least)
    is_high = (above > search.upper) & (search.upper < most)
    return is_low | is_high
