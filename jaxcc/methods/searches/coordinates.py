"""A coordinate search, with a step of its own for each variable, alone or as a portfolio's method.

A pass probes each variable a step up and a step down from the context vector. The parabola through the three
values gives the variable a target, and its next step. One batch then tries all the targets together, taken in
full or in part. On a separable function that is Newton's method, whatever the scales of the variables.

In some passes a variable whose step has become small hops: it probes much further, to find a lower valley.
Its hops run through all lengths evenly, and a length that has just worked for one variable is tried by all.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.differences import probe_layout, probe_mask
from jaxcc.parts.method import Method, Needs, of_one_width
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.stage import Batch, Batches, Stage, int32, rounding_of
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import or_one

_FIRST_STEP = 0.2  # In widths of the box.
_PASSES = 10  # In a turn.
_FRACTIONS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 1.5)  # Of the way to the targets.
_LONGEST_HOP, _SHORTEST_HOP = 0.5, 0.002  # In widths of the box.
_ADDITIVE_SHARE = 0.85  # Of the sum of the expected gains. A pass that gains this shows separability.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill the unit interval evenly.
_SURPRISE = 8  # A hop has crossed a ridge if it finds this many times less curvature than there is nearby.
_GROWTH, _SHRINKING = 3, 5  # Of a step: where the probes show no bowl, and at most where they do.
_HOP_TO_STEP = 10  # A variable hops only if that is this many times its step.
_LANDING_TO_STEP = 12  # After a hop that gains, the step is the hop's length over this.
_LEAST_STEP, _RESTARTED_STEP = 1e-30, _SHORTEST_HOP / 10
_FEWEST_TO_ADD_UP = 4  # A pass shows separability only if it gains this many times its best variable's share.
_TARGET_POINTS = 16  # The fewest in the batch that tries the targets.
_MOST_HOP_PASSES = 80  # Passes of hops with no success. By then each variable has tried lengths 10% apart.
_PASSES_TO_PAY, _FIRST_PASSES, _PASSES_ON_TRIAL = 8, 12, 12
_PRIOR_UNDER_CONSTRAINTS = 0.1
_SHARE_IN_THE_LEAD = 0.4  # Moving a few variables at a time often gains quickly at first, and then stalls.


class Coordinates(NamedTuple):
    """With one row a variable."""

    step: Array
    target: Array
    gain: Array  # That the target is expected to give.
    curvature: Array  # Near the context vector; 0 if the last probes found no bowl.
    phase: Array  # Of its next hop, from 0 for the longest to 1 for the shortest.


class CoordinateMemory(NamedTuple):
    notes: Coordinates
    chunk: Array
    value_before: Array
    pass_value: Array  # Of the context vector, when the pass began.
    adds_up: Array  # Whether the last targets together gained about what each was expected to.
    passes_left: Array
    passes: Array
    hop_passes: Array  # Passes for which it still expects a hop to succeed.
    shared_hop: Array  # The length that all try in this pass; 0 for none.
    good_hop: Array  # A length that has succeeded in this pass; 0 for none.


def _is_hop_pass(memory: CoordinateMemory) -> Array:
    """Three passes in four while hops succeed, and otherwise one."""
    return (memory.passes % 4 == 3) ^ (memory.hop_passes > 0)


def _hops(memory: CoordinateMemory) -> tuple[Array, Array]:
    """Which variables hop, and how far."""
    own = _LONGEST_HOP * jnp.exp(math.log(_SHORTEST_HOP / _LONGEST_HOP) * memory.notes.phase)
    lengths = jnp.where(memory.shared_hop > 0, memory.shared_hop, own)
    return _is_hop_pass(memory) & (_HOP_TO_STEP * memory.notes.step < lengths), lengths


def _ask_probes(rows: int, search: Search, memory: CoordinateMemory, key: Array) -> Asked[CoordinateMemory]:
    x, own = search.x, jnp.eye(len(search.x), dtype=bool)
    # Steps that vary a little do not fall into step with a periodic function.
    near = memory.notes.step * (0.75 + draws.uniform(key, 0, x.shape) / 2).astype(x.dtype)
    step = jnp.where(*_hops(memory), near) * search.widths
    sides = [jnp.where(own, (x + side * step)[:, None], x[:, None]) for side in (-1, 1)]
    unit = draws.uniform(key, 1, (len(x), rows - 2 * len(x))).astype(x.dtype)
    anywhere = uniform_in(unit, search.lower, search.upper)
    points = jnp.concatenate([*sides, jnp.where(probe_mask(*anywhere.shape), anywhere, x[:, None])], axis=1)
    pass_value = jnp.where(memory.chunk == 0, search.value, memory.pass_value)
    notes = memory.notes._replace(target=x)
    return memory._replace(notes=notes, value_before=search.value, pass_value=pass_value), points


def _tell_probes(search: Search, memory: CoordinateMemory, points: Array, values: Array) -> Told:
    (step, x, _, near_curvature, phase), widths = memory.notes, search.widths
    own, (hops, lengths) = jnp.eye(len(x), dtype=bool), _hops(memory)
    *sides, spare = jnp.split(points, [len(x), 2 * len(x)], axis=1)
    down, up = (jnp.where(own, side, -jnp.inf).max(axis=1) - x for side in sides)
    below, above, spare_rises = jnp.split(values - memory.value_before, [len(x), 2 * len(x)])
    curvature = (above / up - below / down) / (up - down)
    vertex = (up - above / up / curvature) / 2
    is_bowl = (curvature > 0) & jnp.isfinite(vertex) & (vertex >= down) & (vertex <= up) & ~hops
    falls = jnp.minimum(below, above) < 0
    move = jnp.where(is_bowl, vertex, jnp.where(falls, jnp.where(below < above, down, up), 0))
    gain = jnp.where(is_bowl, curvature * vertex**2, gain_of(jnp.zeros_like(x), jnp.minimum(below, above)))
    rounding = rounding_of(memory.value_before)
    is_flat = jnp.maximum(jnp.abs(below), jnp.abs(above)) <= rounding
    reached = jnp.abs(move) / or_one(widths)
    near = jnp.where(is_flat | (falls & ~is_bowl), _GROWTH * step, reached.clip(step / _SHRINKING, step))
    # A step too small to move its variable starts again.
    can_move = (up - down > 0) & (near > _LEAST_STEP)
    near = jnp.where(can_move, jnp.minimum(near, 2 * _FIRST_STEP), _RESTARTED_STEP)
    landed = hops & (gain > rounding)
    # Had the variable only slid along one bowl, the hop would have found that bowl's curvature.
    crossed = landed & (curvature < near_curvature / _SURPRISE)
    notes = Coordinates(
        step=jnp.where(landed, lengths / _LANDING_TO_STEP, jnp.where(hops, step, near)),
        target=x + jnp.where(is_flat, 0, move),
        gain=jnp.where(jnp.isfinite(gain) & ~is_flat, gain, 0),
        curvature=jnp.where(hops, near_curvature, jnp.where(is_bowl, curvature, 0)),
        phase=jnp.where(hops & ~landed & (memory.shared_hop == 0), (phase + _GOLDEN) % 1, phase),
    )
    if len(spare_rises):
        notes = _with_lucky_probes(notes, spare, spare_rises)
    good_hop = jnp.where(crossed.any(), lengths[jnp.argmax(jnp.where(crossed, gain, 0))], memory.good_hop)
    return search, memory._replace(notes=notes, chunk=memory.chunk + 1, good_hop=good_hop)


def _with_lucky_probes(notes: Coordinates, points: Array, rises: Array) -> Coordinates:
    """Rows to spare put a variable anywhere in its range. The best of those may become its target."""
    gains = jnp.where(probe_mask(*points.shape), gain_of(jnp.zeros_like(rises), rises), 0)
    gain, place = gains.max(axis=1), jnp.take_along_axis(points, gains.argmax(axis=1)[:, None], axis=1)[:, 0]
    target = jnp.where(gain > notes.gain, place, notes.target)
    return notes._replace(target=target, gain=jnp.maximum(gain, notes.gain))


def _tell_targets(search: Search, memory: CoordinateMemory, _: Array, values: Array) -> Told:
    hopped, gain = _is_hop_pass(memory), gain_of(memory.pass_value, values[0])
    adds_up = gain > jnp.maximum(_ADDITIVE_SHARE * memory.notes.gain.sum(), rounding_of(search.value))
    adds_up &= gain > _FEWEST_TO_ADD_UP * memory.notes.gain.max()
    hop_passes = memory.hop_passes + jnp.where(memory.good_hop > 0, _MOST_HOP_PASSES // 4, -int32(hopped))
    memory = memory._replace(chunk=int32(0), passes_left=memory.passes_left - 1, passes=memory.passes + 1)
    adds_up = jnp.where(hopped, memory.adds_up, adds_up)
    memory = memory._replace(adds_up=adds_up, hop_passes=hop_passes.clip(0, _MOST_HOP_PASSES))
    shared_hop = jnp.where(hopped, memory.good_hop, memory.shared_hop)
    return search, memory._replace(shared_hop=shared_hop, good_hop=jnp.zeros_like(memory.good_hop))


@dataclasses.dataclass(frozen=True)
class CoordinateSearch(Method):
    def init(self, search: Search) -> CoordinateMemory:
        x, zero = search.x, jnp.zeros_like(search.value)
        phase = jnp.arange(len(x), dtype=x.dtype) * 2**0.5 % 1
        notes = Coordinates(jnp.full_like(x, _FIRST_STEP), x, jnp.zeros_like(x), jnp.zeros_like(x), phase)
        none = int32(0)
        return CoordinateMemory(notes, none, zero, zero, jnp.array(False), none, none, none, zero, zero)

    def begin(self, search: Search, memory: CoordinateMemory, key: Array, budget: Budget) -> Told:
        return search, memory._replace(passes_left=jnp.where(jnp.isfinite(search.value), int32(_PASSES), 0))

    def batches(self) -> Batches:
        wide, members = self.shape.wide_batch, self.shape.members
        chunks, width = probe_layout(self.shape.dim, (wide or members) // 2)
        size = min(max(_TARGET_POINTS, 2 * width), wide) if wide else min(_TARGET_POINTS, members)
        return self._batches(chunks, width, 2 * width, size)

    def can_pause(self, search: Search, memory: CoordinateMemory) -> Array:
        return memory.chunk == 0

    def potential(self, search: Search, memory: CoordinateMemory) -> Array:
        is_hopeful = memory.adds_up | (memory.hop_passes > _MOST_HOP_PASSES // 4)
        return jnp.where(is_hopeful, jnp.inf, -jnp.ones_like(search.value))

    def _batches(self, chunks: int, width: int, probe_rows: int, size: int) -> Batches:
        def variables(search: Search, memory: CoordinateMemory, width: int) -> Array:
            first = jnp.minimum(memory.chunk * width, self.shape.dim - width)
            return take(search.groups.order, first + iota(width))

        def ask_targets(search: Search, memory: CoordinateMemory, key: Array) -> Asked[CoordinateMemory]:
            # After the fractions: the targets with the most expected gain, and then fewer and fewer of them.
            fractions = np.array([*_FRACTIONS, *[1] * size][:size], search.x.dtype)
            fewer = np.geomspace(1e-4, 0.8, max(0, size - len(_FRACTIONS)))
            least = np.array([*[0] * len(_FRACTIONS), *fewer][:size], search.x.dtype)
            x, (_, target, gain, *_) = search.x[:, None], memory.notes
            moved = x + fractions * (target[:, None] - x)
            return memory, jnp.where(gain[:, None] > least * gain.max(), moved, x)

        def probes_due(search: Search, memory: CoordinateMemory) -> Array:
            return (memory.passes_left > 0) & (memory.chunk < chunks)

        probes = Batch(probe_rows, probes_due, functools.partial(_ask_probes, probe_rows), _tell_probes)
        targets = Batch(size, lambda _, memory: memory.chunk == chunks, ask_targets, _tell_targets)
        return Batches((targets,), of_one_width(probes, width, variables))


def coordinate_search() -> Stage:
    """Local search from the context vector along each variable, with a step of its own for each.

    It makes ten passes in each cycle, of 2 D + 16 evaluations each. It suits separable variables of any
    scales, also where each has many minima.

    Examples:
        >>> algorithm = jaxcc.decc_ml(local_search=jaxcc.coordinate_search())
    """
    return CoordinateSearch()


class CoordinateMethod(CoordinateSearch):
    def batches(self) -> Batches:
        rows = self.shape.rows
        return self._batches(*probe_layout(self.shape.dim, rows // 2), rows, rows)

    def needs(self) -> Needs:
        one_pass = (probe_layout(self.shape.dim, self.shape.rows // 2)[0] + 1) * self.shape.rows
        return Needs(one_pass, _PASSES_TO_PAY * one_pass, trial=_PASSES_ON_TRIAL * one_pass)

    def prior(self, search: Search, budget: Budget) -> Array:
        """Constraints link the variables, and each change of their multipliers gives it easy gains."""
        is_constrained = self.shape.traits.is_constrained
        return jnp.full_like(search.value, _PRIOR_UNDER_CONSTRAINTS if is_constrained else 1)

    def potential(self, search: Search, memory: CoordinateMemory) -> Array:
        """It needs some passes to find its hops, if another method has already descended."""
        is_new = (memory.passes < _FIRST_PASSES) & (not self.shape.traits.is_constrained)
        return jnp.where(is_new, jnp.inf, super().potential(search, memory))

    def leading_share(self, search: Search) -> float:
        return _SHARE_IN_THE_LEAD
