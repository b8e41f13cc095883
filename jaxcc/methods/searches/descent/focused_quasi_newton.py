"""The quasi-Newton search as a portfolio's method, which sets the length of its turns and its batches' width.

Along a long valley, few variables move at a time. So when a step owes nearly all its gain to one batch's
worth of variables, the next iterations probe only that active set, while that gains more an evaluation.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.searches.descent import iteration
from jaxcc.methods.searches.descent.iteration import (
    ActiveSet,
    Iteration,
    IterationSettings,
    QuasiNewtonMemory,
)
from jaxcc.methods.searches.descent.protocol import Outset, Reached
from jaxcc.methods.searches.links import has_blocks, is_in_block
from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batches
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import USUAL_SHARE, Method, Needs
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.numerics import eps_of

_NO_LIMIT = 2**30  # On its iterations, since the portfolio ends its turns.


@dataclasses.dataclass(frozen=True)
class FocusSettings(IterationSettings):
    nearly_all: float = 0.9  # The share of a step's gain that makes its variables an active set.
    fewest_chunks: int = 4  # With fewer batches to a gradient, an active set saves too little.
    # A bowl's curvature over the deviation of its values, allowing for a long sum's rounding.
    bowl: float = 3
    longest_first_probe: float = 0.1  # In widths of the box.
    iterations_to_pay: int = 15  # That the budget must have room for.
    # While finite differences lead, the objective is smooth, and others seldom catch up.
    leading_share: float = 10
    opening_iterations: int = 100  # The most that it has to itself at the start of a run,
    budget_to_opening: int = 20  # within the budget over this.
    budget_to_opening_with_jac: int = 2  # Likewise, with no limit on the iterations.


@dataclasses.dataclass(frozen=True)
class FocusedQuasiNewton(Method):
    """It always descends from the context vector."""

    settings: FocusSettings = dataclasses.field(default_factory=FocusSettings)

    @property
    def _layout(self) -> tuple[int, int]:
        return probe_layout(self.shape.dim, self.shape.rows)

    def init(self, search: Search) -> QuasiNewtonMemory:
        chunks, width = self._layout
        active = ActiveSet(
            variables=jnp.zeros(width, jnp.int32),
            is_on=jnp.array(False),
            gain_to_match=jnp.zeros_like(search.value),
            is_allowed=jnp.array(True),
        )
        can_focus = chunks >= self.settings.fewest_chunks and not self.shape.traits.has_jac
        return iteration.first_memory(search, self.settings.pairs, _NO_LIMIT)._replace(
            active=active if can_focus else None,
            widths=search.widths if self.shape.traits.has_spread else None,
        )

    def begin(
        self, search: Search, memory: QuasiNewtonMemory, key: Array, budget: Budget
    ) -> Told[QuasiNewtonMemory]:
        if memory.widths is not None:
            memory = _in_widths(memory, memory.widths, search.widths)
        if memory.stride is not None:
            memory = select(search.value == memory.end_value, memory, iteration.afresh(search, memory))
        return search, memory._replace(
            iterations_left=jnp.where(jnp.isfinite(search.value), int32(_NO_LIMIT), 0)
        )

    def restarted(self, search: Search, memory: QuasiNewtonMemory, outset: Outset) -> Told[QuasiNewtonMemory]:
        """The outset becomes the context vector. After a hop, all variables must follow."""
        # What it knows of the curvature outlasts a jump, but not a move of every variable.
        forgets = outset.is_hop & (abs(outset.x - search.x) > 0).all()
        memory = iteration.afresh(search, memory)._replace(
            curvature=memory.curvature._replace(added=jnp.where(forgets, 0, memory.curvature.added)),
            has_last=jnp.array(False),
            iterations_left=int32(_NO_LIMIT),
            active=memory.active
            and memory.active._replace(is_on=jnp.array(False), is_allowed=~outset.is_hop),
        )
        return search._replace(x=outset.x, value=outset.row[0]), memory

    def reached(self, search: Search, memory: QuasiNewtonMemory) -> Reached:
        return Reached(search.x, search.value, has_converged=memory.iterations_left == 0)

    def expected_gain(self, memory: QuasiNewtonMemory) -> Array:
        """If it went on at its last pace for as long as an opening."""
        return memory.last_gain * self.settings.opening_iterations

    def batches(self) -> Batches:
        chunks, width = self._layout
        return Iteration(
            shape=self.shape,
            settings=self.settings,
            chunks=chunks,
            width=width,
            probe_rows=self.shape.rows,
            step_rows=self.shape.rows,
            roams=True,
            first_length=self._first_length,
            tell_steps=self._tell_steps,
        ).batches()

    def _first_length(self, search: Search) -> Array:
        """A sum of many terms rounds coarsely. The members' values suggest how curved each term is."""
        values, epsilon = search.row_values, eps_of(search.x)
        is_finite = jnp.isfinite(values)
        deviation = abs(values - values.mean(where=is_finite)).mean(where=is_finite)
        balanced = jnp.sqrt(
            epsilon * abs(search.value) * self.shape.dim**0.5 / (self.settings.bowl * deviation)
        )
        return jnp.fmax(balanced, epsilon**0.5).clip(max=self.settings.longest_first_probe)

    def _tell_steps(
        self, search: Search, memory: QuasiNewtonMemory, points: Array, values: Array
    ) -> Told[QuasiNewtonMemory]:
        search, memory = iteration.tell_steps(search, memory, points, values)
        return search, memory if memory.active is None else self._focused(search, memory, memory.active)

    def _focused(self, search: Search, memory: QuasiNewtonMemory, active: ActiveSet) -> QuasiNewtonMemory:
        """Turn the active set on or off, by what the last step gained."""
        chunks, width = self._layout
        gains = abs(memory.last_gradient * (search.x - memory.last_x) / search.units)
        largest, variables = lax.top_k(gains, width)
        is_narrow = largest.sum() > self.settings.nearly_all * gains.sum()
        pays = memory.last_gain > active.gain_to_match
        is_on = (memory.has_last & active.is_allowed) & jnp.where(active.is_on, pays, is_narrow)
        # An iteration on it takes 2 batches, in place of chunks + 1.
        found = active._replace(
            variables=variables, is_on=is_on, gain_to_match=2 * memory.last_gain / (chunks + 1)
        )
        return memory._replace(
            active=select(active.is_on, active._replace(is_on=is_on), found),
            chunk=int32(jnp.where(is_on, chunks - 1, 0)),
            has_last=memory.has_last & (is_on | ~active.is_on),  # Others' last slopes are unknown.
        )

    def can_pause(self, search: Search, memory: QuasiNewtonMemory) -> Array:
        return iteration.is_between_iterations(memory)

    def needs(self) -> Needs:
        if self.shape.traits.has_jac:
            return Needs(self.shape.rows)
        chunks, _ = self._layout
        step = (chunks + 1) * self.shape.rows
        return Needs(step, least_budget=self.settings.iterations_to_pay * step)

    def opening(self, budget: Budget) -> Array:
        """On a smooth objective, whatever others spend before it has converged is lost."""
        if self.shape.traits.has_jac:
            return budget.total // self.settings.budget_to_opening_with_jac
        most = min(self.settings.opening_iterations * self.needs().step, _NO_LIMIT)
        return jnp.minimum(budget.total // self.settings.budget_to_opening, most)

    def leading_share(self, search: Search) -> Array:
        """A strategy on blocks gains little while it learns their shapes, and then overtakes."""
        has_rival = has_blocks(len(search.x)) and is_in_block(search.links).any()
        return jnp.where(has_rival, USUAL_SHARE, self.settings.leading_share)


def _in_widths(memory: QuasiNewtonMemory, old: Array, widths: Array) -> QuasiNewtonMemory:
    """After the box has moved."""
    growth = jnp.where(widths > 0, widths / old, 1)
    curvature = memory.curvature
    return memory._replace(
        notes=memory.notes * growth,
        curvature=curvature._replace(steps=curvature.steps / growth, changes=curvature.changes * growth),
        last_gradient=memory.last_gradient * growth,
        widths=widths,
    )
