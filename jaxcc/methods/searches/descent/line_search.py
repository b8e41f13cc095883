"""A search along a line. After each batch, the parabola through the origin's value and slope and the value
just found says where to go next, and whether that is worth another batch.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.parts.basics import int32, rounding_of
from jaxcc.parts.state import Box
from jaxcc.problem.indexing import take
from jaxcc.problem.reductions import lowest, sums

# The powers of two that a batch of several points tries, the most useful first.
_EXPONENTS = (0, -1, 1, -4, -2, 2, -0.5, 0.5, -7, 3, 5, -3, 1.5, -10, -14, -20)
_FINER_EXPONENTS = (-6, 4)  # The range of those that fill a wider batch.
_SHORTENING = (0.1, 0.5)  # The range of what a step that fails is cut to.
USEFUL_POINTS = len(_EXPONENTS)


class Line(NamedTuple):
    """In the search's units."""

    origin: Array
    direction: Array
    slopes: Array  # At the origin.
    value: Array  # Likewise.
    longest: Array  # Of the direction's entries, in widths of the box.
    sensitivity: Array  # The sum of each variable's size times its slope, once a point is tried.
    length: Array  # The next to try.
    best_length: Array  # 0 until a point gains.
    best_value: Array
    tried: Array  # Points.

    @property
    def has_gained(self) -> Array:
        return self.best_value < self.value - rounding_of(self.value)


def line_from(
    origin: Array, value: Array, slopes: Array, direction: Array, length: Array, longest: Array
) -> Line:
    return Line(
        origin=origin,
        direction=direction,
        slopes=slopes,
        value=value,
        longest=longest,
        sensitivity=jnp.zeros_like(value),
        length=length,
        best_length=jnp.zeros_like(value),
        best_value=value,
        tried=int32(0),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class LineRules:
    settings: DescentSettings
    rows: int  # Of a batch.
    iteration_cost: float  # In such batches. The dearer an iteration, the more exact its line search.

    @property
    def _factors(self) -> np.ndarray:
        finer = np.linspace(*_FINER_EXPONENTS, max(0, self.rows - USEFUL_POINTS))
        return np.exp2([*_EXPONENTS[: self.rows], *finer])

    def points(self, line: Line) -> Array:
        lengths = line.length * self._factors.astype(line.length.dtype)
        return line.origin[:, None] + line.direction[:, None] * lengths

    def told(self, line: Line, box: Box, values: Array) -> tuple[Line, Array]:
        """Also whether to go on."""
        settings = self.settings
        least_value, best_row = lowest(values)
        improves = least_value < line.best_value
        shortest = self._factors.argmin()
        factors = jnp.asarray(self._factors, values.dtype)
        length = line.length * jnp.where(improves, take(factors, best_row), factors[shortest])
        value = jnp.where(improves, least_value, values[shortest])

        unclipped = line.origin + length * line.direction
        point = unclipped.clip(*box)
        is_free = (point == unclipped) & (line.direction != 0)
        promised, descent, sensitivity, free = sums(
            -line.slopes * (point - line.origin),
            -line.slopes * line.direction,
            abs(line.slopes * point),
            is_free.astype(point.dtype),
        )

        # The parabola, in multiples of that length.
        gain = line.value - value
        bend = promised - gain
        least = jnp.where(bend > 0, promised / (2 * bend), jnp.inf)

        factor = jnp.where(improves, jnp.minimum(least, settings.lengthening), least.clip(*_SHORTENING))
        further_gain = (promised - bend * factor) * factor - gain
        pays = (factor > 0) & (free > 0) & (further_gain * self.iteration_cost > settings.worthwhile * gain)
        may_gain = descent * length * factor > rounding_of(line.value)
        goes_on = jnp.where(improves, pays, (line.best_length == 0) & may_gain)

        line = line._replace(
            sensitivity=sensitivity,
            length=length * factor,
            best_length=jnp.where(improves, length, line.best_length),
            best_value=jnp.where(improves, value, line.best_value),
            tried=line.tried + self.rows,
        )
        return line, goes_on & (line.tried < settings.most_points)
