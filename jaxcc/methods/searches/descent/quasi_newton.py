"""Local search by L-BFGS on finite differences, with a share of the budget that follows its gain.

    g_i       = (f(x + h_i e_i) - f(x)) / h_i
    direction = -H g,    H from the last 30 pairs (change of x, change of g) by the two-loop recursion
    x         = the best of x + 2^k direction, for 16 values of k tried in one batch

With the user's `jac`, a step is one point and its gradient, and it is shortened until it gains.
Steps are measured in widths of the box, so the units of the variables do not matter.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcc.parts import differences, draws
from jaxcc.parts.differences import probe_layout, probe_mask
from jaxcc.parts.method import AfterStep, Method, of_one_width, unchanged
from jaxcc.parts.protocol import Asked, Memory, gain_of
from jaxcc.parts.stage import Batch, Batches, Sloped, Stage, counter, int32, rounding_of, select
from jaxcc.parts.state import Ask, Budget, Search, Tell, Told, ask_context, outer_box
from jaxcc.problem.indexing import iota, put, take
from jaxcc.problem.numerics import eps_of, or_one, times
from jaxcc.problem.reductions import sums

_PAIRS = 30
# Powers of two to try along a direction, all in one batch; the most useful first.
_STEP_EXPONENTS = (0, -1, 1, -4, -2, 2, -0.5, 0.5, -7, 3, 5, -3, 1.5, -10, -14, -20)
_FIRST_STEP = 2.0**-5  # The longest of those then crosses the box.
_FIRST_ITERATIONS, _FEWEST_ITERATIONS, MOST_ITERATIONS = 32, 4, 512  # In one turn.
# On a rugged function, polishing flatters itself with gains that the population would have made anyway.
_ADVANTAGE = 10
# A value near 0 may be a difference of large numbers, and noisier than its size shows. So probes are made as
# long as costs only this share of an iteration's gain.
_HARMLESS_ERROR = 1e-4
_STILL_STEEP, _LENGTHENING, _LEAST_STRIDE = 0.9, 3, 1e-20


class Curvature(NamedTuple):
    steps: Array  # (pairs, variables), the newest at `added - 1`, cyclically.
    changes: Array  # Of the gradient.
    added: Array
    stiffness: Array  # From the newest pair; 0 if there is none.


class ActiveSet(NamedTuple):
    """The variables that a step gained most by. While it is on, no others are probed or moved."""

    variables: Array
    is_on: Array
    gain_to_match: Array  # Of an iteration, to gain as much for each evaluation as the last whole one did.
    is_allowed: Array


class QuasiNewtonMemory(NamedTuple):
    notes: Array  # The gradient.
    chunk: Array  # The next batch of probes; after the last one, the line search is due.
    curvature: Curvature
    last_x: Array
    last_gradient: Array
    has_last: Array
    last_gain: Array
    value_before: Array  # Of the context vector, when the batch was asked for.
    iterations_left: Array
    allowance: Array
    turn_value: Array  # At the start of its last turn.
    turn_spent: Array
    end_value: Array
    evaluated: Array  # In that turn.
    stride: Array | None = None  # With `jac`: the length of the next step, or 0 if this one needs probes.
    # Only in a portfolio.
    active: ActiveSet | None = None
    aside: Memory = None
    hops: Memory = None
    widths: Array | None = None  # Of a box that moves, in its last turn.


def _has_exact_slopes(memory: QuasiNewtonMemory) -> Array | bool:
    return memory.stride is not None and memory.stride > 0


def _limits(search: Search, roams: bool) -> tuple[Array, Array]:
    return outer_box(search) if roams else (search.lower, search.upper)


def _probed_variables(search: Search, memory: QuasiNewtonMemory, width: int) -> Array:
    # In the order of the groups, so that a batch moves few of the declared terms.
    order = search.groups.order
    first = jnp.minimum(memory.chunk * width, len(order) - width)
    chunk = take(order, first + iota(width))
    return chunk if memory.active is None else jnp.where(memory.active.is_on, memory.active.variables, chunk)


def _ask_probes(
    rows: int, first_length: Any, roams: bool, search: Search, memory: QuasiNewtonMemory, key: Array
) -> Asked:
    x, stiffness, (lower, upper) = search.x, memory.curvature.stiffness, _limits(search, roams)
    epsilon = eps_of(x)
    # The length at which rounding and curvature spoil a forward difference equally.
    harmless = _HARMLESS_ERROR * memory.last_gain / len(memory.last_x)
    balanced = 4 * jnp.sqrt(jnp.maximum(epsilon * jnp.abs(search.value), harmless) / stiffness)
    length = jnp.where(stiffness > 0, jnp.minimum(balanced, 1e-2), first_length)
    length = jnp.maximum(length * search.widths, 2 * epsilon * jnp.abs(x))
    # Random signs keep the errors of the differences from adding up to a drift.
    forwards = (draws.uniform(key, 0, x.shape) < 0.5) & (x + length <= upper)
    length = jnp.where(forwards | (x - length < lower), length, -length)
    points = differences.probes(x, length, probe_mask(len(x), rows), len(x))
    return memory._replace(notes=x, value_before=search.value), points


def _tell_probes(search: Search, memory: QuasiNewtonMemory, points: Array, values: Array) -> Told[Memory]:
    moves = (points - memory.notes[:, None]) / search.widths[:, None]
    slopes = differences.slopes(moves, values - memory.value_before)
    evaluated = memory.evaluated + len(values)
    return search, memory._replace(notes=slopes, chunk=memory.chunk + 1, evaluated=evaluated)


def _dot(first: Array, second: Array) -> Array:
    return jnp.vdot(first, second, precision=lax.Precision.HIGHEST)


def _remember(curvature: Curvature, step: Array, change: Array, valid: Array) -> Curvature:
    along = _dot(step, change)
    size = jnp.abs(change).max()
    stiffness = _dot(change / size, change / size) * size * (size / along)  # Ordered so as not to overflow.
    valid &= (along > 0) & jnp.isfinite(stiffness)
    slot, scale = jnp.where(valid, curvature.added % _PAIRS, _PAIRS), lax.rsqrt(along)
    # Each pair is scaled so that its step times its change is 1.
    steps, changes = put(curvature.steps, slot, step * scale), put(curvature.changes, slot, change * scale)
    stiffness = jnp.where(valid, stiffness, curvature.stiffness)
    return Curvature(steps, changes, curvature.added + int32(valid), stiffness)


def _in_better_units(curvature: Curvature, widths: Array) -> Curvature:
    """With a stiffness for each variable. Bounds may say less of its scale than the user's units do."""
    # In the better units, the newest step is more nearly parallel to the change of the gradient.
    step, change = (take(pairs, (curvature.added - 1) % _PAIRS) for pairs in curvature[:2])
    squares = jnp.where(widths > 0, widths / widths.max(), 1) ** 2
    lengths = sums(step**2 * squares, change**2 / squares, step**2, change**2)
    is_better, stiffness = 2 * lengths[0] * lengths[1] < lengths[2] * lengths[3], lengths[1]
    return curvature._replace(stiffness=jnp.where(is_better, stiffness * squares, curvature.stiffness))


