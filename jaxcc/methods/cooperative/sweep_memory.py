"""What a sweep remembers between two batches: its parts' memories, and the counters of its loops."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Memory
from jaxcc.parts.state import Search
from jaxcc.problem.arrays import Count
from jaxcc.problem.indexing import iota

PARENTS = -1  # In place of a generation: the visit's parents have yet to be scored.
NO_GROUP = -1  # In place of a group: the sweep is over.


class SweepMemory(NamedTuple):
    grouping: Memory
    sizes: Memory
    optimizer: Memory
    allocation: Memory
    notes: Memory  # The optimiser's, with one row a variable.
    choice: Array  # This cycle's size, as an index into the policy's sizes.
    widest: Array  # The size of this cycle's largest group.
    group: Array  # The one being visited, or NO_GROUP.
    visits: Array  # Done in this cycle.
    generation: Array  # Done in this visit, or PARENTS.
    values: Array  # Of the group's members.
    value_before: Array  # Of the context vector, when the visit began.
    size_evals: Array  # The evaluations spent with each size.

    def size_evals_after(self, evaluated: Count) -> Array:
        is_chosen = iota(len(self.size_evals)) == self.choice
        return self.size_evals + jnp.where(is_chosen, evaluated, 0)


def parents_due(search: Search, memory: SweepMemory) -> Array:
    return (memory.group >= 0) & (memory.generation == PARENTS)


def trials_due(search: Search, memory: SweepMemory) -> Array:
    return memory.generation >= 0
