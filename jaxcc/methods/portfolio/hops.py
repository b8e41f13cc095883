"""A local search that hops once it has converged: it disturbs its minimum, descends, and keeps the outcome
or drops it. That is basin hopping (Wales and Doye, 1997). `hop_rule.py` chooses among these disturbances:

    a jump     the best of many far moves of one small group
    a shake    a move of all variables, which widens while it falls back into the same minimum
    a switch   new values for a few whole variables
    annealing  a run of `parts/annealing.py`
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.ranking import adopted, exact_rows, merit, violations
from jaxcc.methods.portfolio import hop_rule
from jaxcc.methods.portfolio.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.methods.portfolio.hop_rule import ANNEALING, JUMP, POLISH, SHAKE, SWITCH, TRIAL, Hopping
from jaxcc.methods.portfolio.sqp import Sqp
from jaxcc.parts import annealing, draws, moves
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Batches, Shape, int32, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of, scales_of
from jaxcc.problem.constraint_values import traced_values

_SWITCHED = 4  # Whole variables that are drawn anew, on average.
_ITERATIONS_TO_POLISH = 50  # That are kept for the end, up to an eighth of the budget.
_HORIZON, _TRIAL = (300, 3000), 100  # Evaluations a variable. The horizon is by values alone, and with `jac`.
_DESCENTS = 6  # That the budget must have room for. One takes about a gradient for each variable.
_LEAST_GRADIENTS, _LEAST_ROUNDS = 300, 200
_LAPS = 5  # An annealing replaces each member so many times, with a point that its moves may recall.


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
    return jax.tree.map(
        lambda leaf: next(numbers) if leaf is None else leaf, arrays, is_leaf=lambda leaf: leaf is None
    )


def _charged(hops: Hopping, evals: int) -> Hopping:
    return hops._replace(spent=hops.spent + jnp.where(hop_rule.is_of_kind(hops), evals, 0.0))


@dataclasses.dataclass(frozen=True)
class Hops(Method):
    """Its memory is that of `descent`, whose field `hops` is its own."""

    descent: FocusedQuasiNewton | Sqp

    def init(self, search: Search) -> Memory:
        hops = hop_rule.first_hopping(
            self.shape, search.x, 1 + (search.ranking.rows if search.ranking else 0)
        )
        return _with_hops(self.descent.init(search), hops)

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        """Until hops have paid, they give way to polishing whatever another method finds."""
        hops, best = _hops_in(memory), _best(search)[1]
        reserve = jnp.minimum(_ITERATIONS_TO_POLISH * self.descent.needs().step, budget.total // 8)
        room = (budget.total - budget.spent - reserve).astype(best.dtype)
        is_last = (room < 0) & (hops.room >= 0) & (best < hops.polished) & (hops.walk_left <= 0)
        is_due = (is_last | (hop_rule.is_gain(hops, hops.known, best) & ~hops.finds.any())) & (
            hops.kind < POLISH
        )
        walk_left = jnp.minimum(hops.walk_left, jnp.maximum(0.9 * room, 1))
        hops = select(is_due, hop_rule.polishing(hops), hops)._replace(room=room, walk_left=walk_left)
        hops = hops._replace(is_on=jnp.asarray(budget.total, best.dtype) >= float(least_budget(self.shape)))
        begun = self.descent.begin(search, _with_hops(memory, hops), key, budget)
        return select(is_due, self.descent.end(*begun), begun)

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

        whole, grouped = self.descent.batches(self._after_iteration)
        grouped = grouped and dataclasses.replace(grouped, batches=tuple(map(descending, grouped.batches)))
        own = Batch(
            self.shape.rows, lambda _, memory: _hops_in(memory).left > 0, self._ask, self._tell, repeats=True
        )
        own = dataclasses.replace(own, takes_table=self.shape.traits.is_constrained, leaves_context=True)
        return Batches((own, *map(descending, whole)), grouped)

    def _ask(self, search: Search, memory: Memory, key: Array) -> tuple[Memory, Array]:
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
            units = jnp.where(ranking.variation > 0, ranking.variation, 1)
            scores, broken = merit(ranking, table), (violations(ranking, table[:, 1:]) / units).sum(axis=1)
        distances = moves.distances(search, jnp.where(is_walk, points[:, 0], hops.base), points)
        longest = distances.max(axis=0)
        walk = annealing.stepped(hops.walk, points, distances, table[1:, 0], broken[1:], hops.luck)
        walk = annealing.cooled(walk, rows / hops.walk_left, hops.start)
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
        hops = hops._replace(
            start=jnp.where(best > 0, points[:, best - 1], hops.start),
            start_row=table[best],
            left=jnp.where(is_walk, walk_left, hops.left - rows),
            course=select(is_trial, hops.course, hop_rule.fresh_course(table[best, 0])),
            walk=select(is_walk, walk, hops.walk),
            walk_left=walk_left,
        )
        tried = select(
            is_trial & (hops.left <= 0), hop_rule.after_trial(self.shape, hops, *_best(search)), hops
        )
        memory = _with_hops(memory, tried)
        begun = self.descent.restarted(search, memory, hops.start, hops.start_row, hops.kind < POLISH)
        return select((hops.left <= 0) & ~is_trial, begun, (search, memory))

    def _after_iteration(self, search: Search, memory: Memory) -> Told[Memory]:
        given, is_on = (search, memory), _hops_in(memory).is_on > 0
        x, value, has_converged = self.descent.reached(search, memory)
        hops, has_ended = hop_rule.after_iteration(self.shape, _hops_in(memory), value, _best(search)[1])
        going = search, _with_hops(memory, hop_rule.with_trial(self.shape, hops, x))
        search, memory = self.descent.end(search, memory)
        best, distance = _best(search)[1], moves.distances(search, hops.base, x[:, None]).max()
        hops, polishes = hop_rule.after_descent(self.shape, hops, x, distance, best)
        hops = select(polishes, hop_rule.polishing(hops), hop_rule.next_hop(self.shape, hops, best))
        return select(
            is_on, select(has_ended | has_converged, (search, _with_hops(memory, hops)), going), given
        )

    def needs(self) -> Needs:
        size = max(self.shape.dim, 80) + 50
        return self.descent.needs()._replace(
            horizon=_HORIZON[self.shape.traits.has_jac] * size, trial=_TRIAL * size
        )

    def opening(self, budget: Budget) -> Array | int:
        return self.descent.opening(budget)

    def leading_share(self, search: Search) -> Array | float:
        return self.descent.leading_share(search)

    def prior(self, search: Search, budget: Budget) -> Array:
        return self.descent.prior(search, budget)

    def potential(self, search: Search, memory: Memory) -> Array:
        """Until hops have paid, it expects only what its polish may gain. SQP usually overtakes others."""
        hops = _hops_in(memory)
        expected = jnp.where(
            hops.kind >= POLISH, _ITERATIONS_TO_POLISH * hops.course.pace, jnp.finfo(hops.gap.dtype).tiny
        )
        expected = jnp.where(hops.finds.any() | self.shape.traits.is_constrained, jnp.inf, expected)
        return jnp.where(hops.is_on > 0, expected, self.descent.potential(search, memory))

    def can_pause(self, search: Search, memory: Memory) -> Array:
        return (_hops_in(memory).left > 0) | self.descent.can_pause(search, memory)