def descent_direction(curvature: Curvature, gradient: Array) -> Array:
    """With no pairs, it is a fixed step down the gradient."""
    stiffness = jnp.where(curvature.added > 0, curvature.stiffness, jnp.abs(gradient).max() / _FIRST_STEP)
    given = curvature._replace(stiffness=stiffness), gradient
    direction = -lax.platform_dependent(*given, cpu=by_two_loops, default=by_two_solves)
    return jnp.where(jnp.isfinite(direction), direction, 0)


def by_two_loops(curvature: Curvature, gradient: Array) -> Array:
    """H g, by the recursion of Nocedal (1980)."""
    known = jnp.minimum(curvature.added, _PAIRS)

    def backwards(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vector, weights = carry
        slot = (curvature.added - 1 - age) % _PAIRS
        weight = _dot(curvature.steps[slot], vector)
        return vector - weight * curvature.changes[slot], weights.at[slot].set(weight)

    vector, weights = lax.fori_loop(int32(0), known, backwards, (gradient, jnp.zeros(_PAIRS, gradient.dtype)))

    def forwards(index: Array, vector: Array) -> Array:
        slot = (curvature.added - known + index) % _PAIRS
        return vector + (weights[slot] - _dot(curvature.changes[slot], vector)) * curvature.steps[slot]

    return lax.fori_loop(int32(0), known, forwards, vector / curvature.stiffness)


def by_two_solves(curvature: Curvature, gradient: Array) -> Array:
    """Each loop is a triangular solve. On an accelerator, a loop would wait for the host at every pair."""
    age = iota(_PAIRS)
    slots, is_known = (curvature.added - 1 - age) % _PAIRS, (age < curvature.added)[:, None]
    steps, changes = (jnp.where(is_known, take(pairs, slots), 0) for pairs in curvature[:2])
    solve = functools.partial(solve_triangular, times(steps, changes.T), lower=True, unit_diagonal=True)
    weights = solve(times(steps, gradient))
    vector = (gradient - times(weights, changes)) / curvature.stiffness
    return vector + times(solve(weights - times(changes, vector), trans="T"), steps)


def _ask_steps(size: int, roams: bool, search: Search, memory: QuasiNewtonMemory, key: Array) -> Asked:
    x, gradient, width = search.x, memory.notes, search.widths
    lower, upper = _limits(search, roams)
    # A probe may have nudged a variable off its bound, so "at the bound" has some room.
    room = width * eps_of(x) ** 0.5 * 4
    pinned = jnp.where(gradient > 0, x - lower <= room, upper - x <= room)
    step = (x - memory.last_x) / or_one(width)
    if memory.active is not None:
        is_free = put(jnp.full(len(x), ~memory.active.is_on), memory.active.variables, True)
        gradient, pinned = jnp.where(is_free, gradient, 0), pinned | ~is_free
    change = jnp.where(pinned, 0, gradient - memory.last_gradient)
    curvature = _remember(memory.curvature, step, change, memory.has_last)
    scaled = _in_better_units(curvature, width) if roams else curvature
    direction = descent_direction(scaled, jnp.where(pinned, 0, gradient)) * width
    if memory.active is not None:
        direction = jnp.where(is_free, direction, 0)
    finer = np.linspace(-6, 4, max(0, size - len(_STEP_EXPONENTS)))  # To fill a wide batch.
    lengths = np.exp2([*_STEP_EXPONENTS[:size], *finer]).astype(x.dtype)
    if memory.stride is not None:
        direction *= jnp.where(memory.stride > 0, memory.stride, 1)
    bound = jnp.where(gradient > 0, lower, upper)
    points = x[:, None] + direction[:, None] * lengths
    memory = memory._replace(curvature=curvature, last_x=x, last_gradient=gradient, value_before=search.value)
    return memory, jnp.where((pinned & (gradient != 0))[:, None], bound[:, None], points)


def tell_steps(search: Search, memory: QuasiNewtonMemory, _: Array, values: Array) -> Told[QuasiNewtonMemory]:
    rounding = 16 * eps_of(values) * jnp.abs(search.value)
    gain = gain_of(memory.value_before, search.value)
    gained = gain > rounding
    # After a failure, forget the pairs and try the plain gradient. If that fails too, the turn is over.
    curvature = memory.curvature
    goes_on = gained | (curvature.added > 0)
    forgotten = curvature._replace(added=int32(0), stiffness=jnp.zeros_like(curvature.stiffness))
    curvature, left = select(gained, curvature, forgotten), jnp.where(goes_on, memory.iterations_left - 1, 0)
    memory = memory._replace(chunk=int32(0), curvature=curvature, has_last=gained, iterations_left=left)
    memory = memory._replace(last_gain=gain, end_value=search.value, stride=_first_stride(search))
    return search, memory._replace(evaluated=memory.evaluated + len(values))


def _first_stride(search: Search) -> Array | None:
    return None if search.trusts_jac is None else search.trusts_jac.astype(search.x.dtype)


def afresh(search: Search, memory: QuasiNewtonMemory) -> QuasiNewtonMemory:
    """With no gradient, since the context vector has changed."""
    return memory._replace(chunk=int32(0), stride=_first_stride(search))


def _with_gradient(search: Search, memory: QuasiNewtonMemory, slopes: Array, chunks: int) -> Memory:
    """Probes stand in for one that is not finite."""
    is_sound, gradient = jnp.isfinite(slopes).all(), slopes * search.widths
    stride = jnp.where(is_sound, jnp.asarray(memory.stride), 0)
    return memory._replace(notes=gradient, chunk=int32(is_sound) * chunks, stride=stride)


def _tell_sloped(chunks: int, search: Search, memory: QuasiNewtonMemory, points: Array, told: Sloped) -> Told:
    (values, slopes), best = told, jnp.argmin(told.values)
    step, tried = points[:, best] - memory.last_x, jnp.asarray(memory.stride)
    promised = -_dot(memory.last_gradient, step / search.units)
    after = tell_steps(search, memory, points, values)[1]
    # Where the slope has hardly eased, the pairs learn nothing, and the step must grow by itself.
    is_steep = -_dot(slopes[best], step) > _STILL_STEEP * promised
    stride = jnp.where(is_steep, _LENGTHENING * jnp.maximum(tried, 1), 1)
    onward = _with_gradient(search, after._replace(stride=stride), slopes[best], chunks)
    # To the least of the parabola through both values and the first slope.
    shortening = jnp.fmin(promised / (2 * (values[best] - memory.value_before + promised)), 0.5).clip(0.1)
    again = memory._replace(stride=tried * shortening, has_last=after.has_last, evaluated=after.evaluated)
    has_room = (after.last_gain == 0) & (promised > rounding_of(search.value))
    return search, select(after.has_last, onward, select(has_room & (tried > _LEAST_STRIDE), again, after))


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    # Whether it may run ahead of a box that moves, and leave the box's units for the user's.
    roams: ClassVar[bool] = False

    def init(self, search: Search) -> QuasiNewtonMemory:
        x, value = search.x, search.value
        pairs = jnp.zeros((_PAIRS, len(x)), x.dtype)
        curvature = Curvature(pairs, pairs, int32(0), jnp.zeros_like(value))
        last_step = x, x, jnp.array(False), jnp.zeros_like(value), value
        turn = int32(0), int32(_FIRST_ITERATIONS), value, counter(), value, counter()
        return QuasiNewtonMemory(x, int32(0), curvature, *last_step, *turn, stride=_first_stride(search))

    def begin(self, search: Search, memory: QuasiNewtonMemory, key: Array, budget: Budget) -> Told:
        """Double a turn if the last gained far more an evaluation than what followed; else halve it."""
        dtype = search.value.dtype
        others_spent = jnp.maximum(budget.spent - memory.turn_spent - memory.evaluated, 1)
        own_rate = gain_of(memory.turn_value, memory.end_value) / memory.evaluated.astype(dtype)
        others_rate = gain_of(memory.end_value, search.value) / others_spent.astype(dtype)
        changed = jnp.where(own_rate > _ADVANTAGE * others_rate, memory.allowance * 2, memory.allowance // 2)
        allowance = jnp.where(memory.evaluated > 0, changed, memory.allowance)
        allowance = allowance.clip(_FEWEST_ITERATIONS, MOST_ITERATIONS)
        has_last = memory.has_last & (search.value == memory.end_value)
        memory = memory if memory.stride is None else afresh(search, memory)
        memory = memory._replace(turn_value=search.value, end_value=search.value, turn_spent=budget.spent)
        memory = memory._replace(allowance=allowance, has_last=has_last, evaluated=counter())
        return search, memory._replace(iterations_left=jnp.where(jnp.isfinite(search.value), allowance, 0))

    def batches(self) -> Batches:
        wide, members = self.shape.wide_batch, self.shape.members
        chunks, width = probe_layout(self.shape.dim, wide or members)
        size = min(max(len(_STEP_EXPONENTS), width), wide) if wide else min(len(_STEP_EXPONENTS), members)
        return self._batches((chunks, width, width, size), tell_steps)

    def can_pause(self, search: Search, memory: QuasiNewtonMemory) -> Array:
        return (memory.chunk == 0) | _has_exact_slopes(memory)

    def _batches(self, layout: tuple[int, int, int, int], tell: Tell, then: AfterStep = unchanged) -> Batches:
        chunks, width, probe_rows, step_rows = layout

        def batch(rows: int, is_step: bool, is_exact: bool, ask: Ask, tell: Tell) -> Batch:
            def due(search: Search, memory: QuasiNewtonMemory) -> Array:
                is_next = (memory.chunk == chunks) if is_step else (memory.chunk < chunks)
                return is_next & (memory.iterations_left > 0) & (_has_exact_slopes(memory) == is_exact)

            told = (lambda *given: then(*tell(*given))) if is_step else tell
            plain = Batch(rows, due, ask, told, repeats=is_step and is_exact, takes_slopes=is_exact)
            return dataclasses.replace(plain, leaves_box=self.roams)

        def ask_probes(search: Search, memory: QuasiNewtonMemory, key: Array) -> Asked[Memory]:
            return _ask_probes(probe_rows, self._first_length(search), self.roams, search, memory, key)

        def tell_gradient(search: Search, memory: QuasiNewtonMemory, _: Array, told: Sloped) -> Told[Memory]:
            return search, _with_gradient(search, memory, told.slopes[0], chunks)

        steps = [batch(step_rows, True, False, functools.partial(_ask_steps, step_rows, self.roams), tell)]
        if self.shape.traits.has_jac:
            rows = min(self.shape.batch_size or 1, len(_STEP_EXPONENTS))
            sloped = functools.partial(_ask_steps, rows, self.roams), functools.partial(_tell_sloped, chunks)
            steps += [batch(1, False, True, ask_context, tell_gradient), batch(rows, True, True, *sloped)]
        probes = batch(probe_rows, False, False, ask_probes, _tell_probes)
        return Batches(tuple(steps), of_one_width(probes, width, _probed_variables))

    def _first_length(self, search: Search) -> Array | float:
        """Of a probe, in widths of the box, while the curvature is unknown."""
        return eps_of(search.x) ** 0.5


def quasi_newton() -> Stage:
    """Local search from the context vector, by L-BFGS on finite differences. Every probe is counted.

    It takes a turn in each cycle, of 4 to 512 iterations of about D + 16 evaluations. A turn doubles when
    the last one gained ten times more an evaluation than the rest of its cycle did, and halves otherwise.

    Examples:
        >>> algorithm = jaxcc.mlcc(local_search=jaxcc.quasi_newton())
    """
    return QuasiNewton()
