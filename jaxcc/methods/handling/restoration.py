"""Newton's method on the constraints, which meets them once the penalty of `multipliers.py` has come near.

A batch is a point and its neighbours along a few directions, whose differences give the Jacobian J. With r
the distance of each broken constraint from its limit, the next point is the least step s with J s = r. The
points are candidates for the answer, and one of lower merit becomes the context vector. An attempt starts
from the context vector. If that fails, as in a local minimum of the violation, the next starts from the
answer.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import judged, merit, offered, tolerance_at, violations
from jaxcc.parts import differences
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, ranking_of, revalued
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.scales import decode
from jaxcc.problem.tolerances import Limits

_MOST_STEPS = 8  # In an attempt.
_REST = 20  # Between attempts, in multiples of what the last one cost.
_NEAR_ZERO = 1e-3  # Of a variable's range: the size that it is taken to have at 0.


class NewtonMemory(NamedTuple):
    x: Array  # The next point.
    is_active: Array  # For each row: whether this attempt has seen it broken.
    steps_left: Array
    retries: Array  # Whether the next attempt starts from the answer.
    cost: Array  # Of this attempt, in evaluations.
    last_spent: Array  # When it began.


@dataclasses.dataclass(frozen=True)
class Restoration(Stage):
    is_linear: bool = False  # Whether all constraints are. They are then known, and neighbours cost nothing.
    rest: int | None = None  # The fewest evaluations between its turns, if the budget has room for five.

    @property
    def _directions(self) -> int:
        return min(self.shape.dim, self.shape.members - 1)

    @property
    def _size(self) -> int:
        return 1 if self.is_linear else 1 + self._directions

    def init(self, search: Search) -> NewtonMemory:
        return NewtonMemory(
            x=search.x,
            is_active=jnp.zeros(ranking_of(search).rows, bool),
            steps_left=int32(0),
            retries=jnp.array(False),
            cost=counter() + self._size,
            last_spent=counter(),
        )

    def begin(self, search: Search, memory: NewtonMemory, key: Array, budget: Budget) -> Told[NewtonMemory]:
        rest = jnp.maximum(_REST * memory.cost, budget.total // 100)
        least_rest = jnp.minimum(self.rest or 0, budget.total // 5)
        is_due = budget.spent - memory.last_spent >= rest.clip(least_rest)
        x = jnp.where(memory.retries, ranking_of(search).answer.x, search.x)
        attempt = NewtonMemory(
            x=x.clip(search.lower, search.upper),
            is_active=jnp.zeros(len(memory.is_active), bool),
            steps_left=int32(_MOST_STEPS),
            retries=~memory.retries,
            cost=counter(),
            last_spent=budget.spent,
        )
        return search, select(is_due, attempt, memory)

    def batches(self) -> Batches:
        step = Batch(
            size=self._size,
            due=lambda _, memory: memory.steps_left > 0,
            ask=self._ask,
            tell=self._tell,
            repeats=True,
            takes_table=True,
            factorises=True,
        )
        return Batches(whole=(step,))

    def _ask(self, search: Search, memory: NewtonMemory, key: Array) -> Asked[NewtonMemory]:
        if self.is_linear:
            return memory, memory.x[:, None]
        return memory, _with_neighbours(search, memory.x, self._directions, key)

    def _tell(self, search: Search, memory: NewtonMemory, points: Array, table: Array) -> Told[NewtonMemory]:
        if self.is_linear:
            key = jax.random.fold_in(jax.random.key(0), (memory.last_spent + memory.cost).astype(jnp.uint32))
            neighbourhood = _with_neighbours(search, points[:, 0], self._directions, key)
            table = table + _linear_rises(search, points, neighbourhood)
            points = neighbourhood
        return _stepped(search, memory._replace(cost=memory.cost + self._size), points, table)


def _with_neighbours(search: Search, x: Array, directions: int, key: Array) -> Array:
    """Each direction moves a random share of the variables. One that is near a bound moves less."""
    order_key, sign_key = jax.random.split(key)
    room = jnp.minimum(x - search.lower, search.upper - x)
    size = jnp.minimum(room, abs(x) + _NEAR_ZERO * search.widths)
    lengths = jnp.sqrt(jnp.finfo(x.dtype).eps * size) * jnp.sqrt(jnp.maximum(size, abs(x)))
    moves = jnp.minimum(lengths, room) * jax.random.rademacher(sign_key, x.shape, x.dtype)
    if search.scales is not None and search.scales.whole is not None:
        moves = jnp.where(search.scales.whole, 0, moves)
    column = 1 + jax.random.permutation(order_key, len(x)) % directions
    return differences.probes(x, moves, column[:, None] == jnp.arange(1 + directions), 1 + directions)


def _linear_rises(search: Search, origin: Array, points: Array) -> Array:
    """A table of how far linear constraints rise from one column to each point. The values do not rise."""
    moves = decode(search.scales, points.T) - decode(search.scales, origin.T)
    linear = ranking_of(search).limits.linear or ()
    rises = jax.vmap(lambda move: traced_values(linear, move, None))(moves)
    return jnp.pad(rises, [(0, 0), (1, 0)])


def _stepped(search: Search, memory: NewtonMemory, points: Array, table: Array) -> Told[NewtonMemory]:
    ranking = ranking_of(search)
    is_equality = ranking.limits.lower == ranking.limits.upper
    x, rows = points[:, 0], table[0, 1:]

    # The Jacobian, along the directions.
    moves = points[:, 1:] - x[:, None]
    jacobian = (table[1:, 1:] - rows).T
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    # What a change of x in its last digit does to each row.
    rounding = jnp.finfo(x.dtype).eps * (abs(jacobian) * _sizes_in_moves(abs(x), abs(moves))).sum(axis=1)

    # The next point.
    is_active = memory.is_active | (violations(ranking, rows) > 0) | is_equality
    step = _least_step(jacobian, _distances(ranking.limits, rows, rounding), is_active)
    moved = x + (moves * step).sum(axis=1)
    is_last = (memory.steps_left == 1) | (moved == x).all()

    # Where Newton's method gets no nearer to an equality, it is rounding that makes the tolerance impossible.
    excused = jnp.where(is_last & is_equality & ~ranking.limits.is_given, rounding, 0)
    ranking = offered(ranking, search.scales, table[:1], lambda _: x, excused)
    tolerance = jnp.maximum(tolerance_at(ranking, search.scales, lambda: x), excused)
    _, is_feasible = judged(ranking, table[0], tolerance)

    value = merit(ranking, table[0])
    search = select(value < search.value, revalued(search._replace(x=x), value), search)
    return search._replace(ranking=ranking), memory._replace(
        x=moved.clip(search.lower, search.upper),
        is_active=is_active,
        steps_left=jnp.where(is_last | is_feasible, 0, memory.steps_left - 1),
        retries=memory.retries & ~is_feasible,
    )


def _distances(limits: Limits, rows: Array, rounding: Array) -> Array:
    """From each row to just within its nearer limit, so that rounding does not break it again."""
    lower, upper = limits.lower, limits.upper
    margin = jnp.minimum(2 * rounding, (upper - lower) / 2)
    return jnp.where(rows - lower < upper - rows, lower + margin, upper - margin) - rows


def _least_step(jacobian: Array, distances: Array, is_active: Array) -> Array:
    """By least squares over the active rows, each scaled to a largest entry of 1."""
    norms = abs(jacobian).max(axis=1)
    weights = jnp.where(is_active & (norms > 0) & jnp.isfinite(distances), 1 / norms, 0)
    step = jnp.linalg.lstsq(weights[:, None] * jacobian, jnp.where(weights > 0, weights * distances, 0))[0]
    return jnp.where(jnp.isfinite(step), step, 0)


def _sizes_in_moves(sizes: Array, moves: Array) -> Array:
    """For each direction, how many times its length the variables that it moves are."""
    longest = moves.max(axis=0)
    weights = moves / longest
    return jnp.where(longest > 0, (weights * sizes[:, None]).sum(axis=0) / (weights * moves).sum(axis=0), 0)
