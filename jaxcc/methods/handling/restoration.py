"""A penalty brings the search near its constraints. Newton's method then finds a point that is on them.

Each batch is a point and its neighbours along a few directions, whose differences give the Jacobian J. With r
the distance of each broken constraint from its limit, the next point is the least step s with J s = r. The
points are candidates for the answer, and one of lower merit becomes the context vector.

An attempt starts from the context vector. If that fails, as in a local minimum of the violation, the next
starts from the answer.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import judged, merit, offered, tolerance_at, violations
from jaxcc.parts import differences
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of, revalued
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.scales import decode

_MOST_STEPS = 8
_REST = 20  # Between attempts, in multiples of what the last one cost.
_NEAR_ZERO = 1e-3  # Of a variable's range: the size that it is taken to have at 0.


class NewtonMemory(NamedTuple):
    x: Array
    is_active: Array  # For each row: whether this attempt has seen it broken.
    steps_left: Array
    retries: Array  # Whether the next attempt starts from the answer.
    cost: Array
    last_spent: Array


def _is_due(search: Search, memory: NewtonMemory) -> Array:
    return memory.steps_left > 0


def _ask(directions: int, search: Search, memory: NewtonMemory, key: Array) -> tuple[Memory, Array]:
    """Each direction moves a random share of the variables. One that is near a bound moves less."""
    x, order_key, sign_key = memory.x, *jax.random.split(key)
    room = jnp.minimum(x - search.lower, search.upper - x)
    size = jnp.minimum(room, abs(x) + _NEAR_ZERO * (search.upper - search.lower))
    lengths = jnp.sqrt(jnp.finfo(x.dtype).eps * size) * jnp.sqrt(jnp.maximum(size, abs(x)))
    moves = jnp.minimum(lengths, room) * jax.random.rademacher(sign_key, x.shape, x.dtype)
    if search.scales is not None and search.scales.whole is not None:
        moves = jnp.where(search.scales.whole, 0, moves)
    column = 1 + jax.random.permutation(order_key, len(x)) % directions
    return memory, differences.probes(x, moves, column[:, None] == jnp.arange(1 + directions), 1 + directions)


def _tell(search: Search, memory: NewtonMemory, points: Array, table: Array) -> Told[NewtonMemory]:
    ranking, x, rows = ranking_of(search), points[:, 0], table[0, 1:]
    lower, upper, *_ = ranking.limits
    moves, jacobian = points[:, 1:] - x[:, None], (table[1:, 1:] - rows).T
    jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
    # What a change of x in its last digit does to each row.
    rounding = jnp.finfo(x.dtype).eps * (abs(jacobian) * _ratio(abs(x), abs(moves))).sum(axis=1)

    is_active = memory.is_active | (violations(ranking, rows) > 0) | (lower == upper)
    margin = jnp.minimum(2 * rounding, (upper - lower) / 2)
    distance = jnp.where(rows - lower < upper - rows, lower + margin, upper - margin) - rows
    norms = abs(jacobian).max(axis=1)
    weights = jnp.where(is_active & (norms > 0) & jnp.isfinite(distance), 1 / norms, 0)
    step = jnp.linalg.lstsq(weights[:, None] * jacobian, jnp.where(weights > 0, weights * distance, 0))[0]
    moved = x + (moves * jnp.where(jnp.isfinite(step), step, 0)).sum(axis=1)

    # Where Newton's method gets no nearer to an equality, it is rounding that makes the tolerance impossible.
    is_last = (memory.steps_left == 1) | (moved == x).all()
    excused = jnp.where(is_last & (lower == upper) & ~ranking.limits.is_given, rounding, 0)
    ranking = offered(ranking, search.scales, table[:1], lambda _: x, excused)
    tolerance = jnp.maximum(tolerance_at(ranking, search.scales, lambda: x), excused)
    is_feasible, value = judged(ranking, table[0], tolerance)[1], merit(ranking, table[0])
    search = select(value < search.value, revalued(search._replace(x=x), value), search)
    return search._replace(ranking=ranking), memory._replace(
        retries=memory.retries & ~is_feasible,
        x=moved.clip(search.lower, search.upper),
        is_active=is_active,
        steps_left=jnp.where(is_last | is_feasible, 0, memory.steps_left - 1),
        cost=memory.cost + len(table),
    )


def _ask_alone(search: Search, memory: NewtonMemory, key: Array) -> tuple[Memory, Array]:
    return memory, memory.x[:, None]


def _tell_linear(
    directions: int, search: Search, memory: NewtonMemory, point: Array, table: Array
) -> Told[NewtonMemory]:
    """Linear constraints are known, so the neighbours cost no evaluations."""
    key = jax.random.fold_in(jax.random.key(0), (memory.last_spent + memory.cost).astype(jnp.uint32))
    points = _ask(directions, search, memory._replace(x=point[:, 0]), key)[1]
    moves = decode(search.scales, points.T) - decode(search.scales, point.T)
    linear = ranking_of(search).limits.linear or ()
    rises = jax.vmap(lambda move: traced_values(linear, move, None))(moves)
    search, told = _tell(search, memory, points, table + jnp.pad(rises, [(0, 0), (1, 0)]))
    return search, told._replace(cost=memory.cost + 1)


def _ratio(sizes: Array, moves: Array) -> Array:
    """For each direction, how many times its length the variables that it moves are."""
    longest = moves.max(axis=0)
    weights = moves / longest
    return jnp.where(longest > 0, (weights * sizes[:, None]).sum(axis=0) / (weights * moves).sum(axis=0), 0)


@dataclasses.dataclass(frozen=True)
class Restoration(Stage):
    is_linear: bool = False
    rest: int | None = None  # The fewest evaluations between its turns, if the budget has room for five.

    def init(self, search: Search) -> NewtonMemory:
        cost = counter() + 1 + (0 if self.is_linear else self._directions)
        is_active = jnp.zeros(ranking_of(search).rows, bool)
        return NewtonMemory(search.x, is_active, int32(0), jnp.array(False), cost, counter())

    def begin(self, search: Search, memory: NewtonMemory, key: Array, budget: Budget) -> Told[NewtonMemory]:
        rest = jnp.maximum(_REST * memory.cost, budget.total // 100)
        is_due = budget.spent - memory.last_spent >= rest.clip(jnp.minimum(self.rest or 0, budget.total // 5))
        x = jnp.where(memory.retries, ranking_of(search).answer.x, search.x)
        attempt = self.init(search)._replace(
            x=x.clip(search.lower, search.upper),
            retries=~memory.retries,
            steps_left=int32(_MOST_STEPS),
            cost=counter(),
            last_spent=budget.spent,
        )
        return search, select(is_due, attempt, memory)

    @property
    def _directions(self) -> int:
        return min(self.shape.dim, self.shape.members - 1)

    def batches(self) -> Batches:
        batch = Batch(1 + self._directions, _is_due, functools.partial(_ask, self._directions), _tell)
        if self.is_linear:
            batch = Batch(1, _is_due, _ask_alone, functools.partial(_tell_linear, self._directions))
        return Batches(whole=(dataclasses.replace(batch, repeats=True, takes_table=True),))
