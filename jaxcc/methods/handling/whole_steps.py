"""A search whose steps have shrunk below one no longer moves a whole variable. This stage still does."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.differences import probe_layout
from jaxcc.parts.stage import Batch, Batches, GroupBatches, Stage, counter, int32
from jaxcc.parts.state import Budget, Search, Told, scales_of
from jaxcc.problem.indexing import take
from jaxcc.problem.scales import decode, encode

_REST_AFTER_GAIN, _REST = 3, 20  # Between passes, in multiples of what a pass costs.


class StepsMemory(NamedTuple):
    variables: Array
    chunks_left: Array
    last_spent: Array
    gained: Array
    value_before: Array
    notes: None = None


def _ask(search: Search, memory: StepsMemory, key: Array) -> tuple[StepsMemory, Array]:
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
        return search, memory._replace(
            chunks_left=jnp.where(is_due, int32(self._layout[0]), 0),
            last_spent=jnp.where(is_due, budget.spent, memory.last_spent),
            gained=memory.gained & ~is_due,
        )

    def batches(self) -> Batches:
        width = self._layout[1]

        def variables(search: Search, memory: StepsMemory, width: int) -> Array:
            first = ((memory.chunks_left - 1) * width).clip(0, self.count - width)
            return take(memory.variables, first + jnp.arange(width, dtype=jnp.int32))

        steps = Batch(2 * width, lambda _, memory: memory.chunks_left > 0, _ask, _tell)
        return Batches(grouped=GroupBatches((steps,), (width,), lambda *_: int32(width), variables))
