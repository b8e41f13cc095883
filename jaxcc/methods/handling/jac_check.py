"""Checking the user's `jac` against the values along a line. If it is wrong, probes take its place.

The line starts at the context vector, and has four segments, each about four times as long as the last.
Over each, the mean of the slopes at its ends should give the rise. What is left over grows as the cube of the
length where the objective is smooth, and by no rule at kinks, steps or ripples. Only a wrong gradient leaves
the same error for each unit of length, apart from chance. So three lines in a row must show that.

A term that the gradient lacks may be small beside the others until a descent has stalled. So the check is
made again whenever the evaluations have doubled, and then on a random half of the variables, since a stiff
one would hide such a term.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import counter, int32, rounding_of
from jaxcc.parts.batches import Batch, Batches, Sloped
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told, polytope_of
from jaxcc.problem.numerics import eps_of
from jaxcc.problem.polytope import kept_within
from jaxcc.problem.scales import decode, encode

PLACES = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1])  # Of the points, along the line.
_LINES = 3  # That must show it wrong, in a row.
# The least error that counts, as a share of what the slope at the first point promises.
_PLAINLY_WRONG = 0.02
_HARMLESS = 1e-3  # Of a rise. Near a minimum, a gradient by differences is wrong by about so much.
_ALIKE = 0.2  # By how much the errors of two segments may differ, for each unit of their lengths.


class CheckMemory(NamedTuple):
    lines_left: Array  # In this check. It ends at the first that shows nothing wrong.
    last_spent: Array  # At the last check.
    is_moved: Array  # The variables that this check's lines move.
    has_passed: Array  # Whether any line has shown nothing wrong.


def _ask(search: Search, memory: CheckMemory, key: Array) -> Asked[CheckMemory]:
    x, scales = search.x, search.scales
    move = (2 * draws.uniform(key, 0, x.shape) - 1).astype(x.dtype) * eps_of(x) ** 0.25 * search.widths
    move = jnp.where((x + move < search.lower) | (x + move > search.upper), -move, move)
    move = jnp.where(memory.is_moved, move, 0)
    if scales is not None and scales.whole is not None:  # They have no slopes.
        move = jnp.where(scales.whole, 0, move)
    points = decode(scales, x + PLACES[:, None].astype(x.dtype) * move)
    return memory, encode(scales, kept_within(polytope_of(search), points)).T


def is_wrong(points: Array, values: Array, slopes: Array) -> Array:
    """For each function. The shapes are (points, variables), (points, functions) and all three."""
    moves, rises = jnp.diff(points, axis=0)[..., None], jnp.diff(values, axis=0)
    errors = rises - ((slopes[:-1] + slopes[1:]) / 2 * moves).sum(axis=1)

    promised = (slopes[0] * moves).sum(axis=1)
    rounding = rounding_of(abs(values[0]) + (abs(slopes[0]) * abs(points[0, :, None])).sum(axis=0))
    is_large = abs(errors) > _PLAINLY_WRONG * abs(promised) + _HARMLESS * abs(rises) + 10 * rounding

    # Three segments in a row must have large errors that are alike, for each unit of their lengths.
    rates = errors / np.diff(PLACES)[:, None].astype(errors.dtype)
    is_as_next = is_large[:-1] & is_large[1:] & (abs(jnp.diff(rates, axis=0)) < _ALIKE * abs(rates[1:]))
    return (is_as_next[:-1] & is_as_next[1:]).any(axis=0)


def _tell(search: Search, memory: CheckMemory, points: Array, told: Sloped) -> Told[CheckMemory]:
    values = told.values.reshape(len(PLACES), -1)
    slopes = told.slopes.reshape(len(PLACES), len(points), -1)
    # Probes stand in wherever slopes are not finite. If they are not so at the start, they may never be.
    has_none = jnp.isfinite(values).all() & ~jnp.isfinite(slopes).all(axis=(1, 2)).any()
    is_suspect = is_wrong(points.T, values, slopes).any() | (has_none & ~memory.has_passed)
    lines_left = jnp.where(is_suspect, memory.lines_left - 1, 0)
    search = search._replace(trusts_jac=~(is_suspect & (lines_left == 0)))
    return search, memory._replace(lines_left=lines_left, has_passed=memory.has_passed | ~is_suspect)


class JacCheck(Stage):
    def prepared(self, search: Search) -> Search:
        return search._replace(trusts_jac=jnp.array(True))

    def init(self, search: Search) -> CheckMemory:
        return CheckMemory(
            lines_left=int32(0),
            last_spent=counter(),
            is_moved=jnp.ones(len(search.x), bool),
            has_passed=jnp.array(False),
        )

    def begin(self, search: Search, memory: CheckMemory, key: Array, budget: Budget) -> Told[CheckMemory]:
        is_due = jnp.isfinite(search.value) & (budget.spent // 2 >= memory.last_spent)
        is_due &= jnp.asarray(search.trusts_jac)
        last_spent = jnp.where(is_due, budget.spent, memory.last_spent)
        is_moved = (memory.last_spent == 0) | (draws.uniform(key, 0, search.x.shape) < 0.5)
        return search, memory._replace(
            lines_left=_LINES * int32(is_due), last_spent=last_spent, is_moved=is_moved
        )

    def batches(self) -> Batches:
        line = Batch(
            size=len(PLACES),
            due=lambda _, memory: memory.lines_left > 0,
            ask=_ask,
            tell=_tell,
            takes_table=self.shape.traits.is_constrained,
            takes_slopes=True,
        )
        return Batches(whole=(line,))

    def report(self, search: Search, memory: CheckMemory) -> Report:
        return {"jac_refused": search.trusts_jac is not None and ~search.trusts_jac}
