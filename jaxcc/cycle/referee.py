"""With constraints or noise, the lowest value seen is not the answer. The referee keeps the answer.

It also gives the parts one number to minimise, the augmented Lagrangian. With c the constraints' values:

    gap   = c - clip(c + multiplier / penalty, lower, upper)
    merit = f + sum(multiplier gap + penalty gap^2 / 2)

A table has a row for each point: its value, in the minimised sign, and then its constraints' values.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts.stage import Search, select

TOLERANCE = 1e-6  # A point whose violation is under this is feasible.


class Candidate(NamedTuple):
    x: Array
    value: Array
    violation: Array  # The largest amount by which a constraint is broken.
    stderr: Array


class Referee(NamedTuple):
    lower: Array  # These four have an entry for each row of the constraints.
    upper: Array
    multipliers: Array
    penalties: Array  # 0 until the first population is scored.
    found: Candidate  # The best point seen. Under noise, since the last review.
    confirmed: Candidate | None  # Under noise: the winner of the last review, with a mean of fresh values.

    @property
    def answer(self) -> Candidate:
        return self.found if self.confirmed is None else self.confirmed


def nobody(x: Array, rows: int) -> Candidate:
    unknown = jnp.full((), jnp.inf, x.dtype)
    return Candidate(x, unknown, unknown if rows else jnp.zeros_like(unknown), jnp.zeros_like(unknown))


def first_referee(x: Array, limits: tuple[Array, Array] | None, noisy: bool) -> Referee | None:
    if limits is None and not noisy:
        return None
    lower, upper = limits or (x[:0], x[:0])
    zeros, empty = jnp.zeros_like(lower), nobody(x, len(lower))
    return Referee(lower, upper, zeros, zeros, empty, empty if noisy else None)


def is_noisy(referee: Referee | None) -> bool:
    return referee is not None and referee.confirmed is not None


def value_shape(referee: Referee | None) -> tuple[int, ...]:
    """Of what an engine returns for one point."""
    return () if referee is None or not referee.lower.shape[-1] else (1 + referee.lower.shape[-1],)


def as_table(referee: Referee, sign: Array, returned: Array) -> Array:
    table = returned if value_shape(referee) else returned[..., None]
    return table.at[..., 0].set(jnp.where(jnp.isnan(table[..., 0]), jnp.inf, sign * table[..., 0]))


def gaps(referee: Referee, table: Array) -> Array:
    shift = referee.multipliers / jnp.where(referee.penalties > 0, referee.penalties, 1)
    rows = table[..., 1:]
    is_slack = (rows + shift > referee.lower) & (rows + shift < referee.upper)
    # An infinite value on the open side of a constraint keeps it.
    is_slack |= ((rows == referee.upper) | (rows == referee.lower)) & jnp.isinf(rows)
    return jnp.where(is_slack, -shift, rows - jnp.clip(rows + shift, referee.lower, referee.upper))


def merit(referee: Referee, table: Array) -> Array:
    gap = gaps(referee, table)
    total = table[..., 0] + (gap * (referee.multipliers + referee.penalties * gap / 2)).sum(axis=-1)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def violations(referee: Referee, table: Array) -> Array:
    rows = table[..., 1:]
    outside = jnp.where(
        rows < referee.lower, referee.lower - rows, jnp.where(rows > referee.upper, rows - referee.upper, 0)
    )
    return jnp.where(jnp.isnan(rows), jnp.inf, outside).max(axis=-1, initial=0)


def is_feasible(violation: Any) -> Any:
    return violation < TOLERANCE


def best_of(values: Any, violation: Any) -> Array:
    """The place of the least feasible value or, with none, of the least violation. Ties go to the first."""
    excess = jnp.where(values == jnp.inf, jnp.inf, jnp.where(is_feasible(violation), 0, violation))
    return jnp.argmin(jnp.where(excess == excess.min(), values, jnp.inf))


def offered(referee: Referee, table: Array, point: Callable[[Array], Array]) -> Referee:
    """The referee after a batch. `point` gives the whole point of a row of the table."""
    found = referee.found
    values = jnp.append(found.value, table[:, 0])
    violation = jnp.append(found.violation, violations(referee, table))
    place = best_of(values, violation)
    challenger = Candidate(point(jnp.maximum(place - 1, 0)), values[place], violation[place], found.stderr)
    return referee._replace(found=select(place > 0, challenger, found))


def calibrated(referee: Referee, table: Array) -> Referee:
    """The first penalties: a usual gap in the population costs a usual difference between its values."""
    finite = jnp.where(jnp.isfinite(table), table, jnp.nan)
    deviations = jnp.abs(finite - jnp.nanmedian(finite, axis=0))
    usual = jnp.nanmedian(jnp.where(deviations > 0, deviations, jnp.nan), axis=0)
    usual = jnp.where(usual > 0, usual, 1)
    limits = np.finfo(table.dtype)
    first = (usual[0] / usual[1:] / usual[1:]).clip(float(limits.tiny), float(limits.max) ** 0.75)
    return referee._replace(penalties=jnp.where(referee.penalties > 0, referee.penalties, first))


def best_value(referee: Referee) -> Array:
    """For the history and the target, in which only a feasible point counts."""
    return jnp.where(is_feasible(referee.answer.violation), referee.answer.value, jnp.inf)


def revalued(search: Search, value: Array) -> Search:
    """The search with a new value of its context vector, for which no method gets credit or blame."""
    if search.shares is None:
        return search._replace(value=value)
    before = search.shares.value_before + (value - search.value)
    shares = search.shares._replace(value_before=jnp.where(jnp.isnan(before), value, before))
    return search._replace(value=value, shares=shares)
