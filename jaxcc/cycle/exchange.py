"""One batch: ask a stage for points, and tell it their values. Every engine is built from these."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.progress import Progress, counted, keep_best, ranked, record, record_apart, with_best
from jaxcc.cycle.ranking import as_table, best_value, calibrated, merit, noting, offered, pulls, value_shape
from jaxcc.cycle.setup import after_batch
from jaxcc.parts.draws import derive_key
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Sloped, int32, select
from jaxcc.parts.state import Search, outer_box
from jaxcc.problem.arrays import Flag
from jaxcc.problem.numerics import clipped, put, take, times
from jaxcc.problem.scales import Scales, for_columns, snap, stretch


class StageState(NamedTuple):
    """The part of a run's state that one stage works on."""

    search: Search
    memory: Memory
    progress: Progress


TABLES = ("population", "x", "lower", "upper", "scales")  # Of the search: each has a row a variable.
Here = Callable[[StageState], Array]  # Whether a run may have a batch of this stage now.
Evaluate = Callable[..., Array]  # Takes points, keys and, for whole points, how many are wanted.


def propose(batch: Batch, state: StageState) -> Asked[Memory]:
    """The stage's next points, each inside the box whatever the stage made of it."""
    search, memory, progress = state
    memory, points = batch.ask(search, memory, batch_key(progress))
    if batch.point:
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
    return (1 + search.x.shape[-1],) * batch.takes_slopes + value_shape(search.ranking)


class Embedding(NamedTuple):
    """How the points of a batch on groups become whole points: they are embedded in the context vector."""

    context: Array
    scales: Scales | None  # Of all variables.
    variables: Array  # Of the group.
    is_at_once: bool  # If so, variables, points and values have a leading axis of groups.


def accept(
    batch: Batch,
    state: StageState,
    asked: Memory,
    points: Array,
    returned: Array,
    live: Flag,
    embedding: Embedding | None = None,
) -> StageState:
    """Record what the objective returned. A run that is not `live` stays as it was."""
    search, is_trial = state.search, batch.kind == "trial"
    count = batch.wanted_points(search, state.memory)
    evaluated = jnp.where(live, count, 0)
    returned, slopes = (returned[:, 0], returned[:, 1:]) if batch.takes_slopes else (returned, None)

    def wanted_only(values: Array) -> Array:
        is_wanted = jnp.arange(values.size).reshape(values.shape) < count
        return values if batch.count is None else jnp.where(is_wanted, values, jnp.inf)

    def column(place: Array) -> Array:
        return drawn_point(batch, state._replace(memory=asked), place) if batch.point else points[:, place]

    def whole_point(place: Array) -> Array:
        if embedding is None:
            return column(place)
        if not embedding.is_at_once:
            return put(embedding.context, embedding.variables, points[:, place])
        group, member = jnp.divmod(place, points.shape[-1])
        return put(embedding.context, embedding.variables[group], points[group, :, member])

    if search.ranking is None:
        told = values = wanted_only(ranked(state.progress, returned))
    else:
        table = as_table(search.ranking, state.progress.sign, returned)
        table = table.at[..., 0].set(wanted_only(table[..., 0]))
        ranking = calibrated(search.ranking, table) if batch.kind == "rescore" else search.ranking
        values, listed = wanted_only(merit(ranking, table)), table.reshape(-1, table.shape[-1])
        scales = search.scales if embedding is None else embedding.scales
        candidates = listed.at[:-1, 0].set(jnp.inf) if batch.offers_last else listed
        ranking = offered(ranking, scales, candidates, whole_point)
        if ranking.rows and search.scales is not None:  # Only a moving box needs to know.
            ranking = noting(ranking, listed, values.ravel(), search.value)
        search = search._replace(ranking=select(live, ranking, search.ranking))
        told = table if batch.takes_table else values
    if embedding and embedding.is_at_once:  # The context vector stays frozen.
        best = whole_point(jnp.argmin(values))
        progress = record_apart(state.progress, best, values.min(), evaluated, is_trial)
    elif batch.takes_table:
        progress = counted(state.progress, search.value, evaluated, is_trial)
    else:
        progress, search = record(state.progress, search, column, values, evaluated, is_trial)
    progress = keep_best(progress, search) if batch.leaves_context else progress
    given: Array | Sloped = told
    if slopes is not None:
        progress = progress._replace(njev=progress.njev + evaluated)
        slopes = slopes.reshape(*slopes.shape[:2], -1).at[..., 0].multiply(progress.sign)
        if search.scales is not None:
            factors = stretch(search.scales, points.T)[..., None]
            slopes = jnp.where(factors > 0, slopes * factors, 0)
        if search.ranking is not None and not batch.takes_table:
            slopes = slopes[..., :1] + times(slopes[..., 1:], pulls(search.ranking, table)[..., None])
        given = Sloped(told, slopes if batch.takes_table else slopes[..., 0])
    search, memory = select(live, batch.tell(search, asked, points, given), (search, state.memory))
    return StageState(search, memory, with_answer(progress, search))


def with_answer(progress: Progress, search: Search) -> Progress:
    """The last word on a batch: what the run would now return, and whether that is a gain."""
    ranking = search.ranking
    progress = progress if ranking is None else with_best(progress, best_value(ranking))
    if progress.patience is None:
        return progress
    violation = progress.patience.violation if ranking is None else ranking.answer.violation
    return progress._replace(patience=after_batch(progress.patience, progress.best, violation, progress.nfev))


def group_rows(state: StageState, variables: Array) -> StageState:
    """The state with only a group's rows of its arrays that have one row a variable."""
    search, memory, progress = state
    tables = {name: getattr(search, name) for name in TABLES}
    rows, notes = jax.tree.map(lambda table: take(table, variables), (tables, memory.notes))
    return StageState(search._replace(**rows), memory._replace(notes=notes), progress)


def with_group_rows(whole: StageState, before: StageState, after: StageState, variables: Array) -> StageState:
    """Undo `group_rows`, which gave `before`, keeping the changes."""

    def merged(table: Array, old_rows: Array, new_rows: Array) -> Array:
        return table if new_rows is old_rows else put(table, variables, new_rows)

    tables = [(each.search.population, each.search.x, each.memory.notes) for each in (whole, before, after)]
    population, x, notes = jax.tree.map(merged, *tables)
    box = {name: getattr(whole.search, name) for name in ("lower", "upper", "scales")}
    search = after.search._replace(population=population, x=x, **box)
    return StageState(search, after.memory._replace(notes=notes), after.progress)
