"""The loop of the paper. In each cycle:

1. Choose a group size.
2. Regroup the variables.
3. Visit each group: score its parents in the context vector,
4. then run the optimiser's generations on it.
5. Update the context vector: any strictly better point takes its place at once (`cycle/progress.py`).

The loop is turned inside out, so that any engine can drive it: `begin` does steps 1 and 2, and steps 3 and 4
each ask for points and are told their values. In those two, `search` holds only the rows of the group.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.compiling.jaxprs import key_from
from jaxcc.methods.cooperative.allocation import round_robin
from jaxcc.methods.cooperative.generations import (
    Generations,
    generations_done,
    generations_in_cycle,
    generations_planned,
)
from jaxcc.methods.cooperative.groupings.own_points import has_own_points, own_batches, pending_points
from jaxcc.methods.cooperative.in_turn import visits_in_turn
from jaxcc.methods.cooperative.sweep_memory import NO_GROUP, PARENTS, SweepMemory, parents_due, trials_due
from jaxcc.parts import protocol
from jaxcc.parts.basics import counter, int32, select
from jaxcc.parts.batches import Batch, Batches, GroupBatches
from jaxcc.parts.own_parts import check_shapes_kept
from jaxcc.parts.protocol import Asked, Group, Grouping, Groups, Memory, Optimizer, optional
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told


@dataclasses.dataclass(frozen=True)
class Sweep(Stage):
    """The stage that divides the variables and visits the groups."""

    grouping: Grouping
    sizes: protocol.SizePolicy
    optimizer: Optimizer
    allocation: protocol.Allocation
    generations: Generations

    def begin(self, search: Search, memory: SweepMemory, key: Array, budget: Budget) -> Told[SweepMemory]:
        regrouped = self._regrouped(search, memory, key, budget)
        if not has_own_points(self.grouping):
            return regrouped
        # While a grouping awaits points of its own, a cycle has no visits.
        return select(pending_points(self.grouping, memory) > 0, (search, memory), regrouped)

    def _regrouped(
        self, search: Search, memory: SweepMemory, key: Array, budget: Budget
    ) -> Told[SweepMemory]:
        size_key, grouping_key = jax.random.split(key)

        # 1. Choose a group size.
        sizes, choice = self.sizes.choose(memory.sizes, size_key, search.value)
        size = int32(self.group_sizes)[choice]

        # 2. Regroup.
        if not self.scores_parents:  # What such an optimiser knows of a group is lost if the group changes.
            grouping_key = key_from(budget.seed)
        survey = protocol.Survey(search.population, search.x, search.links)
        grouping, groups = self.grouping.split(memory.grouping, grouping_key, survey, size)
        check_shapes_kept("grouping's split", (memory.grouping, search.x), (grouping, groups.order))
        groups = self._fitted(groups, search)

        generations = generations_in_cycle(
            self.generations, size=size, groups=groups.total, samples=self.samples, budget=budget.total
        )
        memory = memory._replace(
            grouping=grouping,
            sizes=sizes,
            choice=int32(choice),
            widest=jnp.diff(groups.edges).max(),
            group=jnp.where(groups.total > 0, int32(0), NO_GROUP),
            visits=int32(0),
        )
        return search._replace(groups=groups, generations=generations), memory

    # 3. Score the parents.

    def _ask_parents(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        return memory._replace(value_before=search.value), search.population

    def _tell_parents(
        self, search: Search, memory: SweepMemory, parents: Array, values: Array
    ) -> Told[SweepMemory]:
        size_evals = memory.size_evals_after(len(values))
        return search, memory._replace(values=values, generation=int32(0), size_evals=size_evals)

    # 4. Run a generation. After the last, go on to the next group.

    def _ask_trials(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        optimizer, trials = self.ask_optimizer(memory.optimizer, key, self._group(search, memory))
        return memory._replace(optimizer=optimizer), trials

    def _ask_first_trials(self, search: Search, memory: SweepMemory, key: Array) -> Asked[SweepMemory]:
        """These open the visit, where the optimiser scores no parents."""
        return self._ask_trials(search, memory._replace(value_before=search.value, generation=int32(0)), key)

    def _tell_trials(
        self, search: Search, memory: SweepMemory, trials: Array, values: Array
    ) -> Told[SweepMemory]:
        group = self._group(search, memory)
        optimizer, survivors = self.tell_optimizer(memory.optimizer, group, trials, values)
        memory = memory._replace(
            optimizer=optimizer,
            notes=survivors.notes,
            values=survivors.values,
            generation=memory.generation + 1,
            size_evals=memory.size_evals_after(len(values)),
        )
        ends_visit = group.generation + 1 >= group.generations
        memory = select(ends_visit, self._at_next_group(search, memory), memory)
        return self.with_population(search, survivors.population), memory

    def _at_next_group(self, search: Search, memory: SweepMemory) -> SweepMemory:
        visits = memory.visits + 1
        gain = protocol.gain_of(memory.value_before, search.value)
        allocation, group = self.allocation.next(
            memory.allocation, memory.group, gain, visits, search.groups.total
        )
        return memory._replace(
            allocation=allocation, group=int32(group), visits=visits, generation=int32(PARENTS)
        )

    # That is the whole method. What follows gives it to the cycle as a stage.

    def batches(self) -> Batches:
        trials = Batch(
            size=self.samples,
            due=trials_due,
            ask=self._ask_trials,
            tell=self._tell_trials,
            repeats=self.generations != 1,
        )
        if self.scores_parents:
            opening = Batch(
                size=self.samples,
                due=parents_due,
                ask=self._ask_parents,
                tell=self._tell_parents,
                kind="setup",
            )
        else:
            opening = dataclasses.replace(trials, due=parents_due, ask=self._ask_first_trials, repeats=False)

        can_plan_ahead = self.generations == 1 and self.scores_parents and self.allocation == round_robin()
        visits = GroupBatches(
            batches=(opening, trials),
            widths=self.widths,
            width_needed=lambda _, memory: memory.widest,
            variables=lambda search, memory, width: protocol.variables_of(search.groups, memory.group, width),
            in_turn=visits_in_turn(self.optimizer, self._group, opening, trials) if can_plan_ahead else None,
        )
        return Batches(whole=own_batches(self.grouping, self.shape), grouped=visits)

    def prepared(self, search: Search) -> Search:
        dim = self.shape.dim
        most_groups = -(-dim // min(self.group_sizes)) if self._cuts_evenly else dim
        groups = protocol.cut(jnp.arange(dim), dim)
        return search._replace(groups=groups._replace(edges=groups.edges[: most_groups + 1]))

    def init(self, search: Search) -> SweepMemory:
        most_groups = len(search.groups.edges) - 1
        return SweepMemory(
            grouping=self.grouping.init(search.population),
            sizes=self.sizes.init(search.value),
            optimizer=self.optimizer.init(search.population),
            allocation=self.allocation.init(most_groups, search.value),
            notes=optional(Optimizer, self.optimizer, "init_notes")(search.population),
            choice=int32(0),
            widest=int32(0),
            group=int32(NO_GROUP),
            visits=int32(0),
            generation=int32(PARENTS),
            values=search.row_values[: self.samples],
            value_before=search.value,
            size_evals=jnp.full(len(self.sizes.sizes), counter()),
        )

    def report(self, search: Search, memory: SweepMemory) -> Report:
        return {"sizes": np.array(self.group_sizes, np.int32), "size_evals": memory.size_evals}

    # The optimiser, which may be a user's.

    def _group(self, search: Search, memory: SweepMemory) -> Group:
        size = protocol.size_of(search.groups, memory.group)
        return Group(
            population=search.population[:, : self.samples],
            values=memory.values,
            lower=search.lower[:, None],
            upper=search.upper[:, None],
            size=size,
            generation=generations_done(self.generations, memory.generation),
            generations=generations_planned(self.generations, search.generations, size),
            notes=memory.notes,
        )

    def ask_optimizer(
        self, memory: Memory, key: Array, group: Group, round_key: Array | None = None
    ) -> Asked[Memory]:
        if round_key is None:
            asked = self.optimizer.ask(memory, key, group)
        else:
            asked = optional(Optimizer, self.optimizer, "ask_in_round")(memory, key, group, round_key)
        check_shapes_kept("optimizer's ask", (memory, group.population), asked)
        return asked

    def tell_optimizer(
        self, memory: Memory, group: Group, trials: Array, values: Array
    ) -> tuple[Memory, Group]:
        told = self.optimizer.tell(memory, group, trials, values)
        check_shapes_kept("optimizer's tell", (memory, group), told)
        return told

    def with_population(self, search: Search, population: Array) -> Search:
        """An optimiser with fewer samples than there are members leaves them alone."""
        return search._replace(population=population) if self.samples == self.shape.members else search

    @property
    def scores_parents(self) -> bool:
        return optional(Optimizer, self.optimizer, "scores_parents")

    @property
    def samples(self) -> int:
        """The trials of a generation."""
        members = self.shape.members
        if self.scores_parents:
            return members
        return min(members, optional(Optimizer, self.optimizer, "samples")(max(self.group_sizes), members))

    # Compiled code has fixed shapes, so groups are padded to one of a few widths.

    @property
    def group_sizes(self) -> tuple[int, ...]:
        return tuple(min(size, self.shape.dim) for size in self.sizes.sizes)

    @property
    def widths(self) -> tuple[int, ...]:
        widths = optional(Grouping, self.grouping, "widths")(self.shape.dim, self.group_sizes)
        return tuple(sorted({min(width, self.shape.dim) for width in widths}))

    @property
    def _cuts_evenly(self) -> bool:
        return optional(Grouping, self.grouping, "cuts_evenly")

    def _fitted(self, groups: Groups, search: Search) -> Groups:
        if not self._cuts_evenly:
            # A group too large for any compiled width is cut, so that none of its variables is lost.
            groups = protocol.cut(groups.order, self.widths[-1], protocol.group_numbers(groups))
        return groups._replace(edges=groups.edges[: len(search.groups.edges)])
