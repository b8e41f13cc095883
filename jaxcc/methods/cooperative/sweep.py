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
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.jaxprs import key_from
from jaxcc.methods.cooperative.schedules import round_robin
from jaxcc.parts import protocol
from jaxcc.parts.method import Method, Needs, batch_of, check_shapes_kept
from jaxcc.parts.protocol import Asked, Group, Grouping, Groups, Memory, Optimizer, optional
from jaxcc.parts.stage import Batch, Batches, GroupBatches, InTurn, Report, counter, int32, select
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.arrays import Count, PyTree
from jaxcc.problem.numerics import iota

PARENTS = -1  # The generation of a visit whose parents have yet to be scored.


@dataclasses.dataclass(frozen=True)
class ForCycles:
    """As many generations a visit as make the budget last for a number of cycles."""

    cycles: int
    extra_visits: int  # What a cycle spends after the sweep, in visits.


Generations = int | Literal["size"] | ForCycles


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
    sizes: protocol.SizePolicy
    optimizer: Optimizer
    allocation: protocol.Allocation
    generations: Generations

    def begin(self, search: Search, memory: SweepMemory, key: Array, budget: Budget) -> Told[SweepMemory]:
        begun = self._regrouped(search, memory, key, budget)
        return select(self._pending(memory) > 0, (search, memory), begun) if self._has_tests else begun

    def _regrouped(self, search: Search, memory: SweepMemory, key: Array, budget: Budget) -> Told:
        size_key, grouping_key = jax.random.split(key)

        # 1. Choose a group size.
        sizes, choice = self.sizes.choose(memory.sizes, size_key, search.value)
        size = int32(self.group_sizes)[choice]

        # 2. Regroup.
        if not self.scores_parents:
            grouping_key = key_from(budget.seed)
        survey = protocol.Survey(search.population, search.x, search.links)
        grouping, groups = self.grouping.split(memory.grouping, grouping_key, survey, size)
        check_shapes_kept("grouping's split", (memory.grouping, search.x), (grouping, groups.order))
        groups = self._fitted(groups, search)

        generations = self._generations_a_visit(size, groups, budget)
        widest, first = jnp.diff(groups.edges).max(), jnp.where(groups.total > 0, int32(0), -1)
        memory = memory._replace(grouping=grouping, sizes=sizes, choice=int32(choice), widest=widest)
        search = search._replace(groups=groups, generations=generations)
        return search, memory._replace(group=first, visits=int32(0))

    def batches(self) -> Batches:
        samples, repeats = self.samples, self.generations != 1
        parents = Batch(self.shape.members, parents_due, self._ask_parents, self._tell_parents, kind="setup")
        trials = Batch(samples, trials_due, self._ask_trials, self._tell_trials, repeats=repeats)
        if not self.scores_parents:  # Its first generation opens the visit.
            parents = Batch(samples, parents_due, self._ask_first_trials, self._tell_trials)

        def variables(search: Search, memory: SweepMemory, width: int) -> Array:
            return protocol.variables_of(search.groups, memory.group, width)

        grouped = GroupBatches((parents, trials), self.widths, lambda _, memory: memory.widest, variables)
        if self.generations == 1 and self.scores_parents and self.allocation == round_robin():
            grouped = dataclasses.replace(grouped, in_turn=self._in_turn(parents, trials))
        return Batches(self.tests(), grouped)

    # 3. Score the parents.

    def _ask_parents(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        return memory._replace(value_before=search.value), search.population

    def _tell_parents(self, search: Search, memory: SweepMemory, parents: Array, values: Array) -> Told:
        return search, tally(memory, len(values))._replace(values=values, generation=int32(0))

    # 4. Run a generation. After the last, go on to the next group.

    def _ask_first_trials(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        return self._ask_trials(search, memory._replace(value_before=search.value, generation=int32(0)), key)

    def _ask_trials(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        optimizer, trials = self.ask(memory.optimizer, key, self._group(search, memory))
        return memory._replace(optimizer=optimizer), trials

    def _tell_trials(self, search: Search, memory: SweepMemory, trials: Array, values: Array) -> Told:
        group = self._group(search, memory)
        optimizer, told = self.tell(memory.optimizer, group, trials, values)
        memory = tally(memory, len(values))._replace(optimizer=optimizer, generation=memory.generation + 1)
        memory = memory._replace(notes=told.notes, values=told.values)
        visits, gain = memory.visits + 1, protocol.gain_of(memory.value_before, search.value)
        place = memory.group, gain, visits, search.groups.total
        allocation, following = self.allocation.next(memory.allocation, *place)
        moved_on = memory._replace(allocation=allocation, group=int32(following), visits=visits)
        moved_on = moved_on._replace(generation=int32(PARENTS))
        ends_visit = group.generation + 1 >= group.generations
        return self.with_population(search, told.population), select(ends_visit, moved_on, memory)

    # The rest is bookkeeping.

    def with_population(self, search: Search, population: Array) -> Search:
        """An optimiser with fewer samples than there are members leaves them alone."""
        return search._replace(population=population) if self.samples == self.shape.members else search

    def ask(self, memory: Memory, key: Array, group: Group, round_key: Array | None = None) -> Asked:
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

    def _in_turn(self, parents: Batch, trials: Batch) -> InTurn:
        # From its class, since an optimiser that wraps another may pass on that one's attributes.
        halves = type(self.optimizer) if hasattr(type(self.optimizer), "draw_ahead") else Optimizer

        def draw(search: Search, memory: SweepMemory, key: Array) -> PyTree:
            return halves.draw_ahead(self.optimizer, memory.optimizer, key, self._group(search, memory))

        def ask(search: Search, memory: SweepMemory, drawn: PyTree) -> Asked[SweepMemory]:
            group = self._group(search, memory)
            asked = halves.ask_drawn(self.optimizer, memory.optimizer, drawn, group)
            check_shapes_kept("optimizer's ask", (memory.optimizer, group.population), asked)
            return memory._replace(optimizer=asked[0]), asked[1]

        def place(search: Search, memory: SweepMemory) -> tuple[Array, Array]:
            done = int32(trials_due(search, memory))
            return done, jnp.where(memory.group < 0, 0, 2 * (search.groups.total - memory.visits) - done)

        def later(search: Search, memory: SweepMemory, batches: Array) -> SweepMemory:
            visits, done = jnp.divmod(2 * memory.visits + place(search, memory)[0] + batches, 2)
            group = jnp.where((memory.group >= 0) & (visits < search.groups.total), visits, -1)
            tallied = tally(memory, batches.astype(int) * self.samples)
            return tallied._replace(group=group, visits=visits, generation=PARENTS + done)

        batches = parents, dataclasses.replace(trials, ask=ask)
        return InTurn(batches, draw, place, later, learned=("optimizer", "values"))

    def _group(self, search: Search, memory: SweepMemory) -> Group:
        size = protocol.size_of(search.groups, memory.group)
        box = search.lower[:, None], search.upper[:, None]
        counts = self.generation_counts(search, memory.generation, size)
        return Group(search.population[:, : self.samples], memory.values, *box, size, *counts, memory.notes)

    def generation_counts(self, search: Search, generation: Array, size: Array) -> tuple[Count, Count]:
        """The generations done and planned. As plain numbers, they let the compiler drop unused work."""
        if isinstance(self.generations, int):
            return 0 if self.generations == 1 else generation, self.generations
        if self.generations == "size":  # A known group may be larger than the cycle's size.
            return generation, jnp.maximum(search.generations, size)
        return generation, search.generations

    def _generations_a_visit(self, size: Array, groups: Groups, budget: Budget) -> Array:
        if isinstance(self.generations, ForCycles):
            visits = (groups.total + self.generations.extra_visits).astype(int)
            return int32(jnp.maximum(budget.total // (self.generations.cycles * self.samples) // visits, 1))
        return int32(size if self.generations == "size" else self.generations)

    def _fitted(self, groups: Groups, search: Search) -> Groups:
        if not optional(Grouping, self.grouping, "cuts_evenly"):
            # A group too large for any compiled width is cut, so that none of its variables is lost.
            groups = protocol.cut(groups.order, self.widths[-1], protocol.group_numbers(groups))
        return groups._replace(edges=groups.edges[: len(search.groups.edges)])

    @property
    def scores_parents(self) -> bool:
        return optional(Optimizer, self.optimizer, "scores_parents")

    @property
    def samples(self) -> int:
        members, samples = self.shape.members, optional(Optimizer, self.optimizer, "samples")
        return members if self.scores_parents else min(members, samples(max(self.group_sizes), members))

    @property
    def group_sizes(self) -> tuple[int, ...]:
        return tuple(min(size, self.shape.dim) for size in self.sizes.sizes)

    @property
    def widths(self) -> tuple[int, ...]:
        widths = optional(Grouping, self.grouping, "widths")(self.shape.dim, self.group_sizes)
        return tuple(sorted({min(width, self.shape.dim) for width in widths}))

    @property
    def _has_tests(self) -> bool:
        return getattr(type(self.grouping), "pending", Grouping.pending) is not Grouping.pending

    def _pending(self, memory: SweepMemory) -> Array:
        return jnp.asarray(self.grouping.pending(memory.grouping))

    def tests(self) -> tuple[Batch, ...]:
        """The batch of a grouping that evaluates points of its own."""
        if not self._has_tests:
            return ()

        def first_memory(context: protocol.Context) -> Memory:
            return self.grouping.init(jnp.tile(context.x[:, None], self.shape.members))

        def count(search: Search, memory: SweepMemory) -> Array:
            return jnp.where(memory.group < 0, jnp.minimum(self._pending(memory), batch.size), 0)

        batch = batch_of("grouping", self.grouping, self.shape.dim, first_memory).within("grouping")
        return (dataclasses.replace(batch, due=lambda *state: count(*state) > 0, count=count),)

    def prepared(self, search: Search) -> Search:
        dim, evenly = self.shape.dim, optional(Grouping, self.grouping, "cuts_evenly")
        groups, most = protocol.cut(jnp.arange(dim), dim), -(-dim // min(self.group_sizes)) if evenly else dim
        return search._replace(groups=groups._replace(edges=groups.edges[: most + 1]))

    def init(self, search: Search) -> SweepMemory:
        population = search.population
        parts = self.grouping.init(population), self.sizes.init(search.value), self.optimizer.init(population)
        allocation = self.allocation.init(len(search.groups.edges) - 1, search.value)
        notes = optional(Optimizer, self.optimizer, "init_notes")(population)
        place = int32(0), int32(0), int32(-1), int32(0), int32(PARENTS)  # Before the first cycle.
        values, size_evals = search.row_values[: self.samples], jnp.full(len(self.sizes.sizes), counter())
        return SweepMemory(*parts, allocation, notes, *place, values, search.value, size_evals)

    def can_pause(self, search: Search, memory: SweepMemory) -> Array:
        return memory.generation == PARENTS

    def needs(self) -> Needs:
        return Needs(self.shape.members)

    def report(self, search: Search, memory: SweepMemory) -> Report:
        return {"sizes": np.array(self.group_sizes, np.int32), "size_evals": memory.size_evals}


def parents_due(search: Search, memory: SweepMemory) -> Array:
    return (memory.group >= 0) & (memory.generation == PARENTS)


def trials_due(search: Search, memory: SweepMemory) -> Array:
    return memory.generation >= 0


def tally(memory: SweepMemory, evaluated: Array | int) -> SweepMemory:
    chosen = iota(len(memory.size_evals)) == memory.choice
    return memory._replace(size_evals=memory.size_evals + jnp.where(chosen, evaluated, 0))
