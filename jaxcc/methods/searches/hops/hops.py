"""Basin hopping (Wales and Doye, 1997): disturb a minimum, descend, and keep the outcome or drop it.

A descent is given up once it is too slow to catch up with the minimum that it left. A slightly worse minimum
may be kept, by Metropolis's rule. A find is a hop that ends in a better minimum than the run had. Each kind
of hop gets evaluations by its finds. Once there are finds, even a good descent stops short of its last
digits. Those are made up by a polish, which is a descent from the run's best point. The kinds are:

    a jump     the best of many far moves of one small group
    a shake    a move of all variables, which widens while it falls back into the same minimum
    a switch   new values for a few whole variables
    annealing  a run of `annealing.py`
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.cycle.ranking import adopted, exact_rows, merit, total_violation
from jaxcc.methods.searches.descent.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.methods.searches.descent.sqp import Sqp
from jaxcc.methods.searches.hops import annealing, moves
from jaxcc.parts import draws
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Shape, int32, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of, scales_of
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.numerics import eps_of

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
_SUCCESS = 6  # An annealing that gains with no descent is so many finds, and the next is so much longer.
_FIRST_TRIAL, _TRIAL_PERIOD, _TRIAL_CANDIDATES = 32, 64, 3
_SWITCHED = 4  # Whole variables that are drawn anew, on average.
_ITERATIONS_TO_POLISH = 50  # That are kept for the end, up to an eighth of the budget.
_HORIZON, _TRIAL = (300, 3000), 100  # Evaluations a variable. The horizon is by values alone, and with `jac`.
_DESCENTS = 6  # That the budget must have room for. One takes about a gradient for each variable.
_LEAST_GRADIENTS, _LEAST_ROUNDS = 300, 200
_LAPS = 5  # An annealing replaces each member so many times, with a point that its moves may recall.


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
    never, tally = zero + jnp.inf, jnp.zeros(POLISH, x.dtype)
    hops = Hopping._make(zero for _ in Hopping._fields)._replace(finds=tally, spent=tally, kind=zero + POLISH)
    hops = hops._replace(base_value=never, best_before=never, known=never, polished=never, floor=never)
    hops = hops._replace(start=x, start_row=jnp.zeros(entries, x.dtype), base=x, course=fresh_course(never))
    hops = hops._replace(left=zero + int(shape.traits.is_constrained), shake=zero + _FIRST_SHAKE)
    walk, length = annealing.first_walk(x, 1), zero + max(_FIRST_ANNEALING * shape.dim, 20 * shape.rows)
    return hops._replace(walk=walk, walk_length=length, luck=jnp.ones((2, shape.rows), jnp.float32))


def polishing(hops: Hopping) -> Hopping:
    """One batch first gives the values at the best point, which is its first row."""
    return hops._replace(kind=jnp.full_like(hops.kind, POLISH), left=jnp.ones_like(hops.left))


def is_of_kind(hops: Hopping) -> Array:
    return hops.kind == np.arange(POLISH, dtype=hops.kind.dtype)


def _tolerance(hops: Hopping) -> Array:
    return jnp.where(hops.finds.any(), _LAST_GAIN * hops.gap, 0)


def is_gain(hops: Hopping, before: Array, after: Array) -> Array:
    """Whether it is more than the last digits of one minimum."""
    digits = eps_of(after) ** 0.6 * abs(after)
    return before - after > jnp.maximum(_tolerance(hops), digits)


def _bar(hops: Hopping) -> Array:
    luck = jnp.log(hops.luck[0, 0]).astype(hops.gap.dtype)
    return hops.base_value - _RISE * (1 + hops.stale / _STALE_HOPS) * hops.gap * luck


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

    is_no_find = ~is_polish & (value >= hops.best_before)
    is_polished = _wants_digits(hops) & (value < hops.polished)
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
    kind, left = jnp.full_like(hops.kind, TRIAL), 0 * hops.left + _TRIAL_CANDIDATES * shape.dim
    return select(is_due, hops._replace(kind=kind, left=left, base=x), hops)


def _taking_over(shape: Shape, hops: Hopping, length: Array) -> Array:
    """The next annealing's length, once it is known to suit. Infinite for all of a tight budget, at once."""
    return jnp.where(hops.room < _TIGHT_BUDGET * shape.dim, jnp.inf, length)


def after_trial(shape: Shape, hops: Hopping, x: Array, best: Array) -> Hopping:
    """If one jump gained more than the descent would have, annealing takes over."""
    gain = hops.course.value - best
    won = hops._replace(base=x, base_value=best, gap=gain, finds=hops.finds.at[ANNEALING].add(1))
    won = next_hop(shape, won._replace(walk_length=_taking_over(shape, hops, hops.walk_length)), best)
    return select(gain > 2 * hops.course.pace, won, hops._replace(kind=jnp.full_like(hops.kind, POLISH)))


