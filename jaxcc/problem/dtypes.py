"""The float type of a search, and JAX's 64-bit mode."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.checks import one_of
from jaxcc.problem.uncompilable import X64

FLOAT32 = np.dtype("float32")
FLOAT64 = np.dtype("float64")


def is_x64() -> bool:
    return bool(jax.enable_x64.value)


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
