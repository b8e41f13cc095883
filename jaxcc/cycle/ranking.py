"""With constraints or noise, the lowest value seen is not the answer. The ranking keeps the answer.

It also gives the parts one number to minimise, the augmented Lagrangian. With c the constraints' values:

    gap   = c - clip(c + multiplier / penalty, lower, upper)
    merit = f + sum(multiplier gap + penalty gap^2 / 2)

A table has a row for each point: its value, in the minimised sign, and then its constraints' values.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcc.parts.basics import select
from jaxcc.parts.state import Candidate, Ranking, Search, ranking_of
from jaxcc.problem.arrays import Vector
from jaxcc.problem.numerics import or_one, times
from jaxcc.problem.reductions import nanmedian
from jaxcc.problem.scales import Scales, decode, for_columns
from jaxcc.problem.tolerances import Limits

MOST_FAILURES = 0.5  # The failure rate above which a point is no answer.
_FAR_OUTSIDE = 0.25  # The violation that is far from feasible, as a share of the constraint's variation.

PointAt = Callable[[Array], Array]  # The whole point of a row.


def no_candidate(x: Array, rows: int) -> Candidate:
    """One that any point beats, with so many rows of constraints."""
    unknown, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), x.dtype)
    return Candidate(
        x=x,
        value=unknown,
        violation=unknown if rows else zero,
        is_feasible=jnp.array(not rows),
        stderr=zero,
        failure_rate=zero,
    )


def first_ranking(x: Array, limits: Limits | None, noisy: bool) -> Ranking | None:
    """None for a problem with neither constraints nor noise."""
    if limits is None and not noisy:
        return None
    if limits is None:
        empty = x[:0]
        limits = Limits(
            lower=empty, upper=empty, least_tolerance=empty, most_tolerance=empty, is_given=jnp.zeros(0, bool)
        )
    zeros = jnp.zeros_like(limits.lower)
    nobody = no_candidate(x, len(zeros))
    return Ranking(
        limits=limits,
        lowest=zeros + jnp.inf,
        highest=zeros - jnp.inf,
        multipliers=zeros,
        penalties=zeros,
        is_far_outside=jnp.array(False),
        found=nobody,
        found_rows=zeros + jnp.nan,
        confirmed=nobody if noisy else None,
        at_mean=nobody.value * jnp.nan if noisy else None,
    )


def value_shape(ranking: Ranking | None) -> tuple[int, ...]:
    """Of what an engine returns for one point."""
    return () if ranking is None or not ranking.rows else (1 + ranking.rows,)


def as_table(ranking: Ranking, sign: Array, returned: Array) -> Array:
    table = returned if value_shape(ranking) else returned[..., None]
    return table.at[..., 0].set(jnp.where(jnp.isnan(table[..., 0]), jnp.inf, sign * table[..., 0]))


def gaps(ranking: Ranking, table: Array) -> Array:
    shift = ranking.multipliers / or_one(ranking.penalties)
    lower, upper = ranking.limits.lower, ranking.limits.upper
    rows = table[..., 1:]
    is_slack = (rows + shift > lower) & (rows + shift < upper)
    # An infinite value on the open side of a constraint keeps it.
    is_slack |= ((rows == upper) | (rows == lower)) & jnp.isinf(rows)
    return jnp.where(is_slack, -shift, rows - jnp.clip(rows + shift, lower, upper))


@jax.jit  # Every batch needs these, and they are then traced once.
def merit(ranking: Ranking, table: Array) -> Array:
    gap = gaps(ranking, table)
    total = table[..., 0] + (gap * (ranking.multipliers + ranking.penalties * gap / 2)).sum(axis=-1)
    if ranking.rows:  # A point with no value loses to all others, but its violation still leads the search.
        outside = total_violation(ranking, table)
        huge = float(np.finfo(table.dtype).max) ** 0.9
        total = jnp.where(table[..., 0] == jnp.inf, huge * (1 + outside), total)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def pulls(ranking: Ranking, table: Array) -> Array:
    """The merit's derivative in each constraint's value."""
    return ranking.multipliers + ranking.penalties * gaps(ranking, table)


def violations(ranking: Ranking, rows: Array) -> Array:
    lower, upper = ranking.limits.lower, ranking.limits.upper
    outside = jnp.where(rows < lower, lower - rows, jnp.where(rows > upper, rows - upper, 0))
    return jnp.where(jnp.isnan(rows), jnp.inf, outside)


def total_violation(ranking: Ranking, table: Array) -> Array:
    """Of each point, in variations of the constraints."""
    return (violations(ranking, table[..., 1:]) / or_one(ranking.variation)).sum(axis=-1)


def tolerance_at(ranking: Ranking, scales: Scales | None, points: Callable[[], Array]) -> Array:
    """Of each constraint, at a point or at each of some rows. Only a log scale makes it depend on them."""
    if scales is None or scales.logs is None or not ranking.rows:
        return ranking.tolerance
    return jnp.minimum(ranking.tolerance, ranking.limits.ceiling(scales.logs, decode(scales, points())))


@jax.jit
def judged(ranking: Ranking, table: Array, tolerance: Array) -> tuple[Array, Array]:
    """Each point's largest violation, and whether it is feasible."""
    each = violations(ranking, table[..., 1:])
    return each.max(axis=-1, initial=0), (each <= tolerance).all(axis=-1)


