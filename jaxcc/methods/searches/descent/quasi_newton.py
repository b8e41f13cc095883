"""The descent beside a cycle's groups, with a share of the budget that follows its gain."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.descent.descent import Descent
from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.parts.basics import counter, int32
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.parts.wrapper import Nested, Wrapper, nested

_FIRST_ITERATIONS = 32  # In a turn.
_ITERATIONS = (4, 512)  # Their range.
# How many times more it must gain than the rest of the cycle, for its turn to grow. On a rugged function,
# polishing flatters itself with gains that the population would have made anyway.
_ADVANTAGE = 10


class LastTurn(NamedTuple):
    iterations: Array  # That it was allowed.
    evaluated: Array
    first_value: Array
    first_spent: Array


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Wrapper):
    inner: Descent

    def init(self, search: Search) -> Nested[LastTurn]:
        turn = LastTurn(
            iterations=int32(_FIRST_ITERATIONS),
            evaluated=counter(),
            first_value=search.value,
            first_spent=counter(),
        )
        return nested(self.inner.init(search), turn)

    def begin(
        self, search: Search, memory: Nested[LastTurn], key: Array, budget: Budget
    ) -> Told[Nested[LastTurn]]:
        """Double a turn if the last gained far more an evaluation than what followed; else halve it."""
        last, end_value = memory.own, memory.inner.end_value
        others_spent = jnp.maximum(budget.spent - last.first_spent - last.evaluated, 1)
        own_rate = gain_of(last.first_value, end_value) / last.evaluated.astype(end_value.dtype)
        others_rate = gain_of(end_value, search.value) / others_spent.astype(end_value.dtype)
        changed = jnp.where(own_rate > _ADVANTAGE * others_rate, last.iterations * 2, last.iterations // 2)
        turn = LastTurn(
            iterations=jnp.where(last.evaluated > 0, changed.clip(*_ITERATIONS), last.iterations),
            evaluated=counter(),
            first_value=search.value,
            first_spent=budget.spent,
        )
        return super().begin(search, memory._replace(own=turn), key, budget)

    def batches(self) -> Batches:
        return super().batches().wrapped(self._in_turn)

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: Search, memory: Nested[LastTurn]) -> Array:
            has_time = memory.own.evaluated // self.inner.iteration_evals < memory.own.iterations
            return (has_time | ~self.can_pause(search, memory)) & batch.due(search, memory)

        def tell(
            search: Search, memory: Nested[LastTurn], points: Array, values: Array
        ) -> Told[Nested[LastTurn]]:
            evaluated = memory.own.evaluated + batch.wanted_points(search, memory)
            search, memory = batch.tell(search, memory, points, values)
            return search, memory._replace(own=memory.own._replace(evaluated=evaluated))

        return dataclasses.replace(batch, due=due, tell=tell)


def quasi_newton(*, settings: Mapping[str, float] | None = None) -> Stage:
    """Local search from the context vector, by BFGS on finite differences. Every probe is counted.

    It is the default's descent. It takes a turn in each cycle, of 4 to 512 iterations of about D + 2
    evaluations. A turn doubles when the last one gained ten times more an evaluation than the rest of its
    cycle did, and halves otherwise.

    Args:
        settings: Other values for its constants, by name, such as `{"pairs": 10}`.

    Examples:
        >>> algorithm = jaxcc.mlcc(local_search=jaxcc.quasi_newton())
    """
    return QuasiNewton(Descent(DescentSettings().updated(settings)))
