"""When a local search ends a descent, whether it keeps the minimum, and how it hops next.

A descent is given up once it is too slow to catch up with the minimum that it left. A slightly worse minimum
may be kept, by Metropolis's rule. A find is a hop that ends in a better minimum than the run had. Each kind
of hop gets evaluations by its finds. Once there are finds, even a good descent stops short of its last
digits. Those are made up by a polish, which is a descent from the run's best point.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import annealing
from jaxcc.parts.stage import Shape, select

ANNEALING, JUMP, SHAKE, SWITCH, POLISH, TRIAL = range(6)  # Those before the polish are hops.
_MEMORY = 0.8  # Of earlier finds, at a new one.
# By values alone, and with `jac`, which makes a descent cheap: a jump's candidates for each variable, and
# the iterations at its present pace in which a descent must be able to catch up.
_CANDIDATES, _OUTLOOK = (8.0, 0.7), (12, 40)
_RISE = 0.1
_LAST_GAIN = 3e-3
_STALE_HOPS, _HOPS_TO_POLISH, _IDLE_ITERATIONS = 15, 25, 8
# After a hop for each variable with no lower base, or two with `jac`, the base is shaken across the box.
_FEWEST_TO_RESTART = 50
_FIRST_SHAKE, _WIDENING, _NARROWING = 0.04, 1.25, 0.93
_FIRST_ANNEALING, _TIGHT_BUDGET = 40, 1200  # Evaluations a variable. The second has room for few descents.
_SUCCESS = (
    6  # An annealing that gains with no descent counts as so many finds, and the next is so much longer.
)
_FIRST_TRIAL, _TRIAL_PERIOD, _TRIAL_CANDIDATES = 32, 64, 3


class Course(NamedTuple):
    """Of a descent."""

    value: Array
    pace: Array  # Its recent gain in an iteration.
    iterations: Array
    lowest: Array
    lowest_at: Array


class Hopping(NamedTuple):
    is_on: Array  # Whether the budget has room for hops.
    kind: Array  # A float, as are all the numbers here.
    left: Array  # Evaluations before the descent, which is under way once this is 0.
    start: Array  # The best candidate so far, and then its row of the table.
    start_row: Array
    course: Course
    base: Array  # The minimum that it hops from.
    base_value: Array
    gap: Array  # The usual one between the values of two minima, or 0 until that is known.
    # The run's best value: when the hop began, at the end of the last turn, and after the last polish.
    best_before: Array
    known: Array
    polished: Array
    stale: Array  # Hops since the base moved, and since the last find.
    idle: Array
    floor: Array  # The lowest base since it last began anew, and the hops since that.
    barren: Array
    finds: Array  # These two have an entry for each kind of hop.
    spent: Array
    shake: Array  # In widths of the box.
    walk: annealing.Walk
    walk_left: Array
    walk_length: Array  # Of the next annealing.
    room: Array  # In the budget, before the last polish.
    luck: Array  # Uniform numbers, from the last batch of candidates.


def fresh_course(value: Array) -> Course:
    zero = jnp.zeros_like(value)
    return Course(value, zero + jnp.inf, zero, zero + jnp.inf, zero)


def first_hopping(shape: Shape, x: Array, entries: int) -> Hopping:
    zero = jnp.zeros((), x.dtype)
    return Hopping._make(zero for _ in Hopping._fields)._replace(
        **dict.fromkeys(("base_value", "best_before", "known", "polished", "floor"), zero + jnp.inf),
        **dict.fromkeys(("finds", "spent"), jnp.zeros(POLISH, x.dtype)),
        kind=zero + POLISH,
        left=zero + int(shape.traits.is_constrained),
        start=x,
        start_row=jnp.zeros(entries, x.dtype),
        course=fresh_course(zero + jnp.inf),
        base=x,
        shake=zero + _FIRST_SHAKE,
        walk=annealing.first_walk(x, 1),
        walk_length=zero + max(_FIRST_ANNEALING * shape.dim, 20 * shape.rows),
        luck=jnp.ones((2, shape.rows), jnp.float32),
    )


def polishing(hops: Hopping) -> Hopping:
    """One batch first gives the values at the best point, which is its first row."""
    return hops._replace(kind=jnp.full_like(hops.kind, POLISH), left=jnp.ones_like(hops.left))


def is_of_kind(hops: Hopping) -> Array:
    return hops.kind == np.arange(POLISH, dtype=hops.kind.dtype)


def _tolerance(hops: Hopping) -> Array:
    return jnp.where(hops.finds.any(), _LAST_GAIN * hops.gap, 0)


def is_gain(hops: Hopping, before: Array, after: Array) -> Array:
    """Whether it is more than the last digits of one minimum."""
    digits = float(jnp.finfo(after.dtype).eps) ** 0.6 * abs(after)
    return before - after > jnp.maximum(_tolerance(hops), digits)


def _bar(hops: Hopping) -> Array:
    return hops.base_value - _RISE * (1 + hops.stale / _STALE_HOPS) * hops.gap * jnp.log(
        hops.luck[0, 0]
    ).astype(hops.gap.dtype)


def _wants_digits(hops: Hopping) -> Array:
    return (hops.room < 0) | (hops.idle >= _HOPS_TO_POLISH)


def after_iteration(shape: Shape, hops: Hopping, value: Array, best: Array) -> tuple[Hopping, Array]:
    """Also whether the descent should end."""
    (last, pace, iterations, lowest, lowest_at), is_polish = hops.course, hops.kind == POLISH
    change = jnp.where(value < jnp.inf, abs(last - value), jnp.inf)
    # A slow iteration or two proves little.
    slowing = jnp.where(pace < jnp.inf, jnp.minimum(0.7 * pace, 10 * change + 0.2 * pace), 0)
    pace, iterations = jnp.where(change > 0, jnp.maximum(change, slowing), pace), iterations + 1
    is_lowest = (value < lowest) | (is_polish & (value == jnp.inf)) | (shape.traits.has_jac & (change == 0))
    course = Course(value, pace, iterations, *select(is_lowest, (value, iterations), (lowest, lowest_at)))

    is_no_find, is_polished = (
        ~is_polish & (value >= hops.best_before),
        _wants_digits(hops) & (value < hops.polished),
    )
    tolerance = jnp.where(is_no_find, _LAST_GAIN * hops.gap, _tolerance(hops))
    # Under constraints, the run must also have a feasible point about as good.
    is_slow = (pace < tolerance) & ~is_polished & (best < value + 10 * tolerance)
    is_hopeless = ~is_polish & (_OUTLOOK[shape.traits.has_jac] * pace < value - _bar(hops))
    is_circling = iterations > 1.5 * course.lowest_at + jnp.where(is_polish, 3, 1) * _IDLE_ITERATIONS
    return hops._replace(course=course), ((is_slow | is_hopeless) & (iterations > 3)) | is_circling


def with_trial(shape: Shape, hops: Hopping, x: Array) -> Hopping:
    """A first descent by differences may take most of the budget. So now and then, jumps get a trial."""
    is_due = (hops.kind == POLISH) & (hops.course.iterations % _TRIAL_PERIOD == _FIRST_TRIAL)
    is_due &= ~hops.finds.any() & (hops.course.value < jnp.inf) & (hops.room > 0) & (not shape.traits.has_jac)
    trial = hops._replace(
        kind=jnp.full_like(hops.kind, TRIAL), left=0 * hops.left + _TRIAL_CANDIDATES * shape.dim, base=x
    )
    return select(is_due, trial, hops)


def _taking_over(shape: Shape, hops: Hopping, length: Array) -> Array:
    """The next annealing's length, once it is known to suit. Infinite for all of a tight budget, at once."""
    return jnp.where(hops.room < _TIGHT_BUDGET * shape.dim, jnp.inf, length)


