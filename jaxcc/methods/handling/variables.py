"""The stages for variables that are unbounded or whole."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import of_one_width
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, select
from jaxcc.parts.state import Budget, Search, Told, scales_of
from jaxcc.problem.numerics import iota, take
from jaxcc.problem.scales import box_around, decode, encode, limits

# In widths of the box. A variable's range moves only when the context is this near its end. With a wide
# margin, variables that merely wander would cross it by chance, and their ranges would grow without end.
_EDGE = 0.02
_REST_AFTER_GAIN, _REST = 3, 20  # Between passes, in multiples of what a pass costs.


class MovingBox(Stage):
    def begin(self, search: Search, memory: None, key: Array, budget: Budget) -> Told[None]:
        x, scales, edge = search.x, scales_of(search), _EDGE * search.widths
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


class StepsMemory(NamedTuple):
    variables: Array
    chunks_left: Array
    last_spent: Array
    gained: Array
    value_before: Array
    notes: None = None


def _ask(search: Search, memory: StepsMemory, key: Array) -> Asked[StepsMemory]:
    x, own = decode(scales_of(search), search.x), jnp.eye(len(search.x), dtype=bool)
    moved = [encode(scales_of(search), jnp.maximum(x + side, scales_of(search).lower)) for side in (-1, 1)]
    points = jnp.concatenate([jnp.where(own, each[:, None], search.x[:, None]) for each in moved], axis=1)
    return memory._replace(value_before=search.value), points


def _tell(search: Search, memory: StepsMemory, *_: Array) -> Told[StepsMemory]:
    gained = memory.gained | (search.value < memory.value_before)
    return search, memory._replace(chunks_left=memory.chunks_left - 1, gained=gained)


@dataclasses.dataclass(frozen=True)
class WholeSteps(Stage):
    """Try each whole variable of the context vector one higher and one lower."""

    count: int

    @property
    def _layout(self) -> tuple[int, int]:
        return probe_layout(self.count, self.shape.members // 2)

    def init(self, search: Search) -> StepsMemory:
        whole = scales_of(search).whole
        assert whole is not None
        variables = int32(jnp.flatnonzero(whole, size=self.count))
        return StepsMemory(variables, int32(0), counter(), jnp.array(True), search.value)

    def begin(self, search: Search, memory: StepsMemory, key: Array, budget: Budget) -> Told[StepsMemory]:
        rests = (budget.spent - memory.last_spent) // (2 * self.count)
        is_due = rests > jnp.where(memory.gained, _REST_AFTER_GAIN, _REST)
        due = memory._replace(last_spent=budget.spent, gained=jnp.array(False))
        return search, select(is_due, due, memory)._replace(chunks_left=int32(is_due) * self._layout[0])

    def batches(self) -> Batches:
        width = self._layout[1]

        def variables(search: Search, memory: StepsMemory, width: int) -> Array:
            first = ((memory.chunks_left - 1) * width).clip(0, self.count - width)
            return take(memory.variables, first + iota(width))

        steps = Batch(2 * width, lambda _, memory: memory.chunks_left > 0, _ask, _tell)
        return Batches(grouped=of_one_width(steps, width, variables))
