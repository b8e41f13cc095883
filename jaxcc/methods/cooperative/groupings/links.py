"""Finding which variables interact, with one test in a batch, as RDG2 and RDG3 do.

A group A grows from one variable. Its partners are found by halving the others, B, while the test fires.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcc.methods.cooperative.groupings.interaction import interact, is_skipped
from jaxcc.methods.cooperative.groupings.links_at_once import FindLinksAtOnce
from jaxcc.parts.basics import int32, select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import Asked
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Stage, Stages
from jaxcc.parts.state import Budget, Search, Told

# The phases, in their order. Each is named for what is evaluated next.
_CORNER = 0  # The point with nothing moved.
_GROUP = 1  # The point with A moved.
_TEST = 2  # The two points with B moved.
_FINISHED = 3  # Nothing.


class LinksMemory(NamedTuple):
    phase: Array
    group: Array  # A, as a mask.
    partners: Array  # A mask of the variables that have been found to interact with it.
    rank: Array  # Each variable's place among those in no group yet; -1 for the others.
    ranges: Array  # A stack of the ranges of ranks that wait to be B.
    depth: Array  # Of that stack.
    corner_value: Array
    group_value: Array  # With only A moved.


@dataclasses.dataclass(frozen=True)
class FindLinks(Stage):
    """The stage that runs the tests, once, and leaves what it finds in `search.links`."""

    enough: int | None  # RDG3's limit: a group of this size stops growing.
    optional: bool  # Whether it is skipped where it would cost too much.

    def stages_for(self, shape: Shape) -> Stages:
        # RDG3's limit needs its tests in order.
        if shape.wide_batch and self.enough is None:
            return (FindLinksAtOnce(optional=self.optional, tests=shape.wide_batch // 2).bound(shape),)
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
        one = Batch(size=1, due=lambda _, memory: memory.phase < _TEST, ask=_ask_one, tell=_tell_one)
        test = Batch(
            size=2,
            due=lambda _, memory: memory.phase == _TEST,
            ask=_ask_test,
            tell=self._tell_test,
            repeats=True,
        )
        return Batches(whole=(one, test))

    def _tell_test(self, search: Search, memory: LinksMemory, _: Array, values: Array) -> Told[LinksMemory]:
        """B leaves the stack. If it interacts, its halves take its place, or it is a single partner."""
        fired = interact(jnp.stack([memory.corner_value, memory.group_value, *values]), len(search.x))
        low, high = memory.ranges[memory.depth - 1]
        middle = (low + high) // 2
        is_single = high - low == 1
        halves = jnp.array([[middle, high], [low, middle]])
        memory = memory._replace(
            partners=memory.partners | (fired & is_single & _tested(memory)),
            ranges=lax.dynamic_update_slice_in_dim(memory.ranges, halves, memory.depth - 1, axis=0),
            depth=jnp.where(fired & ~is_single, memory.depth + 1, memory.depth - 1),
        )
        is_through = memory.depth == 0
        links, memory = lax.cond(is_through, self._grow_or_close, lambda *same: same, search.links, memory)
        return search._replace(links=links), memory

    def _grow_or_close(self, links: Array, memory: LinksMemory) -> tuple[Array, LinksMemory]:
        """A takes in its partners and is tested again, or else the next variable starts a group."""
        group = memory.group | memory.partners
        unassigned = (memory.rank >= 0) & ~memory.partners
        size = group.sum()
        links = jnp.where(group & (size > 1), int32(jnp.argmax(group)), links)

        grows = memory.partners.any() & unassigned.any() & (size < (self.enough or len(links)))
        seed = _ranks(unassigned) == 0
        group, unassigned = select(grows, (group, unassigned), (seed, unassigned & ~seed))
        return links, memory._replace(
            phase=jnp.where(unassigned.any(), int32(_GROUP), _FINISHED),
            group=group,
            partners=jnp.zeros_like(group),
            rank=_ranks(unassigned),
        )


def _ask_one(search: Search, memory: LinksMemory, key: Array) -> Asked[LinksMemory]:
    is_moved = memory.group & (memory.phase == _GROUP)
    return memory, jnp.where(is_moved, search.upper, search.lower)[:, None]


def _tell_one(search: Search, memory: LinksMemory, _: Array, values: Array) -> Told[LinksMemory]:
    all_unassigned = jnp.stack([int32(0), memory.rank.max() + 1])
    return search, memory._replace(
        phase=memory.phase + 1,
        ranges=memory.ranges.at[0].set(all_unassigned),
        depth=int32(1),
        corner_value=jnp.where(memory.phase == _CORNER, values[0], memory.corner_value),
        group_value=values[0],
    )


def _ask_test(search: Search, memory: LinksMemory, key: Array) -> Asked[LinksMemory]:
    with_b = jnp.where(_tested(memory), search.lower / 2 + search.upper / 2, search.lower)
    with_both = jnp.where(memory.group, search.upper, with_b)
    return memory, jnp.stack([with_b, with_both], axis=1)


def _tested(memory: LinksMemory) -> Array:
    """B, as a mask."""
    low, high = memory.ranges[memory.depth - 1]
    return (memory.rank >= low) & (memory.rank < high)


def _ranks(unassigned: Array) -> Array:
    return jnp.where(unassigned, jnp.cumsum(unassigned, dtype=jnp.int32) - 1, -1)
