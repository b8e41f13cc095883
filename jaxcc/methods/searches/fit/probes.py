"""The probes of a fit: groupings that learn the pattern, and colours that measure the Jacobian."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit import pattern
from jaxcc.methods.searches.fit.jacobian import Moves
from jaxcc.methods.searches.fit.state import (
    CONFIRMING,
    CONVERGED,
    GIVEN_UP,
    GROUPING,
    MEASURING,
    FitMemory,
    Phases,
    Point,
    rarely,
    spending,
    term_sizes,
)
from jaxcc.parts import draws
from jaxcc.parts.basics import int32, rounding_of, select
from jaxcc.parts.batches import Fitted
from jaxcc.parts.protocol import Asked
from jaxcc.parts.state import Search, Told, outer_box
from jaxcc.problem.indexing import iota, take
from jaxcc.problem.numerics import eps_of
from jaxcc.problem.scales import decode, encode

# Streams of a batch's key.
_OFFSETS = 0
_LENGTHS = 1
_GROUPS = 2
_TESTS = 3


def whole_variables(search: Search) -> Array:
    whole = None if search.scales is None else search.scales.whole
    return jnp.zeros(search.x.shape, bool) if whole is None else jnp.asarray(whole)


def _moved(search: Search, x: Array, moves: Array) -> Array:
    """Each variable goes the other way if the box is in its way. A whole one goes to its next value."""
    ahead, behind = x + moves, x - moves
    if search.scales is not None and search.scales.whole is not None:
        own, sides = decode(search.scales, x), jnp.sign(moves)
        ahead = jnp.where(search.scales.whole, encode(search.scales, own + sides), ahead)
        behind = jnp.where(search.scales.whole, encode(search.scales, own - sides), behind)
    lower, upper = outer_box(search)
    return jnp.where((ahead >= lower) & (ahead <= upper), ahead, behind).clip(lower, upper)


@dataclasses.dataclass(frozen=True)
class Probes(Phases):
    def _end(self, memory: FitMemory) -> Array:
        """One past the number of the round's last probe."""
        return memory.round.groups + ((memory.phase == MEASURING) & self.has_pattern(memory))

    def count(self, search: Search, memory: FitMemory) -> Array:
        together = self.shape.together
        wanted = -((memory.round.next - self._end(memory)) // together) * together
        return jnp.minimum(wanted, memory.evals_left).clip(1, self.shape.rows)

    def _lengths(self, search: Search, memory: FitMemory, power: float, unit: Array) -> Array:
        """Of a probe's moves. While it learns they are longer, and of no one size, so that none cancel."""
        settings, x, widths = self.settings, memory.here.x, search.widths
        # A variable whose box is far too wide shows its true size by its effect.
        by_effect = jnp.where(memory.trust.terms > 0, memory.trust.terms / memory.trust.norms, jnp.inf)
        sizes = jnp.maximum(abs(x), jnp.fmin(settings.least_size * widths, by_effect))
        short = jnp.sqrt(eps_of(x) * sizes) * jnp.sqrt(jnp.minimum(sizes, widths))
        long = eps_of(x) ** power * abs(x).clip(settings.least_size_to_learn * widths, widths)
        long = jnp.maximum(long * (1 + unit.astype(x.dtype)) / 2, short)
        return memory.sides * jnp.where(memory.phase == MEASURING, short, long)

    def ask(self, search: Search, memory: FitMemory, key: Array) -> Asked[FitMemory]:
        settings, here, probes, dim = self.settings, memory.here, memory.round, self.shape.dim
        is_whole = whole_variables(search)
        if self.learns:
            offsets = self._lengths(
                search, memory, settings.offset_power, draws.uniform(key, _OFFSETS, (dim,))
            )
            aside = jnp.where(is_whole | (here.value == jnp.inf), here.x, _moved(search, here.x, offsets))
            is_grouping, learning = memory.phase == GROUPING, memory.learning
            origin = select(is_grouping & (probes.next < 0), probes.origin._replace(x=aside), probes.origin)
            group_of = rarely(
                is_grouping & (probes.next <= 0) & (probes.groups > 0),
                lambda _: learning.stretches.group_of(learning.wanted, draws.uniform(key, _GROUPS, (dim,))),
                probes.group_of,
            )
            probes = probes._replace(origin=origin, group_of=group_of)

        x, numbers = probes.origin.x, probes.next + iota(self.shape.rows)
        lengths = self._lengths(search, memory, settings.learning_power, draws.uniform(key, _LENGTHS, (dim,)))
        moves = _moved(search, x, lengths) - x
        # The test moves every variable by a share of its own, and so do the points that only fill a batch.
        shares = draws.uniform(key, _TESTS, (dim, self.shape.rows)).astype(x.dtype)
        shares = jnp.where(is_whole[:, None], 0, 2 * shares)
        shares = jnp.where(numbers < probes.groups, probes.group_of[:, None] == numbers, shares)
        return memory._replace(round=probes), x[:, None] + shares * moves[:, None]

    def tell(self, search: Search, memory: FitMemory, points: Array, told: Fitted) -> Told[FitMemory]:
        probes, rows = memory.round, self.shape.rows
        count, first = self.count(search, memory), probes.next
        origin = select(first < 0, Point(points[:, 0], told.residuals[0]), probes.origin)
        here = select((origin.x == memory.here.x).all(), origin, memory.here)
        changes = told.residuals - origin.residuals

        point_of = probes.group_of - first
        point_of = jnp.where((point_of >= 0) & (point_of < count) & (probes.groups > 0), point_of, rows)
        lengths = jnp.take_along_axis(points, point_of[:, None], axis=1, mode="clip")[:, 0] - origin.x
        has_failed = (point_of < rows) & ~take(jnp.isfinite(changes).all(axis=1), point_of)
        probes = probes._replace(
            origin=origin, next=first + int32(count), has_failed=probes.has_failed | has_failed.any()
        )
        # The other side of a variable may be sound.
        sides = jnp.where(has_failed & (origin.value < jnp.inf), -memory.sides, memory.sides)
        memory = spending(memory, count)._replace(here=here, round=probes, sides=sides)

        phase, is_over = memory.phase, probes.next >= self._end(memory)
        moves = Moves(lengths, jnp.where(has_failed, rows, point_of), changes)
        memory = rarely(phase != GROUPING, lambda old: self._with_slopes(search, old, moves), memory)
        if self.learns:
            is_probe = (iota(rows) < count) & (first + iota(rows) < probes.groups)
            memory = rarely(phase <= CONFIRMING, lambda old: _eliminated(old, moves, is_probe), memory)
            is_sound = origin.value < jnp.inf
            memory = rarely(is_over & is_sound & (phase <= CONFIRMING), self._after_learning_round, memory)

        test = (probes.groups - first).clip(0, rows - 1)
        memory = rarely(
            is_over & (phase != GROUPING),
            lambda old: self._after_jacobian(search, old, points[:, test] - origin.x, changes[test]),
            memory,
        )
        return search, rarely(origin.value == jnp.inf, self._after_failed_origin, memory)

    def _with_slopes(self, search: Search, memory: FitMemory, moves: Moves) -> FitMemory:
        forgets = ~memory.jacobian.is_wide | (memory.round.is_full & (memory.phase == MEASURING))
        return memory._replace(jacobian=jacobians.updated(memory.jacobian, moves, search.units, forgets))

    def _after_failed_origin(self, memory: FitMemory) -> FitMemory:
        """If it was only the point aside that failed, the groupings start from here."""
        from_here = self.grouping(memory._replace(round=memory.round._replace(origin=memory.here)))
        return select(memory.here.value < jnp.inf, from_here, memory._replace(phase=int32(CONVERGED)))

    def _after_learning_round(self, memory: FitMemory) -> FitMemory:
        settings, dim, learning, groups = self.settings, self.shape.dim, memory.learning, memory.round.groups
        counts = pattern.readers(learning.reads, self.shape.traits.residuals)
        entries = counts.sum(dtype=jnp.int32)
        wanted = pattern.next_groups(
            settings.pattern, dim, counts, learning.changes / groups, learning.wanted
        )
        fits = entries <= self.room
        wanted = jnp.where(
            (wanted == 0) & ~fits & (entries < settings.shrinking * learning.entries), learning.wanted, wanted
        )
        is_grouping = memory.phase == GROUPING
        goes_on = is_grouping & (groups > 0) & (wanted > 0)

        def with_next_grouping(memory: FitMemory) -> FitMemory:
            stretches = learning.stretches.divided(learning.wanted)
            return self.grouping(
                memory._replace(
                    learning=learning._replace(stretches=stretches, wanted=wanted, entries=entries)
                )
            )

        def with_colours(memory: FitMemory) -> FitMemory:
            jacobian = memory.jacobian
            # A residual that was left out has not been narrowed down, and stays out.
            is_wide = pattern.wide_residuals(settings.pattern, dim, counts) | (
                jacobian.is_wide & ~is_grouping
            )
            colours = pattern.coloured(settings.pattern, learning.reads, is_wide)
            jacobian = jacobians.with_pattern(jacobian, learning.reads, keeps_slopes=~is_grouping)
            return memory._replace(
                jacobian=jacobian._replace(is_wide=is_wide, colours=colours),
                phase=int32(CONFIRMING),
                round=memory.round._replace(group_of=colours, groups=colours.max() + 1, next=int32(0)),
            )

        memory = memory._replace(phase=jnp.where(goes_on | fits, memory.phase, GIVEN_UP))
        return rarely(~goes_on & fits, with_colours, rarely(goes_on, with_next_grouping, memory))

    def _after_jacobian(self, search: Search, memory: FitMemory, move: Array, change: Array) -> FitMemory:
        """With the move of the test, and the change that this made."""
        is_measured = memory.phase == MEASURING
        is_wrong = is_measured & self.has_pattern(memory) & self._fails_test(memory, move, change)
        learning = memory.learning
        learning = learning._replace(
            is_doubted=learning.is_doubted | is_wrong,
            value=jnp.where(is_measured, learning.value, memory.here.value),
        )
        memory = self.stepping(search, memory._replace(learning=learning), is_fresh=is_measured)
        # It may be noise that fails the test. So learning takes at most half the evaluations.
        return self.learning(memory, is_wrong & (learning.credit >= 0))

    def _fails_test(self, memory: FitMemory, move: Array, change: Array) -> Array:
        jacobian = memory.jacobian
        usual = jacobians.absolute_product(jacobian, move)
        allowed = eps_of(move) ** self.settings.test_power * (usual + usual.mean())
        errors = abs(change - jacobians.product(jacobian, move))
        is_off = errors > allowed + rounding_of(term_sizes(memory))
        return (is_off & ~jacobian.is_wide).any() & jnp.isfinite(change).all() & ~memory.round.has_failed


def _eliminated(memory: FitMemory, moves: Moves, is_probe: Array) -> FitMemory:
    """A change that is lost in a residual's larger ones is rounding, as from a transform or another batch."""
    learning = memory.learning
    sizes = jnp.where(is_probe[:, None] & jnp.isfinite(moves.changes), abs(moves.changes), 0)
    largest = jnp.maximum(learning.largest, sizes.max(axis=0))
    has_changed = sizes > jnp.maximum(
        eps_of(sizes) ** 0.5 * largest, rounding_of(memory.round.origin.residuals)
    )
    learning = learning._replace(
        reads=pattern.eliminated(learning.reads, moves.point_of, has_changed),
        changes=learning.changes + has_changed.sum(axis=0, dtype=jnp.int32),
        largest=largest,
    )
    return memory._replace(learning=learning)
