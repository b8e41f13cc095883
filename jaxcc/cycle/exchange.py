"""One batch: ask a stage for points, and tell it their values. Every engine is built from these."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.progress import Progress, counted, keep_best, ranked, record, record_apart, with_best
from jaxcc.cycle.ranking import (
    PointAt,
    as_table,
    best_value,
    calibrated,
    merit,
    noting_far_outside,
    offered,
    pulls,
)
from jaxcc.cycle.residuals import after_ranking, after_values, point_shape, without_residuals
from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batch, Fitted, Sloped
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.state import Ranking, Search, outer_box
from jaxcc.problem.arrays import Count, Flag
from jaxcc.problem.indexing import put
from jaxcc.problem.numerics import clipped, times
from jaxcc.problem.scales import Scales, for_columns, snap, stretch


class StageState(NamedTuple):
    """The part of a run's state that one stage works on."""

    search: Search
    memory: Memory
    progress: Progress


class Embedding(NamedTuple):
    """How the points of a batch on groups become whole points: they are embedded in the context vector."""

    context: Array
    scales: Scales | None  # Of all variables.
    variables: Array  # Of the group.
    is_at_once: bool  # If so, variables, points and values have a leading axis of groups.

    def whole_point(self, points: Array, place: Array) -> Array:
        """The point of this place among all those of the batch."""
        if not self.is_at_once:
            return put(self.context, self.variables, points[:, place])
        group, member = jnp.divmod(place, points.shape[-1])
        return put(self.context, self.variables[group], points[group, :, member])


Here = Callable[[StageState], Array]  # Whether a run may have a batch of this stage now.


def propose(batch: Batch, state: StageState) -> Asked[Memory]:
    """The stage's next points, each inside the box whatever the stage made of it."""
    search, memory, progress = state
    memory, points = batch.ask(search, memory, batch_key(progress))
    if batch.point:  # A lean plan keeps no points. `drawn_point` gives each when it is needed.
        return memory, jnp.zeros((0, batch.size), search.x.dtype)
    return memory, inside(batch, search, points)


def batch_key(progress: Progress) -> Array:
    return derive_key(progress.seed, 0, progress.batches)


def drawn_point(batch: Batch, state: StageState, row: Array) -> Array:
    """A point of a lean plan's batch, from the memory that `propose` gave."""
    search, memory, progress = state
    assert batch.point is not None
    point = batch.point(search, memory, batch_key(progress), int32(row))
    return inside(batch, search, point[:, None])[:, 0]


def inside(batch: Batch, search: Search, points: Array) -> Array:
    lower, upper = outer_box(search) if batch.leaves_box else (search.lower, search.upper)
    points = clipped(points.astype(search.x.dtype), lower[..., None], upper[..., None])
    return snap(for_columns(search.scales), points)


def returned_shape(batch: Batch, search: Search) -> tuple[int, ...]:
    """Of what an engine returns for one point. Its slopes in each variable follow its values."""
    values = point_shape(search)
    return (1 + search.x.shape[-1], *values) if batch.takes_slopes else values


