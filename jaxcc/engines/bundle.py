"""Pytrees with their small arrays joined, for loops that call compiled code once a batch.

A call costs microseconds for each array that it takes or returns, and a state holds dozens of scalars.
"""

import dataclasses
import math
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_SMALL = 256  # Elements. Joining a larger array would cost more than passing it.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    joined: dict[str, Array]  # By dtype.
    apart: dict[int, Array]  # By the leaf's number.
    tree: Any = dataclasses.field(metadata={"static": True})
    # For each leaf: its dtype and shape if it is joined, else None.
    forms: tuple[tuple[str, tuple[int, ...]] | None, ...] = dataclasses.field(metadata={"static": True})


def _as_array(leaf: Any) -> Array:
    return leaf if isinstance(leaf, Array) else jnp.asarray(leaf)


def _joins(leaf: Array) -> bool:
    # Joining would make a weak type strong, and so change what it promotes to.
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf.size <= _SMALL and not is_key and not jax.typeof(leaf).weak_type


def bundled(pytree: Any) -> Bundle:
    leaves, tree = jax.tree.flatten(jax.tree.map(_as_array, pytree))
    forms = tuple((leaf.dtype.name, leaf.shape) if _joins(leaf) else None for leaf in leaves)
    pieces, apart = defaultdict(list), {}
    for number, (leaf, form) in enumerate(zip(leaves, forms, strict=True)):
        if form:
            pieces[form[0]].append(leaf.ravel())
        else:
            apart[number] = leaf
    return Bundle({dtype: jnp.concatenate(flat) for dtype, flat in pieces.items()}, apart, tree, forms)


def unbundled(bundle: Bundle) -> Any:
    leaves, used = [], dict.fromkeys(bundle.joined, 0)
    for number, form in enumerate(bundle.forms):
        if form:
            dtype, shape = form
            start, used[dtype] = used[dtype], used[dtype] + math.prod(shape)
            leaves.append(bundle.joined[dtype][start : used[dtype]].reshape(shape))
        else:
            leaves.append(bundle.apart[number])
    return jax.tree.unflatten(bundle.tree, leaves)


def changes(new: Bundle, old: Bundle) -> Bundle:
    """`new` without the arrays that it shares with `old`, which a compiled function would copy to return."""
    apart = {number: leaf for number, leaf in new.apart.items() if leaf is not old.apart.get(number)}
    return dataclasses.replace(new, apart=apart)


def with_changes(old: Bundle, changed: Bundle) -> Bundle:
    kept = {number: leaf for number, leaf in old.apart.items() if changed.forms[number] is None}
    return dataclasses.replace(changed, apart=kept | changed.apart)
