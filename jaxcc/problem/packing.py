"""Users' parameters and bounds, in whatever form, as flat vectors."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.problem.problem import Opaque


@dataclasses.dataclass(frozen=True)
class _Fields:
    """Stands in for a dataclass that JAX does not know as a pytree."""

    values: dict[str, Any]
    kind: type = dataclasses.field(metadata={"static": True})


jax.tree_util.register_dataclass(_Fields)


def _opened(tree: Any) -> Any:
    def open_leaf(leaf: Any) -> Any:
        if not dataclasses.is_dataclass(leaf):
            return leaf
        return _Fields(
            {field.name: _opened(getattr(leaf, field.name)) for field in dataclasses.fields(leaf)}, type(leaf)
        )

    return jax.tree.map(open_leaf, tree)


def _closed(tree: Any) -> Any:
    def close_node(node: Any) -> Any:
        if not isinstance(node, _Fields):
            return node
        instance: Any = object.__new__(node.kind)
        for name, value in node.values.items():
            object.__setattr__(instance, name, _closed(value))
        return instance

    return jax.tree.map(close_node, tree, is_leaf=lambda node: isinstance(node, _Fields))


def _is_numbers(value: Any) -> bool:
    return type(value) in (list, tuple) and all(isinstance(entry, numbers.Real) for entry in value)


def _name(path: Any) -> str:
    return "x0" + jax.tree_util.keystr(path).replace(".values", "")


@dataclasses.dataclass(frozen=True)
class Packing:
    """The form of the user's parameters. It is hashable, so that equal forms share a compilation."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, vectors: Any) -> Any:
        """The parameters in the last axis of `vectors`. Leading axes lead in every leaf."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        leaves = [
            vectors[..., end - math.prod(shape) : end].reshape((*vectors.shape[:-1], *shape))
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return _closed(self.treedef.unflatten(leaves))

    def pack_bound(self, name: str, bound: Any) -> np.ndarray:
        """A bound given as one number, or as a tree like x0 with a number or an array for each branch."""
        numbered = self.treedef.unflatten(range(len(self.shapes)))
        pieces: dict[int, np.ndarray] = {}

        def spread(value: Any, branch: Any) -> None:
            if type(value) is type(branch) and not jax.tree_util.all_leaves([value]):
                jax.tree.map(spread, value, branch, is_leaf=lambda node: node is not value)
                return
            for number in jax.tree.leaves(branch):
                pieces[number] = np.broadcast_to(np.asarray(value, np.float64), self.shapes[number]).ravel()

        try:
            spread(_opened(bound), numbered)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a number, or match the form of x0: {error}") from None
        return np.concatenate([pieces[number] for number in range(len(self.shapes))])

    def describe(self, index: int) -> str:
        """Which leaf holds an entry of the flat vector."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return _name(paths[int(np.searchsorted(ends, index, side="right"))][0])


@dataclasses.dataclass(frozen=True)
class Unpacking:
    """An objective on parameters, as one on flat vectors."""

    fun: Opaque
    packing: Packing

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.fun.value(self.packing.unpack(x), *args)


def on_vectors(fun: Callable[..., Any], packing: Packing | None) -> Callable[..., Any]:
    return fun if packing is None else Unpacking(Opaque(fun), packing)


def pack_start(x0: Any) -> tuple[np.ndarray | None, Packing | None]:
    """x0 as a vector, with its form unless it is a plain vector."""
    if x0 is None:
        return None, None
    if _is_numbers(x0) or (hasattr(x0, "__array__") and np.ndim(x0) == 1):
        return np.asarray(x0, np.float64), None
    leaves, treedef = jax.tree.flatten_with_path(_opened(x0))
    for path, leaf in leaves:
        if not jax.numpy.issubdtype(np.asarray(leaf).dtype, np.floating):
            raise ValueError(f"{_name(path)} has type {np.asarray(leaf).dtype}; every leaf must be a float")
    if not leaves:
        raise ValueError("x0 holds no numbers")
    vector = np.concatenate([np.asarray(leaf, np.float64).ravel() for _, leaf in leaves])
    return vector, Packing(treedef, tuple(np.shape(leaf) for _, leaf in leaves))


def split_bounds(bounds: Any) -> tuple[Any, Any]:
    """Lower and upper bounds from SciPy's forms: a `Bounds`, or one pair a variable."""
    if hasattr(bounds, "lb"):
        lower, upper = np.asarray(bounds.lb), np.asarray(bounds.ub)
        return (lower.item(), upper.item()) if lower.size == 1 else (lower, upper)
    pairs = np.array(bounds, dtype=object)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"bounds must hold one (lower, upper) pair a variable, got shape {pairs.shape}")
    # SciPy writes an open side as None.
    lower, upper = np.where(pairs == None, [-np.inf, np.inf], pairs).T  # noqa: E711
    return lower, upper
