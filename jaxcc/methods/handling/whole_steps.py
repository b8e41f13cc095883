"""Now and then, try each whole variable of the context vector one higher and one lower."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches, of_one_width
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, scales_of
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.scales import decode, encode

_REST = 20  # Between turns, in multiples of what a turn costs.
_REST_AFTER_GAIN = 3  # Likewise, after a turn that gained.


class StepsMemory(NamedTuple):
    variables: Array  # The whole ones.
    chunks_left: Array  # In this turn. A chunk is the variables of one batch.
    last_spent: Array  # When the last turn began.
    gained: Array  # Whether it did.
    value_before: Array  # Of the context vector, before this batch.
    notes: None = None  # Batches on groups expect this field.


@dataclasses.dataclass(frozen=True)
class WholeSteps(Stage):
    count: int  # Of whole variables.

    @property
    def _chunks_and_width(self) -> tuple[int, int]:
        return probe_layout(self.count, self.shape.members // 2)

    def init(self, search: Search) -> StepsMemory:
        whole = scales_of(search).whole
        assert whole is not None
        return StepsMemory(
            variables=int32(jnp.flatnonzero(whole, size=self.count)),
            chunks_left=int32(0),
            last_spent=counter(),
            gained=jnp.array(True),
            value_before=search.value,
        )

    def begin(self, search: Search, memory: StepsMemory, key: Array, budget: Budget) -> Told[StepsMemory]:
        chunks, _ = self._chunks_and_width
        rested = (budget.spent - memory.last_spent) // (2 * self.count)
        is_due = rested > jnp.where(memory.gained, _REST_AFTER_GAIN, _REST)
        begun = memory._replace(last_spent=budget.spent, gained=jnp.array(False))
        return search, select(is_due, begun, memory)._replace(chunks_left=int32(is_due) * chunks)

    def batches(self) -> Batches:
        _, width = self._chunks_and_width

        def variables(search: Search, memory: StepsMemory, width: int) -> Array:
            first = ((memory.chunks_left - 1) * width).clip(0, self.count - width)
            return take(memory.variables, first + iota(width))

        steps = Batch(size=2 * width, due=lambda _, memory: memory.chunks_left > 0, ask=_ask, tell=_tell)
        return Batches(grouped=of_one_width(steps, width, variables))


def _ask(search: Search, memory: StepsMemory, key: Array) -> Asked[StepsMemory]:
    scales = scales_of(search)
    whole_numbers = decode(scales, search.x)

    def each_moved_by(step: int) -> Array:
        moved = encode(scales, jnp.maximum(whole_numbers + step, scales.lower))
        return jnp.where(jnp.eye(len(search.x), dtype=bool), moved[:, None], search.x[:, None])

    points = jnp.concatenate([each_moved_by(-1), each_moved_by(1)], axis=1)
    return memory._replace(value_before=search.value), points


def _tell(search: Search, memory: StepsMemory, points: Array, values: Array) -> Told[StepsMemory]:
    gained = memory.gained | (search.value < memory.value_before)
    return search, memory._replace(chunks_left=memory.chunks_left - 1, gained=gained)
