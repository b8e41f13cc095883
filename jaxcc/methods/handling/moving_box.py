"""With a spread, the parts still search a finite box. It follows the context vector from cycle to cycle."""

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.optimizers.evolution import uniform_in
from jaxcc.parts.stage import Stage, select
from jaxcc.parts.state import Budget, Search, Told, scales_of
from jaxcc.problem.scales import box_around, decode, encode, limits

# In widths of the box. A variable's range moves only when the context is this near its end. With a wide
# margin, variables that merely wander would cross it by chance, and their ranges would grow without end.
_EDGE = 0.02


class MovingBox(Stage):
    def begin(self, search: Search, memory: None, key: Array, budget: Budget) -> Told[None]:
        x, scales, edge = search.x, scales_of(search), _EDGE * (search.upper - search.lower)
        below, above, (least, most) = x - edge, x + edge, limits(scales)
        if scales.whole is not None:  # These are at the edge when their next value lies beyond it.
            own = decode(scales, x)
            below = jnp.where(scales.whole, encode(scales, jnp.maximum(own - 1, scales.lower)), below)
            above = jnp.where(scales.whole, encode(scales, jnp.minimum(own + 1, scales.upper)), above)
        moves = (below < search.lower) & (search.lower > least)
        moves |= (above > search.upper) & (search.upper < most)
        if search.ranking is not None:  # A box that followed it would leave the feasible points behind.
            moves &= ~search.ranking.is_far_outside
        lower, upper = select(moves, box_around(scales, x), (search.lower, search.upper))
        if self.shape.is_lean:
            return search._replace(lower=lower, upper=upper), memory
        # The members have gathered at the old edge, and could no longer spread over the new range.
        fresh = uniform_in(draws.uniform(key, 0, search.population.shape).astype(x.dtype), lower, upper)
        members = jnp.where(moves[:, None], fresh, search.population)
        return search._replace(lower=lower, upper=upper, population=members), memory