def after_descent(shape: Shape, hops: Hopping, x: Array, apart: Array, best: Array) -> tuple[Hopping, Array]:
    """It ended at `x`, so many widths `apart` from the base. Also whether a polish is due."""
    value, is_polish, is_walk = hops.course.value, hops.kind == POLISH, hops.kind == ANNEALING
    is_find = ~is_polish & is_gain(hops, hops.best_before, value) & (apart > 0.01)
    is_success = is_walk & is_find & (hops.start_row[0] < hops.best_before) & (hops.polished < jnp.inf)
    is_kept = is_polish | (value < _bar(hops))
    is_same = apart < 1.2 * hops.shake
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


def next_hop(shape: Shape, hops: Hopping, best: Array) -> Hopping:
    """Of the kind that is owed most. An annealing that would nearly fill the budget takes the rest."""
    length = jnp.where(2 * hops.walk_length > hops.room, hops.room, hops.walk_length)
    spent = (1 + hops.spent).at[ANNEALING].add(jnp.where(hops.spent.any(), length / 2, -1))
    spent = spent.at[ANNEALING].multiply(jnp.where(hops.walk_length < jnp.inf, 1, 0))
    # On equalities, a single far move seldom suits both the variables that it changes.
    priors = np.array([3 if shape.traits.equalities else 0.2, 1, 0.5, bool(shape.traits.whole)], best.dtype)
    used = spent / (priors * (1 + hops.finds))
    used = used.at[ANNEALING].add(jnp.where(length > _FIRST_ANNEALING * shape.dim / 2, 0, jnp.inf))
    most_barren = max(_FEWEST_TO_RESTART, shape.dim * (1 + shape.traits.has_jac))
    is_anew, nothing = hops.barren >= most_barren, jnp.full_like(best, jnp.inf)
    hops = select(is_anew, hops._replace(base_value=nothing, floor=nothing, barren=0 * hops.barren), hops)
    most_owed = jnp.where(is_anew, SHAKE, jnp.argmin(used).astype(best.dtype))
    kind = jnp.where(hops.walk_left > 0, ANNEALING, most_owed)
    is_new = (kind == ANNEALING) & (hops.walk_left <= 0)
    walk = annealing.first_walk(hops.base, length.clip(1) / shape.dim)
    walk = walk._replace(usual_change=hops.walk.usual_change)
    left = jnp.where(kind == JUMP, _CANDIDATES[shape.traits.has_jac] * shape.dim, jnp.ones_like(best))
    walk, walk_left = select(is_new, (walk, length), (hops.walk, hops.walk_left))
    hops = hops._replace(start=hops.base, start_row=hops.start_row.at[0].set(jnp.inf), best_before=best)
    return hops._replace(kind=kind, left=left, walk=walk, walk_left=walk_left)


def least_budget(shape: Shape) -> int:
    """With less, it only descends. SQP is always started by a hop's batch."""
    least = max(max(_LEAST_GRADIENTS, _DESCENTS * shape.dim) * shape.dim, _LEAST_ROUNDS * shape.rows)
    return 0 if shape.traits.has_jac or shape.traits.is_constrained else least


def _best(search: Search) -> tuple[Array, Array]:
    if search.ranking is None:
        return search.x, search.value
    x, value, _, is_feasible, *_ = search.ranking.found
    return jnp.where(value < jnp.inf, x, search.x), jnp.where(is_feasible, value, jnp.inf)


def _with_hops(memory: Memory, hops: Hopping) -> Memory:
    """Its two dozen numbers are kept as one vector. Apart, each would cost an accelerator a launch."""
    numbers = jnp.stack([leaf.astype(hops.base.dtype) for leaf in jax.tree.leaves(hops) if not leaf.ndim])
    return memory._replace(hops=(numbers, jax.tree.map(lambda leaf: leaf if leaf.ndim else None, hops)))


def _hops_in(memory: Memory) -> Hopping:
    numbers, arrays = iter(memory.hops[0]), memory.hops[1]
    return jax.tree.map(lambda x: next(numbers) if x is None else x, arrays, is_leaf=lambda x: x is None)


def _charged(hops: Hopping, evals: int) -> Hopping:
    return hops._replace(spent=hops.spent + jnp.where(is_of_kind(hops), evals, 0.0))


