"""The quasi-Newton search as a portfolio's method, which sets the length of its turns and its batches' width.

Along a long valley, few variables move at a time. So when a step owes nearly all its gain to one batch's
worth of variables, the next iterations probe only that active set, while that gains more an evaluation.

It always descends from the context vector. So after a hop, its own point takes that place during its turns.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.blocks.blocks import has_blocks, is_in_block
from jaxcc.methods.searches.descent.quasi_newton import (
    ActiveSet,
    QuasiNewton,
    QuasiNewtonMemory,
    afresh,
    tell_steps,
)
from jaxcc.parts.differences import probe_layout
from jaxcc.parts.method import USUAL_SHARE, AfterStep, Needs, unchanged
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batches, int32, select
from jaxcc.parts.state import Budget, Search, Told, shares_of
from jaxcc.problem.numerics import eps_of

_NEARLY_ALL = 0.9
_FEWEST_CHUNKS = 4  # With fewer batches to a gradient, an active set saves too little.
_BOWL = 3  # A bowl's curvature over the deviation of its values, allowing for the rounding of a long sum.
_LONGEST_FIRST_PROBE = 0.1
_ITERATIONS_TO_PAY = 15
_SHARE_IN_THE_LEAD = 10  # While finite differences lead, the objective is smooth, and others seldom catch up.
_OPENING_ITERATIONS, _BUDGET_TO_OPENING = 100, 20
_NO_LIMIT = 2**30


class Aside(NamedTuple):
    """Its own point between its turns, and the run's best point during them, unless the two are one."""

    x: Array
    value: Array
    is_apart: Array


def _exchanged(search: Search, memory: QuasiNewtonMemory, is_wanted: Array) -> Told[QuasiNewtonMemory]:
    aside = memory.aside
    exchanged = search._replace(x=aside.x, value=aside.value), Aside(search.x, search.value, aside.is_apart)
    search, aside = when(is_wanted & aside.is_apart, lambda _: exchanged, (search, aside))
    return search, memory._replace(aside=aside)


def _tell_and_narrow(chunks: int, search: Search, memory: QuasiNewtonMemory, *told: Array) -> Told:
    search, memory = tell_steps(search, memory, *told)
    if (active := memory.active) is None:
        return search, memory
    parts = abs(memory.last_gradient * (search.x - memory.last_x) / search.units)
    largest, variables = lax.top_k(parts, len(active.variables))
    pays, is_narrow = memory.last_gain > active.gain_to_match, largest.sum() > _NEARLY_ALL * parts.sum()
    is_on = (memory.has_last & active.is_allowed) & jnp.where(active.is_on, pays, is_narrow)
    found = ActiveSet(variables, is_on, 2 * memory.last_gain / (chunks + 1), active.is_allowed)
    has_last = memory.has_last & (is_on | ~active.is_on)  # Others' last slopes are unknown.
    active = select(active.is_on, active._replace(is_on=is_on), found)
    chunk = int32(jnp.where(is_on, chunks - 1, 0))
    return search, memory._replace(active=active, chunk=chunk, has_last=has_last)


def _in_widths(memory: QuasiNewtonMemory, old: Array, widths: Array) -> QuasiNewtonMemory:
    growth, (steps, changes, *_) = jnp.where(widths > 0, widths / old, 1), memory.curvature
    curvature = memory.curvature._replace(steps=steps / growth, changes=changes * growth)
    memory = memory._replace(notes=memory.notes * growth, last_gradient=memory.last_gradient * growth)
    return memory._replace(curvature=curvature, widths=widths)


