"""The quasi-Newton search beside a cycle's groups, with a share of the budget that follows its gain."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.searches.descent import iteration
from jaxcc.methods.searches.descent.iteration import (
    STEP_POINTS,
    Iteration,
    IterationSettings,
    QuasiNewtonMemory,
)
from jaxcc.parts.basics import counter
from jaxcc.parts.batches import Batches
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import Method
from jaxcc.parts.protocol import gain_of
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import eps_of


@dataclasses.dataclass(frozen=True)
class QuasiNewtonSettings(IterationSettings):
    first_iterations: int = 32  # In the first turn.
    fewest_iterations: int = 4  # In any turn.
    most_iterations: int = 512
    # How many times more it must gain than the rest of the cycle, for its turn to grow. On a rugged function,
    # polishing flatters itself with gains that the population would have made anyway.
    advantage: float = 10


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method):
    settings: QuasiNewtonSettings = dataclasses.field(default_factory=QuasiNewtonSettings)

    def init(self, search: Search) -> QuasiNewtonMemory:
        return iteration.first_memory(search, self.settings.pairs, self.settings.first_iterations)

    def begin(
        self, search: Search, memory: QuasiNewtonMemory, key: Array, budget: Budget
    ) -> Told[QuasiNewtonMemory]:
        allowance = self._next_allowance(search, memory, budget)
        if memory.stride is not None:
            memory = iteration.afresh(search, memory)
        return search, memory._replace(
            has_last=memory.has_last & (search.value == memory.end_value),
            iterations_left=jnp.where(jnp.isfinite(search.value), allowance, 0),
            allowance=allowance,
            turn_value=search.value,
            turn_spent=budget.spent,
            end_value=search.value,
            evaluated=counter(),
        )

    def _next_allowance(self, search: Search, memory: QuasiNewtonMemory, budget: Budget) -> Array:
        """Double a turn if the last gained far more an evaluation than what followed; else halve it."""
        dtype = search.value.dtype
        others_spent = jnp.maximum(budget.spent - memory.turn_spent - memory.evaluated, 1)
        own_rate = gain_of(memory.turn_value, memory.end_value) / memory.evaluated.astype(dtype)
        others_rate = gain_of(memory.end_value, search.value) / others_spent.astype(dtype)
        has_won = own_rate > self.settings.advantage * others_rate
        changed = jnp.where(has_won, memory.allowance * 2, memory.allowance // 2)
        allowance = jnp.where(memory.evaluated > 0, changed, memory.allowance)
        return allowance.clip(self.settings.fewest_iterations, self.settings.most_iterations)

    def batches(self) -> Batches:
        wide, members = self.shape.wide_batch, self.shape.members
        chunks, width = probe_layout(self.shape.dim, wide or members)
        return Iteration(
            shape=self.shape,
            settings=self.settings,
            chunks=chunks,
            width=width,
            probe_rows=width,
            step_rows=min(max(STEP_POINTS, width), wide) if wide else min(STEP_POINTS, members),
            roams=False,
            first_length=lambda search: eps_of(search.x) ** 0.5,
            tell_steps=iteration.tell_steps,
        ).batches()

    def can_pause(self, search: Search, memory: QuasiNewtonMemory) -> Array:
        return iteration.is_between_iterations(memory)


def quasi_newton(*, settings: Mapping[str, float] | None = None) -> Stage:
    """Local search from the context vector, by L-BFGS on finite differences. Every probe is counted.

    It takes a turn in each cycle, of 4 to 512 iterations of about D + 16 evaluations. A turn doubles when
    the last one gained ten times more an evaluation than the rest of its cycle did, and halves otherwise.

    Args:
        settings: Other values for its constants, by name, such as `{"pairs": 10}`.

    Examples:
        >>> algorithm = jaxcc.mlcc(local_search=jaxcc.quasi_newton())
    """
    return QuasiNewton(QuasiNewtonSettings().updated(settings))
