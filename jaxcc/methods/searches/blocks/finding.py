"""Finding blocks, which are groups of linked variables small enough to learn a covariance.

It tests as `FindLinksAtOnce` does, with three changes. Tests are made near the context vector, since at a
corner of the box particles would coincide. A set stops growing once many variables have chosen one partner,
so blocks that overlap stay apart while a thin chain is followed to its end. And since rounding hides the
links of variables whose effect is small, those are tested again once the value has fallen.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.cooperative.groupings.links_at_once import FindLinksAtOnce, SetsMemory
from jaxcc.methods.searches.links import has_blocks, is_affordable
from jaxcc.parts import draws
from jaxcc.parts.basics import select
from jaxcc.parts.batches import Batches
from jaxcc.parts.protocol import Asked
from jaxcc.parts.settings import Settings
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told, is_opening
from jaxcc.problem.indexing import most_at, take, totals_at
from jaxcc.problem.numerics import eps_of


@dataclasses.dataclass(frozen=True)
class FindingSettings(Settings):
    least_move: float = 0.02  # Of a variable in a test, in widths of the box.
    most_move: float = 0.05
    votes_to_share: int = 10  # A partner that so many variables choose is shared between blocks.


class BlockTests(NamedTuple):
    sets: SetsMemory
    is_tested: Array  # For each variable: whether the present tests move it.
    is_shared: Array
    effects: Array  # On the value, of moving each variable alone.
    ends: Array  # In place of the bounds: where each variable stays, and where it is moved to.


@dataclasses.dataclass(frozen=True)
class FindBlocks(Stage):
    settings: FindingSettings = dataclasses.field(default_factory=FindingSettings)

    @property
    def _tests(self) -> FindLinksAtOnce:
        return FindLinksAtOnce(optional=True, tests=self.shape.rows // 2, shape=self.shape)

    def init(self, search: Search) -> BlockTests | None:
        if not has_blocks(len(search.x)):
            return None
        none = jnp.zeros(len(search.x), bool)
        return BlockTests(
            sets=self._tests.init(search)._replace(searching=none),
            is_tested=none,
            is_shared=none,
            effects=jnp.zeros_like(search.x),
            ends=jnp.stack([search.x, search.x]),
        )

    def begin(
        self, search: Search, memory: BlockTests | None, key: Array, budget: Budget
    ) -> Told[BlockTests | None]:
        if memory is None:
            return search, memory
        sets = memory.sets
        # Links are sure to show if a variable's effect takes up half the digits of the tests' values.
        plain = eps_of(search.value) ** 0.5 * jnp.maximum(abs(sets.corner_value), memory.effects.max())
        is_faint = memory.is_tested & (take(most_at(sets.label, memory.effects), sets.label) < plain)
        is_first = ~memory.is_tested.any()
        fits = is_affordable(self.shape.dim, self.shape.rows, budget.total) & ~is_opening(search)
        is_due = jnp.where(is_first, fits, is_faint.any() & (abs(search.value) < plain))
        return search, select(is_due, self._testing(search, memory, is_first | is_faint, key), memory)

    def _testing(self, search: Search, memory: BlockTests, is_tested: Array, key: Array) -> BlockTests:
        """At the start of tests of these variables, each of which moves towards its further bound."""
        x, fresh = search.x, self._tests.init(search)
        least, most = self.settings.least_move, self.settings.most_move
        lengths = least + (most - least) * draws.uniform(key, 0, x.shape)
        moves = jnp.where(is_tested, lengths, 0).astype(x.dtype) * search.widths
        return BlockTests(
            sets=fresh._replace(
                label=jnp.where(is_tested, fresh.label, memory.sets.label), searching=is_tested
            ),
            is_tested=is_tested,
            is_shared=memory.is_shared & ~is_tested,
            effects=jnp.zeros_like(x),
            ends=jnp.stack([x, jnp.where(search.upper - x > x - search.lower, x + moves, x - moves)]),
        )

    def batches(self) -> Batches:
        if not has_blocks(self.shape.dim):
            return Batches()
        (tests,) = self._tests.batches().whole

        def ask(search: Search, memory: BlockTests, key: Array) -> Asked[BlockTests]:
            lower, upper = memory.ends
            _, points = tests.ask(search._replace(lower=lower, upper=upper), memory.sets, key)
            return memory, points

        def tell(search: Search, memory: BlockTests, points: Array, values: Array) -> Told[BlockTests]:
            search, sets = tests.tell(search, memory.sets, points, values)
            return search, self._after_tests(memory, sets)

        return Batches(whole=(dataclasses.replace(tests.within("sets"), ask=ask, tell=tell),))

    def _after_tests(self, memory: BlockTests, sets: SetsMemory) -> BlockTests:
        before = memory.sets
        has_joined = sets.step < before.step
        votes = totals_at(self.shape.dim, before.low, before.searching)
        is_shared = memory.is_shared | (has_joined & (votes >= self.settings.votes_to_share))
        is_measured = (memory.effects == 0) & (before.step > 0)
        return memory._replace(
            sets=sets._replace(searching=sets.searching & ~most_at(sets.label, is_shared)),
            is_shared=is_shared,
            effects=jnp.where(is_measured, abs(before.set_values - before.corner_value), memory.effects),
        )
