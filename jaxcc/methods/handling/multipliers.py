"""The outer loop of the augmented Lagrangian (Hestenes, 1969; Powell, 1969).

Now and then it evaluates the context vector. If the search has settled since the last update, then

    multiplier = multiplier + penalty gap

and a penalty grows if its gap has not halved. Near the end of the budget, the penalties grow until the
context vector is feasible, settled or not.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.ranking import gaps, merit, tolerance_at
from jaxcc.parts.stage import Batch, Batches, Stage, counter, int32, rounding_of, select
from jaxcc.parts.state import Budget, Search, Told, ranking_of, revalued

_WINDOW = 10  # Evaluations a variable between looks.
_SETTLED = 0.1  # A window's gain, as a share of the gain since the last update.
_MOST_WINDOWS = 8  # To wait for that.
_GROWTH = 3
_CLOSING = 0.8  # Of the budget.


class UpdateMemory(NamedTuple):
    is_due: Array
    is_closing: Array
    last_spent: Array
    windows: Array  # Since the last update.
    last_merit: Array
    updated_merit: Array
    updated_gaps: Array


def _tell(search: Search, memory: UpdateMemory, _: Array, table: Array) -> Told[UpdateMemory]:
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
        return search, memory._replace(
            is_due=is_due,
            is_closing=budget.spent.astype(jnp.float32) > _CLOSING * budget.total.astype(jnp.float32),
            last_spent=jnp.where(is_due, budget.spent, memory.last_spent),
        )

    def batches(self) -> Batches:
        def ask(search: Search, memory: UpdateMemory, key: Array) -> tuple[UpdateMemory, Array]:
            return memory, search.x[:, None]

        return Batches(whole=(Batch(1, lambda _, memory: memory.is_due, ask, _tell, takes_table=True),))
