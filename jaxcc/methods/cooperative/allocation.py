"""Allocations: which group a sweep visits next, and when it ends. The paper visits each group once."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.methods.cooperative.sweep_memory import NO_GROUP
from jaxcc.parts.basics import int32
from jaxcc.parts.protocol import Allocation, Chosen
from jaxcc.problem.checks import whole_number
from jaxcc.problem.indexing import iota


@dataclasses.dataclass(frozen=True)
class RoundRobin:
    def init(self, most_groups: int, value: Array) -> None:
        return None

    def next(self, memory: None, group: Array, gain: Array, visits: Array, total: Array) -> Chosen:
        return memory, jnp.where(visits < total, visits, NO_GROUP)


def round_robin() -> Allocation:
    """Visit each group once a cycle, in turn.

    Examples:
        >>> algorithm = jaxcc.cooperative(allocation=jaxcc.round_robin())
    """
    return RoundRobin()


@dataclasses.dataclass(frozen=True)
class Contribution:
    rounds: int  # The further visits of a cycle, as a multiple of the number of groups.

    def init(self, most_groups: int, value: Array) -> Array:
        return jnp.zeros(most_groups, value.dtype)

    def next(self, records: Array, group: Array, gain: Array, visits: Array, total: Array) -> Chosen:
        was_first_visit = visits <= total
        records = records.at[group].set(jnp.where(was_first_visit, gain, records[group] / 2 + gain / 2))
        current = jnp.where(iota(len(records)) < total, records, 0)
        leader = int32(jnp.argmax(current))
        goes_on = (visits < (1 + self.rounds) * total) & (current[leader] > 0)
        return records, jnp.where(visits < total, visits, jnp.where(goes_on, leader, NO_GROUP))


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
