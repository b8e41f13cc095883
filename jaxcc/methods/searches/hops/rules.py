"""The rules of the hops: when a descent ends, which minimum is kept, and which hop comes next.

They are pure functions of `Hopping`. Throughout, `best` is the run's best value.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.hops.state import (
    JUMP,
    KINDS,
    POLISH,
    SHAKE,
    SWITCH,
    Base,
    Course,
    Experience,
    Hop,
    Hopping,
    fresh_course,
)
from jaxcc.parts.basics import int32, select
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Budget
from jaxcc.problem.numerics import eps_of

_BUDGET_TO_POLISH = 8
_FEWEST_ITERATIONS = 3  # A descent is not judged until it has had more.
_WIDEST_SHAKE = 0.5  # In widths of the box.


def polishing(hops: Hopping) -> Hopping:
    """One batch first gives the values at the best point, which is its first row."""
    return hops._replace(hop=hops.hop._replace(kind=int32(POLISH), left=jnp.ones_like(hops.hop.left)))


def charged(hops: Hopping, evals: Array | int) -> Hopping:
    """With these evaluations put down to the kind under way."""
    spent = hops.experience.spent + jnp.where(hops.hop.is_of_kind, evals, 0).astype(hops.room.dtype)
    return hops._replace(experience=hops.experience._replace(spent=spent))


@dataclasses.dataclass(frozen=True)
class HopRules:
    shape: Shape
    settings: HopSettings

    @property
    def least_budget(self) -> int:
        """With less, it only descends. SQP is always started by a hop's batch."""
        shape, settings = self.shape, self.settings
        if shape.traits.has_jac or shape.traits.is_constrained or shape.traits.residuals:
            return 0
        return settings.descents * shape.dim * shape.filled(shape.dim + 1)

    @property
    def cheapness(self) -> float:
        """Of a descent."""
        return self.settings.cheaper_with_jac if self.shape.traits.has_jac else 1

    def first(self, x: Array, entries: int) -> Hopping:
        """A run begins with a polish. A row of its tables has so many entries."""
        shape, settings = self.shape, self.settings
        zero = jnp.zeros((), x.dtype)
        never = zero + jnp.inf
        for_each_kind = jnp.zeros(KINDS, x.dtype)
        return Hopping(
            hop=Hop(
                kind=int32(POLISH),
                left=zero + (1 if shape.traits.is_constrained else 0),
                start=x,
                start_row=jnp.zeros(entries, x.dtype),
                best_before=never,
                luck=zero + 1,
            ),
            course=fresh_course(never),
            base=Base(x=x, value=never, floor=never, barren=zero),
            experience=Experience(
                finds=for_each_kind,
                spent=for_each_kind,
                idle=zero,
                gap=zero,
                shake=zero + settings.shake,
            ),
            is_on=jnp.array(False),
            room=zero,
            known=never,
            polished=never,
        )

    def at_turn(self, hops: Hopping, best: Array, budget: Budget, iteration: int) -> tuple[Hopping, Array]:
        """Also whether a hop gives way to a polish. An iteration of a descent takes so many evaluations."""
        settings = self.settings
        reserve = jnp.minimum(settings.iterations_to_polish * iteration, budget.total // _BUDGET_TO_POLISH)
        room = (budget.total - budget.spent - reserve).astype(best.dtype)
        is_last = (room < 0) & (hops.room >= 0) & (best < hops.polished)
        # Until hops have paid, they give way to polishing whatever another method finds.
        is_news = self._is_gain(hops, hops.known, best) & ~hops.has_finds
        gives_way = (is_last | is_news) & (hops.hop.kind < KINDS)
        hops = select(gives_way, polishing(hops), hops)._replace(
            is_on=jnp.asarray(budget.total, best.dtype) >= float(self.least_budget),
            room=room,
        )
        return hops, gives_way

    # Measures that several rules use.

    def _tolerance(self, hops: Hopping) -> Array:
        """Once there are finds, even a good descent stops short of its last digits."""
        return jnp.where(hops.has_finds, self.settings.last_gain * hops.experience.gap, 0)

    def _is_gain(self, hops: Hopping, before: Array, after: Array) -> Array:
        """Whether it is more than the last digits of one minimum."""
        digits = eps_of(after) ** 0.5 * abs(after)
        return before - after > jnp.maximum(self._tolerance(hops), digits)

    def _bar(self, hops: Hopping) -> Array:
        """The value below which a minimum is kept, by Metropolis's rule."""
        gap = hops.experience.gap
        temperature = self.settings.rise * gap
        return hops.base.value - temperature * jnp.log(hops.hop.luck)

    def _wants_digits(self, hops: Hopping) -> Array:
        return (hops.room < 0) | (hops.experience.idle >= self.settings.hops_to_polish)

    # During a descent.

    def after_iteration(self, hops: Hopping, value: Array, best: Array) -> tuple[Hopping, Array]:
        """Also whether the descent should end."""
        settings, is_polish = self.settings, hops.hop.kind == POLISH
        course = self._next_course(hops.course, value, is_polish)

        is_no_find = ~is_polish & (value >= hops.hop.best_before)
        tolerance = jnp.where(is_no_find, settings.last_gain * hops.experience.gap, self._tolerance(hops))
        needs_digits = self._wants_digits(hops) & (value < hops.polished)
        # Under constraints, the run must also have a feasible point about as good.
        is_slow = (course.pace < tolerance) & ~needs_digits & (best < value + settings.outlook * tolerance)

        outlook = settings.outlook * self.cheapness**0.5
        is_hopeless = ~is_polish & (outlook * course.pace < value - self._bar(hops))

        is_circling = course.iterations > 2 * course.lowest_at + settings.idle_iterations
        is_judged = course.iterations > _FEWEST_ITERATIONS
        return hops._replace(course=course), ((is_slow | is_hopeless) & is_judged) | is_circling

    def _next_course(self, course: Course, value: Array, is_polish: Array) -> Course:
        change = jnp.where(value < jnp.inf, abs(course.value - value), jnp.inf)
        slowing = jnp.where(course.pace < jnp.inf, self.settings.pace_memory * course.pace, 0)
        is_lowest = (value < course.lowest) | (is_polish & (value == jnp.inf))
        iterations = course.iterations + 1
        return Course(
            value=value,
            pace=jnp.where(change > 0, jnp.maximum(change, slowing), course.pace),
            iterations=iterations,
            lowest=jnp.where(is_lowest, value, course.lowest),
            lowest_at=jnp.where(is_lowest, iterations, course.lowest_at),
        )

    # After a descent.

    def after_descent(self, hops: Hopping, x: Array, apart: Array, best: Array) -> tuple[Hopping, Array]:
        """It ended at `x`, so many widths `apart` from the base. Also whether a polish is due."""
        settings, hop, value = self.settings, hops.hop, hops.course.value
        is_polish = hop.kind == POLISH
        is_find = ~is_polish & self._is_gain(hops, hop.best_before, value) & (apart > settings.least_find)
        has_digits = (self._wants_digits(hops) | ~hops.has_finds) & (is_polish | is_find)
        after = hops._replace(
            base=self._next_base(hops, x),
            experience=self._next_experience(hops, apart, is_find),
            polished=jnp.where(has_digits, best, hops.polished),
        )
        is_news = ~is_polish & self._is_gain(hops, jnp.minimum(hop.best_before, value), best)
        return after, is_news | (self._wants_digits(after) & (best < after.polished))

    def _next_base(self, hops: Hopping, x: Array) -> Base:
        base, value = hops.base, hops.course.value
        is_kept = (hops.hop.kind == POLISH) | (value < self._bar(hops))
        return Base(
            x=jnp.where(is_kept, x, base.x),
            value=jnp.where(is_kept, value, base.value),
            floor=jnp.minimum(base.floor, value),
            barren=jnp.where(self._is_gain(hops, base.floor, value), 0, base.barren + 1),
        )

    def _next_experience(self, hops: Hopping, apart: Array, is_find: Array) -> Experience:
        settings, old = self.settings, hops.experience
        is_polish, has_fallen_back = hops.hop.kind == POLISH, apart < old.shake
        gap = abs(hops.course.value - hops.base.value)
        running_median = old.gap * jnp.where(gap > old.gap, 1 / settings.memory, settings.memory)
        gap = jnp.where(old.gap > 0, running_median, gap)
        widening = jnp.where(hops.hop.kind == SHAKE, jnp.where(has_fallen_back, 2, settings.narrowing), 1)
        return old._replace(
            finds=jnp.where(
                is_find, settings.memory * old.finds + hops.hop.is_of_kind.astype(gap.dtype), old.finds
            ),
            idle=jnp.where(is_find | is_polish, 0, old.idle + 1),
            gap=jnp.where(~is_polish & ~has_fallen_back & (gap < jnp.inf), gap, old.gap),
            shake=jnp.minimum(old.shake * widening, _WIDEST_SHAKE),
        )

    # The next hop.

    def next_hop(self, hops: Hopping, best: Array) -> Hopping:
        """It is of the kind that has spent least for its finds."""
        settings, dim, experience = self.settings, self.shape.dim, hops.experience
        used = experience.spent / (1 + experience.finds)
        kind = int32(jnp.argmin(used if self.shape.traits.whole else used[:SWITCH]))

        is_anew = hops.base.barren >= max(settings.fewest_to_restart, dim)
        never = jnp.full_like(best, jnp.inf)
        anew = hops.base._replace(value=never, floor=never, barren=jnp.zeros_like(best))
        kind, base = select(is_anew, (int32(SHAKE), anew), (kind, hops.base))
        hop = hops.hop._replace(
            kind=kind,
            left=jnp.where(kind == JUMP, settings.candidates * dim / self.cheapness, jnp.ones_like(best)),
            start=base.x,
            start_row=hops.hop.start_row.at[0].set(jnp.inf),
            best_before=best,
        )
        return hops._replace(hop=hop, base=base)
