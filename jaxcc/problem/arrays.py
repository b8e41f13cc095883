"""Users' arrays, from NumPy, pandas or torch, converted without a change of meaning."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxcc.problem.uncompilable import X64, Uncompilable

Vector = np.ndarray | jax.Array  # On the host until a run starts.
PyTree = Any  # Python's types cannot say "any nesting of arrays".
Function = Callable[..., object]  # A user's.
Count = jax.Array | int  # A plain one is known while tracing.
Flag = jax.Array | bool  # Likewise.


def _libraries_of(value: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_tensor(value: object) -> bool:
    return "torch" in _libraries_of(value) and hasattr(value, "detach")


def is_pandas(value: object) -> bool:
    return "pandas" in _libraries_of(value) and hasattr(value, "to_numpy")


def is_frame(value: Any) -> bool:
    return is_pandas(value) and value.ndim > 1


def unit_of(value: object) -> str | None:
    """Of a quantity, as from astropy, pint or unyt."""
    unit = getattr(value, "unit", getattr(value, "units", None))
    return str(unit) if unit is not None and hasattr(value, "__array__") and not is_pandas(value) else None


def as_numpy(value: Any) -> Any:
    """A torch tensor or a pandas object as a NumPy array. Anything else stays as it is."""
    if is_tensor(value):
        tensor = value.detach().cpu()
        is_bfloat16 = tensor.is_floating_point() and tensor.element_size() < 4
        return (tensor.float() if is_bfloat16 else tensor).numpy()
    return value.to_numpy() if is_pandas(value) else value


def as_array(values: object) -> Any:
    """In JAX if any of the values is, and otherwise in NumPy."""
    return jnp.asarray(values) if holds_jax_arrays(values) else np.asanyarray(as_numpy(values))


def holds_jax_arrays(values: object) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def unmasked(name: str, value: object, is_data: bool = False) -> Any:
    """Data of an objective may keep its mask, if that is not compiled."""
    if np.ma.is_masked(value):
        fault = f"{name} is a masked array, and JAX has no masks"
        advice = "Fill it with .filled(...) or cut it with .compressed()"
        raise Uncompilable(fault, advice) if is_data else ValueError(f"{fault}. {advice}")
    return np.ma.getdata(value) if np.ma.isMaskedArray(value) else value


def is_traced(*values: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace_of(*values: object) -> Any:
    """NumPy, unless any of the values is traced."""
    return jnp if is_traced(values) else np


def as_widest(name: str, value: object) -> np.ndarray:
    """As floats of the greatest precision that there is."""
    return namespace_of(value).asarray(value if is_traced(value) else as_floats(name, value), float)


def as_floats(name: str, value: object) -> np.ndarray:
    value = unmasked(name, as_numpy(value))
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind == "c":
        raise ValueError(f"{name} is complex; search the real and imaginary parts as separate variables")
    try:
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a number or a vector of numbers: {error}") from None


def check_integers_fit(name: str, value: object) -> None:
    """Without 64-bit mode, JAX would wrap large integers round without a word."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iu" and value.size:
        limits = np.iinfo(jax.dtypes.canonicalize_dtype(value.dtype))
        if value.min() < limits.min or value.max() > limits.max:
            held = f"{value.dtype} numbers from {value.min()} to {value.max()}"
            fault = f"{name} holds {held}, which overflow {limits.dtype}"
            raise Uncompilable(fault, f"Subtract an offset, or call {X64}")


def as_jax(name: str, value: object, dtype: DTypeLike | None = None) -> jax.Array:
    """Data for compiled code, with floats in `dtype`."""
    value = unmasked(name, as_numpy(value), is_data=True)
    if holds_jax_arrays(value):
        ready = jnp.asarray(value)
        is_cast = dtype is not None and jnp.issubdtype(ready.dtype, jnp.floating)
        return ready.astype(dtype) if is_cast else ready
    array = np.asarray(value)
    check_integers_fit(name, array)
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return jax.device_put(array.copy())
    with np.errstate(over="ignore", under="ignore"):
        rounded = array.astype(dtype or jax.dtypes.canonicalize_dtype(array.dtype))
    return jax.device_put(rounded)
