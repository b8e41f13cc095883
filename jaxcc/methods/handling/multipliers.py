"""The penalty that brings the search near its constraints. `restoration.py` then meets them.

This is the outer loop of the augmented Lagrangian (Hestenes, 1969; Powell, 1969), whose merit and gaps are in
`cycle/ranking.py`. Now and then it looks: it evaluates the context vector. If the search has settled since
the last update, then

    multiplier = multiplier + penalty gap

and a penalty grows if its gap has not halved. Near the end of the budget, the penalties grow until the
context vector is feasible, settled or not.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import gaps, largest_penalty, merit, tolerance_at
from jaxcc.parts.basics import counter, int32, rounding_of, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Ranking, Search, Told, ask_context, ranking_of, revalued

_WINDOW = 10  # Evaluations a variable between looks.
_SETTLED = 0.1  # The search has settled if a window gains only this share of the gain since the last update.
_MOST_WINDOWS = 8  # To wait for that.
_GROWTH = 3  # What a penalty is multiplied by when it grows.
_CLOSING = 0.8  # The share of the budget after which it is near its end.


class UpdateMemory(NamedTuple):
    is_due: Array  # Whether it looks in this turn.
    is_closing: Array
    last_spent: Array  # At the last look.
    windows: Array  # Since the last update.
    last_merit: Array  # At the last look.
    updated_merit: Array  # Just after the last update.
    updated_gaps: Array  # At that update.


@dataclasses.dataclass(frozen=True)
class Multipliers(Stage):
    rest: int | None = None  # The fewest evaluations between its turns.

    def init(self, search: Search) -> UpdateMemory:
        return UpdateMemory(
            is_due=jnp.array(False),
            is_closing=jnp.array(False),
            last_spent=counter(),
            windows=int32(0),
            last_merit=search.value,
            updated_merit=search.value,
            updated_gaps=ranking_of(search).multipliers,  # Zeros, one for each constraint.
        )

    def begin(self, search: Search, memory: UpdateMemory, key: Array, budget: Budget) -> Told[UpdateMemory]:
        window = jnp.minimum(_WINDOW * (len(search.x) + 10), budget.total // 100)
        is_due = budget.spent - memory.last_spent >= window.clip(self.rest)
        return search, memory._replace(
            is_due=is_due,
            is_closing=budget.spent.astype(jnp.float32) > _CLOSING * budget.total.astype(jnp.float32),
            last_spent=jnp.where(is_due, budget.spent, memory.last_spent),
        )

    def batches(self) -> Batches:
        look = Batch(
            size=1, due=lambda _, memory: memory.is_due, ask=ask_context, tell=_tell, takes_table=True
        )
        return Batches(whole=(look,))


def _tell(search: Search, memory: UpdateMemory, _: Array, table: Array) -> Told[UpdateMemory]:
    ranking, row = ranking_of(search), table[0]
    now, gap = merit(ranking, row), gaps(ranking, row)
    total_gain = memory.updated_merit - now

    # Is it time for an update?
    is_open = jnp.abs(gap) > tolerance_at(ranking, search.scales, lambda: search.x) / 2
    is_settled = _is_settled(memory, ranking, now, gap)
    updates = jnp.isfinite(now) & (is_settled | (memory.is_closing & is_open.any()))

    # Which penalties grow in it?
    is_slow = gap * jnp.sign(memory.updated_gaps) > jnp.abs(memory.updated_gaps) / 2
    grows = is_open & (is_slow | memory.is_closing | (total_gain <= rounding_of(now)))
    ranking = select(updates, _updated(ranking, gap, is_settled, grows), ranking)

    value = merit(ranking, row)
    memory = memory._replace(is_due=jnp.array(False), windows=memory.windows + 1, last_merit=value)
    after_update = memory._replace(windows=int32(0), updated_merit=value, updated_gaps=gap)
    # The first look, or a restart, starts the count of gains afresh.
    has_gained = jnp.isfinite(total_gain) & (total_gain >= 0)
    waiting = memory._replace(updated_merit=jnp.where(has_gained, memory.updated_merit, value))
    return revalued(search._replace(ranking=ranking), value), select(updates, after_update, waiting)


def _is_settled(memory: UpdateMemory, ranking: Ranking, now: Array, gap: Array) -> Array:
    """`now` is the context vector's merit."""
    gain, total_gain = memory.last_merit - now, memory.updated_merit - now
    rounding = rounding_of(now)
    # A gap says little about its multiplier while the search still gains more than the gap costs.
    is_telling = jnp.abs(gain) <= jnp.maximum((ranking.penalties * gap**2).sum() / 2, rounding)
    has_slowed = (total_gain > rounding) & (gain <= _SETTLED * total_gain)
    return is_telling & (has_slowed | (memory.windows >= _MOST_WINDOWS))


def _updated(ranking: Ranking, gap: Array, is_settled: Array, grows: Array) -> Ranking:
    largest = largest_penalty(gap.dtype)
    multipliers = ranking.multipliers + ranking.penalties * gap * is_settled.astype(gap.dtype)
    return ranking._replace(
        multipliers=multipliers.clip(-largest, largest),
        penalties=jnp.where(grows, jnp.minimum(_GROWTH * ranking.penalties, largest), ranking.penalties),
    )
