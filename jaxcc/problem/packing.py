"""Users' parameters, in whatever form, as flat vectors."""

import dataclasses
import functools
import math
import numbers
import re
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.problem.arrays import (
    PyTree,
    Vector,
    as_floats,
    as_numpy,
    as_widest,
    namespace_of,
    unmasked,
)
from jaxcc.problem.labels import has_names
from jaxcc.problem.trees import (
    KeyOrders,
    has_derived_fields,
    key_orders,
    leaves_as_written,
    opened_dataclasses,
    rebuilt,
    stacked,
)


def is_numbers(value: Any) -> bool:
    return type(value) in (list, tuple) and all(
        isinstance(entry, numbers.Real) or (isinstance(entry, jax.core.Tracer) and entry.ndim == 0)
        for entry in value
    )


def _name(path: jax.tree_util.KeyPath) -> str:
    return "x0" + jax.tree_util.keystr(path).replace(".values", "")


@dataclasses.dataclass(frozen=True)
class Packing:
    """The form of the user's parameters. The vector holds their leaves in JAX's order, with keys sorted."""

    treedef: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    orders: KeyOrders

    @functools.cached_property
    def _edges(self) -> list[int]:
        """Where each leaf begins, and where the last ends."""
        return np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    @functools.cached_property
    def _has_derived_fields(self) -> bool:
        return has_derived_fields(self.numbered)

    @property
    def numbered(self) -> PyTree:
        """The tree with its number in place of each leaf."""
        return self.treedef.unflatten(range(len(self.shapes)))

    @property
    def size(self) -> int:
        return self._edges[-1]

    @property
    def row_lengths(self) -> tuple[tuple[int, int], ...]:
        """Each leaf's first entry, and the length of its rows or 0. Empty if no leaf has rows."""
        lengths = [shape[-1] if math.prod(shape[:-1]) > 1 else 0 for shape in self.shapes]
        return tuple(zip(self._edges, lengths, strict=False)) if any(lengths) else ()

    @property
    def names(self) -> list[str]:
        return [_name(path) for path, _ in jax.tree.leaves_with_path(self.numbered)]

    @property
    def has_names(self) -> bool:
        """Whether keys or fields name its leaves, and not only their places."""
        return any(letter.isalpha() for name in self.names for letter in name.removeprefix("x0"))

    @property
    def _entries(self) -> list[str]:
        """The way from x0 to each entry of the flat vector."""
        return [
            leaf.removeprefix("x0") + "".join(f"[{n}]" for n in index)
            for leaf, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    @property
    def labels(self) -> list[str]:
        """Of each entry of the flat vector, such as weights[0]."""
        return [re.sub(r"^\.|^\['([^']*)'\]", r"\1", entry) for entry in self._entries]

    def leaf(self, vectors: Vector, number: int) -> Vector:
        entries = vectors[..., self._edges[number] : self._edges[number + 1]]
        return entries.reshape((*vectors.shape[:-1], *self.shapes[number]))

    def unpack(self, vectors: Vector) -> PyTree:
        """The parameters in the last axis of `vectors`. Leading axes lead in every leaf."""
        if vectors.ndim > 1 and len(vectors) and self._has_derived_fields:  # `__post_init__` takes one point.
            return stacked([self.unpack(vector) for vector in vectors])
        leaves = [self.leaf(vectors, number) for number in range(len(self.shapes))]
        return rebuilt(self.treedef.unflatten(leaves), self.orders)

    def rows_of(self, tree: PyTree, axes: int = 1) -> np.ndarray:
        """Undo `unpack`, for parameters with so many leading axes."""
        leaves = zip(jax.tree.leaves(opened_dataclasses(tree)), map(math.prod, self.shapes), strict=True)
        return np.concatenate([leaf.reshape(*leaf.shape[:axes], size) for leaf, size in leaves], axis=-1)

    def pack(self, name: str, tree: PyTree) -> np.ndarray:
        """One number, or a tree like x0 with a number or an array for each branch."""
        try:
            return self.pack_with(lambda entry, _: as_widest(name, entry), tree, lambda _: False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a number, or match the form of x0: {error}") from None

    def pack_with(
        self, read: Callable[[Any, int], np.ndarray], tree: PyTree, is_entry: Callable[[object], bool]
    ) -> np.ndarray:
        """A vector from a tree like x0, in which one entry may stand for a whole branch.

        `read` takes such an entry, and the number of a leaf under it.
        """
        opened = opened_dataclasses(tree)
        xp = namespace_of(opened)
        pieces: dict[int, np.ndarray] = {}

        def fill(value: object, branch: object) -> None:
            if type(value) is type(branch) and not is_entry(value) and not jax.tree_util.all_leaves([value]):
                jax.tree.map(fill, value, branch, is_leaf=lambda node: node is not value)
                return
            for number in jax.tree.leaves(branch):
                pieces[number] = xp.broadcast_to(read(value, number), self.shapes[number]).ravel()

        fill(opened, self.numbered)
        return xp.concatenate([pieces[number] for number in range(len(self.shapes))])

    def check_order_is_harmless(self, name: str, vector: np.ndarray) -> None:
        """Refuse a flat vector that means one thing in the order of the user's keys, and another sorted."""
        pieces = np.split(vector, self._edges[1:-1])
        as_written = [pieces[number] for number in leaves_as_written(self.numbered, self.orders)]
        if not np.array_equal(np.concatenate(as_written), vector):
            orders = "the order in which the keys or fields of x0 are written, or their sorted order"
            advice = f"Give {name} in the form of x0, with an entry for each key"
            raise ValueError(f"{name} is ambiguous: it could follow {orders}. {advice}")

    def by_name(self, name: str, given: PyTree) -> PyTree:
        """A pandas Series with an entry for each name, as a tree like x0. Anything else stays as it is."""
        places = self.places_of(name, list(map(str, given.index))) if has_names(given) else None
        return given if places is None else self.unpack(as_floats(name, given)[places])

    def places_of(self, name: str, labels: list[str]) -> list[int] | None:
        """Where each entry of the flat vector is among the labels. None if the form has no names to match."""
        if not self.has_names:
            return None
        for reading in (str, letters_and_digits):  # Keys may differ only in case.
            wanted = list(map(reading, self.labels))
            places = {reading(label): place for place, label in enumerate(labels)}
            if len(places) == len(labels) == len(wanted) and places.keys() == set(wanted):
                return [places[entry] for entry in wanted]
        raise ValueError(
            f"the names in {name}, which start {', '.join(labels[:3])}, are not those of the variables, "
            f"which start {', '.join('x0' + entry for entry in self._entries[:3])}"
        )

    def describe(self, index: int) -> str:
        """Which leaf holds an entry of the flat vector."""
        return self.names[int(np.searchsorted(self._edges[1:], index, side="right"))]


def letters_and_digits(text: str) -> str:
    return "".join(re.findall(r"[^\W_]+", text.lower()))


def pack_start(x0: PyTree, integers: bool = False) -> tuple[np.ndarray | None, Packing | None]:
    """x0 as a vector, with its form unless it is a plain vector."""
    if x0 is None:
        return None, None
    if is_numbers(x0) or (hasattr(x0, "__array__") and np.ndim(as_numpy(x0)) == 1):
        return as_widest("x0", x0).copy(), None
    opened = opened_dataclasses(x0)
    xp = namespace_of(opened)
    with_paths, treedef = jax.tree.flatten_with_path(opened)
    named = [(_name(path), leaf) for path, leaf in with_paths]
    for name, leaf in named:
        if isinstance(leaf, str | bytes):
            advice = "Only numbers are searched: convert it with float(), or pass it in args"
            raise ValueError(f"{name} is the text {leaf!r}. {advice}")
    leaves = [_read_leaf(name, leaf, integers, xp) for name, leaf in named]
    if not leaves:
        raise ValueError("x0 holds no numbers")
    vector = xp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    return vector, Packing(treedef, tuple(leaf.shape for leaf in leaves), key_orders(x0, fields=True))


def _read_leaf(name: str, leaf: object, integers: bool, xp: ModuleType) -> Vector:
    array = xp.asarray(unmasked(name, as_numpy(leaf)))
    if not (jnp.issubdtype(array.dtype, np.floating) or (integers and array.dtype.kind in "iu")):
        rule = "every leaf must be a float, unless you give integrality"
        raise ValueError(f"{name} has type {array.dtype}; {rule}")
    return array


def in_form(packing: Packing | None, vectors: Vector) -> PyTree:
    """As the user gave x0."""
    return vectors if packing is None else packing.unpack(vectors)
