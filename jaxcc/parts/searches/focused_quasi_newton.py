"""The quasi-Newton search as a portfolio's method, which sets the length of its turns and its batches' width.

Along a long valley, few variables move at a time. So when a step owes nearly all its gain to one batch's
worth of variables, the next iterations probe only those, for as long as that gains more for each evaluation.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts.groupings.find_blocks import has_blocks, is_in_block
from jaxcc.parts.method import USUAL_LEAD, Claim, Method, rows_for
from jaxcc.parts.probes import probe_layout
from jaxcc.parts.searches.quasi_newton import (
    MOST_ITERATIONS,
    Focus,
    QuasiNewton,
    QuasiNewtonMemory,
    tell_steps,
)
from jaxcc.parts.stage import Batches, int32
from jaxcc.parts.state import Budget, SearchState

_NEARLY_ALL = 0.9
_FEWEST_CHUNKS = 4  # With fewer batches to a gradient, a focus saves too little.
_BOWL = 3  # A bowl's curvature over the deviation of its values, allowing for the rounding of a long sum.
_LONGEST_FIRST_PROBE = 0.1
_ITERATIONS_TO_PAY = 15
_SHARE_IN_THE_LEAD = 10  # While finite differences lead, the objective is smooth, and others seldom catch up.


def _tell_and_focus(
    chunks: int, search: SearchState, memory: QuasiNewtonMemory, points: Array, values: Array
) -> tuple[SearchState, QuasiNewtonMemory]:
    search, memory = tell_steps(search, memory, points, values)
    if (focus := memory.focus) is None:
        return search, memory
    widths = search.upper - search.lower
    parts = abs(memory.last_gradient * (search.x - memory.last_x) / jnp.where(widths > 0, widths, 1))
    largest, variables = lax.top_k(parts, len(focus.variables))
    is_on = memory.has_last & jnp.where(
        focus.is_on, memory.last_gain > focus.gain_to_match, largest.sum() > _NEARLY_ALL * parts.sum()
    )
    return search, memory._replace(
        focus=Focus(
            jnp.where(focus.is_on, focus.variables, variables),
            is_on,
            jnp.where(focus.is_on, focus.gain_to_match, 2 * memory.last_gain / (chunks + 1)),
        ),
        chunk=int32(jnp.where(is_on, chunks - 1, 0)),
        has_last=memory.has_last & (is_on | ~focus.is_on),  # Outside a focus, the last gradient is unknown.
    )


@dataclasses.dataclass(frozen=True)
class FocusedQuasiNewton(QuasiNewton, Method):
    def _layout(self, dim: int, members: int) -> tuple[int, int, int]:
        """The batches in a gradient, the variables in each, and its rows."""
        rows = rows_for(dim, members, self.batch_size)
        return *probe_layout(dim, rows), rows

    def init(self, search: SearchState) -> QuasiNewtonMemory:
        chunks, width, _ = self._layout(*search.population.shape)
        focus = Focus(jnp.zeros(width, jnp.int32), jnp.array(False), jnp.zeros_like(search.value))
        return super().init(search)._replace(focus=focus if chunks >= _FEWEST_CHUNKS else None)

    def begin(
        self, search: SearchState, memory: QuasiNewtonMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, QuasiNewtonMemory]:
        iterations = jnp.where(jnp.isfinite(search.value), int32(MOST_ITERATIONS), 0)
        return search, memory._replace(iterations_left=iterations)

    def batches(self, dim: int, members: int) -> Batches:
        chunks, width, rows = self._layout(dim, members)
        return self._batches(chunks, width, rows, rows, functools.partial(_tell_and_focus, chunks))

    def _first_length(self, search: SearchState, dim: int) -> Array:
        """A sum of many terms rounds coarsely. The members' values suggest how curved each term is."""
        values, epsilon = search.row_values, float(jnp.finfo(search.x.dtype).eps)
        is_finite = jnp.isfinite(values)
        deviation = abs(values - values.mean(where=is_finite)).mean(where=is_finite)
        balanced = jnp.sqrt(epsilon * abs(search.value) * dim**0.5 / (_BOWL * deviation))
        return jnp.fmax(balanced, epsilon**0.5).clip(max=_LONGEST_FIRST_PROBE)

    def claim(self, dim: int, members: int) -> Claim:
        chunks, _, rows = self._layout(dim, members)
        return Claim((chunks + 1) * rows, _ITERATIONS_TO_PAY * (chunks + 1) * rows)

    def lead(self, search: SearchState) -> Array:
        """A strategy on blocks gains little while it learns their shapes, and then overtakes."""
        has_rival = has_blocks(len(search.x)) and is_in_block(search.links).any()
        return jnp.where(has_rival, USUAL_LEAD, _SHARE_IN_THE_LEAD)

    def can_pause(self, search: SearchState, memory: QuasiNewtonMemory) -> Array:
        return memory.chunk == 0
