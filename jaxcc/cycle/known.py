"""The best of the points that the user has evaluated already, from which a run goes on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.ranking import best_of, first_ranking, judged, offered, tolerance_at, with_extremes
from jaxcc.parts.state import Search
from jaxcc.problem.arrays import Vector
from jaxcc.problem.constraints import count_rows
from jaxcc.problem.description import Description
from jaxcc.problem.scales import Scales, encode
from jaxcc.problem.tolerances import Limits, limits_of


class Given(NamedTuple):
    """In the user's units and sign."""

    points: np.ndarray  # One a row.
    table: np.ndarray  # NaN for a constraint's value, or a residual, that is missing.


class Known(NamedTuple):
    """Values are in the minimised sign."""

    x: Vector  # In the user's units.
    value: Vector  # Infinite if the point has to be evaluated again before a search can build on it.
    row: Vector  # Of the table, for the ranking. Its value is infinite if the point cannot be the answer.
    lowest: Vector  # Of each constraint, over all the given points. Their range sets its tolerance.
    highest: Vector
    residuals: Vector | None  # NaN if they were not given.


def best_known(usable: Given, description: Description, maximize: bool) -> Known:
    """The points are in the search's dtype, within the box, and have finite values."""
    end = 1 + count_rows(description.constraints)
    points, table = usable.points, usable.table[:, :end].copy()
    table[:, 0] *= -1 if maximize else 1
    limits = limits_of(description.constraints, description.dtype, description.polytope)
    if limits is None:
        place, is_feasible, lowest, highest = table[:, 0].argmin(), True, table[0, 1:], table[0, 1:]
    else:
        place, is_feasible, lowest, highest = jax.device_get(_best(limits, description.scales, points, table))

    row = table[place].copy()
    if description.traits.noisy or np.isnan(row).any():  # Under noise, the lowest value is a lucky one.
        row[0] = np.inf
    # The merit of an infeasible point depends on penalties that the run has yet to set.
    value = np.asarray(row[0] if is_feasible else np.inf, row.dtype)
    residuals = usable.table[place, end:].copy() if description.traits.residuals else None
    return Known(
        x=points[place].copy(), value=value, row=row, lowest=lowest, highest=highest, residuals=residuals
    )


@jax.jit
def _best(limits: Limits, scales: Scales | None, points: Array, table: Array) -> tuple[Array, ...]:
    ranking = first_ranking(points[0], limits, noisy=False)
    assert ranking is not None
    ranking = with_extremes(ranking, table)
    tolerance = tolerance_at(ranking, scales, lambda: encode(scales, points))
    violation, is_feasible = judged(ranking, table, tolerance)
    place = best_of(table[:, 0], violation, is_feasible)
    return place, is_feasible[place], ranking.lowest, ranking.highest


def with_known(search: Search, known: Known) -> Search:
    """A first search, whose context vector is the known point, with what is known of it."""
    ranking = search.ranking
    if ranking is not None:
        ranking = ranking._replace(lowest=jnp.asarray(known.lowest), highest=jnp.asarray(known.highest))
        ranking = offered(ranking, search.scales, jnp.asarray(known.row)[None], lambda _: search.x)
    residuals = None if known.residuals is None else jnp.asarray(known.residuals)
    return search._replace(value=jnp.asarray(known.value), ranking=ranking, residuals=residuals)
