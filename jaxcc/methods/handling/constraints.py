"""The stages for constraints: a penalty brings the search near them, and Newton's method then meets them.

`Multipliers` is the outer loop of the augmented Lagrangian (Hestenes, 1969; Powell, 1969). Now and then it
evaluates the context vector. If the search has settled since the last update, then

    multiplier = multiplier + penalty gap

and a penalty grows if its gap has not halved. Near the end of the budget, the penalties grow until the
context vector is feasible, settled or not.

A batch of `Restoration` is a point and its neighbours along a few directions, whose differences give the
Jacobian J. With r the distance of each broken constraint from its limit, the next point is the least step s
with J s = r. The points are candidates for the answer, and one of lower merit becomes the context vector.
An attempt starts from the context vector. If that fails, as in a local minimum of the violation, the next
starts from the answer.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import gaps, judged, merit, offered, tolerance_at, violations
from jaxcc.parts import differences
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, rounding_of, select
from jaxcc.parts.state import Ask, Budget, Search, Tell, Told, ask_context, ranking_of, revalued
from jaxcc.problem.constraint_values import traced_values
from jaxcc.problem.scales import decode

_WINDOW = 10  # Evaluations a variable between looks.
_SETTLED = 0.1  # A window's gain, as a share of the gain since the last update.
_MOST_WINDOWS = 8  # To wait for that.
_GROWTH = 3
_CLOSING = 0.8  # Of the budget.
_MOST_STEPS = 8
_REST = 20  # Between attempts, in multiples of what the last one cost.
_NEAR_ZERO = 1e-3  # Of a variable's range: the size that it is taken to have at 0.


class UpdateMemory(NamedTuple):
    is_due: Array
    is_closing: Array
    last_spent: Array
    windows: Array  # Since the last update.
    last_merit: Array
    updated_merit: Array
    updated_gaps: Array


def _tell_update(search: Search, memory: UpdateMemory, _: Array, table: Array) -> Told[UpdateMemory]:
    ranking, row = ranking_of(search), table[0]
    now, gap = merit(ranking, row), gaps(ranking, row)
    gain, total, rounding = memory.last_merit - now, memory.updated_merit - now, rounding_of(now)
    is_open = jnp.abs(gap) > tolerance_at(ranking, search.scales, lambda: search.x) / 2
    # A gap says little about its multiplier while the search still gains more than the gap costs.
    is_telling = jnp.abs(gain) <= jnp.maximum((ranking.penalties * gap**2).sum() / 2, rounding)
    has_waited = memory.windows >= _MOST_WINDOWS
    is_settled = is_telling & (((total > rounding) & (gain <= _SETTLED * total)) | has_waited)
    updates = jnp.isfinite(now) & (is_settled | (memory.is_closing & is_open.any()))

    is_slow = gap * jnp.sign(memory.updated_gaps) > jnp.abs(memory.updated_gaps) / 2
    grows = is_open & (is_slow | memory.is_closing | (total <= rounding))
    largest = float(jnp.finfo(now.dtype).max) ** 0.75
    multipliers = ranking.multipliers + ranking.penalties * gap * is_settled.astype(now.dtype)
    penalties = jnp.where(grows, jnp.minimum(_GROWTH * ranking.penalties, largest), ranking.penalties)
    updated = ranking._replace(multipliers=multipliers.clip(-largest, largest), penalties=penalties)
    ranking = select(updates, updated, ranking)
    value = merit(ranking, row)
    memory = memory._replace(is_due=jnp.array(False), windows=memory.windows + 1, last_merit=value)
    after_update = memory._replace(windows=int32(0), updated_merit=value, updated_gaps=gap)
    # The first look, or a restart, starts the count of gains afresh.
    has_gained = jnp.isfinite(total) & (total >= 0)
    waiting = memory._replace(updated_merit=jnp.where(has_gained, memory.updated_merit, value))
    return revalued(search._replace(ranking=ranking), value), select(updates, after_update, waiting)


@dataclasses.dataclass(frozen=True)
class Multipliers(Stage):
    rest: int | None = None  # The fewest evaluations between its turns.

    def init(self, search: Search) -> UpdateMemory:
        no, value = jnp.array(False), search.value
        return UpdateMemory(no, no, counter(), int32(0), value, value, ranking_of(search).multipliers)

    def begin(self, search: Search, memory: UpdateMemory, key: Array, budget: Budget) -> Told[UpdateMemory]:
        window = jnp.minimum(_WINDOW * (len(search.x) + 10), budget.total // 100)
        is_due = budget.spent - memory.last_spent >= window.clip(self.rest)
        is_closing = budget.spent.astype(jnp.float32) > _CLOSING * budget.total.astype(jnp.float32)
        last_spent = jnp.where(is_due, budget.spent, memory.last_spent)
        return search, memory._replace(is_due=is_due, is_closing=is_closing, last_spent=last_spent)

    def batches(self) -> Batches:
        look = Batch(1, lambda _, memory: memory.is_due, ask_context, _tell_update, takes_table=True)
        return Batches((look,))


class NewtonMemory(NamedTuple):
    x: Array
    is_active: Array  # For each row: whether this attempt has seen it broken.
    steps_left: Array
    retries: Array  # Whether the next attempt starts from the answer.
    cost: Array
    last_spent: Array


def _ask(directions: int, search: Search, memory: NewtonMemory, key: Array) -> Asked[Memory]:
    """Each direction moves a random share of the variables. One that is near a bound moves less."""
    x, order_key, sign_key = memory.x, *jax.random.split(key)
    room = jnp.minimum(x - search.lower, search.upper - x)
    size = jnp.minimum(room, abs(x) + _NEAR_ZERO * search.widths)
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
    steps_left = jnp.where(is_last | is_feasible, 0, memory.steps_left - 1)
    memory = memory._replace(x=moved.clip(search.lower, search.upper), steps_left=steps_left)
    memory = memory._replace(retries=memory.retries & ~is_feasible, cost=memory.cost + len(table))
    return search._replace(ranking=ranking), memory._replace(is_active=is_active)


def _tell_linear(directions: int, search: Search, memory: NewtonMemory, point: Array, table: Array) -> Told:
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
        x, steps = x.clip(search.lower, search.upper), int32(_MOST_STEPS)
        attempt = self.init(search)._replace(x=x, steps_left=steps, retries=~memory.retries)
        attempt = attempt._replace(cost=counter(), last_spent=budget.spent)
        return search, select(is_due, attempt, memory)

    @property
    def _directions(self) -> int:
        return min(self.shape.dim, self.shape.members - 1)

    def batches(self) -> Batches:
        ask: Ask
        tell: Tell
        size, ask, tell = 1 + self._directions, functools.partial(_ask, self._directions), _tell
        if self.is_linear:
            size, ask = 1, lambda _, memory, key: (memory, memory.x[:, None])
            tell = functools.partial(_tell_linear, self._directions)
        batch = Batch(size, lambda _, memory: memory.steps_left > 0, ask, tell, repeats=True)
        return Batches((dataclasses.replace(batch, takes_table=True, factorises=True),))