class FocusedQuasiNewton(QuasiNewton):
    roams = True

    def init(self, search: Search) -> QuasiNewtonMemory:
        chunks, width = probe_layout(self.shape.dim, self.shape.rows)
        no, yes = jnp.array(False), jnp.array(True)
        active = ActiveSet(jnp.zeros(width, jnp.int32), no, jnp.zeros_like(search.value), yes)
        is_wide = chunks >= _FEWEST_CHUNKS and not self.shape.traits.has_jac
        # The opening descent is from x0, though a random member may be better. NaN stands for its value.
        is_from_x0 = self.shape.has_start and search.ranking is None
        aside = Aside(search.x, search.value * jnp.nan, jnp.array(is_from_x0))
        widths = search.widths if self.shape.traits.has_spread else None
        return super().init(search)._replace(active=active if is_wide else None, aside=aside, widths=widths)

    def begin(self, search: Search, memory: QuasiNewtonMemory, key: Array, budget: Budget) -> Told:
        memory = memory._replace(iterations_left=jnp.where(jnp.isfinite(search.value), int32(_NO_LIMIT), 0))
        if memory.widths is not None:
            memory = _in_widths(memory, memory.widths, search.widths)
        x, value, is_apart = memory.aside
        at_x0 = jnp.where(shares_of(search).is_opening, search.row_values[0], jnp.inf)
        value = jnp.where(jnp.isnan(value), at_x0, value)
        memory = memory._replace(aside=Aside(x, value, is_apart & (value < jnp.inf)))
        search, memory = _exchanged(search, memory, jnp.array(True))
        if memory.stride is not None:
            memory = select(search.value == memory.end_value, memory, afresh(search, memory))
        return search, memory

    def end(self, search: Search, memory: QuasiNewtonMemory) -> Told[QuasiNewtonMemory]:
        is_behind = memory.aside.is_apart & (search.value > memory.aside.value)
        search, memory = _exchanged(search, memory, is_behind)
        is_apart = is_behind & (memory.iterations_left > 0)
        return search, memory._replace(aside=memory.aside._replace(is_apart=is_apart))

    def restarted(self, search: Search, memory: Memory, x: Array, row: Array, is_hop: Array) -> Told:
        """For a descent from `x`, which has this row of a table. After a hop, all variables must follow."""
        search, memory = self.end(search, memory)
        # What it knows of the curvature outlasts a jump, but not a move of every variable.
        added = jnp.where(is_hop & (abs(x - search.x) > 0).all(), 0, memory.curvature.added)
        active = memory.active and memory.active._replace(is_on=jnp.array(False), is_allowed=~is_hop)
        aside = Aside(search.x, search.value, jnp.array(True))
        curvature = memory.curvature._replace(added=added)
        memory = afresh(search, memory)._replace(aside=aside, active=active, curvature=curvature)
        memory = memory._replace(has_last=jnp.array(False), iterations_left=int32(_NO_LIMIT))
        return search._replace(x=x, value=row[0]), memory

    def reached(self, search: Search, memory: QuasiNewtonMemory) -> tuple[Array, Array, Array]:
        """The point of its descent, the value there, and whether it can go no further."""
        return search.x, search.value, memory.iterations_left == 0

    def batches(self, then: AfterStep = unchanged) -> Batches:
        rows = self.shape.rows
        chunks, width = probe_layout(self.shape.dim, rows)
        return self._batches((chunks, width, rows, rows), functools.partial(_tell_and_narrow, chunks), then)

    def _first_length(self, search: Search) -> Array:
        """A sum of many terms rounds coarsely. The members' values suggest how curved each term is."""
        values, epsilon = search.row_values, eps_of(search.x)
        is_finite = jnp.isfinite(values)
        deviation = abs(values - values.mean(where=is_finite)).mean(where=is_finite)
        balanced = jnp.sqrt(epsilon * abs(search.value) * self.shape.dim**0.5 / (_BOWL * deviation))
        return jnp.fmax(balanced, epsilon**0.5).clip(max=_LONGEST_FIRST_PROBE)

    def opening(self, budget: Budget) -> Array:
        """On a smooth objective, whatever others spend before it has converged is lost."""
        if self.shape.traits.has_jac:
            return budget.total // 2
        most = min(_OPENING_ITERATIONS * self.needs().step, _NO_LIMIT)
        return jnp.minimum(budget.total // _BUDGET_TO_OPENING, most)

    def needs(self) -> Needs:
        if self.shape.traits.has_jac:
            return Needs(self.shape.rows)
        iteration = (probe_layout(self.shape.dim, self.shape.rows)[0] + 1) * self.shape.rows
        return Needs(iteration, _ITERATIONS_TO_PAY * iteration)

    def potential(self, search: Search, memory: QuasiNewtonMemory) -> Array:
        is_behind = memory.aside.is_apart & (search.value > memory.aside.value)
        return jnp.where(is_behind, memory.last_gain * _OPENING_ITERATIONS, -1)

    def leading_share(self, search: Search) -> Array:
        """A strategy on blocks gains little while it learns their shapes, and then overtakes."""
        has_rival = has_blocks(len(search.x)) and is_in_block(search.links).any()
        return jnp.where(has_rival, USUAL_SHARE, _SHARE_IN_THE_LEAD)
