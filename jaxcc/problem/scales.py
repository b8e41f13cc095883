"""Variables that are whole, on a log scale or unbounded, and the plain box that the search sees for them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# How far a whole variable's range passes its bounds, so that its first and last values get fair shares.
_HALF_STEP = 0.499
_RADIUS = 2  # Of the first box, in spreads. Uniform draws in it have a standard deviation of about one.


class Scales(NamedTuple):
    """With one entry a variable, in the user's units. What the user did not ask for is None."""

    lower: Any
    upper: Any
    whole: Any = None
    logs: Any = None
    x0: Any = None
    spread: Any = None


def for_columns(scales: Scales | None) -> Scales | None:
    """The scales for points that are columns."""
    return jax.tree.map(lambda entries: entries[..., None], scales)


def encode(scales: Scales | None, x: Any) -> Any:
    """From the user's units to the search's."""
    if scales is None or scales.logs is None:
        return x
    return jnp.where(scales.logs, jnp.log(jnp.where(scales.logs, x, 1)), x)


def decode(scales: Scales | None, point: Any, xp: Any = jnp) -> Any:
    """From the search's units to the user's."""
    if scales is None or (scales.logs is None and scales.whole is None):
        return point
    if scales.logs is not None:
        point = xp.where(scales.logs, xp.exp(xp.where(scales.logs, point, 0)), point)
    if scales.whole is not None:
        point = xp.where(scales.whole, xp.where(abs(point) <= 0.5, 0, xp.round(point)), point)
    # Unlike a clip, this keeps the whole gradient on a bound.
    return xp.where(point < scales.lower, scales.lower, xp.where(point > scales.upper, scales.upper, point))


def snap(scales: Scales | None, point: Array) -> Array:
    """The point with its whole variables moved to whole numbers, so that parts see what was evaluated."""
    if scales is None or scales.whole is None:
        return point
    return jnp.where(scales.whole, encode(scales, decode(scales, point)), point)


def limits(scales: Scales) -> tuple[Array, Array]:
    """The finite box that the search never leaves."""
    margin = 0 if scales.whole is None else jnp.where(scales.whole, _HALF_STEP, 0).astype(scales.lower.dtype)
    largest = float(np.finfo(scales.lower.dtype).max) / 8  # A few widths must not overflow.
    sides = scales.lower - margin, scales.upper + margin
    if scales.spread is not None:
        sides = sides[0].clip(-largest), sides[1].clip(max=largest)
    return encode(scales, sides[0]), encode(scales, sides[1])


def box_around(scales: Scales, centre: Any) -> tuple[Array, Array]:
    """The box to search at `centre`. It widens with the distance from x0, so far travel takes few moves."""
    lower, upper = limits(scales)
    if scales.spread is None:
        return lower, upper
    radius = _RADIUS * scales.spread
    if scales.whole is not None:
        radius = jnp.where(scales.whole, jnp.maximum(radius, 1 + _HALF_STEP), radius)
    if scales.logs is not None:
        radius = jnp.where(scales.logs, jnp.log1p(radius / jnp.where(scales.logs, scales.x0, 1)), radius)
    radius = jnp.maximum(radius, jnp.abs(centre - encode(scales, scales.x0)))
    return jnp.maximum(centre - radius, lower), jnp.minimum(centre + radius, upper)
