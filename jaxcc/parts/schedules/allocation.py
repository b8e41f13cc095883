"""Allocations: which group is visited next."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Allocation
from jaxcc.parts.stage import int32
from jaxcc.problem.checks import whole_number


@dataclasses.dataclass(frozen=True)
class RoundRobin:
    def init(self, most_groups: int, value: Array) -> None:
        return None

    def next(
        self, memory: None, group: Array, gain: Array, visits: Array, total: Array
    ) -> tuple[None, Array]:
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

    def next(
        self, gains: Array, group: Array, gain: Array, visits: Array, total: Array
    ) -> tuple[Array, Array]:
        gains = gains.at[group].set(jnp.where(visits <= total, gain, gains[group] / 2 + gain / 2))
        current = jnp.where(jnp.arange(len(gains), dtype=jnp.int32) < total, gains, 0)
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
