"""Recursive differential grouping: RDG2 (Sun, Omidvar, Kirley and Li, 2018) and RDG3 (Sun and others, 2019).

Sets A and B interact if moving A changes the objective by another amount once B has moved. A group grows
from one variable, and its partners are found by halving the others while that test fires.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.parts.groupings.rdg_at_once import FindLinksAtOnce, interact, is_skipped
from jaxcc.parts.groupings.simple import cut_around
from jaxcc.parts.protocol import Grouping, Groups, Survey
from jaxcc.parts.stage import Batch, Batches, Shape, Stage, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.checks import whole_number

_CORNER, _GROUP, _TEST, _FINISHED = range(4)  # What is evaluated next.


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


def _ask_one(search: Search, memory: LinksMemory, key: Array) -> tuple[LinksMemory, Array]:
    return memory, jnp.where(memory.group & (memory.phase == _GROUP), search.upper, search.lower)[:, None]


def _tell_one(search: Search, memory: LinksMemory, _: Array, values: Array) -> Told[LinksMemory]:
    return search, memory._replace(
        phase=memory.phase + 1,
        corner_value=jnp.where(memory.phase == _CORNER, values[0], memory.corner_value),
        group_value=values[0],
        ranges=memory.ranges.at[0].set(jnp.stack([int32(0), memory.rank.max() + 1])),
        depth=int32(1),
    )


def _ask_test(search: Search, memory: LinksMemory, key: Array) -> tuple[LinksMemory, Array]:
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
        return LinksMemory(
            phase=int32(_FINISHED if dim == 1 else _CORNER),
            group=first,
            partners=jnp.zeros(dim, bool),
            rank=_ranks(~first),
            ranges=jnp.zeros((dim.bit_length() + 2, 2), jnp.int32),
            depth=int32(0),
            corner_value=search.value,
            group_value=search.value,
        )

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
        memory = memory._replace(
            partners=memory.partners | (fired & single & _candidates(memory)),
            ranges=lax.dynamic_update_slice_in_dim(memory.ranges, halves, memory.depth - 1, axis=0),
            depth=jnp.where(fired & ~single, memory.depth + 1, memory.depth - 1),
        )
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
        return links, memory._replace(
            phase=jnp.where(unassigned.any(), int32(_GROUP), _FINISHED),
            group=group,
            partners=jnp.zeros_like(group),
            rank=_ranks(unassigned),
        )


@dataclasses.dataclass(frozen=True)
class LearnedGrouping(Grouping):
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

    def init(self, population: Array) -> None:
        return None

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
