"""The further arguments of an objective: which are data, and which are constants."""

import dataclasses
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arrays import Uncompilable, as_jax, as_numpy, check_integers_fit, is_pandas, unit_of
from jaxcc.problem.packing import KeyOrders, check_depth, key_orders, rebuilt

_CONVERSIONS = jax.errors.TracerArrayConversionError, jax.errors.TracerIntegerConversionError
_TRACING_ERRORS = *_CONVERSIONS, jax.errors.ConcretizationTypeError, jax.errors.NonConcreteBooleanIndexError
_UNTRACEABLE_LIBRARIES = ("torch", "pandas", "scipy", "numba", "sklearn", "tensorflow")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Opaque:
    """Holds any Python object as a static part of a pytree."""

    value: Any

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            return id(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Opaque) or type(self.value) is not type(other.value):
            return False
        return self.value is other.value or (hash(self) == hash(other) and self.value == other.value)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Arguments:
    """Arrays and floats are leaves, in the dtypes that they came in. Anything else is a constant."""

    tree: tuple[object, ...]
    orders: KeyOrders = dataclasses.field(metadata={"static": True})

    def given(self, convert: Callable[[object], object] = lambda constant: constant) -> tuple[object, ...]:
        """As the objective gets them."""

        def read(leaf: object) -> object:
            return convert(leaf.value) if isinstance(leaf, Opaque) else leaf

        values = jax.tree.map(read, self.tree, is_leaf=_is_opaque)
        return rebuilt(values, self.orders)


def _is_opaque(node: object) -> bool:
    return isinstance(node, Opaque)


def read_arguments(args: tuple[object, ...]) -> Arguments:
    def read(leaf: object) -> Any:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
            return leaf.copy() if unit_of(leaf) is None else Opaque(leaf.copy())  # As data, it has no unit.
        return leaf if isinstance(leaf, np.floating | jax.Array | float) else Opaque(leaf)

    check_depth({"args": args})
    return Arguments(jax.tree.map(read, args), key_orders(args))


def data_of(arguments: Arguments, dtype: np.dtype) -> list[Array]:
    """The leaves, ready for compiled code."""
    data = []
    for path, leaf in jax.tree.leaves_with_path(arguments.tree, is_leaf=_is_opaque):
        name = "args" + jax.tree_util.keystr(path)
        if not _is_opaque(leaf):
            data.append(as_jax(name, leaf, dtype))
        elif not (is_pandas(leaf.value) and leaf.value.ndim > 1):
            check_integers_fit(name, as_numpy(leaf.value))
    return data


def check_nothing_wrapped(arguments: Arguments, constants: list[Array]) -> None:
    """An object or a table may hold large integers. Refuse only those that the objective reads."""
    read = [constant for constant in constants if not isinstance(constant, jax.core.Tracer)]
    for path, leaf in jax.tree.leaves_with_path(arguments.tree, is_leaf=_is_opaque):
        holder: Any = leaf.value if _is_opaque(leaf) else None
        is_frame = is_pandas(holder) and holder.ndim > 1
        fields = holder if is_frame else getattr(holder, "__dict__", {})
        for field, value in fields.items():
            array = as_numpy(value)
            if isinstance(array, np.ndarray) and array.dtype.kind in "iu":
                wrapped = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
                numbers = (x for x in read if x.shape == array.shape and jnp.issubdtype(x.dtype, jnp.number))
                if any(np.array_equal(each, wrapped.astype(each.dtype)) for each in numbers):
                    check_integers_fit(f"{field} of args{jax.tree_util.keystr(path)}", array)


def untraceable(name: str, error: Exception) -> Uncompilable:
    fault = f"JAX cannot trace {name} ({type(error).__name__})"
    return Uncompilable(fault, "To have it compiled, write it with jax.numpy")


def is_untraceable(error: Exception) -> bool:
    # NumPy sometimes wraps JAX's error in one of its own, and other libraries only name the tracer's type.
    if isinstance(error, _TRACING_ERRORS) or isinstance(error.__cause__, _TRACING_ERRORS):
        return True
    modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_in_library = "".join(modules[-1:]).partition(".")[0] in _UNTRACEABLE_LIBRARIES
    has_sign = any(sign in str(error) for sign in ("JAX arrays are immutable", "Tracer", "Tensor"))
    return has_sign or (is_in_library and not isinstance(error, LookupError))
