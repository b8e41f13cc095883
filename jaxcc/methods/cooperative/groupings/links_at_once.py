"""Finding which variables interact, with many tests in a batch.

Each variable starts as a set of its own. In a phase, every open set looks for one partner at once: it is
tested against all other variables, then against half of them, and so on. Sets are joined with their
partners', and one that found none is closed. As in Boruvka's algorithm, a phase halves the open sets.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.cooperative.groupings.interaction import interact, is_skipped
from jaxcc.parts.basics import int32
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import Asked
from jaxcc.parts.stage import Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import first_places, iota, most_at, put, take, totals_at

# The steps of a phase. Halvings follow these two, and the last step tests the one variable that is left.
_ALONE = 0  # Each set moves by itself.
_AGAINST_ALL = 1  # It is tested against all other variables.


class SetsMemory(NamedTuple):
    """A set is known by its first variable, and has that row of each array."""

    label: Array  # Each variable's set.
    searching: Array  # Whether a set is open.
    low: Array  # The first of the variables among which its partner lies.
    high: Array  # One past the last.
    corner_value: Array
    set_values: Array  # With only that set moved.
    step: Array  # Of the phase.
    tested: Array  # The sets before this one have had this step's test.


@dataclasses.dataclass(frozen=True)
class FindLinksAtOnce(Stage):
    """The stage that runs the tests, once, and leaves what it finds in `search.links`."""

    optional: bool  # Whether it is skipped where it would cost too much.
    tests: int  # In a batch. Each has two points.

    def init(self, search: Search) -> SetsMemory:
        dim = len(search.x)
        each = iota(dim)
        return SetsMemory(
            label=each,
            searching=jnp.full(dim, dim > 1),
            low=0 * each,
            high=0 * each + dim,
            corner_value=search.value,
            set_values=search.x,
            step=int32(_ALONE),
            tested=int32(0),
        )

    def begin(self, search: Search, memory: SetsMemory, key: Array, budget: Budget) -> Told[SetsMemory]:
        searching = memory.searching & ~is_skipped(self.optional, self.shape.dim, budget)
        return search, memory._replace(searching=searching)

    def batches(self) -> Batches:
        def count(search: Search, memory: SetsMemory) -> Array:
            return 2 * jnp.minimum(_waiting(memory).sum(dtype=jnp.int32), self.tests)

        tests = Batch(
            size=2 * min(self.tests, self.shape.dim),
            due=lambda _, memory: memory.searching.any(),
            ask=self._ask,
            tell=self._tell,
            repeats=True,
            count=count,
        )
        return Batches(whole=(tests,))

    def _sets(self, memory: SetsMemory) -> Array:
        """Those of the next batch, padded with the number of variables."""
        return first_places(_waiting(memory), min(self.tests, self.shape.dim))

    def _ask(self, search: Search, memory: SetsMemory, key: Array) -> Asked[SetsMemory]:
        """Two points for each set: with the variables of its range moved, and with its own moved too."""
        sets = self._sets(memory)
        variable = iota(len(search.x))[:, None]
        low, high = _range_tested(memory, sets)
        is_in_set = memory.label[:, None] == sets
        is_in_range = (variable >= low) & (variable < high) & ~is_in_set & (memory.step != _ALONE)
        lower, upper = search.lower[:, None], search.upper[:, None]
        with_range = jnp.where(is_in_range, lower / 2 + upper / 2, lower)
        with_both = jnp.where(is_in_set, upper, with_range)
        return memory, jnp.stack([with_range, with_both], axis=2).reshape(len(search.x), -1)

    def _tell(self, search: Search, memory: SetsMemory, _: Array, values: Array) -> Told[SetsMemory]:
        memory = _narrowed(memory, self._sets(memory), values)
        next_step = memory._replace(step=memory.step + 1, tested=int32(0))
        memory = lax.cond(_waiting(memory).any(), lambda: memory, lambda: next_step)
        memory = lax.cond(memory.step > _last_step(memory), _joined, lambda same: same, memory)
        set_sizes = take(totals_at(len(search.x), memory.label, 1), memory.label)
        return search._replace(links=jnp.where(set_sizes > 1, memory.label, -1)), memory


def _waiting(memory: SetsMemory) -> Array:
    """A mask of the open sets that have yet to have this step's test."""
    return memory.searching & (iota(len(memory.label)) >= memory.tested)


def _last_step(memory: SetsMemory) -> int:
    halvings = (len(memory.label) - 1).bit_length()
    return _AGAINST_ALL + halvings + 1


def _is_halving(memory: SetsMemory) -> Array:
    return (memory.step > _AGAINST_ALL) & (memory.step < _last_step(memory))


def _range_tested(memory: SetsMemory, sets: Array) -> tuple[Array, Array]:
    """The whole range of each set or, in a halving, its lower half."""
    low, high = take(memory.low, sets), take(memory.high, sets)
    return low, jnp.where(_is_halving(memory), (low + high + 1) // 2, high)


def _narrowed(memory: SetsMemory, sets: Array, values: Array) -> SetsMemory:
    """After these sets' tests. Each keeps the half of its range that holds a partner, or is closed."""
    with_range, with_both = values.reshape(-1, 2).T
    is_alone = memory.step == _ALONE
    corner_value = jnp.where(is_alone, with_range[0], memory.corner_value)
    set_values = jnp.where(is_alone, with_both, take(memory.set_values, sets))
    four = jnp.stack([jnp.full_like(with_range, corner_value), set_values, with_range, with_both])
    fired = is_alone | interact(four, len(memory.label))

    low, middle = _range_tested(memory, sets)
    is_in_upper_half = _is_halving(memory) & ~fired
    return memory._replace(
        searching=put(memory.searching, sets, fired | _is_halving(memory)),
        low=put(memory.low, sets, jnp.where(is_in_upper_half, middle, low)),
        high=put(memory.high, sets, jnp.where(is_in_upper_half, take(memory.high, sets), middle)),
        corner_value=corner_value,
        set_values=put(memory.set_values, sets, set_values),
        tested=sets[-1] + 1,
    )


def _joined(memory: SetsMemory) -> SetsMemory:
    """Join each set that still searches with its partner's, and begin a phase for those that grew."""
    dim = len(memory.label)
    each = iota(dim)
    partner = jnp.where(memory.searching, take(memory.label, memory.low), each)
    label = take(_least_connected(partner), memory.label)
    grew = most_at(label, label != memory.label) & (label != 0).any()
    return memory._replace(label=label, searching=grew, low=0 * each, high=0 * each + dim, step=int32(_ALONE))


def _least_connected(partner: Array) -> Array:
    """For each set, the first that a chain of partners connects it with."""

    def has_changed(carry: tuple[Array, Array]) -> Array:
        least, before = carry
        return (least != before).any()

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        before, _ = carry
        least = jnp.minimum(before, before[partner]).at[partner].min(before)
        return least[least], before

    each = iota(len(partner))
    return lax.while_loop(has_changed, spread, (each, each - 1))[0]