@dataclasses.dataclass(frozen=True)
class Hops(Method):
    """Its memory is that of `descent`, whose field `hops` is its own."""

    descent: FocusedQuasiNewton | Sqp

    def init(self, search: Search) -> Memory:
        entries = 1 + (search.ranking.rows if search.ranking else 0)
        return _with_hops(self.descent.init(search), first_hopping(self.shape, search.x, entries))

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        """Until hops have paid, they give way to polishing whatever another method finds."""
        hops, best = _hops_in(memory), _best(search)[1]
        reserve = jnp.minimum(_ITERATIONS_TO_POLISH * self.descent.needs().step, budget.total // 8)
        room = (budget.total - budget.spent - reserve).astype(best.dtype)
        is_last = (room < 0) & (hops.room >= 0) & (best < hops.polished) & (hops.walk_left <= 0)
        is_news = is_gain(hops, hops.known, best) & ~hops.finds.any()
        is_due = (is_last | is_news) & (hops.kind < POLISH)
        walk_left = jnp.minimum(hops.walk_left, jnp.maximum(0.9 * room, 1))
        hops = select(is_due, polishing(hops), hops)._replace(room=room, walk_left=walk_left)
        hops = hops._replace(is_on=jnp.asarray(budget.total, best.dtype) >= float(least_budget(self.shape)))
        begun = self.descent.begin(search, _with_hops(memory, hops), key, budget)
        return when(is_due, lambda old: self.descent.end(*old), begun)

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        search, memory = self.descent.end(search, memory)
        return search, _with_hops(memory, _hops_in(memory)._replace(known=_best(search)[1]))

    def batches(self) -> Batches:
        def descending(batch: Batch) -> Batch:
            def due(search: Search, memory: Memory) -> Array:
                return (_hops_in(memory).left <= 0) & batch.due(search, memory)

            def tell(search: Search, memory: Memory, *told: Array) -> Told[Memory]:
                return batch.tell(search, _with_hops(memory, _charged(_hops_in(memory), batch.size)), *told)

            return dataclasses.replace(batch, due=due, tell=tell)

        own = Batch(self.shape.rows, lambda _, memory: _hops_in(memory).left > 0, self._ask, self._tell)
        is_constrained = self.shape.traits.is_constrained
        own = dataclasses.replace(own, repeats=True, takes_table=is_constrained, leaves_context=True)
        own = dataclasses.replace(own, factorises=bool(self.shape.traits.equalities))
        whole, grouped = self.descent.batches(self._after_iteration).wrapped(descending)
        return Batches((own, *whole), grouped)

    def _ask(self, search: Search, memory: Memory, key: Array) -> Asked[Memory]:
        hops, dim, rows, traits = _hops_in(memory), self.shape.dim, self.shape.rows, self.shape.traits
        is_walk, is_shake, is_polish = (hops.kind == kind for kind in (ANNEALING, SHAKE, POLISH))
        x = jnp.where(is_walk, hops.walk.x, jnp.where(is_polish, _best(search)[0], hops.base))
        unit = draws.uniform(key, 7, (rows,)).astype(x.dtype)
        reach = jnp.where(is_shake & (hops.base_value < jnp.inf), hops.shake, moves.FAR * (2 + 3 * unit))
        reach = jnp.where(is_walk, annealing.reaches(hops.walk, unit), reach)
        is_moved = moves.small_groups(key, dim, traits.row_lengths, rows) | is_shake
        if traits.whole:
            is_drawn = draws.uniform(key, 8, (dim, rows)) < _SWITCHED / traits.whole
            switch = jnp.asarray(scales_of(search).whole)[:, None] & is_drawn, jnp.ones_like(reach)
            is_moved, reach = select(hops.kind == SWITCH, switch, (is_moved, reach))
        points = moves.moved(key, search, x, is_moved, reach, is_walk if traits.equalities else None)
        if traits.equalities:
            points = moves.projected(key, search, x, points, *self._equalities(search, memory, x))
        points = jnp.where((is_walk | is_polish) & (np.arange(rows) == 0), x[:, None], points)
        return _with_hops(memory, hops._replace(luck=draws.uniform(key, 6, (2, rows)))), points

    def _equalities(self, search: Search, memory: Memory, x: Array) -> tuple[Array, Array]:
        """Beside nonlinear constraints or a log scale, they are known only by the slopes of SQP."""
        limits, rows = ranking_of(search).limits, np.array(self.shape.traits.equalities)
        if (linear := limits.linear) is None or (search.scales and search.scales.logs is not None):
            return memory.here.slopes.T[1 + rows], jnp.zeros(len(rows), x.dtype)
        values, pull_back = jax.vjp(lambda x: traced_values(linear, x, None)[rows], x)
        return jax.vmap(pull_back)(jnp.eye(len(rows), dtype=x.dtype))[0], limits.lower[rows] - values

    def _tell(self, search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
        hops, ranking, rows = _charged(_hops_in(memory), len(values)), search.ranking, len(values)
        is_walk, is_trial, table = hops.kind == ANNEALING, hops.kind == TRIAL, values.reshape(rows, -1)
        if ranking is not None:
            search, table = adopted(search, points, table), exact_rows(search, points, table)
        table = jnp.vstack([hops.start_row, table])
        scores, broken = table[:, 0], jnp.zeros_like(table[:, 0])
        if ranking is not None:
            scores, broken = merit(ranking, table), total_violation(ranking, table)
        distances = moves.distances(search, jnp.where(is_walk, points[:, 0], hops.base), points)
        longest = distances.max(axis=0)

        def walked(walk: annealing.Walk) -> annealing.Walk:
            walk = annealing.stepped(walk, points, distances, table[1:, 0], broken[1:], hops.luck)
            return annealing.cooled(walk, rows / hops.walk_left, hops.start)

        walk = when(is_walk, walked, hops.walk)
        if self.shape.traits.equalities:
            slot = int32(walk.heat * _LAPS * self.shape.members) % self.shape.members
            is_replaced = is_walk & (np.arange(self.shape.members, dtype=np.int32) == slot)
            search = search._replace(population=jnp.where(is_replaced, walk.x[:, None], search.population))

        # A walk starts in a minimum, which it must not simply return. A switch pays only once the other
        # variables have followed, so its merit says nothing.
        scores = jnp.where(is_walk, annealing.merits(walk, table[:, 0], broken), scores)
        is_candidate = jnp.append(~is_walk | (walk.heat < 0.5), (hops.kind != JUMP) | (longest > moves.FAR))
        best = jnp.argmin(jnp.where(is_candidate & ~jnp.isnan(scores), scores, jnp.inf))
        if self.shape.traits.whole:
            best = jnp.where(hops.kind == SWITCH, 1 + jnp.argmax(longest > 0), best)
        best = jnp.where(hops.kind == POLISH, 1, best)
        walk_left = hops.walk_left - jnp.where(is_walk, rows, 0)
        start, left = jnp.where(best > 0, points[:, best - 1], hops.start), hops.left - rows
        course = select(is_trial, hops.course, fresh_course(table[best, 0]))
        hops = hops._replace(start=start, start_row=table[best], left=jnp.where(is_walk, walk_left, left))
        hops = hops._replace(course=course, walk=walk, walk_left=walk_left)
        is_through, outset = hops.left <= 0, (hops.start, hops.start_row, hops.kind < POLISH)
        hops = when(is_through & is_trial, lambda old: after_trial(self.shape, old, *_best(search)), hops)
        told = search, _with_hops(memory, hops)
        return when(is_through & ~is_trial, lambda old: self.descent.restarted(*old, *outset), told)

    def _after_iteration(self, search: Search, memory: Memory) -> Told[Memory]:
        is_on = _hops_in(memory).is_on > 0
        x, value, has_converged = self.descent.reached(search, memory)
        hops, has_ended = after_iteration(self.shape, _hops_in(memory), value, _best(search)[1])
        has_ended = is_on & (has_ended | has_converged)
        hops = select(is_on, select(has_ended, hops, with_trial(self.shape, hops, x)), _hops_in(memory))
        return when(has_ended, lambda old: self._ended(*old, x), (search, _with_hops(memory, hops)))

    def _ended(self, search: Search, memory: Memory, x: Array) -> Told[Memory]:
        search, memory = self.descent.end(search, memory)
        hops, best = _hops_in(memory), _best(search)[1]
        distance = moves.distances(search, hops.base, x[:, None]).max()
        hops, polishes = after_descent(self.shape, hops, x, distance, best)
        return search, _with_hops(memory, select(polishes, polishing(hops), next_hop(self.shape, hops, best)))

    def needs(self) -> Needs:
        size, horizon = max(self.shape.dim, 80) + 50, _HORIZON[self.shape.traits.has_jac]
        return self.descent.needs()._replace(horizon=horizon * size, trial=_TRIAL * size)

    def opening(self, budget: Budget) -> Array | int:
        return self.descent.opening(budget)

    def leading_share(self, search: Search) -> Array | float:
        return self.descent.leading_share(search)

    def prior(self, search: Search, budget: Budget) -> Array:
        return self.descent.prior(search, budget)

    def potential(self, search: Search, memory: Memory) -> Array:
        """Until hops have paid, it expects only what its polish may gain. SQP usually overtakes others."""
        hops = _hops_in(memory)
        of_polish = _ITERATIONS_TO_POLISH * hops.course.pace
        expected = jnp.where(hops.kind >= POLISH, of_polish, jnp.finfo(hops.gap.dtype).tiny)
        expected = jnp.where(hops.finds.any() | self.shape.traits.is_constrained, jnp.inf, expected)
        return jnp.where(hops.is_on > 0, expected, self.descent.potential(search, memory))

    def can_pause(self, search: Search, memory: Memory) -> Array:
        return (_hops_in(memory).left > 0) | self.descent.can_pause(search, memory)
