"""In a fit, every point comes with its residuals. The search keeps those of the run's answer."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import PointAt, value_shape
from jaxcc.parts.state import Ranking, Search, ranking_of
from jaxcc.problem.arrays import Flag, Vector


def point_shape(search: Search) -> tuple[int, ...]:
    """Of the numbers that an engine returns for one point: its value, constraints and residuals."""
    values = value_shape(search.ranking)
    return values if search.residuals is None else (max(values, default=1) + search.residuals.shape[-1],)


def without_residuals(search: Search, returned: Any) -> tuple[Any, Any]:
    """What a problem with no residuals would have returned, and the residuals or None."""
    if search.residuals is None:
        return returned, None
    first = returned.shape[-1] - search.residuals.shape[-1]
    return returned[..., :first] if first > 1 else returned[..., 0], returned[..., first:]


def after_values(
    search: Search, best: Array, values: Vector, residuals: Vector, xp: ModuleType = jnp
) -> Search:
    """With no ranking. The run's least value was `best` before these, which are +inf unless they count."""
    assert search.residuals is not None
    least = values.min()
    # A point from `evaluated` may have come without them.
    is_answer = (least < best) | ((least == best) & (least < xp.inf) & xp.isnan(search.residuals[0]))
    row = residuals.reshape(values.size, -1)[values.argmin()]
    return search._replace(residuals=xp.where(is_answer, row, search.residuals))


def after_ranking(
    search: Search, before: Ranking, table: Array, residuals: Vector, point: PointAt, live: Flag = True
) -> Search:
    """With a ranking, which was `before` until this table. Under noise, they are one draw at the answer."""
    assert search.residuals is not None
    ranking = ranking_of(search)
    table = table.reshape(-1, table.shape[-1])
    # An answer under noise is confirmed by a batch of its own.
    is_found = (table == jnp.append(ranking.found.value, ranking.found_rows)).all(axis=1)
    row = jnp.argmax(is_found & (ranking.confirmed is None))
    is_answer = live & (point(row) == ranking.answer.x).all() & (table[row, 0] < jnp.inf)
    old = jnp.where((ranking.answer.x == before.answer.x).all(), search.residuals, jnp.nan)
    new = jnp.asarray(residuals).reshape(len(table), -1)[row]
    return search._replace(residuals=jnp.where(is_answer, new, old))
