"""The quasi-Newton search as a portfolio's method, which sets the length of its turns and its batches' width.

Along a long valley, few variables move at a time. So when a step owes nearly all its gain to one batch's
worth of variables, the next iterations probe only that active set, while that gains more an evaluation.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.portfolio.find_blocks import has_blocks, is_in_block
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import USUAL_SHARE, Needs
from jaxcc.parts.searches.quasi_newton import (
    MOST_ITERATIONS,
    ActiveSet,
    QuasiNewton,
    QuasiNewtonMemory,
    tell_steps,
)
from jaxcc.parts.stage import Batches, int32, select
from jaxcc.parts.state import Budget, Search, Told

_NEARLY_ALL = 0.9
_FEWEST_CHUNKS = 4  # With fewer batches to a gradient, an active set saves too little.
_BOWL = 3  # A bowl's curvature over the deviation of its values, allowing for the rounding of a long sum.
_LONGEST_FIRST_PROBE = 0.1
_ITERATIONS_TO_PAY = 15
_SHARE_IN_THE_LEAD = 10  # While finite differences lead, the objective is smooth, and others seldom catch up.


def _tell_and_narrow(
    chunks: int, search: Search, memory: QuasiNewtonMemory, points: Array, values: Array
) -> Told[QuasiNewtonMemory]:
    search, memory = tell_steps(search, memory, points, values)
    if (active := memory.active) is None:
        return search, memory
    widths = search.upper - search.lower
    parts = abs(memory.last_gradient * (search.x - memory.last_x) / jnp.where(widths > 0, widths, 1))
    largest, variables = lax.top_k(parts, len(active.variables))
    is_on = memory.has_last & jnp.where(
        active.is_on, memory.last_gain > active.gain_to_match, largest.sum() > _NEARLY_ALL * parts.sum()
    )
    found = ActiveSet(variables, is_on, 2 * memory.last_gain / (chunks + 1))
    return search, memory._replace(
        active=select(active.is_on, active._replace(is_on=is_on), found),
        chunk=int32(jnp.where(is_on, chunks - 1, 0)),
        has_last=memory.has_last & (is_on | ~active.is_on),  # Others' last slopes are unknown.
    )


class FocusedQuasiNewton(QuasiNewton):
    def init(self, search: Search) -> QuasiNewtonMemory:
        chunks, width = probe_layout(self.shape.dim, self.shape.rows)
        active = ActiveSet(jnp.zeros(width, jnp.int32), jnp.array(False), jnp.zeros_like(search.value))
        return super().init(search)._replace(active=active if chunks >= _FEWEST_CHUNKS else None)

    def begin(
        self, search: Search, memory: QuasiNewtonMemory, key: Array, budget: Budget
    ) -> Told[QuasiNewtonMemory]:
        iterations = jnp.where(jnp.isfinite(search.value), int32(MOST_ITERATIONS), 0)
        return search, memory._replace(iterations_left=iterations)

    def batches(self) -> Batches:
        rows = self.shape.rows
        chunks, width = probe_layout(self.shape.dim, rows)
        return self._batches(chunks, width, rows, rows, functools.partial(_tell_and_narrow, chunks))

    def _first_length(self, search: Search) -> Array:
        """A sum of many terms rounds coarsely. The members' values suggest how curved each term is."""
        values, epsilon = search.row_values, float(jnp.finfo(search.x.dtype).eps)
        is_finite = jnp.isfinite(values)
        deviation = abs(values - values.mean(where=is_finite)).mean(where=is_finite)
        balanced = jnp.sqrt(epsilon * abs(search.value) * self.shape.dim**0.5 / (_BOWL * deviation))
        return jnp.fmax(balanced, epsilon**0.5).clip(max=_LONGEST_FIRST_PROBE)

    def needs(self) -> Needs:
        iteration = (probe_layout(self.shape.dim, self.shape.rows)[0] + 1) * self.shape.rows
        return Needs(iteration, _ITERATIONS_TO_PAY * iteration)

    def leading_share(self, search: Search) -> Array:
        """A strategy on blocks gains little while it learns their shapes, and then overtakes."""
        has_rival = has_blocks(len(search.x)) and is_in_block(search.links).any()
        return jnp.where(has_rival, USUAL_SHARE, _SHARE_IN_THE_LEAD)
