"""A state as a few buffers, and functions of it that are cheap to call once a batch.

A compiled call costs microseconds for each array that it takes or returns, and a state holds dozens of
scalars. So small arrays are joined by dtype, and a call gets only the buffers that it reads or overwrites.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.extend import core
from jax.typing import DTypeLike

from jaxcc.compiling.jaxprs import is_key, opened
from jaxcc.compiling.options import as_one_kernel, fits_one_kernel, search_jit, tracing

_SMALL = 1024  # Elements. Joining a larger array would cost more than passing it.


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    places: tuple[tuple[int, int | None], ...]  # A buffer, and an offset unless the leaf has it to itself.

    @classmethod
    def of(cls, pytree: Any, small: float = _SMALL) -> "Layout":
        leaves, tree = jax.tree.flatten(pytree)
        buffers: dict[object, int] = {}
        lengths: dict[object, int] = {}
        places: list[tuple[int, int | None]] = []
        for number, leaf in enumerate(leaves):
            joins = math.prod(leaf.shape) <= small and not is_key(leaf)
            name = _stored_as(leaf.dtype).name if joins else number
            buffer = buffers.setdefault(name, len(buffers))
            places.append((buffer, lengths.setdefault(name, 0) if joins else None))
            lengths[name] = lengths.get(name, 0) + math.prod(leaf.shape)
        return cls(tree, tuple(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves), tuple(places))

    @property
    def like(self) -> Any:
        return self.tree.unflatten(self.shapes)

    @property
    def buffer_shapes(self) -> list[jax.ShapeDtypeStruct]:
        shapes = {}
        for like, (buffer, offset) in zip(self.shapes, self.places, strict=True):
            shapes[buffer] = like
            if offset is not None:
                shapes[buffer] = ShapeDtypeStruct((offset + like.size,), _stored_as(like.dtype))
        return list(shapes.values())

    def pack(self, pytree: object, xp: ModuleType) -> list[Any]:
        """The buffers, made with NumPy or `jax.numpy`."""
        pieces: dict[int, list[Any]] = {}
        for leaf, (buffer, offset) in zip(jax.tree.leaves(pytree), self.places, strict=True):
            piece = leaf if offset is None else xp.asarray(leaf).astype(_stored_as(leaf.dtype)).reshape(-1)
            pieces.setdefault(buffer, []).append(piece)
        return [each[0] if len(each) == 1 else xp.concatenate(each) for each in pieces.values()]

    def leaf(self, buffers: Any, number: int) -> Any:
        (buffer, offset), like = self.places[number], self.shapes[number]
        if offset is None:
            return buffers[buffer]
        array, end = buffers[buffer], offset + math.prod(like.shape)
        if isinstance(array, np.ndarray):
            return array[offset:end].reshape(like.shape).astype(like.dtype, copy=False)
        piece = lax.reshape(lax.slice(array, (offset,), (end,)), like.shape)
        return lax.convert_element_type(piece, like.dtype)

    def unpack(self, buffers: Sequence[object]) -> Any:
        return self.tree.unflatten([self.leaf(buffers, number) for number in range(len(self.places))])

    def view(self, buffers: Sequence[object]) -> Any:
        """The pytree, with its small leaves copied to the host. The others last until the next call."""
        joined = {buffer for buffer, offset in self.places if offset is not None}
        return self.unpack([np.array(array) if n in joined else array for n, array in enumerate(buffers)])


def _stored_as(dtype: DTypeLike) -> np.dtype:
    return np.dtype(np.int32 if dtype in (np.bool_, np.uint32) else dtype)


class InPlace:
    """`function(state, *inputs) -> (state, outputs)`, compiled. Outputs come as buffers, one a dtype."""

    def __init__(
        self, function: Callable, layout: Layout, inputs: tuple, optimised: bool, suffix: str
    ) -> None:
        with tracing():
            kernel, shapes = self._on_buffers(function, layout, inputs, suffix)
            lowered = search_jit(kernel, optimised, donate_argnums=0).lower(*shapes)
        self._compiled = lowered.compile()

    def _on_buffers(self, function: Callable, layout: Layout, inputs: tuple[Layout, ...], suffix: str) -> Any:
        likes = (each.like for each in (layout, *inputs))
        traced, (_, outputs) = jax.make_jaxpr(function, return_shape=True)(*likes)
        jaxpr, count = opened(traced), len(layout.places)
        self.outputs = Layout.of(outputs, math.inf)
        changed = [n for n in range(count) if jaxpr.outvars[n] is not jaxpr.invars[n]]
        atoms = [*itertools.chain(*(equation.invars for equation in jaxpr.eqns)), *jaxpr.outvars[count:]]
        atoms += [jaxpr.outvars[n] for n in changed]
        used = {atom for atom in atoms if not isinstance(atom, core.Literal)}
        read = [n for n in range(count) if jaxpr.invars[n] in used]
        self._written = sorted({layout.places[n][0] for n in changed})
        self._only_read = sorted({layout.places[n][0] for n in read} - set(self._written))

        def on_buffers(written: list[Array], only_read: list[Array], *given: list[Array]) -> Any:
            buffers = dict(zip([*self._written, *self._only_read], [*written, *only_read], strict=True))
            leaves = [layout.leaf(buffers, n) if n in read else None for n in range(count)]
            others = jax.tree.leaves(list(map(Layout.unpack, inputs, given)))
            results = jax.core.eval_jaxpr(jaxpr, traced.consts, *leaves, *others)
            for buffer in self._written:
                mine = {n: results[n] for n in changed if layout.places[n][0] == buffer}
                buffers[buffer] = _rewritten(layout, buffers[buffer], mine)
            packed = self.outputs.pack([jnp.asarray(result) for result in results[count:]], jnp)
            return packed, [buffers[buffer] for buffer in self._written]

        on_buffers.__name__ = getattr(function, "func", function).__name__ + suffix
        # XLA would split a kernel that only reads among threads, by a routine that it cannot link.
        kernel = as_one_kernel(on_buffers) if changed and fits_one_kernel(jaxpr) else on_buffers
        whole = layout.buffer_shapes
        shapes = [[whole[n] for n in numbers] for numbers in (self._written, self._only_read)]
        return kernel, shapes + [each.buffer_shapes for each in inputs]

    def __call__(self, buffers: list[Any], *inputs: object) -> list[Array]:
        """Update `buffers`, and return the outputs."""
        state = ([buffers[n] for n in numbers] for numbers in (self._written, self._only_read))
        outputs, written = self._compiled(*state, *inputs)
        for number, array in zip(self._written, written, strict=True):
            buffers[number] = array
        return outputs


def _rewritten(layout: Layout, buffer: Array, leaves: dict[int, Array]) -> Array:
    pieces, end = [], 0
    for number, leaf in leaves.items():
        offset, size = layout.places[number][1], math.prod(layout.shapes[number].shape)
        if offset is None:
            return leaf
        pieces += [lax.slice(buffer, (end,), (offset,))] if offset > end else []
        pieces.append(lax.reshape(lax.convert_element_type(leaf, buffer.dtype), (size,)))
        end = offset + size
    return lax.concatenate([*pieces, lax.slice(buffer, (end,), buffer.shape)], 0)
