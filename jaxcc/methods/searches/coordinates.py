"""A coordinate search, with a step of its own for each variable, as a local search or a portfolio's method.

A pass probes each variable a step up and a step down from the context vector. The parabola through the three
values gives the variable a target, and its next step. One batch then tries all the targets together, taken in
full or in part. On a separable function that is Newton's method, whatever the scales of the variables.

In some passes a variable whose step has become small leaps: it probes much further, to find a lower valley.
Its leaps run through all lengths evenly, and a length that has just worked for one variable is tried by all.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.methods.searches.links import has_blocks, is_in_block
from jaxcc.parts import draws
from jaxcc.parts.basics import int32, rounding_of
from jaxcc.parts.batches import Batch, Batches, of_one_width
from jaxcc.parts.differences import probe_layout, probe_mask
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.operators import uniform_in
from jaxcc.parts.protocol import Asked, gain_of
from jaxcc.parts.settings import Settings
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import or_one

_FRACTIONS = (1, 0.5, 0.25, 0.1, 0.03, 0.01, 1.5)  # Of the way to the targets.
_THRESHOLDS = (1e-4, 0.8)  # Further rows take only targets that promise a share of the most, in this range.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples fill the unit interval evenly.
_LEAST_STEP = 1e-30
_FEWEST_TARGETS = 2
_SEVERAL = 4  # Gains add up only if their sum is so many times the largest. So many successes are remembered.


@dataclasses.dataclass(frozen=True)
class CoordinateSettings(Settings):
    passes: int = 10  # In a turn. A portfolio leaves it out unless the budget has room for so many.
    first_step: float = 0.2  # In widths of the box, as are all lengths here.
    change: float = 4  # A step grows so where the probes show no bowl, and shrinks at most so where they do.
    additive_share: float = (
        0.85  # Of the sum of the expected gains. A pass that gains this shows separability.
    )

    longest_leap: float = 0.5  # No step is longer either.
    shortest_leap: float = 0.002
    leap_to_step: float = 10  # A variable leaps only if that is this many times its step, and lands so.
    leap_period: int = 4  # One pass in so many has leaps or, while they succeed, has none.
    passes_a_success: int = 20  # The passes of leaps that it starts with, and that a success earns.

    # What the portfolio is told.
    horizon: int = 40  # In passes. See `Needs`.
    leading_share: float = 8  # In priors, where it is likely to go on gaining.
    prior: float = 0.5
    # Constraints link the variables, and each change of their multipliers gives it easy gains.
    prior_under_constraints: float = 0.1


class Coordinates(NamedTuple):
    """With one row a variable."""

    step: Array
    target: Array  # While its probes are out, where it stood.
    gain: Array  # That the target is expected to give.
    curvature: Array  # Near the context vector; 0 if the last probes found no bowl.
    phase: Array  # Of its next leap, from 0 for the longest to 1 for the shortest.


class CoordinateMemory(NamedTuple):
    notes: Coordinates
    chunk: Array
    value_before: Array
    pass_value: Array  # Of the context vector, when the pass began.
    adds_up: Array  # Whether the last targets together gained about what each was expected to.
    passes_left: Array
    passes: Array
    leap_passes: Array  # Passes for which it still expects a leap to succeed.
    shared_leap: Array  # The length that all try in this pass; 0 for none.
    good_leap: Array  # A length that has succeeded in this pass; 0 for none.


class _Fit(NamedTuple):
    """What its two probes show of each variable."""

    move: Array  # To the parabola's vertex, or else to a probe that gained.
    gain: Array  # That the move promises.
    curvature: Array
    is_bowl: Array
    falls: Array  # Whether a probe gained.
    is_flat: Array
    has_moved: Array  # Whether the probes differ at all.


def _fit(down: Array, up: Array, below: Array, above: Array, is_near: Array, rounding: Array) -> _Fit:
    """From the moves down and up, and the rises there. Only probes that are near can show a bowl."""
    curvature = (above / up - below / down) / (up - down)
    vertex = (up - above / up / curvature) / 2
    is_bowl = (curvature > 0) & jnp.isfinite(vertex) & (vertex >= down) & (vertex <= up) & is_near
    lowest = jnp.minimum(below, above)
    return _Fit(
        move=jnp.where(is_bowl, vertex, jnp.where(lowest < 0, jnp.where(below < above, down, up), 0)),
        gain=jnp.where(is_bowl, curvature * vertex**2, gain_of(jnp.zeros_like(lowest), lowest)),
        curvature=curvature,
        is_bowl=is_bowl,
        falls=lowest < 0,
        is_flat=jnp.maximum(jnp.abs(below), jnp.abs(above)) <= rounding,
        has_moved=up - down > 0,
    )


def _with_lucky_probes(notes: Coordinates, points: Array, rises: Array) -> Coordinates:
    """Rows to spare put a variable anywhere in its range. The best of those may become its target."""
    gains = jnp.where(probe_mask(*points.shape), gain_of(jnp.zeros_like(rises), rises), 0)
    gain = gains.max(axis=1)
    place = jnp.take_along_axis(points, gains.argmax(axis=1)[:, None], axis=1)[:, 0]
    return notes._replace(
        target=jnp.where(gain > notes.gain, place, notes.target), gain=jnp.maximum(gain, notes.gain)
    )


@dataclasses.dataclass(frozen=True)
class CoordinateSearch(Method):
    settings: CoordinateSettings = dataclasses.field(default_factory=CoordinateSettings)
    is_needed: bool = dataclasses.field(default=False, compare=False)  # Whether nothing else would search.

    @property
    def _layout(self) -> tuple[int, int]:
        return probe_layout(self.shape.dim, self.shape.rows // 2)

    @property
    def _probe_rows(self) -> int:
        return self.shape.filled(2 * self._layout[1])

    @property
    def _target_rows(self) -> int:
        """A small share of a pass."""
        return self.shape.filled(min(self.shape.rows, max(_FEWEST_TARGETS, self.shape.dim // 4)))

    def init(self, search: Search) -> CoordinateMemory:
        x, zero = search.x, jnp.zeros_like(search.value)
        return CoordinateMemory(
            notes=Coordinates(
                step=jnp.full_like(x, self.settings.first_step),
                target=x,
                gain=jnp.zeros_like(x),
                curvature=jnp.zeros_like(x),
                phase=jnp.arange(len(x), dtype=x.dtype) * 2**0.5 % 1,
            ),
            chunk=int32(0),
            value_before=zero,
            pass_value=zero,
            adds_up=jnp.array(False),
            passes_left=int32(0),
            passes=int32(0),
            leap_passes=int32(self.settings.passes_a_success),
            shared_leap=zero,
            good_leap=zero,
        )

    def begin(
        self, search: Search, memory: CoordinateMemory, key: Array, budget: Budget
    ) -> Told[CoordinateMemory]:
        passes = jnp.where(jnp.isfinite(search.value), int32(self.settings.passes), 0)
        return search, memory._replace(passes_left=passes)

    def batches(self) -> Batches:
        chunks, width = self._layout
        probes = Batch(
            size=self._probe_rows,
            due=lambda _, memory: (memory.passes_left > 0) & (memory.chunk < chunks),
            ask=self._ask_probes,
            tell=self._tell_probes,
        )
        targets = Batch(
            size=self._target_rows,
            due=lambda _, memory: memory.chunk == chunks,
            ask=self._ask_targets,
            tell=self._tell_targets,
        )
        return Batches((targets,), of_one_width(probes, width, self._probed_variables))

    # The probes.

    def _probed_variables(self, search: Search, memory: CoordinateMemory, width: int) -> Array:
        first = jnp.minimum(memory.chunk * width, self.shape.dim - width)
        return take(search.groups.order, first + iota(width))

    def _is_leap_pass(self, memory: CoordinateMemory) -> Array:
        period = self.settings.leap_period
        return (memory.passes % period == period - 1) ^ (memory.leap_passes > 0)

    def _leaps(self, memory: CoordinateMemory) -> tuple[Array, Array]:
        """Which variables leap, and how far."""
        longest, shortest = self.settings.longest_leap, self.settings.shortest_leap
        own = longest * jnp.exp(math.log(shortest / longest) * memory.notes.phase)
        lengths = jnp.where(memory.shared_leap > 0, memory.shared_leap, own)
        return self._is_leap_pass(memory) & (
            self.settings.leap_to_step * memory.notes.step < lengths
        ), lengths

    def _ask_probes(self, search: Search, memory: CoordinateMemory, key: Array) -> Asked[CoordinateMemory]:
        x = search.x
        leaps, lengths = self._leaps(memory)
        step = jnp.where(leaps, lengths, memory.notes.step) * search.widths
        is_own = jnp.eye(len(x), dtype=bool)
        sides = [jnp.where(is_own, (x + side * step)[:, None], x[:, None]) for side in (-1, 1)]
        unit = draws.uniform(key, 1, (len(x), self._probe_rows - 2 * len(x))).astype(x.dtype)
        spare = jnp.where(probe_mask(*unit.shape), uniform_in(unit, search.lower, search.upper), x[:, None])
        memory = memory._replace(
            notes=memory.notes._replace(target=x),
            value_before=search.value,
            pass_value=jnp.where(memory.chunk == 0, search.value, memory.pass_value),
        )
        return memory, jnp.concatenate([*sides, spare], axis=1)

    def _tell_probes(
        self, search: Search, memory: CoordinateMemory, points: Array, values: Array
    ) -> Told[CoordinateMemory]:
        settings, old, x = self.settings, memory.notes, memory.notes.target
        *sides, spare = jnp.split(points, [len(x), 2 * len(x)], axis=1)
        down, up = (jnp.where(jnp.eye(len(x), dtype=bool), side, -jnp.inf).max(axis=1) - x for side in sides)
        below, above, spare_rises = jnp.split(values - memory.value_before, [len(x), 2 * len(x)])
        leaps, lengths = self._leaps(memory)
        rounding = rounding_of(memory.value_before)
        fit = _fit(down, up, below, above, ~leaps, rounding)

        landed = leaps & (fit.gain > rounding)
        step = jnp.where(leaps, old.step, self._next_step(old.step, fit, search.widths))
        notes = Coordinates(
            step=jnp.where(landed, lengths / settings.leap_to_step, step),
            target=x + jnp.where(fit.is_flat, 0, fit.move),
            gain=jnp.where(jnp.isfinite(fit.gain) & ~fit.is_flat, fit.gain, 0),
            curvature=jnp.where(leaps, old.curvature, jnp.where(fit.is_bowl, fit.curvature, 0)),
            phase=jnp.where(
                leaps & ~landed & (memory.shared_leap == 0), (old.phase + _GOLDEN) % 1, old.phase
            ),
        )
        if len(spare_rises):
            notes = _with_lucky_probes(notes, spare, spare_rises)

        # Had the variable only slid along one bowl, the leap would have found that bowl's curvature.
        crossed = landed & (fit.curvature < old.curvature / settings.leap_to_step)
        best_leap = lengths[jnp.argmax(jnp.where(crossed, fit.gain, 0))]
        good_leap = jnp.where(crossed.any(), best_leap, memory.good_leap)
        return search, memory._replace(notes=notes, chunk=memory.chunk + 1, good_leap=good_leap)

    def _next_step(self, step: Array, fit: _Fit, widths: Array) -> Array:
        settings = self.settings
        as_moved = (jnp.abs(fit.move) / or_one(widths)).clip(step / settings.change, step)
        step = jnp.where(fit.is_flat | (fit.falls & ~fit.is_bowl), settings.change * step, as_moved)
        can_move = fit.has_moved & (step > _LEAST_STEP)
        return jnp.where(
            can_move, jnp.minimum(step, settings.longest_leap), settings.shortest_leap / settings.leap_to_step
        )

    # The targets.

    def _ask_targets(self, search: Search, memory: CoordinateMemory, key: Array) -> Asked[CoordinateMemory]:
        """After the fractions: the targets with the most expected gain, and then fewer and fewer of them."""
        rows, x, notes = self._target_rows, search.x[:, None], memory.notes
        further = max(0, rows - len(_FRACTIONS))
        fractions = np.append(_FRACTIONS, np.ones(further))[:rows].astype(x.dtype)
        least = np.append(np.zeros(len(_FRACTIONS)), np.geomspace(*_THRESHOLDS, further))[:rows].astype(
            x.dtype
        )
        moved = x + fractions * (notes.target[:, None] - x)
        return memory, jnp.where(notes.gain[:, None] > least * notes.gain.max(), moved, x)

    def _tell_targets(
        self, search: Search, memory: CoordinateMemory, _: Array, values: Array
    ) -> Told[CoordinateMemory]:
        settings, expected = self.settings, memory.notes.gain
        has_leapt = self._is_leap_pass(memory)
        gain = gain_of(memory.pass_value, values[0])
        adds_up = gain > jnp.maximum(settings.additive_share * expected.sum(), rounding_of(search.value))
        # Leaps whose gains interfere are only the easy gains of a rugged objective.
        has_succeeded = (memory.good_leap > 0) & adds_up
        earned = jnp.where(has_succeeded, settings.passes_a_success, -int32(has_leapt))
        adds_up &= gain > _SEVERAL * expected.max()
        return search, memory._replace(
            chunk=int32(0),
            adds_up=jnp.where(has_leapt, memory.adds_up, adds_up),
            passes_left=memory.passes_left - 1,
            passes=memory.passes + 1,
            leap_passes=(memory.leap_passes + earned).clip(0, _SEVERAL * settings.passes_a_success),
            shared_leap=jnp.where(has_leapt, memory.good_leap, memory.shared_leap),
            good_leap=jnp.zeros_like(memory.good_leap),
        )

    # What the portfolio is told.

    def needs(self) -> Needs:
        chunks, _ = self._layout
        one_pass = chunks * self._probe_rows + self._target_rows
        return Needs(one_pass, horizon=self.settings.horizon * one_pass)

    def leading_share(self, search: Search, memory: CoordinateMemory) -> Array:
        """Moving a few variables at a time often gains quickly at first, and then stalls.

        Beside blocks that overlap it does not: it keeps mending the variables that they share.
        """
        is_beside_blocks = has_blocks(self.shape.dim) and is_in_block(search.links).any()
        return (
            jnp.where(self._is_hopeful(memory) | is_beside_blocks, self.settings.leading_share, 1)
            * self._prior
        )

    @property
    def _prior(self) -> float:
        settings = self.settings
        return settings.prior_under_constraints if self.shape.traits.is_constrained else settings.prior

    def prior(self, search: Search, budget: Budget) -> Array:
        can_pay = budget.total // self.needs().step >= self.settings.passes
        return jnp.where(can_pay | self.is_needed, jnp.full_like(search.value, self._prior), 0)

    def _is_hopeful(self, memory: CoordinateMemory) -> Array:
        return memory.adds_up | (memory.leap_passes > 0)

    def potential(self, search: Search, memory: CoordinateMemory) -> Array:
        return jnp.where(self._is_hopeful(memory), jnp.inf, -jnp.ones_like(search.value))

    def can_pause(self, search: Search, memory: CoordinateMemory) -> Array:
        return memory.chunk == 0


def coordinate_search(*, settings: Mapping[str, float] | None = None) -> Stage:
    """Local search from the context vector along each variable, with a step of its own for each.

    It makes ten passes in each cycle, of about 2 D evaluations and one batch more. It suits separable
    variables of any scales, also where each has many minima.

    Args:
        settings: Other values for its constants, by name, such as `{"passes": 3}`.

    Examples:
        >>> algorithm = jaxcc.decc_ml(local_search=jaxcc.coordinate_search())
    """
    return CoordinateSearch(CoordinateSettings().updated(settings))
