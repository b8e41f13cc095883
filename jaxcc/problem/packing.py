"""Users' parameters and bounds, in whatever form, as flat vectors."""

import collections
import dataclasses
import functools
import itertools
import math
import numbers
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcc.problem.arrays import (
    Function,
    PyTree,
    Vector,
    as_numpy,
    as_widest,
    is_traced,
    namespace_of,
    unmasked,
)

KeyOrders = tuple[tuple[object, ...], ...]  # Of each dict of a tree, in the order in which JAX meets them.
_DEEPEST = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Fields:
    """Stands in for a dataclass that JAX does not know as a pytree."""

    values: dict[str, object]
    kind: type = dataclasses.field(metadata={"static": True})


def _fields_of(instance: Any) -> dict[str, object]:
    """Only the fields of `__init__` are variables. The others are derived from them."""
    return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance) if field.init}


def _derives_fields(kind: object) -> bool:
    return dataclasses.is_dataclass(kind) and not all(field.init for field in dataclasses.fields(kind))


def _without_init(kind: type, values: dict[str, object]) -> Any:
    """Its `__post_init__` may check its fields in a way that JAX cannot trace."""
    instance: Any = object.__new__(kind)
    for name, value in values.items():
        object.__setattr__(instance, name, value)
    return instance


def _stacked(trees: list[object]) -> PyTree:
    def stack(first: object, *others: object) -> PyTree:
        if not dataclasses.is_dataclass(first):
            return (jax.numpy if isinstance(first, jax.Array) else np).stack([first, *others])
        names = [field.name for field in dataclasses.fields(first) if hasattr(first, field.name)]
        fields = {name: _stacked([getattr(each, name) for each in (first, *others)]) for name in names}
        return _without_init(type(first), fields)

    return rebuilt(jax.tree.map(stack, *trees), key_orders(trees[0]))


def opened_dataclasses(tree: PyTree) -> PyTree:
    def open_leaf(leaf: object) -> PyTree:
        is_record = dataclasses.is_dataclass(leaf)
        return _Fields(opened_dataclasses(_fields_of(leaf)), type(leaf)) if is_record else leaf

    return jax.tree.map(open_leaf, tree)


def _is_dict(node: object) -> bool:
    """Whether JAX sorts its keys."""
    return type(node) in (dict, collections.defaultdict)


def key_orders(tree: PyTree, *, fields: bool = False) -> KeyOrders:
    """With `fields`, a dataclass that JAX does not know counts as a dict."""
    orders: list[tuple[object, ...]] = []
    for leaf in jax.tree.leaves(tree, is_leaf=_is_dict):
        node = _fields_of(leaf) if fields and dataclasses.is_dataclass(leaf) else leaf
        if _is_dict(node):
            orders += [tuple(node), *key_orders([node[key] for key in sorted(node)], fields=fields)]
    return tuple(orders)


def rebuilt(tree: PyTree, orders: KeyOrders) -> PyTree:
    """A tree that has been through JAX, with its dicts in the user's order and its dataclasses restored."""
    waiting = iter(orders)

    def rebuild(tree: PyTree) -> PyTree:
        return jax.tree.map(rebuild_node, tree, is_leaf=lambda x: _is_dict(x) or isinstance(x, _Fields))

    def rebuild_node(node: Any) -> PyTree:
        if _is_dict(node):
            order, ordered = next(waiting), node.copy()
            values = {key: rebuild(ordered.pop(key)) for key in sorted(node)}
            ordered.update((key, values[key]) for key in order)
            return ordered
        if not isinstance(node, _Fields):
            return node
        values = rebuild_node(node.values)
        return node.kind(**values) if _derives_fields(node.kind) else _without_init(node.kind, values)

    return rebuild(tree)


def is_numbers(value: Any) -> bool:
    return type(value) in (list, tuple) and all(
        isinstance(entry, numbers.Real) or (isinstance(entry, jax.core.Tracer) and entry.ndim == 0)
        for entry in value
    )


def _name(path: jax.tree_util.KeyPath) -> str:
    return "x0" + jax.tree_util.keystr(path).replace(".values", "")


class _TwoReadings(ValueError):
    pass


