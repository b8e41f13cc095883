"""Schedules: which group size a cycle uses, and which group is visited next."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.protocol import Allocation, Chosen, SizePolicy
from jaxcc.parts.stage import int32
from jaxcc.problem.checks import whole_number
from jaxcc.problem.numerics import iota

PAPER_SIZES = (5, 10, 25, 50, 100)


def _checked(sizes: Iterable[int]) -> tuple[int, ...]:
    checked = tuple(whole_number("a group size", size) for size in sizes)
    if not checked:
        raise ValueError("sizes must hold at least one group size")
    return checked


@dataclasses.dataclass(frozen=True)
class FixedSize:
    sizes: tuple[int, ...]

    def init(self, value: Array) -> None:
        return None

    def choose(self, memory: None, key: Array, value: Array) -> tuple[None, Array]:
        return memory, int32(0)


def fixed_size(size: int) -> SizePolicy:
    """The same group size in every cycle. `cooperative` also takes the bare number.

    Examples:
        >>> jaxcc.fixed_size(100).sizes
        (100,)
    """
    return FixedSize(_checked([size]))


class LastCycle(NamedTuple):
    choice: Array  # -1 before the first cycle.
    value: Array  # At its start.


@dataclasses.dataclass(frozen=True)
class UniformSizes:
    sizes: tuple[int, ...]

    def init(self, value: Array) -> LastCycle:
        return LastCycle(int32(-1), value)

    def choose(self, last: LastCycle, key: Array, value: Array) -> tuple[LastCycle, Array]:
        keep = (last.choice >= 0) & (value < last.value)
        choice = jnp.where(keep, last.choice, draws.integers(key, 0, (), len(self.sizes)))
        return LastCycle(choice, value), choice


def uniform_sizes(sizes: Iterable[int] = PAPER_SIZES) -> SizePolicy:
    """DECC-ML's rule: keep a size while cycles improve the best value, then draw another uniformly.

    Examples:
        >>> algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 4, 8]))
    """
    return UniformSizes(_checked(sizes))


class Records(NamedTuple):
    last: LastCycle
    records: Array


@dataclasses.dataclass(frozen=True)
class RecordSizes:
    sizes: tuple[int, ...]

    def init(self, value: Array) -> Records:
        return Records(LastCycle(int32(-1), value), jnp.ones(len(self.sizes), value.dtype))

    def choose(self, memory: Records, key: Array, value: Array) -> tuple[Records, Array]:
        before = memory.last.value
        record = jnp.where(jnp.isfinite(before) & (before != 0), (before - value) / jnp.abs(before), 0)
        # Where the best value changes sign a record can be huge; far below this cap it already always wins.
        record = jnp.minimum(record, 1e6)
        records = jnp.where(iota(len(self.sizes)) == memory.last.choice, record, memory.records)
        records = jnp.where((records < 1e-4).all(), 1, records)
        choice = int32(jax.random.categorical(key, 7 * (records - records.max())))
        return Records(LastCycle(choice, value), records), choice


def record_sizes(sizes: Iterable[int] = PAPER_SIZES) -> SizePolicy:
    """MLCC's rule: draw a size with odds exp(7 r), r being the relative gain of its last cycle.

    Examples:
        >>> algorithm = jaxcc.mlcc(sizes=jaxcc.record_sizes([10, 50]))
    """
    return RecordSizes(_checked(sizes))


@dataclasses.dataclass(frozen=True)
class RoundRobin:
    def init(self, most_groups: int, value: Array) -> None:
        return None

    def next(self, memory: None, group: Array, gain: Array, visits: Array, total: Array) -> Chosen:
        return memory, jnp.where(visits < total, visits, -1)


def round_robin() -> Allocation:
    """Visit each group once a cycle, in turn.

    Examples:
        >>> algorithm = jaxcc.cooperative(allocation=jaxcc.round_robin())
    """
    return RoundRobin()


@dataclasses.dataclass(frozen=True)
class Contribution:
    rounds: int

    def init(self, most_groups: int, value: Array) -> Array:
        return jnp.zeros(most_groups, value.dtype)

    def next(self, gains: Array, group: Array, gain: Array, visits: Array, total: Array) -> Chosen:
        gains = gains.at[group].set(jnp.where(visits <= total, gain, gains[group] / 2 + gain / 2))
        current = jnp.where(iota(len(gains)) < total, gains, 0)
        leader = int32(jnp.argmax(current))
        goes_on = (visits < (1 + self.rounds) * total) & (current[leader] > 0)
        return gains, jnp.where(visits < total, visits, jnp.where(goes_on, leader, -1))


def contribution(rounds: int = 2) -> Allocation:
    """Visit every group once, then give further visits to whichever has recently gained most.

    A group's record is the mean of its last gain and its record before that. It pays when a few groups
    carry most of the objective.

    Args:
        rounds: The further visits of a cycle, as a multiple of the number of groups.

    Examples:
        >>> algorithm = jaxcc.cooperative(grouping=jaxcc.rdg3(), allocation=jaxcc.contribution())
    """
    return Contribution(whole_number("rounds", rounds))
