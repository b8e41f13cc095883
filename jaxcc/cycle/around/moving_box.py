"""With a spread, the parts still search a finite box. It follows the context vector from cycle to cycle."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.stage import Batches, Clock, Search
from jaxcc.problem.scales import box_around, limits

# In widths of the box. A variable's range moves only when the context is this near its end. With a wide
# margin, variables that merely wander would cross it by chance, and their ranges would grow without end.
_EDGE = 0.02


@dataclasses.dataclass(frozen=True)
class MovingBox:
    def init(self, search: Search) -> None:
        return None

    def begin(self, search: Search, memory: None, key: Array, clock: Clock) -> tuple[Search, None]:
        x, edge, (least, most) = search.x, _EDGE * (search.upper - search.lower), limits(search.scales)
        moves = ((x < search.lower + edge) & (search.lower > least)) | (
            (x > search.upper - edge) & (search.upper < most)
        )
        lower, upper = jnp.where(
            moves, jnp.stack(box_around(search.scales, x)), jnp.stack([search.lower, search.upper])
        )
        # Members that are left behind keep their places in the range, and so still differ from each other.
        members, width = search.population, search.upper - search.lower
        places = (members - search.lower[:, None]) / jnp.where(width > 0, width, 1)[:, None]
        is_outside = (members < lower[:, None]) | (members > upper[:, None])
        members = jnp.where(
            is_outside & moves[:, None], lower[:, None] + places * (upper - lower)[:, None], members
        )
        return search._replace(lower=lower, upper=upper, population=members), memory

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()

    def report(self, memory: None, dim: int) -> dict[str, Any]:
        return {}
