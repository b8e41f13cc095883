"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with a whole batch of small moves at once.

A batch is the walker, and then moves of it. Metropolis's rule judges each move by itself, and those that
pass and share no variable are made together. The next batch shows whether they interfered. If so, the walker
falls back to the best of them, and fewer are made together for a while.

The temperature is a falling share of what a far move usually changes. Broken constraints cost a linear
penalty, whose weight keeps the walker near their limits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.hops.moves import FAR
from jaxcc.parts.stage import rounding_of, select
from jaxcc.problem.reductions import lowest

_HOTTEST, _COLDEST = 1 / 5, 1 / 80  # Of the lower quartile of far moves' changes.
_QUENCH = 0.15  # The last share of a run, in which the temperature and the least steps shrink a thousandfold.
_LONGEST, _SHORTEST = 0.7, 0.004  # Steps, in widths of the box.
_INTERFERENCE = 3  # In temperatures.
_USUAL_PENALTY = 0.02  # In temperatures, for each variable.
_FIRST_WEIGHT, _WEIGHT_RATE, _WEIGHTS = 30, 0.03, (1e-2, 1e6)  # In units of that quartile.


class Walk(NamedTuple):
    x: Array
    fallback: Array
    bar: Array  # The merit above which the walker's last moves have interfered.
    boldness: Array  # The chance that a move which passes is made, beside the best.
    usual_change: Array  # 0 until it is known.
    weight: Array
    top: Array  # How far towards the hottest it begins.
    heat: Array  # From 1 at the start of a run to 0 at its end.


def first_walk(x: Array, sweeps: Array | float) -> Walk:
    """For so many evaluations a variable. A short run begins cooler, since it could not recover from more."""
    zero = jnp.zeros((), x.dtype)
    top = (jnp.log10(zero + sweeps) / 2 - 0.5).clip(0, 1)
    return Walk(x, x, zero + jnp.inf, zero + 1, zero, zero + _FIRST_WEIGHT, top, zero + 1)


def _quenching(walk: Walk) -> Array:
    return 1000 ** jnp.minimum(walk.heat / _QUENCH - 1, 0)


def temperature_of(walk: Walk) -> Array:
    return walk.usual_change * _COLDEST * (_HOTTEST / _COLDEST) ** (walk.top * walk.heat) * _quenching(walk)


def cooled(walk: Walk, share: Array, best: Array) -> Walk:
    """After this share of what was left of its run. The quench begins from the best point that it has met."""
    heat = walk.heat * jnp.maximum(1 - share, 0)
    back = walk._replace(x=best, bar=jnp.full_like(heat, jnp.inf))
    return select((heat < _QUENCH) & (walk.heat >= _QUENCH), back, walk)._replace(heat=heat)


def reaches(walk: Walk, unit: Array) -> Array:
    """Of moves, from uniform numbers."""
    return _LONGEST * (_SHORTEST * _quenching(walk) / _LONGEST) ** unit


def merits(walk: Walk, values: Array, broken: Array) -> Array:
    return values + jnp.where(broken > 0, walk.weight * walk.usual_change * broken, 0)


def stepped(walk: Walk, points: Array, distances: Array, values: Array, broken: Array, luck: Array) -> Walk:
    """After a batch. `broken` is how far each point breaks the constraints, and `luck` is two rows of
    uniform numbers."""
    longest, change = distances.max(axis=0), abs(values - values[0])
    counts = (longest > FAR) & (change > rounding_of(values[0])) & (change < jnp.inf)
    below = (change < walk.usual_change).mean(where=counts, dtype=values.dtype)
    usual = jnp.where(walk.usual_change > 0, walk.usual_change, change.min(where=counts, initial=jnp.inf))
    usual = jnp.where(counts.any(), usual * jnp.exp(0.2 * (0.25 - below)), walk.usual_change)
    temperature = temperature_of(walk._replace(usual_change=usual))

    merit = merits(walk, values, broken)
    rises = merit - merit[0]
    margins = jnp.where(longest > 0, rises + temperature * jnp.log(luck[0]).astype(values.dtype), jnp.inf)
    margins = jnp.where(margins < 0, margins, jnp.inf)
    least, best = lowest(margins)
    margins = jnp.where((luck[1].astype(values.dtype) < walk.boldness) | (margins == least), margins, jnp.inf)
    is_moved = distances > 0.01 * longest  # A projection moves other variables a little.
    owners = jnp.argmin(jnp.where(is_moved, margins, jnp.inf), axis=1)[:, None]
    is_made = (margins < jnp.inf) & ~(is_moved & (owners != jnp.arange(len(values)))).any(axis=0)

    is_lax = merit[0] - values[0] > _USUAL_PENALTY * len(points) * temperature
    weight = (walk.weight * jnp.exp(jnp.where(is_lax, _WEIGHT_RATE, -_WEIGHT_RATE))).clip(*_WEIGHTS)
    after = walk._replace(usual_change=usual, weight=weight)
    merit_after = merits(after, values, broken)
    expected = merit_after[0] + jnp.maximum((merit_after - merit_after[0]).sum(where=is_made), rises[best])
    x = points[:, 0] + jnp.where(is_made, points - points[:, :1], 0).sum(axis=1)
    boldness = jnp.minimum(walk.boldness * 1.02, 1)
    bar = jnp.where(is_made.sum() > 1, expected + _INTERFERENCE * temperature, jnp.inf)
    after = after._replace(x=x, fallback=points[:, best], bar=bar, boldness=boldness)
    back = walk._replace(x=walk.fallback, bar=jnp.full_like(usual, jnp.inf), boldness=walk.boldness * 0.7)
    return select(merit[0] > walk.bar, back, after)
