"""RDG2's groups, found with many tests in a batch.

Each variable starts as a set of its own. In a phase, every open set looks for one partner at once: it is
tested against all other variables, then against half of them, and so on. Sets are then joined with their
partners', and one that found none is closed. The open sets halve or better in each phase, as in Boruvka's
algorithm.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts.stage import Batch, Batches, Stage, int32
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import first_places, most_at, put, take, totals_at

# A phase's first steps. Halvings follow, and the last step tests the one that is left.
_ALONE, _AGAINST_ALL = 0, 1
_OPTIONAL_MOST_VARIABLES = 5000  # Tests evaluate whole points, so their time grows as D^2.
OPTIONAL_LEAST_BUDGET = 500  # A variable. The tests can take 35.


def interact(four: Array, dim: int) -> Array:
    """Whether the two differences differ by more than rounding. Values that are not finite prove nothing."""
    roundoff = (math.sqrt(dim) + 2) * float(jnp.finfo(four.dtype).eps) / 2
    difference = jnp.abs((four[0] - four[1]) - (four[2] - four[3]))
    return ~jnp.isfinite(difference) | (difference > roundoff / (1 - roundoff) * jnp.abs(four).sum(axis=0))


def is_skipped(optional: bool, dim: int, budget: Budget) -> Array:
    return optional & ((dim > _OPTIONAL_MOST_VARIABLES) | (budget.total // dim < OPTIONAL_LEAST_BUDGET))


class SetsMemory(NamedTuple):
    """A set is known by its first variable, and has that row of each array."""

    label: Array  # Each variable's set.
    searching: Array
    low: Array  # The variables among which a set's partner lies.
    high: Array
    corner_value: Array
    set_values: Array
    step: Array
    tested: Array  # The sets before this one have had this step's test.


@dataclasses.dataclass(frozen=True)
class FindLinksAtOnce(Stage):
    optional: bool
    tests: int  # In a batch. Each has two points.

    def init(self, search: Search) -> SetsMemory:
        dim = len(search.x)
        each = jnp.arange(dim, dtype=jnp.int32)
        searching, low, high = jnp.full(dim, dim > 1), 0 * each, 0 * each + dim
        return SetsMemory(each, searching, low, high, search.value, search.x, int32(_ALONE), int32(0))

    def begin(self, search: Search, memory: SetsMemory, key: Array, budget: Budget) -> Told[SetsMemory]:
        searching = memory.searching & ~is_skipped(self.optional, self.shape.dim, budget)
        return search, memory._replace(searching=searching)

    def batches(self) -> Batches:
        def count(search: Search, memory: SetsMemory) -> Array:
            return 2 * jnp.minimum(_waiting(memory).sum(dtype=jnp.int32), self.tests)

        size, due = 2 * min(self.tests, self.shape.dim), lambda _, memory: memory.searching.any()
        return Batches(whole=(Batch(size, due, self._ask, self._tell, repeats=True, count=count),))

    def _sets(self, memory: SetsMemory) -> Array:
        """Those of the next batch, padded with the number of variables."""
        return first_places(_waiting(memory), min(self.tests, self.shape.dim))

    def _ask(self, search: Search, memory: SetsMemory, key: Array) -> tuple[SetsMemory, Array]:
        sets, variable = self._sets(memory), jnp.arange(len(search.x), dtype=jnp.int32)[:, None]
        inside, (low, high) = memory.label[:, None] == sets, _candidates(memory, sets)
        is_moved = (variable >= low) & (variable < high) & ~inside & (memory.step != _ALONE)
        lower, upper = search.lower[:, None], search.upper[:, None]
        moved = jnp.where(is_moved, lower / 2 + upper / 2, lower)
        return memory, jnp.stack([moved, jnp.where(inside, upper, moved)], axis=2).reshape(len(search.x), -1)

    def _tell(self, search: Search, memory: SetsMemory, _: Array, values: Array) -> Told[SetsMemory]:
        sets, dim, (without, with_set) = self._sets(memory), len(search.x), values.reshape(-1, 2).T
        is_first, low, middle = memory.step == _ALONE, *_candidates(memory, sets)
        corner = jnp.where(is_first, without[0], memory.corner_value)
        set_values = jnp.where(is_first, with_set, take(memory.set_values, sets))
        four = jnp.stack([jnp.full_like(without, corner), set_values, without, with_set])
        fired = is_first | interact(four, dim)
        goes_right = _halves(memory) & ~fired
        memory = memory._replace(
            searching=put(memory.searching, sets, fired | _halves(memory)),
            low=put(memory.low, sets, jnp.where(goes_right, middle, low)),
            high=put(memory.high, sets, jnp.where(goes_right, take(memory.high, sets), middle)),
            corner_value=corner,
            set_values=put(memory.set_values, sets, set_values),
            tested=sets[-1] + 1,
        )
        next_step = memory._replace(step=memory.step + 1, tested=int32(0))
        memory = lax.cond(_waiting(memory).any(), lambda: memory, lambda: next_step)
        memory = lax.cond(memory.step > _last_step(memory), _joined, lambda same: same, memory)
        sizes = take(totals_at(dim, memory.label, 1), memory.label)
        return search._replace(links=jnp.where(sizes > 1, memory.label, -1)), memory


def _waiting(memory: SetsMemory) -> Array:
    return memory.searching & (jnp.arange(len(memory.label), dtype=jnp.int32) >= memory.tested)


def _last_step(memory: SetsMemory) -> int:
    return _AGAINST_ALL + (len(memory.label) - 1).bit_length() + 1


def _halves(memory: SetsMemory) -> Array:
    return (memory.step > _AGAINST_ALL) & (memory.step < _last_step(memory))


def _candidates(memory: SetsMemory, sets: Array) -> tuple[Array, Array]:
    low, high = take(memory.low, sets), take(memory.high, sets)
    return low, jnp.where(_halves(memory), (low + high + 1) // 2, high)


def _joined(memory: SetsMemory) -> SetsMemory:
    """Join each set that still searches with its partner's, and begin a phase for those that grew."""
    dim, each = len(memory.label), jnp.arange(len(memory.label), dtype=jnp.int32)
    partner = jnp.where(memory.searching, take(memory.label, memory.low), each)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.minimum(carry[0], carry[0][partner]).at[partner].min(carry[0])
        return least[least], carry[0]

    least, _ = lax.while_loop(lambda carry: (carry[0] != carry[1]).any(), spread, (each, each - 1))
    label = take(least, memory.label)
    grew = most_at(label, label != memory.label) & (label != 0).any()
    return memory._replace(label=label, searching=grew, low=0 * each, high=0 * each + dim, step=int32(_ALONE))