def after_trial(shape: Shape, hops: Hopping, x: Array, best: Array) -> Hopping:
    """If one jump gained more than the descent would have, annealing takes over."""
    gain = hops.course.value - best
    won = hops._replace(base=x, base_value=best, gap=gain, finds=hops.finds.at[ANNEALING].add(1))
    won = next_hop(shape, won._replace(walk_length=_taking_over(shape, hops, hops.walk_length)), best)
    return select(gain > 2 * hops.course.pace, won, hops._replace(kind=jnp.full_like(hops.kind, POLISH)))


def after_descent(
    shape: Shape, hops: Hopping, x: Array, distance: Array, best: Array
) -> tuple[Hopping, Array]:
    """It ended at `x`, this many widths from the base. Also whether a polish is due."""
    value, is_polish, is_walk = hops.course.value, hops.kind == POLISH, hops.kind == ANNEALING
    is_find = ~is_polish & is_gain(hops, hops.best_before, value) & (distance > 0.01)
    is_success = is_walk & is_find & (hops.start_row[0] < hops.best_before) & (hops.polished < jnp.inf)
    is_kept = is_polish | (value < _bar(hops))
    is_same = distance < 1.2 * hops.shake
    gap = abs(value - hops.base_value)
    has_moved = is_kept & is_gain(hops, value + gap, value)
    gap = jnp.where(hops.gap > 0, hops.gap * jnp.where(gap > hops.gap, 1.25, 0.8), gap)  # A running median.
    finds = _MEMORY * hops.finds + jnp.where(is_of_kind(hops), jnp.where(is_success, _SUCCESS, 1), 0)
    shake = hops.shake * jnp.where(hops.kind == SHAKE, jnp.where(is_same, _WIDENING, _NARROWING), 1)
    has_digits = (_wants_digits(hops) | ~hops.finds.any()) & (is_polish | is_find)
    length = hops.walk_length * jnp.where(is_walk, jnp.where(is_success, _SUCCESS, 2), 1)
    after = hops._replace(
        base=jnp.where(is_kept, x, hops.base),
        base_value=jnp.where(is_kept, value, hops.base_value),
        gap=jnp.where(~is_polish & ~is_same & (gap < jnp.inf), gap, hops.gap),
        polished=jnp.where(has_digits, best, hops.polished),
        stale=jnp.where(has_moved, 0, hops.stale + 1),
        idle=jnp.where(is_find | is_polish, 0, hops.idle + 1),
        floor=jnp.minimum(hops.floor, value),
        barren=jnp.where(is_gain(hops, hops.floor, value), 0, hops.barren + 1),
        finds=jnp.where(is_find, finds, hops.finds),
        shake=shake.clip(1e-4, 0.5),
        walk_length=jnp.where(is_success, _taking_over(shape, hops, length), length),
    )
    is_news = ~is_polish & is_gain(hops, jnp.minimum(hops.best_before, value), best)
    return after, is_news | (_wants_digits(after) & (best < after.polished))


