"""The further arguments of an objective: which are data, and which are constants."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.problem.arrays import (
    as_jax,
    as_numpy,
    check_integers_fit,
    is_frame,
    unit_of,
)
from jaxcc.problem.trees import KeyOrders, check_depth, key_orders, rebuilt
from jaxcc.problem.uncompilable import Uncompilable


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
    # None if JAX cannot flatten them, as when it cannot sort a dict's keys. Each is then one constant.
    orders: KeyOrders | None = dataclasses.field(metadata={"static": True})

    def with_data(self, leaves: Sequence[object]) -> "Arguments":
        return jax.tree.unflatten(jax.tree.structure(self), leaves)

    def given(self, convert: Callable[[object], object] = lambda constant: constant) -> tuple[object, ...]:
        """As the objective gets them, with each constant converted."""

        def read(leaf: object) -> object:
            return convert(leaf.value) if isinstance(leaf, Opaque) else leaf

        values = jax.tree.map(read, self.tree, is_leaf=_is_opaque)
        return values if self.orders is None else rebuilt(values, self.orders)

    def named(self) -> Iterator[tuple[str, Any]]:
        """Each leaf and each `Opaque` constant, with its name for a message."""
        for path, leaf in jax.tree.leaves_with_path(self.tree, is_leaf=_is_opaque):
            yield "args" + jax.tree_util.keystr(path), leaf


def _is_opaque(node: object) -> bool:
    return isinstance(node, Opaque)


def read_arguments(args: tuple[object, ...]) -> Arguments:
    def read(leaf: object) -> object:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc":
            return leaf.copy() if unit_of(leaf) is None else Opaque(leaf.copy())  # As data, it has no unit.
        return leaf if isinstance(leaf, np.floating | jax.Array | float) else Opaque(leaf)

    check_depth({"args": args})
    try:
        return Arguments(jax.tree.map(read, args), key_orders(args))
    except (TypeError, ValueError):
        return Arguments(tuple(map(Opaque, args)), orders=None)


def data_of(arguments: Arguments, dtype: np.dtype) -> list[Array]:
    """The leaves, ready for compiled code."""
    if arguments.orders is None:
        raise Uncompilable("JAX cannot flatten args", "Give each dict in them keys of one type")
    data = []
    for name, leaf in arguments.named():
        if not _is_opaque(leaf):
            data.append(as_jax(name, leaf, dtype))
        elif not is_frame(leaf.value):
            check_integers_fit(name, as_numpy(leaf.value))
    return data


def check_nothing_wrapped(arguments: Arguments, constants: list[Array]) -> None:
    """An object or a table may hold large integers. Refuse only those that the objective reads."""
    known = [constant for constant in constants if not isinstance(constant, jax.core.Tracer)]

    def is_read(integers: np.ndarray) -> bool:
        wrapped = integers.astype(jax.dtypes.canonicalize_dtype(integers.dtype))
        alike = (x for x in known if x.shape == integers.shape and jnp.issubdtype(x.dtype, jnp.number))
        return any(np.array_equal(each, wrapped.astype(each.dtype)) for each in alike)

    for name, leaf in arguments.named():
        if not _is_opaque(leaf):
            continue
        fields = leaf.value if is_frame(leaf.value) else getattr(leaf.value, "__dict__", {})
        for field, value in fields.items():
            array = as_numpy(value)
            if isinstance(array, np.ndarray) and array.dtype.kind in "iu" and is_read(array):
                check_integers_fit(f"{field} of {name}", array)
