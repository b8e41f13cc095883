"""Tests for blocks, which are groups of linked variables that are small enough to learn a covariance on.

They are the tests of `rdg_at_once.py`, with three changes. They are made near the context vector, since at a
corner of the box particles would coincide. A set stops growing once many variables have chosen one partner,
so blocks that overlap stay apart while a thin chain is followed to its end. And since rounding hides the
links of variables whose effect is small, those are tested again once the value has fallen.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.groupings.rdg_at_once import OPTIONAL_LEAST_BUDGET, FindLinksAtOnce, SetsMemory
from jaxcc.parts.stage import Batches, Stage, select
from jaxcc.parts.state import Budget, Search, Told, shares_of
from jaxcc.problem.indexing import most_at, take, totals_at

WIDEST_BLOCK, _MOST_VARIABLES = 128, 5000
_LARGEST = 2 * WIDEST_BLOCK  # A group up to this size is cut in two. A larger one is left to other methods.
_FEWEST_ROUNDS = 1000  # In the budget. The tests can take 100, and each block takes as many again.
_VOTES_TO_SHARE = 10  # Variables that choose one partner.
_MOVES = 0.02, 0.05  # The least and the most that a test moves a variable, in widths of the box.


class BlockTests(NamedTuple):
    sets: SetsMemory
    is_tested: Array  # For each variable: whether the present tests move it.
    is_shared: Array
    effects: Array  # On the value, of moving each variable alone.
    ends: Array  # In place of the bounds: where each variable stays, and where it is moved to.


def has_blocks(dim: int) -> bool:
    """With fewer variables, one covariance serves them all."""
    return WIDEST_BLOCK < dim <= _MOST_VARIABLES


def sizes_of(links: Array) -> Array:
    return take(totals_at(len(links) + 1, links + 1, 1), links + 1)


def is_in_block(links: Array) -> Array:
    return (links >= 0) & (sizes_of(links) <= min(_LARGEST, len(links) - 1))


def is_affordable(dim: int, rows: int, evals: Array | int) -> Array | bool:
    return evals >= max(OPTIONAL_LEAST_BUDGET * dim, _FEWEST_ROUNDS * rows)


def is_divided(links: Array, rows: int, budget: Budget) -> Array:
    """Whether the tests have found every variable to be separable, or in a block."""
    if not has_blocks(len(links)):
        return jnp.array(False)
    return (is_in_block(links) | (links < 0)).all() & is_affordable(len(links), rows, budget.total)


class FindBlocks(Stage):
    @property
    def _tests(self) -> FindLinksAtOnce:
        return FindLinksAtOnce(optional=True, tests=self.shape.rows // 2, shape=self.shape)

    def init(self, search: Search) -> BlockTests | None:
        if not has_blocks(len(search.x)):
            return None
        sets, none = self._tests.init(search), jnp.zeros(len(search.x), bool)
        return BlockTests(
            sets._replace(searching=none), none, none, jnp.zeros_like(search.x), jnp.stack([search.x] * 2)
        )

    def begin(
        self, search: Search, memory: BlockTests | None, key: Array, budget: Budget
    ) -> Told[BlockTests | None]:
        if memory is None:
            return search, memory
        sets, fresh = memory.sets, self._tests.init(search)
        # Links are sure to show if a variable's effect takes up half the digits of the value.
        plain = float(jnp.finfo(search.value.dtype).eps) ** 0.5 * abs(sets.corner_value)
        is_faint = memory.is_tested & (take(most_at(sets.label, memory.effects), sets.label) < plain)
        is_first = ~memory.is_tested.any()
        fits = is_affordable(self.shape.dim, self.shape.rows, budget.total) & ~shares_of(search).is_opening
        is_due = jnp.where(is_first, fits, is_faint.any() & (abs(search.value) < plain))
        is_tested = is_first | is_faint
        sets = fresh._replace(label=jnp.where(is_tested, fresh.label, sets.label), searching=is_tested)
        x, lengths = (
            search.x,
            _MOVES[0] + (_MOVES[1] - _MOVES[0]) * draws.uniform(key, 0, search.x.shape),
        )
        moves = jnp.where(is_tested, lengths, 0).astype(x.dtype) * (search.upper - search.lower)
        ends = jnp.stack([x, jnp.where(search.upper - x > x - search.lower, x + moves, x - moves)])
        again = BlockTests(sets, is_tested, memory.is_shared & ~is_tested, jnp.zeros_like(x), ends)
        return search, select(is_due, again, memory)

    def batches(self) -> Batches:
        if not has_blocks(dim := self.shape.dim):
            return Batches()
        (tests,) = self._tests.batches().whole

        def ask(search: Search, memory: BlockTests, key: Array) -> tuple[BlockTests, Array]:
            lower, upper = memory.ends
            return memory, tests.ask(search._replace(lower=lower, upper=upper), memory.sets, key)[1]

        def tell(search: Search, memory: BlockTests, points: Array, values: Array) -> Told[BlockTests]:
            before = memory.sets
            search, sets = tests.tell(search, before, points, values)
            has_joined = sets.step < before.step
            votes = totals_at(dim, before.low, before.searching)
            is_shared = memory.is_shared | (has_joined & (votes >= _VOTES_TO_SHARE))
            is_measured = (memory.effects == 0) & (before.step > 0)
            effects = jnp.where(is_measured, abs(before.set_values - before.corner_value), memory.effects)
            sets = sets._replace(searching=sets.searching & ~most_at(sets.label, is_shared))
            return search, memory._replace(sets=sets, is_shared=is_shared, effects=effects)

        return Batches(whole=(dataclasses.replace(tests.within("sets"), ask=ask, tell=tell),))
