"""Checks of users' input, shared by every layer."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.arrays import PyTree, as_floats, is_traced

FEWEST_FLOATS = 2**16  # A range with fewer float32 numbers than this has lost most of its digits.
FLOAT64_ADVICE = 'pass dtype="float64" (a compiled objective also needs jax_enable_x64)'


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


def resolve_dtype(dtype: DTypeLike) -> np.dtype:
    """The float type to work in: JAX's default unless one is asked for."""
    default = jnp.result_type(float)
    if dtype is None:
        return default
    resolved = np.dtype(dtype)
    one_of("dtype", resolved.name, ("float32", "float64"))
    if resolved.itemsize > default.itemsize:
        advice = 'put jax.config.update("jax_enable_x64", True) at the start of the program'
        raise ValueError(f"float64 needs JAX's 64-bit mode: {advice}")
    return resolved


def mode_for(dtype: Any) -> contextlib.AbstractContextManager[object]:
    """The JAX mode for a search whose objective is evaluated outside JAX: there, float64 needs no flag."""
    needs_x64 = dtype is not None and np.dtype(dtype) == np.float64 and not is_x64()
    return jax.enable_x64(True) if needs_x64 else contextlib.nullcontext()


def is_x64() -> bool:
    return bool(jax.enable_x64.value)


def check_box(lower: Any, upper: Any, dim: int | None, dtype: np.dtype, open_ended: bool = False) -> tuple:
    """Bounds as two vectors of `dtype`. Scalars become views, so a huge `dim` allocates nothing yet."""
    if lower is None or upper is None:
        raise ValueError("the search needs a box: give both lower and upper bounds, or x0 and spread")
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
    lower, upper = np.broadcast_arrays(_distinct_entries(lower), _distinct_entries(upper))
    lower, upper = _rounded_inwards(lower, upper, dtype, open_ended)
    return np.broadcast_to(lower, shape), np.broadcast_to(upper, shape)


def _distinct_entries(bound: np.ndarray) -> np.ndarray:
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
    # A point on the user's float64 bound may lie one float32 step outside the rounded box.
    is_narrow = lower.dtype == np.float32
    below, above = (np.spacing(abs(np.nan_to_num(side) / 2)) * 2 * is_narrow for side in (lower, upper))
    outside = ~((point >= lower - below) & (point <= upper + above) & np.isfinite(point.astype(lower.dtype)))
    if outside.any():
        index = int(outside.argmax())
        fault = "is NaN" if np.isnan(point[index]) else f"= {point[index]} is outside the bounds"
        raise ValueError(f"x0[{index}] {fault}: it must lie in [{lower[index]}, {upper[index]}]")
    return np.clip(point.astype(lower.dtype), lower, upper)


def warn_of_coarse_box(lower: PyTree, upper: PyTree) -> bool:
    lower, upper = np.broadcast_arrays(*(_distinct_entries(as_floats("a bound", x)) for x in (lower, upper)))
    limits = np.finfo(np.float32)
    spacing = np.maximum(abs(lower), abs(upper)).clip(2 * limits.tiny / limits.eps) * float(limits.eps) / 2
    coarse = (upper > lower) & (upper - lower < FEWEST_FLOATS * spacing)
    if coarse.any():
        index = int(coarse.argmax())
        box = f"at index {index}: [{lower[index]}, {upper[index]}] has steps of about {spacing[index]:.2g}"
        message = f"float32, the default, is too coarse for the box {box}; {FLOAT64_ADVICE}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return bool(coarse.any())


def as_tuple(values: object) -> tuple[object, ...]:
    return values if isinstance(values, tuple) else (values,)
