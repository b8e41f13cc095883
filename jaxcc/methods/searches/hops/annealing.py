"""Simulated annealing (Kirkpatrick, Gelatt and Vecchi, 1983), with a whole batch of small moves at once.

A batch is the walker, and then moves of it. Metropolis's rule judges each move by itself, and those that
pass and share no variable are made together. The next batch shows whether they interfered. If so, the walker
falls back to the best of them, and fewer are made together for a while.

The temperature is a falling share of what a far move usually changes. Broken constraints cost a linear
penalty, whose weight keeps the walker near their limits.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.basics import rounding_of, select
from jaxcc.parts.settings import Settings
from jaxcc.problem.reductions import lowest


@dataclasses.dataclass(frozen=True)
class WalkSettings(Settings):
    usual_quantile: float = 0.25  # Of what far moves change. That is the usual change,
    usual_rate: float = 0.2  # and it is followed at this rate, on a log scale.
    hottest: float = 1 / 5  # The first temperature of a long run, in usual changes.
    coldest: float = 1 / 80  # The last, before the quench.
    quench: float = 0.15  # The last share of a run,
    quenching: float = 1000  # in which the temperature and the least steps shrink so many times.
    longest: float = 0.7  # Of a step, in widths of the box.
    shortest: float = 0.004
    nudge: float = 0.01  # A projection moves other variables a little. Below this share, that is no move.
    interference: float = 3  # In temperatures, by which moves made together may miss what they promised.
    bolder: float = 1.02  # What a batch with no interference multiplies the boldness by.
    shyer: float = 0.7  # And one with it.
    usual_penalty: float = 0.02  # For broken constraints: in temperatures, for each variable.
    first_weight: float = 30  # Of that penalty, in usual changes.
    least_weight: float = 1e-2
    most_weight: float = 1e6
    weight_rate: float = 0.03  # How far it moves in a batch, on a log scale.


class Walk(NamedTuple):
    x: Array
    fallback: Array
    bar: Array  # The merit above which the walker's last moves have interfered.
    boldness: Array  # The chance that a move which passes is made, beside the best.
    usual_change: Array  # 0 until it is known.
    weight: Array
    top: Array  # How far towards the hottest it begins.
    heat: Array  # From 1 at the start of a run to 0 at its end.


class Tried(NamedTuple):
    """A batch with its values. The first point is the walker."""

    points: Array
    distances: Array  # Of each variable from the walker's, in widths of the box.
    values: Array
    broken: Array  # How far each point breaks the constraints.
    luck: Array  # Two rows of uniform numbers.


def first_walk(settings: WalkSettings, x: Array, sweeps: Array | float) -> Walk:
    """For so many evaluations a variable. A short run begins cooler, since it could not recover from more."""
    zero = jnp.zeros((), x.dtype)
    return Walk(
        x=x,
        fallback=x,
        bar=zero + jnp.inf,
        boldness=zero + 1,
        usual_change=zero,
        weight=zero + settings.first_weight,
        top=(jnp.log10(zero + sweeps) / 2 - 0.5).clip(0, 1),  # From 0 at 10 sweeps to 1 at 1000.
        heat=zero + 1,
    )


def _quenching(settings: WalkSettings, walk: Walk) -> Array:
    return settings.quenching ** jnp.minimum(walk.heat / settings.quench - 1, 0)


def temperature_of(settings: WalkSettings, walk: Walk) -> Array:
    warmth = (settings.hottest / settings.coldest) ** (walk.top * walk.heat)
    return walk.usual_change * settings.coldest * warmth * _quenching(settings, walk)


def cooled(settings: WalkSettings, walk: Walk, share: Array, best: Array) -> Walk:
    """After this share of what was left of its run. The quench begins from the best point that it has met."""
    heat = walk.heat * jnp.maximum(1 - share, 0)
    begins_quench = (heat < settings.quench) & (walk.heat >= settings.quench)
    return walk._replace(
        x=jnp.where(begins_quench, best, walk.x), bar=jnp.where(begins_quench, jnp.inf, walk.bar), heat=heat
    )


def reaches(settings: WalkSettings, walk: Walk, unit: Array) -> Array:
    """Of moves, from uniform numbers."""
    return settings.longest * (settings.shortest * _quenching(settings, walk) / settings.longest) ** unit


def merits(walk: Walk, values: Array, broken: Array) -> Array:
    return values + jnp.where(broken > 0, walk.weight * walk.usual_change * broken, 0)


def stepped(settings: WalkSettings, walk: Walk, tried: Tried, far: float) -> Walk:
    """After a batch. Moves that are longer than `far` set the temperature."""
    points, values = tried.points, tried.values
    usual_change = _usual_change(settings, walk.usual_change, tried, far)
    temperature = temperature_of(settings, walk._replace(usual_change=usual_change))
    merit = merits(walk, values, tried.broken)
    rises = merit - merit[0]
    is_made, best = _moves_to_make(settings, walk, tried, rises, temperature)

    is_lax = merit[0] - values[0] > settings.usual_penalty * len(points) * temperature
    weight = walk.weight * jnp.exp(jnp.where(is_lax, settings.weight_rate, -settings.weight_rate))
    tuned = walk._replace(
        usual_change=usual_change, weight=weight.clip(settings.least_weight, settings.most_weight)
    )

    # What the moves promise together, by the merit that will judge the next batch.
    new_merit = merits(tuned, values, tried.broken)
    promised = new_merit[0] + jnp.maximum((new_merit - new_merit[0]).sum(where=is_made), rises[best])
    onward = tuned._replace(
        x=points[:, 0] + jnp.where(is_made, points - points[:, :1], 0).sum(axis=1),
        fallback=points[:, best],
        bar=jnp.where(is_made.sum() > 1, promised + settings.interference * temperature, jnp.inf),
        boldness=jnp.minimum(walk.boldness * settings.bolder, 1),
    )
    back = walk._replace(
        x=walk.fallback, bar=jnp.full_like(walk.bar, jnp.inf), boldness=walk.boldness * settings.shyer
    )
    return select(merit[0] > walk.bar, back, onward)


def _usual_change(settings: WalkSettings, old: Array, tried: Tried, far: float) -> Array:
    """A running quantile of what far moves change."""
    values = tried.values
    change = abs(values - values[0])
    counts = (tried.distances.max(axis=0) > far) & (change > rounding_of(values[0])) & (change < jnp.inf)
    below = (change < old).mean(where=counts, dtype=values.dtype)
    usual = jnp.where(old > 0, old, change.min(where=counts, initial=jnp.inf))
    return jnp.where(
        counts.any(), usual * jnp.exp(settings.usual_rate * (settings.usual_quantile - below)), old
    )


def _moves_to_make(
    settings: WalkSettings, walk: Walk, tried: Tried, rises: Array, temperature: Array
) -> tuple[Array, Array]:
    """A mask of those that pass and share no variable with a better one, and the number of the best."""
    dtype = rises.dtype
    longest = tried.distances.max(axis=0)
    margins = jnp.where(longest > 0, rises + temperature * jnp.log(tried.luck[0]).astype(dtype), jnp.inf)
    margins = jnp.where(margins < 0, margins, jnp.inf)
    least, best = lowest(margins)
    is_dared = (tried.luck[1].astype(dtype) < walk.boldness) | (margins == least)
    margins = jnp.where(is_dared, margins, jnp.inf)
    is_moved = tried.distances > settings.nudge * longest
    owners = jnp.argmin(jnp.where(is_moved, margins, jnp.inf), axis=1)[:, None]
    clashes = (is_moved & (owners != jnp.arange(len(rises)))).any(axis=0)
    return (margins < jnp.inf) & ~clashes, best
