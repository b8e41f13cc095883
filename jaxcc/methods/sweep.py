"""The loop of the paper. In each cycle:

1. Choose a group size.
2. Regroup the variables.
3. Visit each group: score its parents in the context vector,
4. then run the optimiser's generations on it.
5. Update the context vector: any strictly better point takes its place at once (`progress.record`).

The loop is turned inside out, so that any engine can drive it: `begin` does steps 1 and 2, and steps 3 and 4
each ask for points and are told their values.
"""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.parts.method import Claim, Method
from jaxcc.parts.protocol import (
    Allocation,
    Group,
    Grouping,
    Groups,
    Memory,
    Optimizer,
    SizePolicy,
    Survey,
    cut,
    gain_of,
    group_numbers,
    optional,
    size_of,
    variables_of,
)
from jaxcc.parts.stage import Batch, Batches, GroupBatches, check_shapes_kept, counter, int32, select
from jaxcc.parts.state import Budget, SearchState

PARENTS = -1  # The generation of a visit whose parents have yet to be scored.


@dataclasses.dataclass(frozen=True)
class ForCycles:
    """As many generations a visit as make the budget last for a number of cycles."""

    cycles: int
    extra_visits: int  # What a cycle spends after the sweep, in visits.


class SweepMemory(NamedTuple):
    grouping: Memory
    sizes: Memory
    optimizer: Memory
    allocation: Memory
    notes: Memory  # The optimiser's, with one row a variable.
    choice: Array  # Of size.
    widest: Array  # Of this cycle's groups.
    group: Array  # The one being visited; -1 once the sweep is over.
    visits: Array
    generation: Array
    values: Array  # Of the group's members.
    value_before: Array  # Of the context vector, when the visit began.
    size_evals: Array


