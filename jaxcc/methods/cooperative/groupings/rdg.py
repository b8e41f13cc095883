"""Recursive differential grouping (Sun and others, 2018 and 2019), with one test in a batch or with many.

Sets A and B interact if moving A changes the objective by another amount once B has moved. A group grows
from one variable, and its partners are found by halving the others while that test fires.

With many tests, each variable starts as a set of its own. In a phase, every open set looks for one partner at
once: it is tested against all other variables, then against half of them, and so on. Sets are joined with
their partners', and one that found none is closed. As in Boruvka's algorithm, a phase halves the open sets.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.cooperative.groupings.simple import Memoryless, cut_around
from jaxcc.parts.protocol import Asked, Grouping, Groups, Survey
from jaxcc.parts.stage import Batch, Batches, Shape, Stage, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.checks import whole_number
from jaxcc.problem.numerics import eps_of, first_places, iota, most_at, put, take, totals_at

# A phase's first steps. Halvings follow, and the last step tests the one that is left.
_ALONE, _AGAINST_ALL = 0, 1
_OPTIONAL_MOST_VARIABLES = 5000  # Tests evaluate whole points, so their time grows as D^2.
OPTIONAL_LEAST_BUDGET = 500  # A variable. The tests can take 35.
_CORNER, _GROUP, _TEST, _FINISHED = range(4)  # What is evaluated next.


def interact(four: Array, dim: int) -> Array:
    """Whether the two differences differ by more than rounding. Values that are not finite prove nothing."""
    roundoff = (math.sqrt(dim) + 2) * eps_of(four) / 2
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
        each = iota(dim)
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

    def _ask(self, search: Search, memory: SetsMemory, key: Array) -> Asked[SetsMemory]:
        sets, variable = self._sets(memory), iota(len(search.x))[:, None]
        inside, (low, high) = memory.label[:, None] == sets, _in_range(memory, sets)
        is_moved = (variable >= low) & (variable < high) & ~inside & (memory.step != _ALONE)
        lower, upper = search.lower[:, None], search.upper[:, None]
        moved = jnp.where(is_moved, lower / 2 + upper / 2, lower)
        return memory, jnp.stack([moved, jnp.where(inside, upper, moved)], axis=2).reshape(len(search.x), -1)

    def _tell(self, search: Search, memory: SetsMemory, _: Array, values: Array) -> Told[SetsMemory]:
        sets, dim, (without, with_set) = self._sets(memory), len(search.x), values.reshape(-1, 2).T
        is_first, low, middle = memory.step == _ALONE, *_in_range(memory, sets)
        corner = jnp.where(is_first, without[0], memory.corner_value)
        set_values = jnp.where(is_first, with_set, take(memory.set_values, sets))
        four = jnp.stack([jnp.full_like(without, corner), set_values, without, with_set])
        fired = is_first | interact(four, dim)
        goes_right = _halves(memory) & ~fired
        searching = put(memory.searching, sets, fired | _halves(memory))
        low = put(memory.low, sets, jnp.where(goes_right, middle, low))
        high = put(memory.high, sets, jnp.where(goes_right, take(memory.high, sets), middle))
        memory = memory._replace(searching=searching, low=low, high=high, tested=sets[-1] + 1)
        memory = memory._replace(corner_value=corner, set_values=put(memory.set_values, sets, set_values))
        next_step = memory._replace(step=memory.step + 1, tested=int32(0))
        memory = lax.cond(_waiting(memory).any(), lambda: memory, lambda: next_step)
        memory = lax.cond(memory.step > _last_step(memory), _joined, lambda same: same, memory)
        sizes = take(totals_at(dim, memory.label, 1), memory.label)
        return search._replace(links=jnp.where(sizes > 1, memory.label, -1)), memory


def _waiting(memory: SetsMemory) -> Array:
    return memory.searching & (iota(len(memory.label)) >= memory.tested)


def _last_step(memory: SetsMemory) -> int:
    return _AGAINST_ALL + (len(memory.label) - 1).bit_length() + 1


def _halves(memory: SetsMemory) -> Array:
    return (memory.step > _AGAINST_ALL) & (memory.step < _last_step(memory))


def _in_range(memory: SetsMemory, sets: Array) -> tuple[Array, Array]:
    low, high = take(memory.low, sets), take(memory.high, sets)
    return low, jnp.where(_halves(memory), (low + high + 1) // 2, high)


def _joined(memory: SetsMemory) -> SetsMemory:
    """Join each set that still searches with its partner's, and begin a phase for those that grew."""
    dim, each = len(memory.label), iota(len(memory.label))
    partner = jnp.where(memory.searching, take(memory.label, memory.low), each)

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        least = jnp.minimum(carry[0], carry[0][partner]).at[partner].min(carry[0])
        return least[least], carry[0]

    least, _ = lax.while_loop(lambda carry: (carry[0] != carry[1]).any(), spread, (each, each - 1))
    label = take(least, memory.label)
    grew = most_at(label, label != memory.label) & (label != 0).any()
    return memory._replace(label=label, searching=grew, low=0 * each, high=0 * each + dim, step=int32(_ALONE))


