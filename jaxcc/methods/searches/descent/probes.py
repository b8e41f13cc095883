"""The descent's gradient, by differences. Its batches each probe a group of variables.

forward:    h = 2 sqrt(error / bend), at which the error of a value and the curvature spoil it equally
two-sided:  the same, once forward probes have failed, and with an error that allows for roughness
wide:       two-sided, and so long that they see through ripples. They also measure each bend
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import differences
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Search, outer_box
from jaxcc.problem.indexing import iota
from jaxcc.problem.numerics import eps_of

UNKNOWN = jnp.inf  # In place of a slope or a point.
_LEAST_ROOM = 0.1  # In lengths of a probe. With less before a bound, both probes go the other way.


class Gradient(NamedTuple):
    """With one row a variable. Slopes and bends are for a step of one unit."""

    units: Array  # The first widths of the box, which may move later.
    lengths: Array  # Of the next probes, in units.
    origin: Array  # Where the variable stood when it was probed. A probe that gains moves it.
    slopes: Array  # `UNKNOWN` for a variable that has not been probed in this iteration.
    bends: Array


class Probing(NamedTuple):
    """How far the probes of an iteration have come."""

    done: Array  # Variables.
    wanted: Array
    sides: Array  # 1 or 2.
    first_value: Array  # Of the context vector, before them all.
    value: Array  # Before this batch.


@dataclasses.dataclass(frozen=True)
class Prober:
    shape: Shape

    @property
    def width(self) -> int:
        return min(self.shape.rows, self.shape.dim)

    def variables(self, probing: Probing) -> Array:
        """How many the next batch probes."""
        return jnp.minimum(self.shape.rows // probing.sides, probing.wanted - probing.done).clip(1)

    def count(self, probing: Probing) -> Array:
        """Of its points. Where the user has room for more, they probe again."""
        return jnp.asarray(self.shape.filled(self.variables(probing) * probing.sides))  # type: ignore[arg-type]

    def points(self, search: Search, gradient: Gradient, probing: Probing) -> Array:
        x, (lower, upper) = search.x, outer_box(search)
        lengths = jnp.maximum(gradient.lengths * gradient.units, 2 * eps_of(x) * abs(x))
        up, down = jnp.minimum(lengths, upper - x), -jnp.minimum(lengths, x - lower)
        first, second = jnp.where(up >= -down, up, down), jnp.where(up >= -down, down, up)
        second = jnp.where(abs(second) > _LEAST_ROOM * lengths, second, first / 2)

        variables = self.variables(probing)
        again, variable = jnp.divmod(iota(self.shape.rows), variables)
        nearer = 1 - (again // 2 * 2 * variables).astype(x.dtype) / self.shape.rows
        moves = jnp.where(again % 2 == 0, first[:, None], second[:, None]) * nearer
        return jnp.where(iota(len(x))[:, None] == variable, x[:, None] + moves, x[:, None])

    def told(self, gradient: Gradient, probing: Probing, points: Array, values: Array) -> Gradient:
        moves = (points - gradient.origin[:, None]) / gradient.units[:, None]
        slopes, bends = differences.parabolas(moves, values - probing.value)
        is_probed = iota(len(slopes)) < self.variables(probing)
        return gradient._replace(slopes=jnp.where(is_probed, slopes, UNKNOWN), bends=bends)
