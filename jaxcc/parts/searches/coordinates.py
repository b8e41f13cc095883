"""A coordinate search, with a step of its own for each variable.

A pass probes each variable a step up and a step down from the context vector. The parabola through the three
values gives the variable a target, and its next step. One batch then tries all the targets together, taken in
full or in part. On a separable function that is Newton's method, whatever the scales of the variables.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Batch, Batches, Clock, GroupBatches, Search, Stage, int32, rounding_of
from jaxcc.problem.numerics import take

_FIRST_STEP = 0.2  # In widths of the box.
_PASSES = 10  # In a turn.
_FRACTIONS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 1.5)  # Of the way to the targets.


class Coordinates(NamedTuple):
    """With one row a variable."""

    step: Array
    target: Array
    gain: Array  # What the target promises.


class CoordinateMemory(NamedTuple):
    notes: Coordinates
    chunk: Array
    value_before: Array
    passes_left: Array


def _ask_probes(search: Search, memory: CoordinateMemory, key: Array) -> tuple[CoordinateMemory, Array]:
    x, own = search.x, jnp.eye(len(search.x), dtype=bool)
    # Steps that vary a little do not fall into step with a periodic function.
    step = (
        memory.notes.step
        * (search.upper - search.lower)
        * (0.75 + draws.uniform(key, 0, x.shape) / 2).astype(x.dtype)
    )
    points = jnp.concatenate(
        [jnp.where(own, (x + side * step)[:, None], x[:, None]) for side in (-1, 1)], axis=1
    )
    return memory._replace(notes=memory.notes._replace(target=x), value_before=search.value), points


def _tell_probes(
    search: Search, memory: CoordinateMemory, points: Array, values: Array
) -> tuple[Search, CoordinateMemory]:
    x, step, widths = memory.notes.target, memory.notes.step, search.upper - search.lower
    own = jnp.eye(len(x), dtype=bool)
    down, up = (jnp.where(own, half, -jnp.inf).max(axis=1) - x for half in jnp.split(points, 2, axis=1))
    below, above = (values - memory.value_before).reshape(2, -1)
    curvature = (above / up - below / down) / (up - down)
    vertex = (up - above / up / curvature) / 2
    is_bowl = (curvature > 0) & jnp.isfinite(vertex) & (vertex >= down) & (vertex <= up)
    falls = jnp.minimum(below, above) < 0
    move = jnp.where(is_bowl, vertex, jnp.where(falls, jnp.where(below < above, down, up), 0))
    gain = jnp.where(is_bowl, curvature * vertex**2, gain_of(jnp.zeros_like(x), jnp.minimum(below, above)))
    is_flat = jnp.maximum(jnp.abs(below), jnp.abs(above)) <= rounding_of(memory.value_before)
    reached = jnp.abs(move) / jnp.where(widths > 0, widths, 1)
    step = jnp.where(is_flat | (falls & ~is_bowl), 3 * step, reached.clip(step / 5, step))
    # A step too small to move its variable starts again, and may leave a local minimum.
    step = jnp.where((up - down > 0) & (step > 1e-30), jnp.minimum(step, 2 * _FIRST_STEP), _FIRST_STEP)
    notes = Coordinates(
        step, x + jnp.where(is_flat, 0, move), jnp.where(jnp.isfinite(gain) & ~is_flat, gain, 0)
    )
    return search, memory._replace(notes=notes, chunk=memory.chunk + 1)


def _tell_targets(search: Search, memory: CoordinateMemory, *_: Array) -> tuple[Search, CoordinateMemory]:
    return search, memory._replace(chunk=int32(0), passes_left=memory.passes_left - 1)


@dataclasses.dataclass(frozen=True)
class CoordinateSearch:
    batch_size: int | None = None

    def for_batch_size(self, batch_size: int) -> "CoordinateSearch":
        return CoordinateSearch(batch_size)

    def init(self, search: Search) -> CoordinateMemory:
        notes = Coordinates(jnp.full_like(search.x, _FIRST_STEP), search.x, jnp.zeros_like(search.x))
        return CoordinateMemory(notes, int32(0), search.value, int32(0))

    def begin(
        self, search: Search, memory: CoordinateMemory, key: Array, clock: Clock
    ) -> tuple[Search, CoordinateMemory]:
        return search, memory._replace(passes_left=jnp.where(jnp.isfinite(search.value), int32(_PASSES), 0))

    def batches(self, dim: int, members: int) -> Batches:
        chunks = -(-dim // ((self.batch_size or members) // 2))
        width = -(-dim // chunks)
        size = max(16, 2 * width) if self.batch_size else 16
        size = min(size, self.batch_size or members)

        def variables(search: Search, memory: CoordinateMemory, width: int) -> Array:
            first = jnp.minimum(memory.chunk * width, dim - width)
            return take(search.groups.order, first + jnp.arange(width, dtype=jnp.int32))

        def ask_targets(
            search: Search, memory: CoordinateMemory, key: Array
        ) -> tuple[CoordinateMemory, Array]:
            # After the fractions: the targets that promise most, and then fewer and fewer of them.
            fractions = np.array([*_FRACTIONS, *[1] * size][:size], search.x.dtype)
            least = np.array(
                [*[0] * len(_FRACTIONS), *np.geomspace(1e-4, 0.8, max(0, size - len(_FRACTIONS)))][:size],
                search.x.dtype,
            )
            x, (_, target, gain) = search.x[:, None], memory.notes
            return memory, jnp.where(
                gain[:, None] > least * gain.max(), x + fractions * (target[:, None] - x), x
            )

        probes = Batch(
            2 * width,
            lambda _, memory: (memory.passes_left > 0) & (memory.chunk < chunks),
            _ask_probes,
            _tell_probes,
        )
        targets = Batch(size, lambda _, memory: memory.chunk == chunks, ask_targets, _tell_targets)
        return Batches((targets,), GroupBatches((probes,), (width,), lambda *_: int32(width), variables))

    def can_pause(self, search: Search, memory: CoordinateMemory) -> Array:
        return memory.chunk == 0

    def hope(self, search: Search, memory: CoordinateMemory) -> None:
        return None

    def report(self, memory: CoordinateMemory, dim: int) -> dict[str, Any]:
        return {}


def coordinate_search() -> Stage:
    """Local search from the context vector along each variable, with a step of its own for each.

    It makes ten passes in each cycle, of 2 D + 16 evaluations each. It suits separable variables of any
    scales.

    Example:
        >>> algorithm = jaxcc.decc_ml(local_search=jaxcc.coordinate_search())
    """
    return CoordinateSearch()
