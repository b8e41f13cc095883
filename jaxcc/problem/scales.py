"""Variables that are whole, on a log scale or unbounded, and the plain box that the search sees for them."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arrays import PyTree, Vector

# How far a whole variable's range passes its bounds, so that its first and last values get fair shares.
_HALF_STEP = 0.499
_RADIUS = 2  # Of the first box, in spreads. Uniform draws in it have a standard deviation of about one.


class Scales(NamedTuple):
    """With one entry a variable, in the user's units. What the user did not ask for is None."""

    lower: Vector
    upper: Vector
    whole: Vector | None = None
    logs: Vector | None = None
    x0: Vector | None = None
    spread: Vector | None = None
    # With a log scale: x0 in the search's units. It stands for exactly x0, which its exponential may miss.
    log_x0: Vector | None = None


def for_columns(scales: Scales | None) -> Scales | None:
    """The scales for points that are columns."""
    return jax.tree.map(lambda entries: entries[..., None], scales)


def starting_at(scales: Scales, x0: PyTree) -> Scales:
    return scales if scales.spread is None and scales.logs is None else scales._replace(x0=x0)


def frozen(scales: Scales, xp: ModuleType = jnp) -> Scales:
    """With both bounds at x0, for each variable that has a spread of 0."""
    if scales.spread is None or scales.x0 is None:
        return scales
    x0 = scales.x0 if scales.whole is None else xp.where(scales.whole, xp.round(scales.x0), scales.x0)
    lower, upper = (xp.where(scales.spread == 0, x0, side) for side in (scales.lower, scales.upper))
    return scales._replace(lower=lower, upper=upper)


def anchored(scales: Scales) -> Scales:
    """With `log_x0`, where that applies."""
    if scales.logs is None or scales.x0 is None:
        return scales
    return scales._replace(log_x0=encode(scales._replace(log_x0=None), scales.x0))


def encode(scales: Scales | None, x: Any) -> Any:
    """From the user's units to the search's."""
    if scales is None or scales.logs is None:
        return x
    point = jnp.where(scales.logs, jnp.log(jnp.where(scales.logs, x, 1)), x)
    return point if scales.log_x0 is None else jnp.where(x == scales.x0, scales.log_x0, point)


def decode(scales: Scales | None, point: Any, xp: ModuleType = jnp) -> Any:
    """From the search's units to the user's."""
    if scales is None or (scales.logs is None and scales.whole is None):
        return point
    if scales.logs is not None:
        x = xp.where(scales.logs, xp.exp(xp.where(scales.logs, point, 0)), point)
        if scales.log_x0 is not None:
            # x0 itself, with the gradient of x.
            x0 = scales.x0 if xp is np else scales.x0 + (x - jax.lax.stop_gradient(x))
            x = xp.where(point == scales.log_x0, x0, x)
        point = x
    if scales.whole is not None:
        point = xp.where(scales.whole, xp.where(abs(point) <= 0.5, 0, xp.round(point)), point)
    # Unlike a clip, this keeps the whole gradient on a bound.
    return xp.where(point < scales.lower, scales.lower, xp.where(point > scales.upper, scales.upper, point))


def stretch(scales: Scales, point: Array) -> Array:
    """The derivative of `decode`."""
    ones = jnp.ones_like(point)
    factors = ones if scales.logs is None else jnp.where(scales.logs, decode(scales, point), ones)
    return factors if scales.whole is None else jnp.where(scales.whole, 0, factors)


def snap(scales: Scales | None, point: Array) -> Array:
    """The point with its whole variables moved to whole numbers, so that parts see what was evaluated."""
    if scales is None or scales.whole is None:
        return point
    return jnp.where(scales.whole, encode(scales, decode(scales, point)), point)


def largest_size(dtype: np.dtype) -> float:
    """Of a bound or a spread. A few widths of the box must not overflow."""
    return float(np.finfo(dtype).max) / 8


def limits(scales: Scales) -> tuple[Array, Array]:
    """The finite box that the search never leaves."""
    dtype = scales.lower.dtype
    margin = 0 if scales.whole is None else jnp.where(scales.whole, _HALF_STEP, 0).astype(dtype)
    lower, upper = scales.lower - margin, scales.upper + margin
    if scales.spread is not None:
        lower, upper = lower.clip(-largest_size(dtype)), upper.clip(max=largest_size(dtype))
    return encode(scales, lower), encode(scales, upper)


def box_around(scales: Scales, centre: Any) -> tuple[Array, Array]:
    """The box to search at `centre`. It widens with the distance from x0, so far travel takes few moves."""
    lower, upper = limits(scales)
    if scales.spread is None or scales.x0 is None:
        return lower, upper
    radius = _RADIUS * scales.spread
    if scales.whole is not None:
        radius = jnp.where(scales.whole, jnp.maximum(radius, 1 + _HALF_STEP), radius)
    if scales.logs is not None:
        radius = jnp.where(scales.logs, jnp.log1p(radius / jnp.where(scales.logs, scales.x0, 1)), radius)
    radius = jnp.maximum(radius, jnp.abs(centre - encode(scales, scales.x0)))
    return jnp.maximum(centre - radius, lower), jnp.minimum(centre + radius, upper)


def skips_whole_numbers(scales: Scales, x: Any, dtype: np.dtype, xp: ModuleType = jnp) -> Any:
    """For each variable: whether it is whole, and floats of this type lie more than one apart near `x`."""
    sizes = xp.maximum(abs(x), 2)
    reach = sizes / 2 if scales.logs is None else xp.where(scales.logs, sizes * xp.log(sizes), sizes / 2)
    return scales.whole is not None and scales.whole & (reach * float(np.finfo(dtype).eps) > 1)
