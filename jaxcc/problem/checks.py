"""Checks of users' input, shared by every layer."""

import contextlib
import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.arrays import X64, PyTree, as_floats, is_traced

FLOAT32, FLOAT64 = np.dtype("float32"), np.dtype("float64")


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """`value` as an int. Floats such as 1e5 are accepted where they are whole."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not is_real(value) or not (isinstance(value, int) or float(value).is_integer()):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    number = int(value)
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {number}")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, got {number}")
    return number


def is_real(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def seconds(name: str, value: Any) -> float:
    """A limit of time, which is infinite for None."""
    if value is not None and not (is_real(value) and value > 0):
        raise ValueError(f"{name} must be a positive number of seconds, got {value!r}")
    return math.inf if value is None else float(value)


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def float_type(dtype: DTypeLike) -> np.dtype:
    resolved = np.dtype(dtype)
    one_of("dtype", resolved.name, ("float32", "float64"))
    return resolved


def resolve_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The float type of compiled code: JAX's default unless one is asked for."""
    if dtype is None:
        return jnp.result_type(float)
    if float_type(dtype) == FLOAT64 and not is_x64():
        raise ValueError(f"float64 needs JAX's 64-bit mode: put {X64} at the start of the program")
    return np.dtype(dtype)


def mode_for(dtype: DTypeLike) -> contextlib.AbstractContextManager[object]:
    """The JAX mode for a search whose objective is evaluated outside JAX: there, float64 needs no flag."""
    return jax.enable_x64(True) if np.dtype(dtype) == FLOAT64 and not is_x64() else contextlib.nullcontext()


def is_x64() -> bool:
    return bool(jax.enable_x64.value)


def check_box(lower: Any, upper: Any, dim: int | None, dtype: np.dtype, open_ended: bool = False) -> tuple:
    """Bounds as two vectors of `dtype`. Scalars become views, so a huge `dim` allocates nothing yet."""
    if lower is None or upper is None:
        fault = "the search needs a box: give both lower and upper bounds, or x0 and spread"
        as_in_scipy = ". The second argument is the lower bound: for a start, write x0=..."
        raise ValueError(fault + as_in_scipy * (lower is not None))
    traced = is_traced(lower, upper)
    if traced:
        lower, upper = jnp.asarray(lower, dtype), jnp.asarray(upper, dtype)
    else:
        lower, upper = as_floats("lower", lower), as_floats("upper", upper)
    lengths = {"dim": whole_number("dim", dim)} if dim is not None else {}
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
    shape = (next(iter(lengths.values())),)
    if traced:
        return jnp.broadcast_to(lower, shape), jnp.broadcast_to(upper, shape)
    lower, upper = np.broadcast_arrays(distinct_entries(lower), distinct_entries(upper))
    lower, upper = _rounded_inwards(lower, upper, dtype, open_ended)
    return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)


def distinct_entries(bound: np.ndarray) -> np.ndarray:
    """A vector, of length 1 where it is only a view of one number."""
    return bound[:1] if bound.strides == (0,) else np.atleast_1d(bound)


@np.errstate(all="ignore")
def _rounded_inwards(lower: np.ndarray, upper: np.ndarray, dtype: np.dtype, open_ended: bool) -> tuple:
    low, high, is_infinite = lower.astype(dtype), upper.astype(dtype), np.isinf(lower) | np.isinf(upper)
    faults = {
        "a bound is NaN": np.isnan(lower) | np.isnan(upper),
        "a bound is infinite (which needs x0 and spread)": is_infinite & (not open_ended),
        "the lower bound is above the upper bound": lower > upper,
        f"the width of the box overflows {dtype.name}": ~np.isfinite(high - low) & (not open_ended),
    }
    for fault, where in faults.items():
        if where.any():
            index = int(where.argmax())
            raise ValueError(f"{fault} at index {index}: lower = {lower[index]}, upper = {upper[index]}")
    # float32 may round a bound out of the user's box. Step back in, unless no float32 lies inside.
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
    point, lower, upper = as_floats("x0", x0), np.asarray(lower), np.asarray(upper)
    # If either was rounded to float32, a point on a bound may lie one step of that outside the box.
    below, above = (np.spacing(abs(np.nan_to_num(side) / 2)) * 2 for side in (lower, upper))
    if lower.dtype == FLOAT64:
        steps = (np.nan_to_num(abs(side), posinf=0) * float(np.finfo(FLOAT32).eps) for side in (lower, upper))
        below, above = (np.minimum(step, 1e-4 * (upper - lower)) for step in steps)
    outside = ~((point >= lower - below) & (point <= upper + above) & np.isfinite(point.astype(lower.dtype)))
    if outside.any():
        index = int(outside.argmax())
        fault = "is NaN" if np.isnan(point[index]) else f"= {point[index]} is outside the bounds"
        raise ValueError(f"x0[{index}] {fault}: it must lie in [{lower[index]}, {upper[index]}]")
    return np.clip(point.astype(lower.dtype), lower, upper)


def as_tuple(values: object) -> tuple[object, ...]:
    return values if isinstance(values, tuple) else (values,)