@dataclasses.dataclass(frozen=True)
class Sweep(Method):
    """The stage that divides the variables and visits the groups."""

    grouping: Grouping
    sizes: SizePolicy
    optimizer: Optimizer
    allocation: Allocation
    generations: int | Literal["size"] | ForCycles

    def begin(
        self, search: SearchState, memory: SweepMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, SweepMemory]:
        size_key, grouping_key = jax.random.split(key)

        # 1. Choose a group size.
        sizes, choice = self.sizes.choose(memory.sizes, size_key, search.value)
        size = int32(self.sizes_for(len(search.x)))[choice]

        # 2. Regroup.
        if not self.scores_parents:
            grouping_key = jax.random.wrap_key_data(budget.seed, impl="threefry2x32")
        survey = Survey(search.population, search.x, search.links)
        grouping, groups = self.grouping.split(memory.grouping, grouping_key, survey, size)
        check_shapes_kept("grouping's split", (memory.grouping, search.x), (grouping, groups.order))
        groups = self._fitted(groups, search)

        generations = self._generations_a_visit(size, groups, self.samples(*search.population.shape), budget)
        return search._replace(groups=groups, generations=generations), memory._replace(
            grouping=grouping,
            sizes=sizes,
            choice=int32(choice),
            widest=jnp.diff(groups.edges).max(),
            group=jnp.where(groups.total > 0, int32(0), -1),
            visits=int32(0),
        )

    def batches(self, dim: int, members: int) -> Batches:
        samples, repeats = self.samples(dim, members), self.generations != 1
        parents = Batch(members, parents_due, self._ask_parents, self._tell_parents, kind="setup")
        trials = Batch(samples, trials_due, self._ask_trials, self._tell_trials, repeats=repeats)
        if not self.scores_parents:  # Its first generation opens the visit.
            parents = Batch(samples, parents_due, self._ask_first_trials, self._tell_trials)
        return Batches(
            grouped=GroupBatches(
                (parents, trials),
                self.widths_for(dim),
                width_needed=lambda search, memory: memory.widest,
                variables=lambda search, memory, width: variables_of(search.groups, memory.group, width),
            )
        )

    # 3. Score the parents.

    def _ask_parents(self, search: SearchState, memory: SweepMemory, key: Array) -> tuple[SweepMemory, Array]:
        return memory._replace(value_before=search.value), search.population

    def _tell_parents(
        self, search: SearchState, memory: SweepMemory, parents: Array, values: Array
    ) -> tuple[SearchState, SweepMemory]:
        return search, tally(memory, len(values))._replace(values=values, generation=int32(0))

    # 4. Run a generation. After the last, go on to the next group.

    def _ask_first_trials(
        self, search: SearchState, memory: SweepMemory, key: Array
    ) -> tuple[SweepMemory, Array]:
        return self._ask_trials(search, memory._replace(value_before=search.value, generation=int32(0)), key)

    def _ask_trials(self, search: SearchState, memory: SweepMemory, key: Array) -> tuple[SweepMemory, Array]:
        optimizer, trials = self.ask(memory.optimizer, key, self._group(search, memory))
        return memory._replace(optimizer=optimizer), trials

    def _tell_trials(
        self, search: SearchState, memory: SweepMemory, trials: Array, values: Array
    ) -> tuple[SearchState, SweepMemory]:
        group = self._group(search, memory)
        optimizer, told = self.tell(memory.optimizer, group, trials, values)
        memory = tally(memory, len(values))._replace(
            optimizer=optimizer, notes=told.notes, values=told.values, generation=memory.generation + 1
        )
        visits, gain = memory.visits + 1, gain_of(memory.value_before, search.value)
        allocation, following = self.allocation.next(
            memory.allocation, memory.group, gain, visits, search.groups.total
        )
        moved_on = memory._replace(
            allocation=allocation, group=int32(following), visits=visits, generation=int32(PARENTS)
        )
        ends_visit = group.generation + 1 >= group.generations
        return with_population(search, told.population), select(ends_visit, moved_on, memory)

    # The rest is bookkeeping.

    def ask(
        self, memory: Memory, key: Array, group: Group, round_key: Array | None = None
    ) -> tuple[Memory, Array]:
        if round_key is None:
            asked = self.optimizer.ask(memory, key, group)
        else:
            asked = optional(Optimizer, self.optimizer, "ask_in_round")(memory, key, group, round_key)
        check_shapes_kept("optimizer's ask", (memory, group.population), asked)
        return asked

    def tell(self, memory: Memory, group: Group, trials: Array, values: Array) -> tuple[Memory, Group]:
        told = self.optimizer.tell(memory, group, trials, values)
        check_shapes_kept("optimizer's tell", (memory, group), told)
        return told

    def _group(self, search: SearchState, memory: SweepMemory) -> Group:
        size = size_of(search.groups, memory.group)
        return Group(
            search.population[:, : len(memory.values)],
            memory.values,
            search.lower[:, None],
            search.upper[:, None],
            size,
            *self.generation_counts(search, memory.generation, size),
            memory.notes,
        )

    def generation_counts(
        self, search: SearchState, generation: Array, size: Array
    ) -> tuple[Array | int, Array | int]:
        """The generations done and planned.

        As plain numbers, they let the compiler drop what is never used.
        """
        if isinstance(self.generations, int):
            return 0 if self.generations == 1 else generation, self.generations
        if self.generations == "size":  # A known group may be larger than the cycle's size.
            return generation, jnp.maximum(search.generations, size)
        return generation, search.generations

    def _generations_a_visit(self, size: Array, groups: Groups, members: int, budget: Budget) -> Array:
        if isinstance(self.generations, ForCycles):
            visits = (groups.total + self.generations.extra_visits).astype(int)
            return int32(jnp.maximum(budget.total // (self.generations.cycles * members) // visits, 1))
        return int32(size if self.generations == "size" else self.generations)

    def _fitted(self, groups: Groups, search: SearchState) -> Groups:
        if not optional(Grouping, self.grouping, "cuts_evenly"):
            # A group too large for any compiled width is cut, so that none of its variables is lost.
            groups = cut(groups.order, self.widths_for(len(search.x))[-1], group_numbers(groups))
        return groups._replace(edges=groups.edges[: len(search.groups.edges)])

    @property
    def scores_parents(self) -> bool:
        return optional(Optimizer, self.optimizer, "scores_parents")

    def samples(self, dim: int, members: int) -> int:
        if self.scores_parents:
            return members
        return min(members, optional(Optimizer, self.optimizer, "samples")(max(self.sizes_for(dim)), members))

    def sizes_for(self, dim: int) -> tuple[int, ...]:
        return tuple(min(size, dim) for size in self.sizes.sizes)

    def widths_for(self, dim: int) -> tuple[int, ...]:
        widths = optional(Grouping, self.grouping, "widths")(dim, self.sizes_for(dim))
        return tuple(sorted({min(width, dim) for width in widths}))

    def most_groups(self, dim: int) -> int:
        evenly = optional(Grouping, self.grouping, "cuts_evenly")
        return -(-dim // min(self.sizes_for(dim))) if evenly else dim

    def init(self, search: SearchState) -> SweepMemory:
        population = search.population
        return SweepMemory(
            grouping=self.grouping.init(population),
            sizes=self.sizes.init(search.value),
            optimizer=self.optimizer.init(population),
            allocation=self.allocation.init(self.most_groups(len(population)), search.value),
            notes=optional(Optimizer, self.optimizer, "init_notes")(population),
            choice=int32(0),
            widest=int32(0),
            group=int32(-1),
            visits=int32(0),
            generation=int32(PARENTS),
            values=search.row_values[: self.samples(*population.shape)],
            value_before=search.value,
            size_evals=jnp.full(len(self.sizes.sizes), counter()),
        )

    def can_pause(self, search: SearchState, memory: SweepMemory) -> Array:
        return memory.generation == PARENTS

    def claim(self, dim: int, members: int) -> Claim:
        return Claim(members)

    def for_batch_size(self, batch_size: int) -> "Sweep":
        return self  # Its batches are its members. `SweepAtOnce` joins several.

    def report(self, search: SearchState, memory: SweepMemory) -> dict[str, Any]:
        return {"sizes": np.array(self.sizes_for(len(search.x)), np.int32), "size_evals": memory.size_evals}


def with_population(search: SearchState, population: Array) -> SearchState:
    if population.shape != search.population.shape:  # The optimiser has fewer samples than there are members.
        return search
    return search._replace(population=population)


def parents_due(search: SearchState, memory: SweepMemory) -> Array:
    return (memory.group >= 0) & (memory.generation == PARENTS)


def trials_due(search: SearchState, memory: SweepMemory) -> Array:
    return memory.generation >= 0


def tally(memory: SweepMemory, evaluated: Array | int) -> SweepMemory:
    chosen = jnp.arange(len(memory.size_evals), dtype=jnp.int32) == memory.choice
    return memory._replace(size_evals=memory.size_evals + jnp.where(chosen, evaluated, 0))
