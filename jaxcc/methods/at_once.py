"""The sweep with several groups visited at once, in rounds.

A round scores the parents of each of its groups, and runs their generations, against one frozen context
vector. A group's winner is its best point, if that beats the context. The context then takes the best winner,
and a merge evaluates it with the best 2, 4, ... and all of the winners put in. Only a better merged point
replaces it.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcc.methods.sweep import (
    PARENTS,
    Sweep,
    SweepMemory,
    parents_due,
    tally,
    trials_due,
    with_population,
)
from jaxcc.parts import draws
from jaxcc.parts.protocol import Group, Memory, size_of, variables_of
from jaxcc.parts.stage import Batch, Batches, GroupBatches, counter, int32, select
from jaxcc.parts.state import Budget, SearchState
from jaxcc.problem.numerics import ranks_of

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
class SweepAtOnce:
    sweep: Sweep
    at_once: int | None  # None for all.
    batch_size: int | None = None  # With it, a merge fills its batch with random sets of the winners.

    def begin(
        self, search: SearchState, memory: RoundMemory, key: Array, budget: Budget
    ) -> tuple[SearchState, RoundMemory]:
        search, sweep = self.sweep.begin(search, memory.sweep, key, budget)
        memory = memory._replace(
            sweep=sweep,
            room=budget.total - budget.spent,
            parents_are_free=budget.trials_only | (not self.sweep.scores_parents),
        )
        return search, self._plan_round(search, memory)

    def batches(self, dim: int, members: int) -> Batches:
        samples = self.sweep.samples(dim, members)

        def count(search: SearchState, memory: RoundMemory) -> Array:
            return memory.groups * samples

        def of_sweep(due: Any) -> Any:
            return lambda search, memory: due(search, memory.sweep)

        def variables(search: SearchState, memory: RoundMemory, width: int) -> Array:
            slots = jnp.arange(self._slots(dim, width), dtype=jnp.int32)
            each = jax.vmap(variables_of, (None, 0, None))(search.groups, memory.sweep.group + slots, width)
            return jnp.where((slots < memory.groups)[:, None], each, dim)

        repeats, widths = self.sweep.generations != 1, self.sweep.widths_for(dim)
        parents = Batch(
            members, of_sweep(parents_due), _ask_parents, self._tell_parents, "setup", count=count
        )
        trials = Batch(
            samples, of_sweep(trials_due), self._ask_trials, self._tell_trials, repeats=repeats, count=count
        )
        if not self.sweep.scores_parents:  # Its first generation opens the round.
            parents = Batch(
                samples, of_sweep(parents_due), self._ask_first_trials, self._tell_trials, count=count
            )
        size = self._merge_size(dim)
        ask = functools.partial(_ask_merge, size, self._prefixes(dim))
        merge = Batch(size, lambda _, memory: memory.sweep.generation == _MERGE, ask, self._tell_merge)
        slots = tuple(self._slots(dim, width) for width in widths)
        grouped = GroupBatches(
            (parents, trials), widths, lambda _, memory: memory.sweep.widest, variables, slots
        )
        return Batches(whole=(merge,), grouped=grouped)

    def _tell_parents(
        self, search: SearchState, memory: RoundMemory, parents: Array, values: Array
    ) -> tuple[SearchState, RoundMemory]:
        evaluated = memory.groups * values.shape[1]
        sweep = tally(memory.sweep, evaluated)._replace(
            values=_with_first(memory.sweep.values, values), generation=int32(0)
        )
        room = memory.room - jnp.where(memory.parents_are_free, 0, evaluated).astype(memory.room.dtype)
        memory = memory._replace(
            sweep=sweep, room=room, winner_values=jnp.full_like(memory.winner_values, search.value)
        )
        return search, _note_winners(memory, parents, values)

    def _ask_first_trials(
        self, search: SearchState, memory: RoundMemory, key: Array
    ) -> tuple[RoundMemory, Array]:
        sweep, values = (
            memory.sweep._replace(generation=int32(0)),
            jnp.full_like(memory.winner_values, search.value),
        )
        return self._ask_trials(search, memory._replace(sweep=sweep, winner_values=values), key)

    def _ask_trials(self, search: SearchState, memory: RoundMemory, key: Array) -> tuple[RoundMemory, Array]:
        groups, axes = self._groups(search, memory)
        slots = jnp.arange(len(search.x), dtype=jnp.int32)
        keys = jax.vmap(draws.derive_key, (None, None, 0))(jax.random.key_data(key), 0, slots)
        ask = functools.partial(self.sweep.ask, round_key=key)
        optimizer, trials = jax.vmap(ask, (0, 0, axes))(
            _first(memory.sweep.optimizer, len(slots)), keys, groups
        )
        return _with_optimizer(memory, optimizer, len(slots)), trials

    def _tell_trials(
        self, search: SearchState, memory: RoundMemory, trials: Array, values: Array
    ) -> tuple[SearchState, RoundMemory]:
        (groups, axes), slots = self._groups(search, memory), len(values)

        def tell(*arguments: Any) -> tuple[Any, Array, Array, Any]:
            optimizer, told = self.sweep.tell(*arguments)
            return optimizer, told.population, told.values, told.notes

        optimizer, population, survivors, notes = jax.vmap(tell, (0, axes, 0, 0))(
            _first(memory.sweep.optimizer, slots), groups, trials, values
        )
        evaluated = memory.groups * values.shape[1]
        memory = _with_optimizer(_note_winners(memory, trials, values), optimizer, slots)
        sweep = tally(memory.sweep, evaluated)._replace(
            values=_with_first(memory.sweep.values, survivors), generation=memory.sweep.generation + 1
        )
        room = memory.room - evaluated.astype(memory.room.dtype)
        going_on = (
            with_population(search, population),
            memory._replace(sweep=sweep, notes=memory.notes._replace(optimizer=notes), room=room),
        )
        return select(groups.generation + 1 >= groups.generations, self._end_round(*going_on), going_on)

    def _end_round(self, search: SearchState, memory: RoundMemory) -> tuple[SearchState, RoundMemory]:
        values, dim = memory.winner_values[: len(search.x)], len(search.groups.order)
        ranks, wins = ranks_of(values), values < search.value
        winners = wins.sum(dtype=jnp.int32)
        search = search._replace(
            x=jnp.where((wins & (ranks == 0))[:, None], memory.notes.winners, search.x), value=values.min()
        )
        ranks = jnp.broadcast_to(jnp.where(wins & (winners > 1), ranks, dim)[:, None], search.x.shape)
        memory = memory._replace(notes=memory.notes._replace(ranks=ranks), winners=winners)
        merging = memory._replace(sweep=memory.sweep._replace(generation=int32(_MERGE)))
        return search, select(winners > 1, merging, self._next_round(search, memory))

    def _tell_merge(
        self, search: SearchState, memory: RoundMemory, _: Array, values: Array
    ) -> tuple[SearchState, RoundMemory]:
        notes = memory.notes._replace(ranks=jnp.full_like(memory.notes.ranks, len(search.x)))
        return search, self._next_round(search, memory._replace(notes=notes, room=memory.room - len(values)))

    def _next_round(self, search: SearchState, memory: RoundMemory) -> RoundMemory:
        visits = memory.sweep.visits + memory.groups
        following = jnp.where(visits < search.groups.total, visits, -1)
        sweep = memory.sweep._replace(visits=visits, group=following, generation=int32(PARENTS))
        return self._plan_round(search, memory._replace(sweep=sweep))

    def _plan_round(self, search: SearchState, memory: RoundMemory) -> RoundMemory:
        """As many groups as there are slots for, or fewer if the budget would end before their merge."""
        dim, sweep = len(search.groups.order), memory.sweep
        widths = self.sweep.widths_for(dim)
        index = jnp.sum(sweep.widest > int32(widths[:-1]), dtype=jnp.int32)
        slots = int32([self._slots(dim, width) for width in widths])[index]
        batches = self.sweep.generation_counts(search, int32(0), sweep.widest)[1] + int32(
            ~memory.parents_are_free
        )
        affordable = (memory.room - self._merge_size(dim)) // sweep.values.shape[1] // batches.astype(int)
        groups = jnp.minimum(
            jnp.minimum(slots, search.groups.total - sweep.visits), int32(affordable.clip(1, dim))
        )
        return memory._replace(groups=groups)

    def _groups(self, search: SearchState, memory: RoundMemory) -> tuple[Group, Any]:
        """The round's groups, and which of their fields have an axis of slots."""
        slots = jnp.arange(len(search.x), dtype=jnp.int32)
        sizes = jnp.where(slots < memory.groups, size_of(search.groups, memory.sweep.group + slots), 1)
        groups = Group(
            search.population[..., : memory.sweep.values.shape[1]],
            memory.sweep.values[: len(slots)],
            search.lower[..., None],
            search.upper[..., None],
            sizes,
            *self.sweep.generation_counts(search, memory.sweep.generation, sizes.max()),
            memory.notes.optimizer,
        )
        axes: list[Any] = [None if name.startswith("generation") else 0 for name in Group._fields]
        return groups, Group(*axes)

    def _slots(self, dim: int, width: int) -> int:
        """Enough for a whole cycle. A grouping that makes yet more groups takes more rounds."""
        sizes = self.sweep.sizes_for(dim)
        is_uniform = self.sweep.widths_for(dim) == tuple(sorted(set(sizes)))
        return min(self.at_once or dim, -(-dim // (width if is_uniform else min(width, *sizes))))

    def _most_slots(self, dim: int) -> int:
        return max(self._slots(dim, width) for width in self.sweep.widths_for(dim))

    def _prefixes(self, dim: int) -> int:
        return max(1, (self._most_slots(dim) - 1).bit_length())

    def _merge_size(self, dim: int) -> int:
        sets = 2 ** (min(self._most_slots(dim), 30) - 1)  # Each holds the best winner.
        return max(self._prefixes(dim), min(self.batch_size or 0, sets - 1))

    def for_batch_size(self, batch_size: int) -> "SweepAtOnce":
        return dataclasses.replace(self, batch_size=batch_size)

    def most_groups(self, dim: int) -> int:
        return self.sweep.most_groups(dim)

    def init(self, search: SearchState) -> RoundMemory:
        dim, sweep = len(search.x), self.sweep.init(search)
        each = (sweep.optimizer, sweep.values, search.value)
        slots = self._most_slots(dim)
        optimizer, values, winner_values = jax.tree.map(lambda leaf: lax.broadcast(leaf, (slots,)), each)
        return RoundMemory(
            sweep=sweep._replace(optimizer=optimizer, values=values, notes=None),
            notes=Notes(sweep.notes, search.x, jnp.full(dim, dim, jnp.int32)),
            groups=int32(0),
            winner_values=winner_values,
            winners=int32(0),
            room=counter(),
            parents_are_free=jnp.array(False),
        )

    def report(self, search: SearchState, memory: RoundMemory) -> dict[str, Any]:
        return self.sweep.report(search, memory.sweep)


def _ask_parents(search: SearchState, memory: RoundMemory, key: Array) -> tuple[RoundMemory, Array]:
    return memory, search.population


def _ask_merge(
    size: int, prefixes: int, search: SearchState, memory: RoundMemory, key: Array
) -> tuple[RoundMemory, Array]:
    ranks, column = memory.notes.ranks[:, None], jnp.arange(size, dtype=jnp.int32)
    powers = np.minimum(np.arange(size) / max(prefixes - 1, 1) + (prefixes == 1), 1).astype(np.float32)
    taken = ranks < int32(jnp.round(2 * (memory.winners.astype(jnp.float32) / 2) ** powers))
    if size > prefixes:
        drawn = draws.uniform(key, 0, (len(memory.winner_values), size)) < np.linspace(
            0.5, 0.95, size, dtype=np.float32
        )
        taken &= (column < prefixes) | drawn[jnp.minimum(ranks[:, 0], len(drawn) - 1)]
    return memory, jnp.where(taken, memory.notes.winners[:, None], search.x[:, None])


def _note_winners(memory: RoundMemory, points: Array, values: Array) -> RoundMemory:
    before, best = memory.winner_values[: len(values)], jnp.argmin(values, axis=1)
    columns = jnp.take_along_axis(points, best[:, None, None], axis=2, mode="promise_in_bounds")[..., 0]
    winners = jnp.where((values.min(axis=1) < before)[:, None], columns, memory.notes.winners)
    return memory._replace(
        notes=memory.notes._replace(winners=winners),
        winner_values=_with_first(memory.winner_values, jnp.minimum(before, values.min(axis=1))),
    )


def _first(tree: Any, slots: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:slots], tree)


def _with_first(table: Array, rows: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows.astype(table.dtype), 0, axis=0)


def _with_optimizer(memory: RoundMemory, optimizer: Any, slots: int) -> RoundMemory:
    """A slot with no group in this round keeps the memory that it had."""
    is_used = jnp.arange(slots, dtype=jnp.int32) < memory.groups
    kept = jax.vmap(select)(is_used, optimizer, _first(memory.sweep.optimizer, slots))
    return memory._replace(
        sweep=memory.sweep._replace(optimizer=jax.tree.map(_with_first, memory.sweep.optimizer, kept))
    )