class LinksMemory(NamedTuple):
    phase: Array
    group: Array  # A, as a mask.
    partners: Array
    rank: Array  # Each variable's place among those in no group yet; -1 for the others.
    ranges: Array  # A stack of the ranges of ranks that wait to be B.
    depth: Array
    corner_value: Array
    group_value: Array


def _ranks(unassigned: Array) -> Array:
    return jnp.where(unassigned, jnp.cumsum(unassigned, dtype=jnp.int32) - 1, -1)


def _candidates(memory: LinksMemory) -> Array:
    low, high = memory.ranges[memory.depth - 1]
    return (memory.rank >= low) & (memory.rank < high)


def _ask_one(search: Search, memory: LinksMemory, key: Array) -> Asked[LinksMemory]:
    return memory, jnp.where(memory.group & (memory.phase == _GROUP), search.upper, search.lower)[:, None]


def _tell_one(search: Search, memory: LinksMemory, _: Array, values: Array) -> Told[LinksMemory]:
    corner_value = jnp.where(memory.phase == _CORNER, values[0], memory.corner_value)
    ranges = memory.ranges.at[0].set(jnp.stack([int32(0), memory.rank.max() + 1]))
    memory = memory._replace(corner_value=corner_value, group_value=values[0], ranges=ranges)
    return search, memory._replace(phase=memory.phase + 1, depth=int32(1))


def _ask_test(search: Search, memory: LinksMemory, key: Array) -> Asked[LinksMemory]:
    moved = jnp.where(_candidates(memory), search.lower / 2 + search.upper / 2, search.lower)
    return memory, jnp.stack([moved, jnp.where(memory.group, search.upper, moved)], axis=1)


