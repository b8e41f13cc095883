"""Users' arrays, from NumPy, pandas or torch, converted without a change of meaning."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Vector = np.ndarray | jax.Array  # On the host until a run starts.
PyTree = Any  # Python's types cannot say "any nesting of arrays".
Function = Callable[..., object]  # A user's.
Count = jax.Array | int  # These two are plain if they are known while tracing.
Flag = jax.Array | bool

X64 = 'jax.config.update("jax_enable_x64", True)'
FLOAT32_ADVICE = f'For float64, call {X64}. To accept float32, pass dtype="float32"'


class Uncompilable(TypeError, ValueError):
    """Compiled, a problem would not be the user's. Called as plain Python, it would."""

    def __init__(self, reason: str, advice: str = "", *, is_random: bool = False) -> None:
        otherwise = "To call it as plain Python, pass jit=False, or --no-jit on the command line"
        super().__init__(". ".join(filter(None, (reason, advice, otherwise))))
        self.reason, self.advice, self.is_random = reason, advice, is_random


def _library(value: object) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(value).__mro__}


def is_tensor(value: object) -> bool:
    return "torch" in _library(value) and hasattr(value, "detach")


def is_pandas(value: object) -> bool:
    return "pandas" in _library(value) and hasattr(value, "to_numpy")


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
            fault = f"{name} holds {value.dtype} numbers from {value.min()} to {value.max()}"
            raise Uncompilable(
                f"{fault}, which overflow {limits.dtype}", f"Subtract an offset, or call {X64}"
            )


def as_jax(name: str, value: object, dtype: DTypeLike | None = None) -> jax.Array:
    """Data for compiled code, with floats in `dtype`."""
    value = unmasked(name, as_numpy(value), is_data=True)
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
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


def check_one_number(value: object) -> None:
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    value = as_numpy(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.size == 1 and jnp.isdtype(value.dtype, ("real floating", "integral", "bool")):
            return
        returned = f"an array of shape {value.shape} and type {value.dtype}"
    elif hasattr(value, "__float__"):
        return
    else:
        returned = "None" if value is None else f"a {type(value).__name__}"
    raise ValueError(f"the objective must return one real number, but returned {returned}")


def one_number(value: object) -> float:
    """What a Python objective returned for one point. A masked value is NaN."""
    if isinstance(value, float):
        return value
    check_one_number(value)
    value = as_numpy(value[0] if isinstance(value, list | tuple) else value)
    return np.nan if np.ma.is_masked(value) else float(np.ravel(value)[0])


def labels_of(value: object) -> list[Any] | None:
    return list(value.index) if is_pandas(value) and hasattr(value, "index") else None


def are_in_order(labels: list[Any]) -> bool:
    """Whether labels such as 7, 8, 9 or p9, p10 ascend, or start again from 0 as joined tables do."""

    def key(label: object) -> Any:
        pieces = re.split(r"(\d+)", label) if isinstance(label, str) else None
        return label if pieces is None else [int(piece) if n % 2 else piece for n, piece in enumerate(pieces)]

    try:
        pairs = list(itertools.pairwise(map(key, labels)))
        return all(a <= b for a, b in pairs) or (labels[0] == 0 and all(b in (0, a + 1) for a, b in pairs))
    except TypeError:
        return False


def in_row_order(name: str, values: Any) -> Any:
    """What was returned for a batch, with the index that pandas may have given it honoured."""
    labels = labels_of(values)
    if labels is None or are_in_order(labels):
        return values
    if set(labels) == set(range(len(labels))):
        return values.sort_index()
    advice = "Index it by the numbers of the rows, from 0, or pass an array in the order of the points"
    raise ValueError(f"the index of {name} starts {labels[:3]}, so its order is in doubt. {advice}")


def by_position(name: str, values: Any, rows: np.ndarray) -> Any:
    """What is told for some rows of a batch, less any index of pandas, which must not contradict them."""
    labels = labels_of(values)
    if labels is None:
        return values
    if labels != rows.tolist() and (set(labels) == set(rows.tolist()) or not are_in_order(labels)):
        fault = f"the index of {name} starts {labels[:3]}, and the rows start {rows[:3].tolist()}"
        raise ValueError(f"{fault}, so the order is in doubt. Pass the index as rows, or pass an array")
    return values.to_numpy()


def batch_values(values: object, count: int) -> np.ndarray:
    """What a Python objective returned for `count` points, in float64. A masked value is NaN."""
    if type(values) is np.ndarray and values.shape == (count,) and values.dtype.kind == "f":
        return values.astype(np.float64, copy=False)
    values = as_numpy(in_row_order("the values", values))
    if hasattr(values, "__next__") or isinstance(values, list | tuple):
        array = np.array([one_number(value) for value in values])
    else:
        array = np.asanyarray(values)
    if array.shape not in ((count,), (count, 1)):
        got = "None" if values is None else f"shape {array.shape}"
        raise ValueError(f"expected {count} values, one for each row of points; got {got}")
    if array.dtype.kind not in "fiub":
        return np.array([one_number(value) for value in array.ravel()])
    return np.asarray(np.ma.filled(array.astype(np.float64), np.nan)).reshape(count)
