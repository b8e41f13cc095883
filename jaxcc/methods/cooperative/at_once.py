"""The sweep with several groups visited at once, in rounds.

A round scores the parents of each of its groups, and runs their generations, against one frozen context
vector. A group's winner is its best point, if that beats the context. The context then takes the best winner,
and a merge evaluates it with the best 2, 4, ... and all of the winners put in. Only a better merged point
replaces it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.methods.cooperative.sweep import PARENTS, Sweep, SweepMemory, parents_due, tally, trials_due
from jaxcc.parts import draws, stage
from jaxcc.parts.protocol import Asked, Group, Memory, size_of, variables_of
from jaxcc.parts.stage import Batch, Batches, Shape, Stage, Stages, Tree, counter, int32, select
from jaxcc.parts.state import Ask, Budget, Search, Tell, Told
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.numerics import iota, ranks_of

_MERGE = -2  # In place of a generation.


class Notes(NamedTuple):
    """With one row a variable."""

    optimizer: Memory
    winners: Array
    ranks: Array  # Of the winner that holds the variable, from 0. The number of variables where none does.


class RoundMemory(NamedTuple):
    # Its `optimizer` and `values` have a leading axis of slots, one for each group of a round.
    sweep: SweepMemory
    notes: Notes
    groups: Array  # In this round. They follow on from `sweep.group`.
    winner_values: Array
    winners: Array  # How many there are to merge.
    room: Array  # What is left of the budget.
    parents_are_free: Array


@dataclasses.dataclass(frozen=True)
class SweepAtOnce(Stage):
    sweep: Sweep
    at_once: int | None  # None for all.

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(super().bound(shape), sweep=self.sweep.bound(shape))

    def prepared(self, search: Search) -> Search:
        return self.sweep.prepared(search)

    def begin(self, search: Search, memory: RoundMemory, key: Array, budget: Budget) -> Told[RoundMemory]:
        search, sweep = self.sweep.begin(search, memory.sweep, key, budget)
        is_free = budget.trials_only | (not self.sweep.scores_parents)
        memory = memory._replace(sweep=sweep, room=budget.total - budget.spent, parents_are_free=is_free)
        return search, self._plan_round(search, memory)

    def batches(self) -> Batches:
        sweep, samples, dim = self.sweep, self.sweep.samples, self.shape.dim

        def batch(due: Callable[..., Array], ask: Ask, tell: Tell) -> Batch:
            whole = Batch(samples, lambda search, memory: due(search, memory.sweep), ask, tell)
            return dataclasses.replace(whole, count=lambda _, memory: memory.groups * samples)

        def variables(search: Search, memory: RoundMemory, width: int) -> Array:
            slots = iota(self._slots(width))
            each = jax.vmap(variables_of, (None, 0, None))(search.groups, memory.sweep.group + slots, width)
            return jnp.where((slots < memory.groups)[:, None], each, dim)

        parents = batch(parents_due, _ask_parents, self._tell_parents)
        parents = dataclasses.replace(parents, kind="setup")
        if not sweep.scores_parents:  # Its first generation opens the round.
            parents = batch(parents_due, self._ask_first_trials, self._tell_trials)
        trials = batch(trials_due, self._ask_trials, self._tell_trials)
        visits = parents, dataclasses.replace(trials, repeats=sweep.generations != 1)
        size = self._merge_size
        ask = functools.partial(_ask_merge, size, self._prefixes)
        merge = Batch(size, lambda _, memory: memory.sweep.generation == _MERGE, ask, self._tell_merge)
        slots, widths = tuple(map(self._slots, sweep.widths)), sweep.widths
        grouped = stage.GroupBatches(visits, widths, lambda _, memory: memory.sweep.widest, variables, slots)
        return Batches((merge, *(each.within("sweep") for each in sweep.tests())), grouped)

    def _tell_parents(self, search: Search, memory: RoundMemory, parents: Array, values: Array) -> Told:
        evaluated = memory.groups * values.shape[1]
        sweep = tally(memory.sweep, evaluated)
        sweep = sweep._replace(values=_with_first(sweep.values, values), generation=int32(0))
        room = memory.room - jnp.where(memory.parents_are_free, 0, evaluated).astype(memory.room.dtype)
        to_beat = jnp.full_like(memory.winner_values, search.value)
        memory = memory._replace(sweep=sweep, room=room, winner_values=to_beat)
        return search, _note_winners(memory, parents, values)

    def _ask_first_trials(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        sweep = memory.sweep._replace(generation=int32(0))
        values = jnp.full_like(memory.winner_values, search.value)
        return self._ask_trials(search, memory._replace(sweep=sweep, winner_values=values), key)

    def _ask_trials(self, search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
        groups, axes = self._groups(search, memory)
        slots = iota(len(search.x))
        keys = jax.vmap(draws.derive_key, (None, None, 0))(jax.random.key_data(key), 0, slots)
        ask = functools.partial(self.sweep.ask, round_key=key)
        memories = _first(memory.sweep.optimizer, len(slots))
        optimizer, trials = jax.vmap(ask, (0, 0, axes))(memories, keys, groups)
        return _with_optimizer(memory, optimizer, len(slots)), trials

    def _tell_trials(self, search: Search, memory: RoundMemory, trials: Array, values: Array) -> Told:
        (groups, axes), slots = self._groups(search, memory), len(values)

        def tell(memory: Memory, group: Group, *batch: Array) -> tuple[Memory, Array, Array, Memory]:
            optimizer, told = self.sweep.tell(memory, group, *batch)
            return optimizer, told.population, told.values, told.notes

        given = _first(memory.sweep.optimizer, slots), groups, trials, values
        optimizer, population, survivors, notes = jax.vmap(tell, (0, axes, 0, 0))(*given)
        evaluated = memory.groups * values.shape[1]
        memory = _with_optimizer(_note_winners(memory, trials, values), optimizer, slots)
        sweep = tally(memory.sweep, evaluated)
        sweep = sweep._replace(values=_with_first(sweep.values, survivors), generation=sweep.generation + 1)
        room = memory.room - evaluated.astype(memory.room.dtype)
        memory = memory._replace(sweep=sweep, notes=memory.notes._replace(optimizer=notes), room=room)
        going_on = self.sweep.with_population(search, population), memory
        return select(groups.generation + 1 >= groups.generations, self._end_round(*going_on), going_on)

    def _end_round(self, search: Search, memory: RoundMemory) -> Told[RoundMemory]:
        values, dim = memory.winner_values[: len(search.x)], len(search.groups.order)
        ranks, wins = ranks_of(values), values < search.value
        winners = wins.sum(dtype=jnp.int32)
        x = jnp.where((wins & (ranks == 0))[:, None], memory.notes.winners, search.x)
        search = search._replace(x=x, value=values.min())
        ranks = jnp.broadcast_to(jnp.where(wins & (winners > 1), ranks, dim)[:, None], search.x.shape)
        memory = memory._replace(notes=memory.notes._replace(ranks=ranks), winners=winners)
        merging = memory._replace(sweep=memory.sweep._replace(generation=int32(_MERGE)))
        return search, select(winners > 1, merging, self._next_round(search, memory))

    def _tell_merge(self, search: Search, memory: RoundMemory, _: Array, values: Array) -> Told[RoundMemory]:
        notes = memory.notes._replace(ranks=jnp.full_like(memory.notes.ranks, len(search.x)))
        return search, self._next_round(search, memory._replace(notes=notes, room=memory.room - len(values)))

    def _next_round(self, search: Search, memory: RoundMemory) -> RoundMemory:
        visits = memory.sweep.visits + memory.groups
        following = jnp.where(visits < search.groups.total, visits, -1)
        sweep = memory.sweep._replace(visits=visits, group=following, generation=int32(PARENTS))
        return self._plan_round(search, memory._replace(sweep=sweep))

    def _plan_round(self, search: Search, memory: RoundMemory) -> RoundMemory:
        """As many groups as there are slots for, or fewer if the budget would end before their merge."""
        sweep, widths = memory.sweep, self.sweep.widths
        index = jnp.sum(sweep.widest > int32(widths[:-1]), dtype=jnp.int32)
        slots = int32([self._slots(width) for width in widths])[index]
        generations = self.sweep.generation_counts(search, int32(0), sweep.widest)[1]
        batches = generations + int32(~memory.parents_are_free)
        affordable = (memory.room - self._merge_size) // sweep.values.shape[1] // batches.astype(int)
        groups = jnp.minimum(slots, search.groups.total - sweep.visits)
        groups = jnp.minimum(groups, int32(affordable.clip(1, self.shape.dim)))
        return memory._replace(groups=groups)

    def _groups(self, search: Search, memory: RoundMemory) -> tuple[Group, PyTree]:
        """The round's groups, and which of their fields have an axis of slots."""
        slots = iota(len(search.x))
        sizes = jnp.where(slots < memory.groups, size_of(search.groups, memory.sweep.group + slots), 1)
        values, box = memory.sweep.values, (search.lower[..., None], search.upper[..., None])
        counts = self.sweep.generation_counts(search, memory.sweep.generation, sizes.max())
        members = search.population[..., : values.shape[1]], values[: len(slots)]
        groups = Group(*members, *box, sizes, *counts, memory.notes.optimizer)
        axes: PyTree = [None if name.startswith("generation") else 0 for name in Group._fields]
        return groups, Group(*axes)

    def _slots(self, width: int) -> int:
        """Enough for a whole cycle. A grouping that makes yet more groups takes more rounds."""
        dim, sizes = self.shape.dim, self.sweep.group_sizes
        is_uniform = self.sweep.widths == tuple(sorted(set(sizes)))
        return min(self.at_once or dim, -(-dim // (width if is_uniform else min(width, *sizes))))

    @property
    def _most_slots(self) -> int:
        return max(map(self._slots, self.sweep.widths))

    @property
    def _prefixes(self) -> int:
        return max(1, (self._most_slots - 1).bit_length())

    @property
    def _merge_size(self) -> int:
        """A merge fills a wide batch with random sets of the winners. Each holds the best winner."""
        sets = 2 ** (min(self._most_slots, 30) - 1)
        return max(self._prefixes, min(self.shape.wide_batch or 0, sets - 1))

    def init(self, search: Search) -> RoundMemory:
        dim, sweep = len(search.x), self.sweep.init(search)
        each = (sweep.optimizer, sweep.values, search.value)
        optimizer, values, winner_values = jax.tree.map(lambda x: lax.broadcast(x, (self._most_slots,)), each)
        notes = Notes(sweep.notes, search.x, jnp.full(dim, dim, jnp.int32))
        sweep = sweep._replace(optimizer=optimizer, values=values, notes=None)
        groups, winners, room, parents_are_free = int32(0), int32(0), counter(), jnp.array(False)
        return RoundMemory(sweep, notes, groups, winner_values, winners, room, parents_are_free)

    def report(self, search: Search, memory: RoundMemory) -> stage.Report:
        return self.sweep.report(search, memory.sweep)


@dataclasses.dataclass(frozen=True)
class FillsBatches(Stage):
    """In a recipe: a sweep that visits as many groups at once as fill the user's batch."""

    sweep: Sweep

    def stages_for(self, shape: Shape) -> Stages:
        at_once = (shape.batch_size or 0) // shape.members
        return (SweepAtOnce(self.sweep, at_once) if at_once > 1 else self.sweep).stages_for(shape)


def _ask_parents(search: Search, memory: RoundMemory, key: Array) -> Asked[RoundMemory]:
    return memory, search.population


def _ask_merge(size: int, prefixes: int, search: Search, memory: RoundMemory, key: Array) -> Asked:
    ranks, column = memory.notes.ranks[:, None], iota(size)
    powers = np.minimum(np.arange(size) / max(prefixes - 1, 1) + (prefixes == 1), 1).astype(np.float32)
    taken = ranks < int32(jnp.round(2 * (memory.winners.astype(jnp.float32) / 2) ** powers))
    if size > prefixes:
        chances = np.linspace(0.5, 0.95, size, dtype=np.float32)
        drawn = draws.uniform(key, 0, (len(memory.winner_values), size)) < chances
        taken &= (column < prefixes) | drawn[jnp.minimum(ranks[:, 0], len(drawn) - 1)]
    return memory, jnp.where(taken, memory.notes.winners[:, None], search.x[:, None])


def _note_winners(memory: RoundMemory, points: Array, values: Array) -> RoundMemory:
    before, best = memory.winner_values[: len(values)], jnp.argmin(values, axis=1)
    columns = jnp.take_along_axis(points, best[:, None, None], axis=2, mode="promise_in_bounds")[..., 0]
    winners = jnp.where((values.min(axis=1) < before)[:, None], columns, memory.notes.winners)
    least = _with_first(memory.winner_values, jnp.minimum(before, values.min(axis=1)))
    return memory._replace(notes=memory.notes._replace(winners=winners), winner_values=least)


def _first(tree: Tree, slots: int) -> Tree:
    return jax.tree.map(lambda leaf: leaf[:slots], tree)


def _with_first(table: Array, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), 0, axis=0)


def _with_optimizer(memory: RoundMemory, optimizer: Memory, slots: int) -> RoundMemory:
    """A slot with no group in this round keeps the memory that it had."""
    is_used = iota(slots) < memory.groups
    kept = jax.vmap(select)(is_used, optimizer, _first(memory.sweep.optimizer, slots))
    memories = jax.tree.map(_with_first, memory.sweep.optimizer, kept)
    return memory._replace(sweep=memory.sweep._replace(optimizer=memories))
