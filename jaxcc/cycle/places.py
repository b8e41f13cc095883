"""Where a batch is in a plan, and the shapes of its proposal.

A `Place` is known while tracing, and is compiled as one. A `Position` is data: where a run's batch is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxcc.cycle.state import State
from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, GroupBatches
from jaxcc.parts.stage import Stages

WHOLE = -1  # In place of a width's index, for batches of whole vectors.


class Proposal(NamedTuple):
    """Points that await their values: `base`, with each column of `points` put in at `variables`.

    For groups at once, `variables` and `points` have a leading axis of groups. Only the first `size` points
    count. In a lean plan `points` has no rows, and `drawn_points` gives them.
    """

    batch: Array  # Its index among those of its place, or -1 for none.
    size: Array
    variables: Array
    base: Array
    points: Array


class Place(NamedTuple):
    """The batches of one stage and width, which are compiled together."""

    stages: Stages
    number: int  # Of the stage.
    width: int  # Its index, or WHOLE.
    takes_all_widths: bool = False  # Whether narrower groups are padded to this width.

    @property
    def grouped(self) -> GroupBatches | None:
        return None if self.width == WHOLE else self.stages[self.number].batches().grouped

    @property
    def batches(self) -> tuple[Batch, ...]:
        return grouped.batches if (grouped := self.grouped) else self.stages[self.number].batches().whole

    def variables(self, state: State) -> Array:
        """Of the group that the stage is at. A batch of whole vectors lists none."""
        if (grouped := self.grouped) is None:
            return jnp.zeros(0, jnp.int32)
        return grouped.variables(state.search, state.memories[self.number], grouped.widths[self.width])

    def proposal_shapes(self, state: State) -> Proposal:
        """One that holds any of its batches, with shapes in place of arrays."""
        (dim,), dtype = state.search.x.shape, state.search.x.dtype
        most = max(batch.size for batch in self.batches)
        if grouped := self.grouped:
            width = grouped.widths[self.width]
            variables = (grouped.slots[self.width], width) if grouped.slots else (width,)
            base, points = (dim,), (*variables, most)
        else:
            is_lean = self.batches[0].point is not None
            variables = base = (0,)
            points = (0 if is_lean else dim, most)
        return Proposal(
            batch=_like((), jnp.int32),
            size=_like((), jnp.int32),
            variables=_like(variables, jnp.int32),
            base=_like(base, dtype),
            points=_like(points, dtype),
        )


def _like(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return cast(Array, jax.ShapeDtypeStruct(shape, dtype))


class Position(NamedTuple):
    """Where a run's next batch is. Its stage is -1 if there is none in this stage, or the run is done."""

    stage: Array
    width: Array  # Its index, or WHOLE.
    batch: Array  # Its index among those of its place.
    cycles: Array  # Of the run, so that a host can read them without fetching the state.

    def is_at(self, place: Place) -> Array:
        is_as_wide = self.width != WHOLE if place.takes_all_widths else self.width == place.width
        return (self.stage == place.number) & is_as_wide


def nowhere() -> Position:
    none = int32(-1)
    return Position(stage=none, width=none, batch=none, cycles=none)


def places_in(stages: Stages, widest_only: bool = False) -> Iterator[Place]:
    for number, stage in enumerate(stages):
        batches = stage.batches()
        grouped = batches.grouped
        if batches.whole:
            yield Place(stages, number, WHOLE)
        if grouped and widest_only and not grouped.slots:
            yield Place(stages=stages, number=number, width=len(grouped.widths) - 1, takes_all_widths=True)
        elif grouped:
            yield from (Place(stages, number, width) for width in range(len(grouped.widths)))


def capacity(like: Proposal) -> int:
    """The most points that a proposal of these shapes holds."""
    *groups, _, most = like.points.shape
    return math.prod(groups) * most
