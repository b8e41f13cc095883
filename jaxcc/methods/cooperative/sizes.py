"""Size policies: which group size a cycle uses. DECC has one, and DECC-ML and MLCC choose among several."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts import draws
from jaxcc.parts.basics import int32
from jaxcc.parts.protocol import SizePolicy
from jaxcc.problem.checks import whole_number
from jaxcc.problem.indexing import iota

PAPER_SIZES = (5, 10, 25, 50, 100)  # Those that DECC-ML and MLCC choose from.
_GREED = 7  # MLCC draws a size with odds exp(7 record).
# Where the best value changes sign a record can be huge. Far below this cap, it already always wins.
_HIGHEST_RECORD = 1e6
_STALLED_RECORD = 1e-4  # Once all records are below this, they all start again from 1.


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
        has_improved = (last.choice >= 0) & (value < last.value)
        choice = jnp.where(has_improved, last.choice, draws.integers(key, 0, (), len(self.sizes)))
        return LastCycle(choice, value), choice


def uniform_sizes(sizes: Iterable[int] = PAPER_SIZES) -> SizePolicy:
    """DECC-ML's rule: keep a size while cycles improve the best value, then draw another uniformly.

    Examples:
        >>> algorithm = jaxcc.decc_ml(sizes=jaxcc.uniform_sizes([2, 4, 8]))
    """
    return UniformSizes(_checked(sizes))


class Records(NamedTuple):
    last: LastCycle
    records: Array  # For each size, the relative gain of its last cycle.


@dataclasses.dataclass(frozen=True)
class RecordSizes:
    sizes: tuple[int, ...]

    def init(self, value: Array) -> Records:
        return Records(LastCycle(int32(-1), value), jnp.ones(len(self.sizes), value.dtype))

    def choose(self, memory: Records, key: Array, value: Array) -> tuple[Records, Array]:
        before = memory.last.value
        record = jnp.where(jnp.isfinite(before) & (before != 0), (before - value) / jnp.abs(before), 0)
        record = jnp.minimum(record, _HIGHEST_RECORD)
        records = jnp.where(iota(len(self.sizes)) == memory.last.choice, record, memory.records)
        records = jnp.where((records < _STALLED_RECORD).all(), 1, records)
        choice = int32(jax.random.categorical(key, _GREED * (records - records.max())))
        return Records(LastCycle(choice, value), records), choice


def record_sizes(sizes: Iterable[int] = PAPER_SIZES) -> SizePolicy:
    """MLCC's rule: draw a size with odds exp(7 r), r being the relative gain of its last cycle.

    Examples:
        >>> algorithm = jaxcc.mlcc(sizes=jaxcc.record_sizes([10, 50]))
    """
    return RecordSizes(_checked(sizes))
