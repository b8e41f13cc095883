"""Users' pytrees, with what JAX would lose of them: the order of their keys, and unregistered dataclasses."""

import collections
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxcc.problem.arrays import PyTree

KeyOrders = tuple[tuple[object, ...], ...]  # Of each dict of a tree, in the order in which JAX meets them.
_DEEPEST = 100  # Levels of nesting.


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


def opened_dataclasses(tree: PyTree) -> PyTree:
    """With the fields of each dataclass as branches, which JAX can walk."""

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
            order = next(waiting)
            ordered = node.copy()
            values = {key: rebuild(ordered.pop(key)) for key in sorted(node)}
            ordered.update((key, values[key]) for key in order)
            return ordered
        if not isinstance(node, _Fields):
            return node
        values = rebuild_node(node.values)
        return node.kind(**values) if _derives_fields(node.kind) else _without_init(node.kind, values)

    return rebuild(tree)


def leaves_as_written(tree: PyTree, orders: KeyOrders) -> list[Any]:
    """Those of a tree that has been through JAX, in the order in which the user wrote their keys."""
    waiting = iter(orders)

    def leaves_of(tree: PyTree) -> list[Any]:
        found = []
        for node in jax.tree.leaves(tree, is_leaf=_is_dict):
            if _is_dict(node):
                order = next(waiting)
                inner = {key: leaves_of(node[key]) for key in sorted(node)}
                found += [leaf for key in order for leaf in inner[key]]
            else:
                found.append(node)
        return found

    return leaves_of(tree)


def has_derived_fields(opened: PyTree) -> bool:
    """Whether any dataclass in it works out some of its fields from the others."""
    nodes = jax.tree.leaves(opened, is_leaf=lambda node: isinstance(node, _Fields))
    records = (node for node in nodes if isinstance(node, _Fields))
    return any(_derives_fields(each.kind) or has_derived_fields(each.values) for each in records)


def with_missing_keys(given: PyTree, form: PyTree, default: object) -> PyTree:
    """Dicts with only some of the keys of `form`, completed."""
    if not (_is_dict(given) and _is_dict(form)):
        return given
    return given | {key: with_missing_keys(given.get(key, default), form[key], default) for key in form}


def stacked(trees: list[object]) -> PyTree:
    """One tree whose leaves have a leading axis, with an entry from each of these."""

    def stack(first: object, *others: object) -> PyTree:
        if not dataclasses.is_dataclass(first):
            return (jax.numpy if isinstance(first, jax.Array) else np).stack([first, *others])
        names = [field.name for field in dataclasses.fields(first) if hasattr(first, field.name)]
        fields = {name: stacked([getattr(each, name) for each in (first, *others)]) for name in names}
        return _without_init(type(first), fields)

    return rebuilt(jax.tree.map(stack, *trees), key_orders(trees[0]))


def check_depth(inputs: Mapping[str, PyTree]) -> None:
    """JAX walks a tree by recursion."""

    def branches_of(node: Any) -> list[object]:
        children = node.values() if isinstance(node, dict) else node
        return [child for child in children if isinstance(child, dict | list | tuple)]

    for name, tree in inputs.items():
        level = branches_of([tree])
        for _ in range(_DEEPEST):
            level = [branch for node in level for branch in branches_of(node)]
        if level:
            raise ValueError(f"{name} is nested more than {_DEEPEST} deep, which is the limit")
