"""Tests for blocks, which are groups of linked variables that are small enough to learn a covariance on.

They are the tests of `rdg_at_once.py`, with two additions. A set stops growing once many variables have
chosen one partner, so blocks that overlap stay apart while a thin chain is followed to its end. And since
rounding hides the links of variables whose effect is small, those are tested again once the value has fallen,
with all others held at the context vector.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.groupings.rdg import OPTIONAL_LEAST_BUDGET
from jaxcc.parts.groupings.rdg_at_once import FindLinksAtOnce, SetsMemory
from jaxcc.parts.method import rows_for
from jaxcc.parts.stage import Batch, Batches, Stage, select
from jaxcc.parts.state import Budget, SearchState
from jaxcc.problem.problem import Traits

WIDEST_BLOCK, _MOST_VARIABLES = 128, 5000
_LARGEST = 2 * WIDEST_BLOCK  # A group up to this size is cut in two. A larger one is left to other methods.
_FEWEST_ROUNDS = 1000  # In the budget. The tests can take 100, and each block takes as many again.
_HUB = 10  # Variables that choose one partner.


class BlockTests(NamedTuple):
    sets: SetsMemory
    is_tested: Array  # For each variable: whether the present tests move it.
    is_hub: Array
    effects: Array  # On the value, of moving each variable alone.


def has_blocks(dim: int) -> bool:
    """With fewer variables, one covariance serves them all."""
    return WIDEST_BLOCK < dim <= _MOST_VARIABLES


def sizes_of(links: Array) -> Array:
    return jnp.zeros(len(links) + 1, jnp.int32).at[links + 1].add(1)[links + 1]


def is_in_block(links: Array) -> Array:
    return (links >= 0) & (sizes_of(links) <= min(_LARGEST, len(links) - 1))


def is_affordable(dim: int, rows: int, evals: Array | int) -> Array | bool:
    return evals >= max(OPTIONAL_LEAST_BUDGET * dim, _FEWEST_ROUNDS * rows)


def is_divided(links: Array, rows: int, budget: Budget) -> Array:
    """Whether the tests have found every variable to be separable, or in a block."""
    if not has_blocks(len(links)):
        return jnp.array(False)
    return (is_in_block(links) | (links < 0)).all() & is_affordable(len(links), rows, budget.total)


def _most_of_set(values: Array, label: Array) -> Array:
    """In the row of each set's first variable."""
    return jnp.zeros_like(values).at[label].max(values)


@dataclasses.dataclass(frozen=True)
class FindBlocks:
    batch_size: int | None = None

    def for_batch_size(self, batch_size: int) -> "FindBlocks":
        return FindBlocks(batch_size)

    def for_traits(self, traits: Traits, stages: tuple[Stage, ...]) -> "FindBlocks | None":
        """Under noise, every test would find a link."""
        return None if traits.noisy else self

    def _tests(self, dim: int, members: int) -> FindLinksAtOnce:
        return FindLinksAtOnce(optional=True, tests=rows_for(dim, members, self.batch_size) // 2)

    def init(self, search: SearchState) -> BlockTests | None:
        if not has_blocks(len(search.x)):
            return None
        sets, none = self._tests(*search.population.shape).init(search), jnp.zeros(len(search.x), bool)
        return BlockTests(sets._replace(searching=none), none, none, jnp.zeros_like(search.x))

    def begin(
        self, search: SearchState, memory: BlockTests | None, key: Array, budget: Budget
    ) -> tuple[SearchState, BlockTests | None]:
        if memory is None:
            return search, memory
        dim, members = search.population.shape
        sets, fresh = memory.sets, self._tests(dim, members).init(search)
        # Links are sure to show if a variable's effect takes up half the digits of the value.
        plain = float(jnp.finfo(search.value.dtype).eps) ** 0.5 * abs(sets.corner_value)
        is_faint = memory.is_tested & (_most_of_set(memory.effects, sets.label)[sets.label] < plain)
        is_first = ~memory.is_tested.any()
        is_due = jnp.where(
            is_first,
            is_affordable(dim, rows_for(dim, members, self.batch_size), budget.total),
            is_faint.any() & (abs(search.value) < plain),
        )
        is_tested = is_first | is_faint
        sets = fresh._replace(label=jnp.where(is_tested, fresh.label, sets.label), searching=is_tested)
        again = BlockTests(sets, is_tested, memory.is_hub & ~is_tested, jnp.zeros_like(memory.effects))
        return search, select(is_due, again, memory)

    def batches(self, dim: int, members: int) -> Batches:
        if not has_blocks(dim):
            return Batches()
        (tests,) = self._tests(dim, members).batches(dim, members).whole

        def ask(search: SearchState, memory: BlockTests, key: Array) -> tuple[BlockTests, Array]:
            lower, upper = jnp.where(memory.is_tested, jnp.stack([search.lower, search.upper]), search.x)
            return memory, tests.ask(search._replace(lower=lower, upper=upper), memory.sets, key)[1]

        def tell(
            search: SearchState, memory: BlockTests, points: Array, values: Array
        ) -> tuple[SearchState, BlockTests]:
            before = memory.sets
            search, sets = tests.tell(search, before, points, values)
            has_joined = sets.step < before.step
            votes = jnp.zeros(dim, jnp.int32).at[before.low].add(before.searching.astype(jnp.int32))
            is_hub = memory.is_hub | (has_joined & (votes >= _HUB))
            is_measured = (memory.effects == 0) & (before.step > 0)
            effects = jnp.where(is_measured, abs(before.set_values - before.corner_value), memory.effects)
            sets = sets._replace(searching=sets.searching & ~_most_of_set(is_hub, sets.label))
            return search, BlockTests(sets, memory.is_tested, is_hub, effects)

        def count(search: SearchState, memory: BlockTests) -> Array:
            return jnp.asarray(tests.wanted_points(search, memory.sets))

        def due(search: SearchState, memory: BlockTests) -> Array:
            return tests.due(search, memory.sets)

        return Batches(whole=(Batch(tests.size, due, ask, tell, repeats=True, count=count),))

    def report(self, search: SearchState, memory: BlockTests | None) -> dict[str, Any]:
        return {}