def accept(
    batch: Batch,
    state: StageState,
    asked: Memory,
    points: Array,
    returned: Array,
    live: Flag,
    embedding: Embedding | None = None,
) -> StageState:
    """Record what the objective returned, and tell the stage. A run that is not `live` stays as it was.

    `asked` and `points` are what `propose` gave for `state`.
    """
    search, memory, progress = state
    count = batch.wanted_points(search, memory)
    evaluated = jnp.where(live, count, 0)
    returned, residuals = without_residuals(search, returned)
    returned, slopes = _values_and_slopes(batch, returned)
    residuals, jacobians = _values_and_slopes(batch, residuals)

    def column(place: Array) -> Array:
        return drawn_point(batch, state._replace(memory=asked), place) if batch.point else points[:, place]

    whole_point = column if embedding is None else functools.partial(embedding.whole_point, points)

    # 1. Give each point one number to minimise. With constraints or noise, the ranking keeps the answer.
    if search.ranking is None:
        table = values = _wanted_only(batch, count, ranked(progress, returned))
        if residuals is not None:
            search = after_values(search, progress.best, jnp.where(live, values, jnp.inf), residuals)
    else:
        table = as_table(search.ranking, progress.sign, returned)
        table = table.at[..., 0].set(_wanted_only(batch, count, table[..., 0]))
        ranking = calibrated(search.ranking, table) if batch.kind == "rescore" else search.ranking
        values = _wanted_only(batch, count, merit(ranking, table))
        scales = search.scales if embedding is None else embedding.scales
        ranking = _with_candidates(batch, ranking, scales, table, whole_point)
        if ranking.rows and scales is not None:  # Only a moving box needs to know.
            ranking = noting_far_outside(ranking, _listed(table), values.ravel(), search.value)
        search = search._replace(ranking=select(live, ranking, search.ranking))

    # 2. Count the points, and let a better one become the context vector.
    is_trial = batch.kind == "trial"
    if embedding and embedding.is_at_once:  # The context vector stays frozen.
        progress = record_apart(progress, whole_point(jnp.argmin(values)), values.min(), evaluated, is_trial)
    elif batch.takes_table:  # The stage itself decides.
        progress = counted(progress, search.value, evaluated, is_trial)
    else:
        progress, search = record(progress, search, column, values, evaluated, is_trial)
    if batch.leaves_context:
        progress = keep_best(progress, search)

    # 3. Tell the stage.
    numbers = table if batch.takes_table else values
    told: Any = numbers
    if slopes is not None:
        progress = progress._replace(njev=progress.njev + evaluated)
        told = Sloped(numbers, _slopes_for(batch, search, progress.sign, points, table, slopes))
    if batch.takes_residuals:
        told = Fitted(told, residuals, None if jacobians is None else _stretched(search, points, jacobians))
    search, memory = select(live, batch.tell(search, asked, points, told), (search, memory))
    if residuals is not None and state.search.ranking is not None:
        search = after_ranking(search, state.search.ranking, table, residuals, whole_point, live)
    return StageState(search, memory, with_answer(progress, search))


def _values_and_slopes(batch: Batch, returned: Any) -> tuple[Any, Array | None]:
    return (
        (returned[:, 0], returned[:, 1:]) if batch.takes_slopes and returned is not None else (returned, None)
    )


def _wanted_only(batch: Batch, count: Count, values: Array) -> Array:
    """Points past the first `count` were not evaluated, and get +inf."""
    if batch.count is None:
        return values
    return jnp.where(jnp.arange(values.size).reshape(values.shape) < count, values, jnp.inf)


def _listed(table: Array) -> Array:
    """With no axis of groups."""
    return table.reshape(-1, table.shape[-1])


def _with_candidates(
    batch: Batch, ranking: Ranking, scales: Scales | None, table: Array, point: PointAt
) -> Ranking:
    """After it is offered those of the batch's points that may be the answer."""
    candidates = _listed(table)
    if batch.offers_last:
        candidates = candidates.at[:-1, 0].set(jnp.inf)
    return offered(ranking, scales, candidates, point)


def _slopes_for(
    batch: Batch, search: Search, sign: Array, points: Array, table: Array, slopes: Array
) -> Array:
    """The user's slopes, in the search's sign and units: those of the table, or else of the merit."""
    slopes = _stretched(search, points, slopes.reshape(*slopes.shape[:2], -1).at[..., 0].multiply(sign))
    if batch.takes_table:
        return slopes
    if search.ranking is not None:
        slopes = slopes[..., :1] + times(slopes[..., 1:], pulls(search.ranking, table)[..., None])
    return slopes[..., 0]


def _stretched(search: Search, points: Array, slopes: Array) -> Array:
    if search.scales is None:
        return slopes
    factors = stretch(search.scales, points.T)[..., None]
    return jnp.where(factors > 0, slopes * factors, 0)


def with_answer(progress: Progress, search: Search) -> Progress:
    """The last word on a batch: what the run would now return, and whether that is a gain."""
    ranking, patience = search.ranking, progress.patience
    if ranking is not None:
        progress = with_best(progress, best_value(ranking))
    if patience is None:
        return progress
    violation = patience.violation if ranking is None else ranking.answer.violation
    return progress._replace(patience=patience.after_batch(progress.best, violation, progress.nfev))
