"""One iteration of L-BFGS on finite differences, as batches.

    g_i       = (f(x + h_i e_i) - f(x)) / h_i
    direction = -H g,    H from the last pairs (change of x, change of g) by the two-loop recursion
    x         = the best of x + 2^k direction, for 16 values of k tried in one batch

With the user's `jac`, a step is one point and its gradient, and it is shortened until it gains.
Steps are measured in widths of the box, so the units of the variables do not matter.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.methods.searches.descent import lbfgs
from jaxcc.methods.searches.descent.protocol import LineSearch
from jaxcc.parts import differences, draws
from jaxcc.parts.basics import counter, int32, rounding_of, select
from jaxcc.parts.batches import Batch, Batches, Sloped, of_one_width
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.settings import Settings
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Box, Search, Tell, Told, ask_context, outer_box
from jaxcc.problem.indexing import iota, put, take
from jaxcc.problem.numerics import eps_of, or_one

# Powers of two to try along a direction, all in one batch; the most useful first.
_STEP_EXPONENTS = (0, -1, 1, -4, -2, 2, -0.5, 0.5, -7, 3, 5, -3, 1.5, -10, -14, -20)
_FINER_EXPONENTS = (-6, 4)  # The range of those that fill a wider batch.
STEP_POINTS = len(_STEP_EXPONENTS)
_VISIBLE_GAIN = 16  # In units of the value's last place.
_LEAST_STRIDE = 1e-20  # With `jac`, a step that fails is not shortened beyond this.


@dataclasses.dataclass(frozen=True)
class IterationSettings(Settings):
    pairs: int = 30  # That L-BFGS remembers.
    first_step: float = 2.0**-5  # In widths of the box. The longest that a batch tries then crosses it.
    # A value near 0 may be a difference of large numbers, and noisier than its size shows. So probes are made
    # as long as costs only this share of an iteration's gain.
    harmless_error: float = 1e-4
    probe_factor: float = 4  # A probe's length, over the root of the value's error over the stiffness.
    longest_probe: float = 1e-2  # In widths of the box, once the curvature is known.
    room_at_bound: float = 4  # In roots of the rounding. A probe may have nudged a variable off its bound.
    still_steep: float = 0.9  # With `jac`: if this share of the slope is left after a step,
    lengthening: float = 3  # the next is so much longer.
    least_shortening: float = 0.1  # With `jac`, a step that fails is cut to at least this share,
    most_shortening: float = 0.5  # and at most this.


class ActiveSet(NamedTuple):
    """The variables that a step gained most by. While it is on, no others are probed or moved."""

    variables: Array
    is_on: Array
    gain_to_match: Array  # Of an iteration, to gain as much for each evaluation as the last whole one did.
    is_allowed: Array


class QuasiNewtonMemory(NamedTuple):
    notes: Array  # The gradient.
    chunk: Array  # The next batch of probes; after the last one, the line search is due.
    curvature: lbfgs.Curvature
    last_x: Array
    last_gradient: Array
    has_last: Array
    last_gain: Array
    value_before: Array  # Of the context vector, when the batch was asked for.
    iterations_left: Array
    allowance: Array  # Of iterations in a turn.
    turn_value: Array  # At the start of its last turn.
    turn_spent: Array
    end_value: Array
    evaluated: Array  # In that turn.
    stride: Array | None = None  # With `jac`: the length of the next step, or 0 if this one needs probes.
    active: ActiveSet | None = None
    widths: Array | None = None  # Of a box that moves, in its last turn.


def first_memory(search: Search, pairs: int, allowance: int) -> QuasiNewtonMemory:
    return QuasiNewtonMemory(
        notes=search.x,
        chunk=int32(0),
        curvature=lbfgs.unknown_curvature(pairs, len(search.x), search.x.dtype),
        last_x=search.x,
        last_gradient=search.x,
        has_last=jnp.array(False),
        last_gain=jnp.zeros_like(search.value),
        value_before=search.value,
        iterations_left=int32(0),
        allowance=int32(allowance),
        turn_value=search.value,
        turn_spent=counter(),
        end_value=search.value,
        evaluated=counter(),
        stride=_first_stride(search),
    )


def afresh(search: Search, memory: QuasiNewtonMemory) -> QuasiNewtonMemory:
    """With no gradient, since the context vector has changed."""
    return memory._replace(chunk=int32(0), stride=_first_stride(search))


def is_between_iterations(memory: QuasiNewtonMemory) -> Array:
    return (memory.chunk == 0) | _has_exact_slopes(memory)


def _first_stride(search: Search) -> Array | None:
    return None if search.trusts_jac is None else search.trusts_jac.astype(search.x.dtype)


def _has_exact_slopes(memory: QuasiNewtonMemory) -> Array | bool:
    return memory.stride is not None and memory.stride > 0


def _probed_variables(search: Search, memory: QuasiNewtonMemory, width: int) -> Array:
    # In the order of the groups, so that a batch moves few of the declared terms.
    order = search.groups.order
    first = jnp.minimum(memory.chunk * width, len(order) - width)
    chunk = take(order, first + iota(width))
    return chunk if memory.active is None else jnp.where(memory.active.is_on, memory.active.variables, chunk)


def _tell_probes(
    search: Search, memory: QuasiNewtonMemory, points: Array, values: Array
) -> Told[QuasiNewtonMemory]:
    moves = (points - memory.notes[:, None]) / search.widths[:, None]
    return search, memory._replace(
        notes=differences.slopes(moves, values - memory.value_before),
        chunk=memory.chunk + 1,
        evaluated=memory.evaluated + len(values),
    )


def tell_steps(search: Search, memory: QuasiNewtonMemory, _: Array, values: Array) -> Told[QuasiNewtonMemory]:
    """After a failure, forget the pairs and try the plain gradient. If that fails too, the turn is over."""
    gain = gain_of(memory.value_before, search.value)
    gained = gain > _VISIBLE_GAIN * eps_of(values) * jnp.abs(search.value)
    goes_on = gained | (memory.curvature.added > 0)
    return search, memory._replace(
        chunk=int32(0),
        curvature=select(gained, memory.curvature, lbfgs.forgotten(memory.curvature)),
        has_last=gained,
        last_gain=gain,
        iterations_left=jnp.where(goes_on, memory.iterations_left - 1, 0),
        end_value=search.value,
        evaluated=memory.evaluated + len(values),
        stride=_first_stride(search),
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Iteration:
    shape: Shape
    settings: IterationSettings
    chunks: int  # The batches of probes in a gradient.
    width: int  # The variables that each of them probes.
    probe_rows: int
    step_rows: int
    roams: bool  # Whether it may run ahead of a box that moves, and leave the box's units for the user's.
    first_length: Callable[[Search], Array | float]  # Of a probe, in widths, while the curvature is unknown.
    tell_steps: Tell

    def batches(self) -> Batches:
        probes = Batch(
            size=self.probe_rows,
            due=functools.partial(self._is_due, is_step=False, is_exact=False),
            ask=self._ask_probes,
            tell=_tell_probes,
            leaves_box=self.roams,
        )
        steps = LineSearch(
            size=self.step_rows,
            due=functools.partial(self._is_due, is_step=True, is_exact=False),
            ask=functools.partial(self._ask_steps, self.step_rows),
            tell=self.tell_steps,
            leaves_box=self.roams,
        )
        whole = (steps, *self._batches_with_jac()) if self.shape.traits.has_jac else (steps,)
        return Batches(whole, of_one_width(probes, self.width, _probed_variables))

    def _batches_with_jac(self) -> tuple[Batch, Batch]:
        rows = min(self.shape.batch_size or 1, STEP_POINTS)
        gradient = Batch(
            size=1,
            due=functools.partial(self._is_due, is_step=False, is_exact=True),
            ask=ask_context,
            tell=self._tell_gradient,
            takes_slopes=True,
            leaves_box=self.roams,
        )
        steps = LineSearch(
            size=rows,
            due=functools.partial(self._is_due, is_step=True, is_exact=True),
            ask=functools.partial(self._ask_steps, rows),
            tell=self._tell_sloped_steps,
            repeats=True,
            takes_slopes=True,
            leaves_box=self.roams,
        )
        return gradient, steps

    def _is_due(self, search: Search, memory: QuasiNewtonMemory, is_step: bool, is_exact: bool) -> Array:
        is_next = (memory.chunk == self.chunks) if is_step else (memory.chunk < self.chunks)
        return is_next & (memory.iterations_left > 0) & (_has_exact_slopes(memory) == is_exact)

    def _box(self, search: Search) -> Box:
        return outer_box(search) if self.roams else (search.lower, search.upper)

    def _probe_lengths(self, search: Search, memory: QuasiNewtonMemory) -> Array:
        """The length at which rounding and curvature spoil a forward difference equally."""
        epsilon, stiffness = eps_of(search.x), memory.curvature.stiffness
        harmless = self.settings.harmless_error * memory.last_gain / len(memory.last_x)
        error = jnp.maximum(epsilon * jnp.abs(search.value), harmless)
        balanced = jnp.minimum(
            self.settings.probe_factor * jnp.sqrt(error / stiffness), self.settings.longest_probe
        )
        length = jnp.where(stiffness > 0, balanced, self.first_length(search))
        return jnp.maximum(length * search.widths, 2 * epsilon * jnp.abs(search.x))

    def _ask_probes(self, search: Search, memory: QuasiNewtonMemory, key: Array) -> Asked[QuasiNewtonMemory]:
        x = search.x
        lower, upper = self._box(search)
        lengths = self._probe_lengths(search, memory)
        # Random signs keep the errors of the differences from adding up to a drift.
        forwards = (draws.uniform(key, 0, x.shape) < 0.5) & (x + lengths <= upper)
        lengths = jnp.where(forwards | (x - lengths < lower), lengths, -lengths)
        points = differences.probes(x, lengths, differences.probe_mask(len(x), self.probe_rows), len(x))
        return memory._replace(notes=x, value_before=search.value), points

    def _ask_steps(
        self, rows: int, search: Search, memory: QuasiNewtonMemory, key: Array
    ) -> Asked[QuasiNewtonMemory]:
        x, widths = search.x, search.widths
        lower, upper = self._box(search)

        # Hold the variables that press on a bound, and those outside the active set.
        gradient = memory.notes
        room = widths * eps_of(x) ** 0.5 * self.settings.room_at_bound
        is_held = jnp.where(gradient > 0, x - lower <= room, upper - x <= room)
        if memory.active is not None:
            is_active = put(jnp.full(len(x), ~memory.active.is_on), memory.active.variables, True)
            gradient = jnp.where(is_active, gradient, 0)
            is_held |= ~is_active

        # Learn from the last step, and find the direction.
        last_step = (x - memory.last_x) / or_one(widths)
        change = jnp.where(is_held, 0, gradient - memory.last_gradient)
        curvature = lbfgs.with_pair(memory.curvature, last_step, change, memory.has_last)
        scaled = lbfgs.in_better_units(curvature, widths) if self.roams else curvature
        free_gradient = jnp.where(is_held, 0, gradient)
        direction = lbfgs.descent_direction(scaled, free_gradient, self.settings.first_step) * widths
        if memory.active is not None:
            direction = jnp.where(is_active, direction, 0)
        if memory.stride is not None:
            direction *= jnp.where(memory.stride > 0, memory.stride, 1)

        # Try many lengths of it, with the variables that press on a bound put there.
        points = x[:, None] + direction[:, None] * _step_lengths(rows).astype(x.dtype)
        bound = jnp.where(gradient > 0, lower, upper)
        points = jnp.where((is_held & (gradient != 0))[:, None], bound[:, None], points)
        memory = memory._replace(
            curvature=curvature, last_x=x, last_gradient=gradient, value_before=search.value
        )
        return memory, points

    def _with_gradient(self, search: Search, memory: QuasiNewtonMemory, slopes: Array) -> QuasiNewtonMemory:
        """Probes stand in for one that is not finite."""
        is_sound = jnp.isfinite(slopes).all()
        return memory._replace(
            notes=slopes * search.widths,
            chunk=int32(is_sound) * self.chunks,
            stride=jnp.where(is_sound, jnp.asarray(memory.stride), 0),
        )

    def _tell_gradient(
        self, search: Search, memory: QuasiNewtonMemory, _: Array, told: Sloped
    ) -> Told[QuasiNewtonMemory]:
        return search, self._with_gradient(search, memory, told.slopes[0])

    def _tell_sloped_steps(
        self, search: Search, memory: QuasiNewtonMemory, points: Array, told: Sloped
    ) -> Told[QuasiNewtonMemory]:
        settings = self.settings
        best = jnp.argmin(told.values)
        step = points[:, best] - memory.last_x
        tried = jnp.asarray(memory.stride)
        promised = -lbfgs.dot(memory.last_gradient, step / search.units)
        _, after = tell_steps(search, memory, points, told.values)

        # A gain. Where the slope has hardly eased, the pairs learn nothing, and the step must grow by itself.
        is_steep = -lbfgs.dot(told.slopes[best], step) > settings.still_steep * promised
        stride = jnp.where(is_steep, settings.lengthening * jnp.maximum(tried, 1), 1)
        onward = self._with_gradient(search, after._replace(stride=stride), told.slopes[best])

        # No gain. Shorten the step to the least of the parabola through both values and the first slope.
        to_least = promised / (2 * (told.values[best] - memory.value_before + promised))
        shortening = jnp.fmin(to_least, settings.most_shortening).clip(settings.least_shortening)
        again = memory._replace(stride=tried * shortening, has_last=after.has_last, evaluated=after.evaluated)
        has_room = (after.last_gain == 0) & (promised > rounding_of(search.value)) & (tried > _LEAST_STRIDE)
        return search, select(after.has_last, onward, select(has_room, again, after))


def _step_lengths(rows: int) -> np.ndarray:
    finer = np.linspace(*_FINER_EXPONENTS, max(0, rows - STEP_POINTS))
    return np.exp2([*_STEP_EXPONENTS[:rows], *finer])