@jax.jit
def best_of(values: Vector, violation: Vector, is_feasible: Vector) -> Array:
    """The place of the least feasible value or, with none, of the least violation. Ties go to the first."""
    excess = jnp.where(values == jnp.inf, jnp.inf, jnp.where(is_feasible, -1, violation))
    return jnp.argmin(jnp.where(excess == excess.min(), values, jnp.inf))


def offered(
    ranking: Ranking, scales: Scales | None, table: Array, point: PointAt, rounding: ArrayLike = 0
) -> Ranking:
    """After a batch, whose best point may replace the one found. `rounding` widens the tolerance."""
    ranking = with_extremes(ranking, table)
    tolerance = tolerance_at(ranking, scales, lambda: jax.vmap(point)(jnp.arange(len(table))))
    violation, is_feasible = judged(ranking, table, jnp.maximum(tolerance, rounding))

    # The point found so far goes first, and so wins a tie.
    found = ranking.found
    values = jnp.append(found.value, table[:, 0])
    violation = jnp.append(found.violation, violation)
    is_feasible = jnp.append(found.is_feasible, is_feasible)
    place = best_of(values, violation, is_feasible)
    row = jnp.maximum(place - 1, 0)
    winner = found._replace(
        x=point(row), value=values[place], violation=violation[place], is_feasible=is_feasible[place]
    )
    return select(place > 0, ranking._replace(found=winner, found_rows=table[:, 1:][row]), ranking)


def with_extremes(ranking: Ranking, table: Array) -> Ranking:
    rows = table[:, 1:]
    counts = jnp.isfinite(rows) & (table[:, :1] < jnp.inf)  # Padding has no value.
    return ranking._replace(
        lowest=jnp.minimum(ranking.lowest, rows.min(axis=0, where=counts, initial=jnp.inf)),
        highest=jnp.maximum(ranking.highest, rows.max(axis=0, where=counts, initial=-jnp.inf)),
    )


def noting_far_outside(ranking: Ranking, table: Array, merits: Array, to_beat: Array) -> Ranking:
    """Note whether the point of the batch that becomes the context vector, if any, is far from feasible."""
    nearest = jnp.clip(ranking.limits.lower, ranking.lowest, ranking.highest)
    excess = violations(ranking, table[jnp.argmin(merits), 1:]) - violations(ranking, nearest)
    is_far = (excess > _FAR_OUTSIDE * ranking.variation).any()
    return ranking._replace(is_far_outside=jnp.where(merits.min() <= to_beat, is_far, ranking.is_far_outside))


def largest_penalty(dtype: DTypeLike) -> float:
    """It leaves room to multiply by a gap. Multipliers have the same limit."""
    return float(jnp.finfo(dtype).max) ** 0.75


def calibrated(ranking: Ranking, table: Array) -> Ranking:
    """The first penalties: a usual gap in the population costs a usual difference between its values."""
    finite = jnp.where(jnp.isfinite(table), table, jnp.nan)
    deviations = jnp.abs(finite - nanmedian(finite))
    usual = or_one(nanmedian(jnp.where(deviations > 0, deviations, jnp.nan)))
    first = (usual[0] / usual[1:] / usual[1:]).clip(
        float(np.finfo(table.dtype).tiny), largest_penalty(table.dtype)
    )
    return ranking._replace(penalties=jnp.where(ranking.penalties > 0, ranking.penalties, first))


def best_value(ranking: Ranking) -> Array:
    """For the history and the target, in which only a feasible point counts."""
    answer = ranking.answer
    return jnp.where(answer.is_feasible & (answer.failure_rate <= MOST_FAILURES), answer.value, jnp.inf)


def adopted(search: Search, points: Array, table: Array) -> Search:
    """The search, with the point of least merit as its context vector if that is a gain."""
    merits = merit(ranking_of(search), table)
    best = jnp.argmin(merits)
    return select(merits[best] < search.value, search._replace(x=points[:, best], value=merits[best]), search)


def exact_rows(search: Search, points: Array, table: Array) -> Array:
    """The table with the rows that are kept feasible as they are at the points, before those were moved."""
    if (polytope := ranking_of(search).limits.polytope) is None:
        return table
    exact = times(jnp.asarray(polytope.matrix), decode(for_columns(search.scales), points))
    return table.at[:, 1 + polytope.places].set(exact.T, unique_indices=True)
