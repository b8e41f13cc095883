"""The checks of a box as two vectors, and of a start within it."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import PyTree, Vector, as_floats, is_traced
from jaxcc.problem.checks import whole_number
from jaxcc.problem.dtypes import FLOAT32, FLOAT64

_MOST_SLACK = 1e-4  # Of the width of the box: how far outside it a start may lie from rounding alone.


def check_box(
    lower: PyTree, upper: PyTree, dim: int | None, dtype: np.dtype, open_ended: bool = False
) -> tuple[Any, Any]:
    """Bounds as two vectors of `dtype`. Scalars become views, so a huge `dim` allocates nothing yet."""
    if lower is None or upper is None:
        fault = "the search needs a box: give both lower and upper bounds, or x0 and spread"
        if lower is not None:  # It may be a call as in SciPy.
            fault += ". The second argument is the lower bound: for a start, write x0=..."
        raise ValueError(fault)
    if is_traced(lower, upper):
        lower, upper = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
        dim = _count_variables(lower, upper, dim)
        return jnp.broadcast_to(lower, (dim,)), jnp.broadcast_to(upper, (dim,))
    lower, upper = as_floats("lower", lower), as_floats("upper", upper)
    dim = _count_variables(lower, upper, dim)
    lower, upper = np.broadcast_arrays(distinct_entries(lower), distinct_entries(upper))
    _check_sides(lower, upper, dtype, open_ended)
    lower, upper = _rounded_inwards(lower, upper, dtype)
    return np.broadcast_to(lower, dim), np.broadcast_to(upper, dim)


def _count_variables(lower: Vector, upper: Vector, dim: int | None) -> int:
    lengths = {} if dim is None else {"dim": whole_number("dim", dim)}
    for name, bound in (("lower", lower), ("upper", upper)):
        if bound.ndim > 1:
            raise ValueError(f"{name} must be a number or a vector, got shape {bound.shape}")
        if bound.ndim == 1:
            lengths[name] = whole_number(f"the length of {name}", len(bound))
    if not lengths:
        raise ValueError("scalar bounds do not give the number of variables: pass dim")
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} gives {length}" for name, length in lengths.items())
        raise ValueError(f"the number of variables is unclear: {found}")
    return max(lengths.values())


def distinct_entries(bound: np.ndarray) -> np.ndarray:
    """A vector, of length 1 where it is only a view of one number."""
    return bound[:1] if bound.strides == (0,) else np.atleast_1d(bound)


def refuse(where: np.ndarray, fault: str, got: np.ndarray | None = None, **sides: np.ndarray) -> None:
    """Name the first variable that has the fault, with its entry of `got` or of each of the `sides`.

    What is traced cannot be checked.
    """
    if not is_traced(where) and where.any():
        index = int(where.argmax())
        entries = ", ".join(f"{name} = {side[index]}" for name, side in sides.items())
        raise ValueError(f"{fault} at index {index}: {entries if got is None else f'got {got[index]}'}")


@np.errstate(all="ignore")
def _check_sides(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype, open_ended: bool) -> None:
    refuse_box = functools.partial(refuse, lower=lower, upper=upper)
    refuse_box(np.isnan(lower) | np.isnan(upper), "a bound is NaN")
    if not open_ended:
        refuse_box(np.isinf(lower) | np.isinf(upper), "a bound is infinite (which needs x0 and spread)")
    refuse_box(lower > upper, "the lower bound is above the upper bound")
    if not open_ended:
        widths = upper.astype(dtype) - lower.astype(dtype)
        refuse_box(~np.isfinite(widths), f"the width of the box overflows {dtype.name}")


@np.errstate(all="ignore")
def _rounded_inwards(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """float32 may round a bound out of the user's box. Step back in, unless no float32 lies inside."""
    low, high = lower.astype(dtype), upper.astype(dtype)
    inner_low = np.where(low < lower, np.nextafter(low, dtype.type(np.inf)), low)
    inner_high = np.where(high > upper, np.nextafter(high, dtype.type(-np.inf)), high)
    has_room = inner_low <= inner_high
    return np.where(has_room, inner_low, low), np.where(has_room, inner_high, high)


@np.errstate(all="ignore")
def check_start(x0: PyTree, lower: PyTree, upper: PyTree) -> Any:
    """A starting point as a vector inside the box."""
    if np.shape(x0) != lower.shape:
        raise ValueError(f"x0 has shape {np.shape(x0)}, but the problem has {len(lower)} variables")
    if is_traced(x0, lower, upper):
        return jnp.clip(jnp.asarray(x0, lower.dtype), lower, upper)
    point = as_floats("x0", x0)
    lower, upper = np.asarray(lower), np.asarray(upper)
    outside = is_outside(point, lower, upper)
    if outside.any():
        index = int(outside.argmax())
        fault = "is NaN" if np.isnan(point[index]) else f"= {point[index]} is outside the bounds"
        raise ValueError(f"x0[{index}] {fault}: it must lie in [{lower[index]}, {upper[index]}]")
    return np.clip(point.astype(lower.dtype), lower, upper)


def is_outside(points: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For each entry: whether it is further out than rounding explains, or is not finite."""
    below, above = (_slack(side, upper - lower) for side in (lower, upper))
    return ~((points >= lower - below) & (points <= upper + above) & np.isfinite(points.astype(lower.dtype)))


def _slack(bound: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """If either was rounded to float32, a point on a bound may lie one step of that outside the box."""
    if bound.dtype != FLOAT64:
        return np.spacing(abs(np.nan_to_num(bound) / 2)) * 2
    step = np.nan_to_num(abs(bound), posinf=0) * float(np.finfo(FLOAT32).eps)
    return np.minimum(step, _MOST_SLACK * widths)