def _priors(shape: Shape) -> tuple[float, ...]:
    """Of each kind. On equalities, a single far move seldom suits both the variables that it changes."""
    return 3 if shape.traits.equalities else 0.2, 1, 0.5, bool(shape.traits.whole)


def next_hop(shape: Shape, hops: Hopping, best: Array) -> Hopping:
    """Of the kind that is owed most. An annealing that would nearly fill the budget takes the rest."""
    length = jnp.where(2 * hops.walk_length > hops.room, hops.room, hops.walk_length)
    spent = (1 + hops.spent).at[ANNEALING].add(jnp.where(hops.spent.any(), length / 2, -1))
    spent = spent.at[ANNEALING].multiply(jnp.where(hops.walk_length < jnp.inf, 1, 0))
    used = spent / (np.array(_priors(shape), best.dtype) * (1 + hops.finds))
    used = used.at[ANNEALING].add(jnp.where(length > _FIRST_ANNEALING * shape.dim / 2, 0, jnp.inf))
    most_barren = max(_FEWEST_TO_RESTART, shape.dim * (1 + shape.traits.has_jac))
    is_anew, nothing = hops.barren >= most_barren, jnp.full_like(best, jnp.inf)
    hops = select(is_anew, hops._replace(base_value=nothing, floor=nothing, barren=0 * hops.barren), hops)
    kind = jnp.where(
        hops.walk_left > 0, ANNEALING, jnp.where(is_anew, SHAKE, jnp.argmin(used).astype(best.dtype))
    )
    is_new = (kind == ANNEALING) & (hops.walk_left <= 0)
    walk = annealing.first_walk(hops.base, length.clip(1) / shape.dim)._replace(
        usual_change=hops.walk.usual_change
    )
    return hops._replace(
        kind=kind,
        left=jnp.where(kind == JUMP, _CANDIDATES[shape.traits.has_jac] * shape.dim, jnp.ones_like(best)),
        start=hops.base,
        start_row=hops.start_row.at[0].set(jnp.inf),
        best_before=best,
        walk=select(is_new, walk, hops.walk),
        walk_left=jnp.where(is_new, length, hops.walk_left),
    )