def _sides_of(pair: Any, shape: tuple[int, ...], x0: Any) -> tuple[Any, Any]:
    """The bounds of one leaf. Their first axis may tell lower from upper or, as in SciPy, their last."""

    def side(which: int, bound: Any) -> Any:
        array = as_widest("a bound", (-np.inf, np.inf)[which] if bound is None else bound)
        return array.reshape(()) if array.size == 1 else array

    def holds_x0(sides: tuple[Any, Any]) -> bool:
        point = sides[0] if x0 is None or is_traced(x0) else x0
        return bool(np.all((sides[0] <= point) & (point <= sides[1])))

    if hasattr(pair, "lb"):
        return side(0, pair.lb), side(1, pair.ub)
    if not _has_pairs_for_columns(pair, shape):
        lower, upper = pair
        return side(0, lower), side(1, upper)
    table = np.array(pair, object)
    is_open = np.equal(table, np.array(None))  # SciPy writes an open side as None.
    filled = np.where(is_open, [-np.inf, np.inf], table).astype(float)
    by_columns = filled[..., 0], filled[..., 1]
    if len(table) != 2 or table.shape[1:] != shape[len(shape) + 1 - table.ndim :] or is_open.any():
        return by_columns
    as_sides = filled[0], filled[1]
    if np.array_equal(as_sides, by_columns) or not holds_x0(by_columns):
        return as_sides
    if not holds_x0(as_sides):
        return by_columns
    readings = "a (lower, upper) pair for each of two variables or columns, or the lower and the upper bounds"
    raise _TwoReadings(f"bounds of {table.tolist()} could be {readings}. Give lower and upper instead")


def _has_pairs_for_columns(pair: Any, shape: tuple[int, ...]) -> bool:
    try:
        *lead, last = np.shape(pair)
    except (ValueError, TypeError):  # It is ragged, or traced.
        return False
    return last == 2 and bool(lead) and tuple(lead) == shape[-len(lead) :] and not is_traced(pair)


def check_depth(inputs: dict[str, PyTree]) -> None:
    """JAX walks a tree by recursion."""
    for name, tree in inputs.items():
        level = [tree]
        for _ in range(_DEEPEST):
            branches = (
                node.values() if isinstance(node, dict) else node for node in level if _branches(node)
            )
            level = [child for children in branches for child in children if _branches(child)]
        if level:
            raise ValueError(f"{name} is nested more than {_DEEPEST} deep, which is the limit")


def _branches(node: object) -> bool:
    return isinstance(node, dict | list | tuple)


