"""What the descent knows of the objective's shape, and the direction that follows from it.

It begins as a diagonal, from the parabolas of wide probes. While the variables behave as separable, each
one's curvature follows its own secant. After that BFGS takes over, with the diagonal as its H0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.searches.descent.curvature import Curvature, unknown_curvature
from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.parts.basics import int32, select
from jaxcc.problem.numerics import eps_of
from jaxcc.problem.reductions import sums

_MOST_SECANT_CHANGE = 4  # Of a variable's own curvature, in one iteration.
_EVIDENCE_MEMORY = 0.8


class Model(NamedTuple):
    # Two rows of curvatures, of which H0 takes one, up to a factor: those that were measured, and those of
    # the user's units. Bounds that are merely wide say less of a variable's scale than its units do.
    metrics: Array
    misfits: Array  # For each: a fading sum of the logs of 1 / cos^2 between s and y.
    stiffest: Array  # For each: the factor that the newest y shows. 0 if unknown.
    flattest: Array  # For each: the least factor that recent steps have shown.
    is_diagonal: Array
    curvature: Curvature

    @property
    def _takes_users_units(self) -> Array:
        return self.misfits[1] + 1 < self.misfits[0]

    def _scaled(self, factors: Array) -> Array:
        return jnp.where(self._takes_users_units, factors[1] * self.metrics[1], factors[0] * self.metrics[0])

    @property
    def bends(self) -> Array:
        """An estimate of each variable's second derivative. 0 if there is none."""
        return self._scaled(self.stiffest)

    @property
    def knows_scale(self) -> Array:
        """Whether the length of its direction means anything."""
        return self.is_diagonal | (self.curvature.added > 0)

    def forgotten(self, is_wanted: Array) -> "Model":
        curvature = self.curvature._replace(added=jnp.where(is_wanted, 0, self.curvature.added))
        return self._replace(is_diagonal=self.is_diagonal & ~is_wanted, curvature=curvature)


def first_model(units: Array, pairs: int | None) -> Model:
    zeros = jnp.zeros(2, units.dtype)
    users = jnp.maximum((units / units.max()) ** 2, eps_of(units) ** 2)
    return Model(
        metrics=jnp.stack([jnp.ones_like(units), users]),
        misfits=zeros,
        stiffest=zeros,
        flattest=zeros,
        is_diagonal=jnp.array(False),
        curvature=unknown_curvature(len(units), pairs, units.dtype),
    )


def from_parabolas(model: Model, slopes: Array, bends: Array) -> Model:
    """A variable whose parabola has no least within a width gets one there. One with no effect is usual."""
    bends = jnp.maximum(bends, abs(slopes))
    usual = _usual(bends)
    metric = jnp.where(bends > 0, bends / usual, 1).clip(eps_of(bends) ** 2, eps_of(bends) ** -2)
    measured = model._replace(
        metrics=model.metrics.at[0].set(metric),
        stiffest=model.stiffest.at[0].set(usual),
        is_diagonal=jnp.array(True),
    )
    return select(usual > 0, measured, model)


def _usual(metric: Array) -> Array:
    """The geometric mean of its positive entries."""
    logs, count = sums(jnp.where(metric > 0, jnp.log(metric), 0), (metric > 0).astype(metric.dtype))
    return jnp.exp(logs / count)


def coupled(settings: DescentSettings, model: Model) -> Model:
    """Where variables are strongly coupled, their own curvatures differ by chance, and would mislead."""
    metric = model.metrics[0]  # Fresh from the parabolas, so that 1 is usual.
    by_chance = metric.clip(1 / settings.alike, settings.alike)
    return model._replace(metrics=model.metrics.at[0].set(metric / by_chance), is_diagonal=jnp.array(False))


def learned(settings: DescentSettings, model: Model, step: Array, change: Array) -> Model:
    """From a pair, unless it is not finite or shows that the objective curves downwards."""
    ratios = change / step / model.bends
    has_moved = step != 0
    rises = has_moved & (ratios > 0)
    along, rising, moved = sums(step * change, rises.astype(step.dtype), has_moved.astype(step.dtype))

    # Each variable's own secant.
    is_known = jnp.isfinite(along)
    is_diagonal = model.is_diagonal & (~is_known | (rising >= settings.separable * moved))
    secants = ratios.clip(1 / _MOST_SECANT_CHANGE, _MOST_SECANT_CHANGE)
    factors = jnp.where(is_diagonal & is_known & rises, secants, 1)
    model = model._replace(metrics=model.metrics.at[0].multiply(factors), is_diagonal=is_diagonal)

    # BFGS, with the pair scaled to s'y = 1.
    step, change = step * lax.rsqrt(along), change * lax.rsqrt(along)
    of_changes, of_steps = jnp.stack(sums(*change**2 / model.metrics, *step**2 * model.metrics)).reshape(2, 2)
    stiffest, flattest = of_changes, 1 / of_steps
    is_valid = ~is_diagonal & jnp.isfinite(stiffest[0] + stiffest[1] + of_steps[0] + of_steps[1])
    recent = jnp.where(model.curvature.added > int32(0), model.flattest / settings.memory, jnp.inf)
    with_pair = model._replace(
        misfits=_EVIDENCE_MEMORY * model.misfits + jnp.log(stiffest / flattest),
        stiffest=stiffest,
        flattest=jnp.minimum(flattest, recent),
    )
    curvature = model.curvature.with_pair(step, change, is_valid)
    return select(is_valid, with_pair, model)._replace(curvature=curvature)


def direction_of(model: Model, slopes: Array, is_bold: bool) -> Array:
    """BFGS mends an H that is too large much sooner than one too small, if its line searches are cheap.

    Where they are, it `is_bold`: it takes unexplored directions to be as flat as the flattest that it knows.
    """
    has_pairs = model.curvature.added > 0
    factors = jnp.where(has_pairs, model.flattest if is_bold else model.stiffest, model.stiffest)
    direction = -model.curvature.times(1 / model._scaled(jnp.where(factors > 0, factors, 1)), slopes)
    return jnp.where(jnp.isfinite(direction), direction, 0)
