"""The first stage of a portfolio, which evaluates the start. Its searches need no population.

Random points fill the rest of the user's batch. They follow too while no point has had a value.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import counter, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.operators import drawn_member
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, ranking_of
from jaxcc.problem.indexing import iota
from jaxcc.problem.scales import snap

# Of each variable's range. The middle is nearest to an optimum that may be anywhere, but exactly there many
# problems are singular, and all runs would be alike.
_MIDDLE = 0.1
_TO_CALIBRATE = 8  # Points, from which the first penalties for constraints are set.
_TO_REEVALUATE = 8  # Under noise, the points of the least race and check.


class Drawing(NamedTuple):
    drawn: Array
    budget: Array  # The run's.


@dataclasses.dataclass(frozen=True)
class Start(Stage):
    is_tireless: bool = False  # Whether it draws until a point has a value, since no later search would.

    @property
    def _size(self) -> int:
        return self.shape.filled(_TO_CALIBRATE if self.shape.traits.is_constrained else 1)

    def first_point(self, search: Search) -> Array:
        """Constraints often keep things apart, which the middle would put in one place."""
        if self.shape.traits.is_constrained:
            return search.x
        middle = search.lower + search.widths / 2
        return snap(search.scales, middle + _MIDDLE * (search.x - middle))

    def init(self, search: Search) -> Drawing:
        return Drawing(drawn=counter(), budget=counter())

    def opened(self, memory: Drawing, budget: Budget) -> Drawing:
        return memory._replace(budget=budget.total)

    def batches(self) -> Batches:
        first = Batch(
            size=self._size,
            due=self._is_due,
            ask=self._ask,
            tell=self._tell,
            kind="rescore",
            repeats=True,
            count=self._count if self._size > 1 else None,
            point=self.if_lean(_point),
        )
        return Batches(whole=(first,))

    def _is_due(self, search: Search, memory: Drawing) -> Array:
        lacks_value = (search.value == jnp.inf) & (self.is_tireless | (memory.drawn < self.shape.members))
        return lacks_value | (search.unscored & self.shape.traits.is_constrained)

    def _count(self, search: Search, memory: Drawing) -> Array:
        return (memory.budget - memory.drawn).clip(1, self._size)

    def _ask(self, search: Search, memory: Drawing, key: Array) -> Asked[Drawing]:
        return memory, jax.vmap(lambda row: _point(search, memory, key, row), out_axes=1)(iota(self._size))

    def _tell(self, search: Search, memory: Drawing, points: Array, values: Array) -> Told[Drawing]:
        at_start = jnp.where(search.unscored, values[0], search.row_values[0])
        search = search._replace(row_values=search.row_values.at[0].set(at_start), unscored=jnp.array(False))
        if self.shape.traits.noisy:  # With no room to evaluate a point again, there must still be an answer.
            ranking = ranking_of(search)
            once = ranking.found._replace(stderr=jnp.full_like(search.value, jnp.nan))
            confirmed = select(memory.budget < _TO_REEVALUATE, once, ranking.confirmed)
            search = search._replace(ranking=ranking._replace(confirmed=confirmed))
        return search, memory._replace(drawn=memory.drawn + len(values))


def _point(search: Search, memory: Drawing, key: Array, row: Array) -> Array:
    is_start = search.unscored & (search.value == jnp.inf) & (row == 0)
    return jnp.where(is_start, search.x, drawn_member(key, row, search.lower, search.upper))