@dataclasses.dataclass(frozen=True)
class Packing:
    """The form of the user's parameters. The vector holds their leaves in JAX's order, with keys sorted."""

    treedef: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    orders: KeyOrders

    def unpack(self, vectors: Vector) -> PyTree:
        """The parameters in the last axis of `vectors`. Leading axes lead in every leaf."""
        if vectors.ndim > 1 and len(vectors) and self._has_derived_fields:  # `__post_init__` takes one point.
            return _stacked([self.unpack(vector) for vector in vectors])
        leaves = [
            vectors[..., start:end].reshape((*vectors.shape[:-1], *shape))
            for (start, end), shape in zip(itertools.pairwise(self._edges), self.shapes, strict=True)
        ]
        return rebuilt(self.treedef.unflatten(leaves), self.orders)

    @functools.cached_property
    def _edges(self) -> list[int]:
        """Where each leaf begins, and where the last ends."""
        return np.cumsum([0, *map(math.prod, self.shapes)]).tolist()

    @functools.cached_property
    def _has_derived_fields(self) -> bool:
        def within(tree: PyTree) -> bool:
            nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, _Fields))
            records = (node for node in nodes if isinstance(node, _Fields))
            return any(_derives_fields(each.kind) or within(each.values) for each in records)

        return within(self._numbered)

    def rows_of(self, tree: PyTree) -> np.ndarray:
        """Undo `unpack`, for parameters with one leading axis."""
        leaves = jax.tree.leaves(opened_dataclasses(tree))
        return np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)

    def _spread(self, tree: PyTree, read: Function, stops: Callable[[object], bool]) -> np.ndarray:
        """A vector from a tree like x0, in which one entry may stand for a whole branch.

        `read` takes such an entry, and the number of a leaf under it.
        """
        pieces: dict[int, np.ndarray] = {}
        xp = namespace_of(opened_dataclasses(tree))

        def spread(value: object, branch: object) -> None:
            if type(value) is type(branch) and not stops(value) and not jax.tree_util.all_leaves([value]):
                jax.tree.map(spread, value, branch, is_leaf=lambda node: node is not value)
                return
            for number in jax.tree.leaves(branch):
                pieces[number] = xp.broadcast_to(read(value, number), self.shapes[number]).ravel()

        spread(opened_dataclasses(tree), self._numbered)
        return xp.concatenate([pieces[number] for number in range(len(self.shapes))])

    def pack(self, name: str, tree: PyTree) -> np.ndarray:
        """One number, or a tree like x0 with a number or an array for each branch."""
        try:
            return self._spread(tree, lambda value, _: as_widest(name, value), lambda _: False)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a number, or match the form of x0: {error}") from None

    def pack_pairs(self, bounds: PyTree, start: Vector | None) -> tuple[np.ndarray, np.ndarray]:
        """A tree like x0 with a (lower, upper) pair for each branch, or for each column of a leaf."""

        def side(which: int, pair: Any, number: int) -> np.ndarray:
            shape, (first, end) = self.shapes[number], self._edges[number : number + 2]
            return _sides_of(pair, shape, None if start is None else start[first:end].reshape(shape))[which]

        try:
            lower, upper = (self._spread(bounds, functools.partial(side, n), is_numbers) for n in (0, 1))
        except _TwoReadings:
            raise
        except (TypeError, ValueError) as error:
            wanted = "match the form of x0, with a (lower, upper) pair for each branch"
            raise ValueError(f"bounds must {wanted}: {error}") from None
        return lower, upper

    def with_missing_keys(self, tree: PyTree, default: object) -> PyTree:
        """Dicts with only some of the keys of x0, completed."""

        def completed(given: Any, form: Any) -> PyTree:
            if not (_is_dict(given) and _is_dict(form)):
                return given
            return given | {key: completed(given.get(key, default), form[key]) for key in form}

        return completed(tree, self._numbered)

    def check_order_is_harmless(self, name: str, vector: np.ndarray) -> None:
        """Refuse a flat vector that means one thing in the order of the user's keys, and another sorted."""
        waiting = iter(self.orders)

        def written(tree: PyTree) -> list[int]:
            found: list[int] = []
            for node in jax.tree.leaves(tree, is_leaf=_is_dict):
                if _is_dict(node):
                    order, inner = next(waiting), {key: written(node[key]) for key in sorted(node)}
                    found += [number for key in order for number in inner[key]]
                else:
                    found.append(node)
            return found

        pieces = np.split(vector, self._edges[1:-1])
        if not np.array_equal(np.concatenate([pieces[n] for n in written(self._numbered)]), vector):
            orders = "the order in which the keys or fields of x0 are written, or their sorted order"
            advice = f"Give {name} in the form of x0, with an entry for each key"
            raise ValueError(f"{name} is ambiguous: it could follow {orders}. {advice}")

    @property
    def _numbered(self) -> PyTree:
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
        return [_name(path) for path, _ in jax.tree.leaves_with_path(self._numbered)]

    @property
    def has_names(self) -> bool:
        """Whether keys or fields name its leaves, and not only their places."""
        return any(map(str.isalpha, "".join(name.removeprefix("x0") for name in self.names)))

    def places_of(self, name: str, labels: list[str]) -> list[int] | None:
        """Where each entry of the flat vector is among the labels. None if the form has no names to match."""

        def plain(text: str) -> str:
            return "".join(re.findall(r"[^\W_]+", text.lower()))

        leaves = zip(self.names, map(np.ndindex, self.shapes), strict=True)
        entries = [leaf[2:] + "".join(f"[{n}]" for n in index) for leaf, every in leaves for index in every]
        if not self.has_names:
            return None
        for reading in (str, plain):  # Keys may differ only in case.
            wanted = [reading(re.sub(r"^\.|^\['([^']*)'\]", r"\1", entry)) for entry in entries]
            places = {reading(label): place for place, label in enumerate(labels)}
            if len(places) == len(labels) == len(wanted) and places.keys() == set(wanted):
                return [places[entry] for entry in wanted]
        own, given = ", ".join("x0" + entry for entry in entries[:3]), ", ".join(labels[:3])
        fault = f"the names in {name}, which start {given}, are not those of the variables"
        raise ValueError(f"{fault}, which start {own}")

    def describe(self, index: int) -> str:
        """Which leaf holds an entry of the flat vector."""
        return self.names[int(np.searchsorted(self._edges[1:], index, side="right"))]


def pack_start(x0: PyTree, integers: bool = False) -> tuple[np.ndarray | None, Packing | None]:
    """x0 as a vector, with its form unless it is a plain vector."""
    if x0 is None:
        return None, None
    if is_numbers(x0) or (hasattr(x0, "__array__") and np.ndim(as_numpy(x0)) == 1):
        return as_widest("x0", x0).copy(), None
    with_paths, treedef = jax.tree.flatten_with_path(opened_dataclasses(x0))
    xp = namespace_of(opened_dataclasses(x0))
    if texts := [(path, leaf) for path, leaf in with_paths if isinstance(leaf, str | bytes)]:
        advice = "Only numbers are searched: convert it with float(), or pass it in args"
        raise ValueError(f"{_name(texts[0][0])} is the text {texts[0][1]!r}. {advice}")
    leaves = [xp.asarray(unmasked(_name(path), as_numpy(leaf))) for path, leaf in with_paths]
    for (path, _), leaf in zip(with_paths, leaves, strict=True):
        if not jax.numpy.issubdtype(leaf.dtype, np.floating) and not (integers and leaf.dtype.kind in "iu"):
            rule = "every leaf must be a float, unless you give integrality"
            raise ValueError(f"{_name(path)} has type {leaf.dtype}; {rule}")
    if not leaves:
        raise ValueError("x0 holds no numbers")
    vector = xp.concatenate([leaf.astype(float).ravel() for leaf in leaves])
    return vector, Packing(treedef, tuple(leaf.shape for leaf in leaves), key_orders(x0, fields=True))


def in_form(packing: Packing | None, vectors: Vector) -> PyTree:
    """As the user gave x0."""
    return vectors if packing is None else packing.unpack(vectors)
