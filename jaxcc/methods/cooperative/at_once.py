"""The sweep with several groups visited at once, in rounds.

A round scores the parents of each of its groups, and runs their generations, against one frozen context
vector. A group's winner is its best point, if that beats the context. The context then takes the best winner,
and a merge evaluates it with the best 2, 4, ... and all of the winners put in. Only a better merged point
replaces it.

In a round's batches, the rows of `search` and of the notes have a leading axis of slots, one for each group.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.methods.cooperative.generations import generations_done, generations_planned
from jaxcc.methods.cooperative.groupings.own_points import own_batches
from jaxcc.methods.cooperative.sweep import Sweep
from jaxcc.methods.cooperative.sweep_memory import NO_GROUP, PARENTS, SweepMemory, parents_due, trials_due
from jaxcc.parts import draws
from jaxcc.parts.basics import Tree, counter, int32, select
from jaxcc.parts.batches import Batch, Batches, GroupBatches
from jaxcc.parts.protocol import Asked, Group, Memory, size_of, variables_of
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Report, Stage, Stages
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.problem.indexing import iota
from jaxcc.problem.reductions import ranks_of

_MERGE = -2  # In place of a generation: the round's winners have yet to be merged.
_CHANCES = (0.5, 0.95)  # That a random set of a merge holds a given winner: in the first set, and the last.
# For `vmap`: a round's groups share their counts of generations, and all else has an axis of slots.
_GROUP_AXES = Group._make(None if name in ("generation", "generations") else 0 for name in Group._fields)


class Notes(NamedTuple):
    """With one row a variable."""

    optimizer: Memory
    winners: Array  # The variable's value in its group's winner.
    ranks: Array  # Of the winner that holds the variable, from 0. The number of variables where none does.


class RoundMemory(NamedTuple):
    sweep: SweepMemory  # Its `optimizer` and `values` have a leading axis of slots.
    notes: Notes
    groups: Array  # How many this round has. They follow on from `sweep.group`.
    winner_values: Array  # For each slot.
    winners: Array  # How many there are to merge.
    room: Array  # What is left of the budget.
    parents_are_free: Array  # Whether the budget is not charged for them.


@dataclasses.dataclass(frozen=True)
class SweepAtOnce(Stage):
    sweep: Sweep
    at_once: int | None  # The most groups in a round. None for all.

    def begin(self, search: Search, memory: RoundMemory, key: Array, budget: Budget) -> Told[RoundMemory]:
        search, sweep = self.sweep.begin(search, memory.sweep, key, budget)
        memory = memory._replace(
            sweep=sweep,
            room=budget.total - budget.spent,
            parents_are_free=budget.trials_only | (not self.sweep.scores_parents),
        )
        return search, self._planned(search, memory)

    # 1. Plan a round.

    def _planned(self, search: Search, memory: RoundMemory) -> RoundMemory:
        """As many groups as there are slots for, or fewer if the budget would end before their merge."""
        sweep, widths = memory.sweep, self.sweep.widths
        width_index = jnp.sum(sweep.widest > int32(widths[:-1]), dtype=jnp.int32)
        slots = int32([self._slots(width) for width in widths])[width_index]
        groups = jnp.minimum(slots, search.groups.total - sweep.visits)

        generations = generations_planned(self.sweep.generations, search.generations, sweep.widest)
        batches = generations + int32(~memory.parents_are_free)
        affordable = (memory.room - self._merge_size) // self.sweep.samples // batches.astype(int)
        return memory._replace(groups=jnp.minimum(groups, int32(affordable.clip(1, self.shape.dim))))

    def _variables(self, search: Search, memory: RoundMemory, width: int) -> Array:
        slots = iota(self._slots(width))
        variables = jax.vmap(variables_of, (None, 0, None))(search.groups, memory.sweep.group + slots, width)
        return jnp.where((slots < memory.groups)[:, None], variables, self.shape.dim)

    # 2. Score the parents, and run the generations.

    def _ask_parents(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        return memory, search.population

    def _tell_parents(
        self, search: Search, memory: RoundMemory, parents: Array, values: Array
    ) -> Told[RoundMemory]:
        evaluated = memory.groups * self.sweep.samples
        sweep = memory.sweep._replace(
            values=_with_first(memory.sweep.values, values),
            generation=int32(0),
            size_evals=memory.sweep.size_evals_after(evaluated),
        )
        memory = memory._replace(
            sweep=sweep,
            room=memory.room - jnp.where(memory.parents_are_free, 0, evaluated).astype(memory.room.dtype),
            winner_values=jnp.full_like(memory.winner_values, search.value),
        )
        return search, _with_winners(memory, parents, values)

    def _ask_trials(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        slots = len(search.x)
        groups = self._groups(search, memory)
        keys = jax.vmap(draws.derive_key, (None, None, 0))(jax.random.key_data(key), 0, iota(slots))
        ask_each = jax.vmap(functools.partial(self.sweep.ask_optimizer, round_key=key), (0, 0, _GROUP_AXES))
        asked, trials = ask_each(_first(memory.sweep.optimizer, slots), keys, groups)
        sweep = memory.sweep._replace(optimizer=_optimizers_after(memory, asked, slots))
        return memory._replace(sweep=sweep), trials

    def _ask_first_trials(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        """These open the round, where the optimiser scores no parents."""
        memory = memory._replace(
            sweep=memory.sweep._replace(generation=int32(0)),
            winner_values=jnp.full_like(memory.winner_values, search.value),
        )
        return self._ask_trials(search, memory, key)

    def _tell_trials(
        self, search: Search, memory: RoundMemory, trials: Array, values: Array
    ) -> Told[RoundMemory]:
        slots = len(search.x)
        groups = self._groups(search, memory)
        tell_each = jax.vmap(self.sweep.tell_optimizer, (0, _GROUP_AXES, 0, 0))
        told, survivors = tell_each(_first(memory.sweep.optimizer, slots), groups, trials, values)

        evaluated = memory.groups * self.sweep.samples
        sweep = memory.sweep._replace(
            optimizer=_optimizers_after(memory, told, slots),
            values=_with_first(memory.sweep.values, survivors.values),
            generation=memory.sweep.generation + 1,
            size_evals=memory.sweep.size_evals_after(evaluated),
        )
        memory = memory._replace(
            sweep=sweep,
            notes=memory.notes._replace(optimizer=survivors.notes),
            room=memory.room - evaluated.astype(memory.room.dtype),
        )
        memory = _with_winners(memory, trials, values)
        search = self.sweep.with_population(search, survivors.population)
        ends_round = groups.generation + 1 >= groups.generations
        return select(ends_round, self._with_best_winner(search, memory), (search, memory))

    def _groups(self, search: Search, memory: RoundMemory) -> Group:
        slots = iota(len(search.x))
        sizes = jnp.where(slots < memory.groups, size_of(search.groups, memory.sweep.group + slots), 1)
        return Group(
            population=search.population[..., : self.sweep.samples],
            values=memory.sweep.values[: len(slots)],
            lower=search.lower[..., None],
            upper=search.upper[..., None],
            size=sizes,
            generation=generations_done(self.sweep.generations, memory.sweep.generation),
            generations=generations_planned(self.sweep.generations, search.generations, sizes.max()),
            notes=memory.notes.optimizer,
        )

    # 3. Take the best winner, and try the others with it.

    def _with_best_winner(self, search: Search, memory: RoundMemory) -> Told[RoundMemory]:
        values = memory.winner_values[: len(search.x)]
        ranks = ranks_of(values)
        wins = values < search.value
        x = jnp.where((wins & (ranks == 0))[:, None], memory.notes.winners, search.x)
        search = search._replace(x=x, value=values.min())

        winners = wins.sum(dtype=jnp.int32)
        needs_merge = winners > 1
        ranks = jnp.broadcast_to(jnp.where(wins & needs_merge, ranks, self.shape.dim)[:, None], x.shape)
        memory = memory._replace(notes=memory.notes._replace(ranks=ranks), winners=winners)
        merging = memory._replace(sweep=memory.sweep._replace(generation=int32(_MERGE)))
        return search, select(needs_merge, merging, self._at_next_round(search, memory))

    def _ask_merge(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        size, prefixes = self._merge_size, self._prefixes
        ranks = memory.notes.ranks[:, None]
        # The first columns take the best 2, ... and all of the winners, in equal ratios.
        powers = np.minimum(np.arange(size) / max(prefixes - 1, 1) + (prefixes == 1), 1).astype(np.float32)
        is_taken = ranks < int32(jnp.round(2 * (memory.winners.astype(jnp.float32) / 2) ** powers))
        if size > prefixes:  # The others take random sets.
            chances = np.linspace(*_CHANCES, size, dtype=np.float32)
            is_drawn = draws.uniform(key, 0, (len(memory.winner_values), size)) < chances
            is_taken &= (iota(size) < prefixes) | is_drawn[jnp.minimum(ranks[:, 0], len(is_drawn) - 1)]
        return memory, jnp.where(is_taken, memory.notes.winners[:, None], search.x[:, None])

    def _tell_merge(self, search: Search, memory: RoundMemory, _: Array, values: Array) -> Told[RoundMemory]:
        notes = memory.notes._replace(ranks=jnp.full_like(memory.notes.ranks, self.shape.dim))
        memory = memory._replace(notes=notes, room=memory.room - len(values))
        return search, self._at_next_round(search, memory)

    def _at_next_round(self, search: Search, memory: RoundMemory) -> RoundMemory:
        visits = memory.sweep.visits + memory.groups
        group = jnp.where(visits < search.groups.total, visits, NO_GROUP)
        sweep = memory.sweep._replace(visits=visits, group=group, generation=int32(PARENTS))
        return self._planned(search, memory._replace(sweep=sweep))

    # What follows gives these steps to the cycle as a stage.

    def batches(self) -> Batches:
        sweep = self.sweep
        trials = Batch(
            size=sweep.samples,
            due=lambda search, memory: trials_due(search, memory.sweep),
            ask=self._ask_trials,
            tell=self._tell_trials,
            repeats=sweep.generations != 1,
            count=lambda _, memory: memory.groups * sweep.samples,
        )
        opening = dataclasses.replace(
            trials, due=lambda search, memory: parents_due(search, memory.sweep), repeats=False
        )
        if sweep.scores_parents:
            opening = dataclasses.replace(
                opening, ask=self._ask_parents, tell=self._tell_parents, kind="setup"
            )
        else:
            opening = dataclasses.replace(opening, ask=self._ask_first_trials)
        visits = GroupBatches(
            batches=(opening, trials),
            widths=sweep.widths,
            width_needed=lambda _, memory: memory.sweep.widest,
            variables=self._variables,
            slots=tuple(map(self._slots, sweep.widths)),
        )
        merge = Batch(
            size=self._merge_size,
            due=lambda _, memory: memory.sweep.generation == _MERGE,
            ask=self._ask_merge,
            tell=self._tell_merge,
        )
        of_grouping = (batch.within("sweep") for batch in own_batches(sweep.grouping, sweep.shape))
        return Batches(whole=(merge, *of_grouping), grouped=visits)

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(super().bound(shape), sweep=self.sweep.bound(shape))

    def prepared(self, search: Search) -> Search:
        return self.sweep.prepared(search)

    def init(self, search: Search) -> RoundMemory:
        def for_each_slot(tree: Tree) -> Tree:
            return jax.tree.map(lambda leaf: lax.broadcast(leaf, (self._most_slots,)), tree)

        dim = self.shape.dim
        sweep = self.sweep.init(search)
        return RoundMemory(
            sweep=sweep._replace(
                optimizer=for_each_slot(sweep.optimizer), values=for_each_slot(sweep.values), notes=None
            ),
            notes=Notes(optimizer=sweep.notes, winners=search.x, ranks=jnp.full(dim, dim, jnp.int32)),
            groups=int32(0),
            winner_values=for_each_slot(search.value),
            winners=int32(0),
            room=counter(),
            parents_are_free=jnp.array(False),
        )

    def report(self, search: Search, memory: RoundMemory) -> Report:
        return self.sweep.report(search, memory.sweep)

    def _slots(self, width: int) -> int:
        """Enough for a whole cycle. A grouping that makes yet more groups takes more rounds."""
        dim, sizes = self.shape.dim, self.sweep.group_sizes
        widths_are_sizes = self.sweep.widths == tuple(sorted(set(sizes)))
        smallest_group = width if widths_are_sizes else min(width, *sizes)
        return min(self.at_once or dim, -(-dim // smallest_group))

    @property
    def _most_slots(self) -> int:
        return max(map(self._slots, self.sweep.widths))

    @property
    def _prefixes(self) -> int:
        """How many points of a merge take the best so many winners."""
        return max(1, (self._most_slots - 1).bit_length())

    @property
    def _merge_size(self) -> int:
        """A merge fills a wide batch with random sets of the winners. Each holds the best winner."""
        sets = 2 ** (min(self._most_slots, 30) - 1)
        return max(self._prefixes, min(self.shape.wide_batch or 0, sets - 1))


@dataclasses.dataclass(frozen=True)
class FillsBatches(Stage):
    """In a recipe: a sweep that visits as many groups at once as fill the user's batch."""

    sweep: Sweep

    def stages_for(self, shape: Shape) -> Stages:
        at_once = (shape.batch_size or 0) // shape.members
        return (SweepAtOnce(self.sweep, at_once) if at_once > 1 else self.sweep).stages_for(shape)


def _with_winners(memory: RoundMemory, points: Array, values: Array) -> RoundMemory:
    """Each group's best point becomes its winner, if it is better than the last."""
    to_beat = memory.winner_values[: len(values)]
    best, least = jnp.argmin(values, axis=1), values.min(axis=1)
    columns = jnp.take_along_axis(points, best[:, None, None], axis=2, mode="promise_in_bounds")[..., 0]
    winners = jnp.where((least < to_beat)[:, None], columns, memory.notes.winners)
    return memory._replace(
        notes=memory.notes._replace(winners=winners),
        winner_values=_with_first(memory.winner_values, jnp.minimum(to_beat, least)),
    )


def _optimizers_after(memory: RoundMemory, changed: Memory, slots: int) -> Memory:
    """The optimiser's memories for all slots. One with no group in this round keeps what it had."""
    is_used = iota(slots) < memory.groups
    kept = jax.vmap(select)(is_used, changed, _first(memory.sweep.optimizer, slots))
    return jax.tree.map(_with_first, memory.sweep.optimizer, kept)


def _first(tree: Tree, slots: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[:slots], tree)


def _with_first(table: Array, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), 0, axis=0)