@dataclasses.dataclass(frozen=True)
class FindLinks(Stage):
    """The stage that runs the tests, once, and leaves what it finds in `search.links`."""

    enough: int | None
    optional: bool

    def stages_for(self, shape: Shape) -> tuple[Stage, ...]:
        # RDG3's limit needs its tests in order. Where the user has not chosen it, it gives way.
        if shape.wide_batch and self.enough is None:
            return (FindLinksAtOnce(self.optional, shape.wide_batch // 2).bound(shape),)
        return (self.bound(shape),)

    def init(self, search: Search) -> LinksMemory:
        dim = len(search.x)
        first = jnp.arange(dim) == 0
        phase, partners = int32(_FINISHED if dim == 1 else _CORNER), jnp.zeros(dim, bool)
        ranges, depth = jnp.zeros((dim.bit_length() + 2, 2), jnp.int32), int32(0)
        return LinksMemory(phase, first, partners, _ranks(~first), ranges, depth, search.value, search.value)

    def begin(self, search: Search, memory: LinksMemory, key: Array, budget: Budget) -> Told[LinksMemory]:
        skipped = is_skipped(self.optional, len(search.x), budget)
        return search, memory._replace(phase=jnp.where(skipped, _FINISHED, memory.phase))

    def batches(self) -> Batches:
        one = Batch(1, lambda _, memory: memory.phase < _TEST, _ask_one, _tell_one)
        test = Batch(2, lambda _, memory: memory.phase == _TEST, _ask_test, self._tell_test, repeats=True)
        return Batches(whole=(one, test))

    def _tell_test(self, search: Search, memory: LinksMemory, _: Array, values: Array) -> Told[LinksMemory]:
        fired = interact(jnp.stack([memory.corner_value, memory.group_value, *values]), len(search.x))
        low, high = memory.ranges[memory.depth - 1]
        middle, single = (low + high) // 2, high - low == 1
        halves = jnp.array([[middle, high], [low, middle]])
        partners = memory.partners | (fired & single & _candidates(memory))
        ranges = lax.dynamic_update_slice_in_dim(memory.ranges, halves, memory.depth - 1, axis=0)
        depth = jnp.where(fired & ~single, memory.depth + 1, memory.depth - 1)
        memory = memory._replace(partners=partners, ranges=ranges, depth=depth)
        is_through = memory.depth == 0
        links, memory = lax.cond(is_through, self._grow_or_close, lambda *same: same, search.links, memory)
        return search._replace(links=links), memory

    def _grow_or_close(self, links: Array, memory: LinksMemory) -> tuple[Array, LinksMemory]:
        group, unassigned = memory.group | memory.partners, (memory.rank >= 0) & ~memory.partners
        size = group.sum()
        grows = memory.partners.any() & unassigned.any() & (size < (self.enough or len(links)))
        links = jnp.where(group & (size > 1), int32(jnp.argmax(group)), links)
        seed = _ranks(unassigned) == 0
        group, unassigned = select(grows, (group, unassigned), (seed, unassigned & ~seed))
        phase = jnp.where(unassigned.any(), int32(_GROUP), _FINISHED)
        memory = memory._replace(phase=phase, group=group, partners=jnp.zeros_like(group))
        return links, memory._replace(rank=_ranks(unassigned))


@dataclasses.dataclass(frozen=True)
class LearnedGrouping(Memoryless):
    tests: FindLinks
    largest: int | None

    @property
    def stage(self) -> FindLinks:
        return self.tests

    def _kept(self, dim: int) -> int:
        return dim if self.largest is None else min(self.largest, dim - 1)

    def widths(self, dim: int, sizes: tuple[int, ...]) -> tuple[int, ...]:
        kept = max(self._kept(dim), 1)
        return (*sizes, *(width for width in (50, 100, 200) if min(sizes) < width < kept), max(kept, *sizes))

    def split(self, memory: None, key: Array, survey: Survey, size: Array) -> tuple[None, Groups]:
        return memory, cut_around(key, survey.links, size, self._kept(len(survey.x)))


def _learned(enough: int | None, largest: int | None, optional: bool) -> LearnedGrouping:
    largest = None if largest is None else whole_number("largest", largest, 2)
    return LearnedGrouping(FindLinks(enough, bool(optional)), largest)


def rdg2(*, largest: int | None = None, optional: bool = False) -> Grouping:
    """Learn the groups by RDG2, once, at a cost of O(D log D) evaluations from the budget.

    Variables that interact, directly or through others, form a group. Separable variables are grouped at
    random in each cycle. It sees only additive separability, and float32 hides weak links.

    Args:
        largest: Group at random, too, the variables of a group larger than this or that holds them all.
        optional: Skip the tests if the budget is under 500 evaluations a variable, or there are over 5000.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg2(), sizes=50, generations=50)
    """
    return _learned(None, largest, optional)


def rdg3(enough: int = 50, *, largest: int | None = None, optional: bool = False) -> Grouping:
    """As `rdg2`, but a group stops growing once it has `enough` variables, which breaks up long chains.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg3(), sizes=50, generations=50)
    """
    return _learned(whole_number("enough", enough, 2), largest, optional)
