"""A state as a few buffers, and functions of it that are cheap to call once a batch.

A compiled call costs microseconds for each array that it takes or returns, and a state holds dozens of
scalars. So small arrays are joined by dtype, and a call gets only the buffers that it reads or overwrites.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.extend import core
from jax.typing import DTypeLike

from jaxcc.compiling.jaxprs import is_key, opened
from jaxcc.compiling.kernels import as_one_kernel, fits_one_kernel
from jaxcc.compiling.options import search_jit, tracing

_SMALL = 1024  # Elements. Joining a larger array would cost more than passing it.


class Place(NamedTuple):
    buffer: int
    offset: int | None  # None if the leaf has the buffer to itself.


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of a pytree lies."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    places: tuple[Place, ...]

    @classmethod
    def of(cls, pytree: Any, small: float = _SMALL) -> "Layout":
        leaves, tree = jax.tree.flatten(pytree)
        buffers: dict[str | int, int] = {}  # By the name of a dtype, or the number of a large leaf.
        filled = collections.Counter[int]()
        places = []
        for number, leaf in enumerate(leaves):
            size = math.prod(leaf.shape)
            joins = size <= small and not is_key(leaf)
            buffer = buffers.setdefault(_stored_as(leaf.dtype).name if joins else number, len(buffers))
            places.append(Place(buffer, offset=filled[buffer] if joins else None))
            filled[buffer] += size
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
        buffer, offset = self.places[number]
        array = buffers[buffer]
        if offset is None:
            return array
        like = self.shapes[number]
        end = offset + math.prod(like.shape)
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
        self,
        function: Callable[..., tuple[object, object]],
        layout: Layout,
        inputs: tuple[Layout, ...],
        optimised: bool,
        suffix: str,
    ) -> None:
        with tracing():
            kernel = self._on_buffers(function, layout, inputs, suffix)
            state = self._taken_from(layout.buffer_shapes)
            others = [each.buffer_shapes for each in inputs]
            lowered = search_jit(kernel, optimised, donate_argnums=0).lower(*state, *others)
        self._compiled = lowered.compile()

    def _on_buffers(
        self, function: Callable[..., object], layout: Layout, inputs: tuple[Layout, ...], suffix: str
    ) -> Callable[..., object]:
        """Trace the function, to learn which buffers it needs, and restate it in terms of those."""
        likes = (each.like for each in (layout, *inputs))
        traced, (_, outputs) = jax.make_jaxpr(function, return_shape=True)(*likes)
        jaxpr = opened(traced)
        count = len(layout.places)
        changed, read = _changed_and_read(jaxpr, count)
        self.outputs = Layout.of(outputs, math.inf)
        self._written = sorted({layout.places[n].buffer for n in changed})
        self._only_read = sorted({layout.places[n].buffer for n in read} - set(self._written))

        def on_buffers(written: list[Array], only_read: list[Array], *given: list[Array]) -> object:
            buffers = dict(zip([*self._written, *self._only_read], [*written, *only_read], strict=True))
            leaves = [layout.leaf(buffers, n) if n in read else None for n in range(count)]
            others = jax.tree.leaves(list(map(Layout.unpack, inputs, given)))
            results = jax.core.eval_jaxpr(jaxpr, traced.consts, *leaves, *others)
            for buffer in self._written:
                mine = {n: results[n] for n in changed if layout.places[n].buffer == buffer}
                buffers[buffer] = _rewritten(layout, buffers[buffer], mine)
            packed = self.outputs.pack([jnp.asarray(result) for result in results[count:]], jnp)
            return packed, [buffers[buffer] for buffer in self._written]

        on_buffers.__name__ = getattr(function, "func", function).__name__ + suffix
        # XLA would split a kernel that only reads among threads, by a routine that it cannot link.
        return as_one_kernel(on_buffers) if changed and fits_one_kernel(jaxpr) else on_buffers

    def _taken_from(self, buffers: Sequence[object]) -> tuple[list[object], list[object]]:
        return [buffers[n] for n in self._written], [buffers[n] for n in self._only_read]

    def __call__(self, buffers: list[Any], *inputs: object) -> list[Array]:
        """Update `buffers`, and return the outputs."""
        outputs, written = self._compiled(*self._taken_from(buffers), *inputs)
        for number, array in zip(self._written, written, strict=True):
            buffers[number] = array
        return outputs


def _changed_and_read(jaxpr: core.Jaxpr, count: int) -> tuple[list[int], list[int]]:
    """Among the leaves of the state, which are the first `count` inputs and outputs."""
    changed = [n for n in range(count) if jaxpr.outvars[n] is not jaxpr.invars[n]]
    operands = [atom for equation in jaxpr.eqns for atom in equation.invars]
    results = [*(jaxpr.outvars[n] for n in changed), *jaxpr.outvars[count:]]
    used = {atom for atom in (*operands, *results) if not isinstance(atom, core.Literal)}
    return changed, [n for n in range(count) if jaxpr.invars[n] in used]


def _rewritten(layout: Layout, buffer: Array, leaves: dict[int, Array]) -> Array:
    """The buffer with new values for these of its leaves, by their numbers."""
    pieces = []
    end = 0
    for number, leaf in leaves.items():
        offset = layout.places[number].offset
        if offset is None:
            return leaf
        if offset > end:
            pieces.append(lax.slice(buffer, (end,), (offset,)))
        size = math.prod(layout.shapes[number].shape)
        pieces.append(lax.reshape(lax.convert_element_type(leaf, buffer.dtype), (size,)))
        end = offset + size
    return lax.concatenate([*pieces, lax.slice(buffer, (end,), buffer.shape)], 0)
