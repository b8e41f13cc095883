"""The stages that every cooperative algorithm has: the sweep over the groups, and scoring whole members."""

import dataclasses
from typing import Any, Literal, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.groupings.simple import DeltaGrouping, RandomGrouping
from jaxcc.parts.protocol import (
    Allocation,
    Group,
    Grouping,
    Memory,
    Optimizer,
    SizePolicy,
    Survey,
    cut,
    gain_of,
    group_numbers,
)
from jaxcc.parts.stage import Clock, Move, Narrow, Plan, Search, counter, int32, select
from jaxcc.problem.numerics import take

_PARENTS = -1  # The generation of a visit whose parents have yet to be scored.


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
    notes: Any
    choice: Array
    widest: Array
    group: Array  # -1 once the sweep is over.
    visits: Array
    generation: Array
    values: Array
    value_before: Array
    size_evals: Array


@dataclasses.dataclass(frozen=True)
class Sweep:
    """Divide the variables, then visit groups: score the parents, and run the optimiser's generations."""

    grouping: Grouping
    sizes: SizePolicy
    optimizer: Optimizer
    allocation: Allocation
    generations: int | Literal["size"] | ForCycles

    def _sizes(self, dim: int) -> tuple[int, ...]:
        return tuple(min(size, dim) for size in self.sizes.sizes)

    @property
    def _cuts_evenly(self) -> bool:
        return isinstance(self.grouping, RandomGrouping | DeltaGrouping)

    def _widths(self, dim: int) -> tuple[int, ...]:
        sizes = self._sizes(dim)
        widths = self.grouping.widths(dim, sizes) if hasattr(self.grouping, "widths") else sizes
        return tuple(sorted({min(width, dim) for width in widths}))

    def most_groups(self, dim: int) -> int:
        return -(-dim // min(self._sizes(dim))) if self._cuts_evenly else dim

    def init(self, search: Search) -> SweepMemory:
        population = search.population
        return SweepMemory(
            grouping=self.grouping.init(population),
            sizes=self.sizes.init(search.value),
            optimizer=self.optimizer.init(population),
            allocation=self.allocation.init(self.most_groups(len(population)), search.value),
            notes=self.optimizer.init_notes(population) if hasattr(self.optimizer, "init_notes") else None,
            choice=int32(0),
            widest=int32(0),
            group=int32(-1),
            visits=int32(0),
            generation=int32(_PARENTS),
            values=search.row_values,
            value_before=search.value,
            size_evals=jnp.full(len(self.sizes.sizes), counter()),
        )

    def begin(
        self, search: Search, memory: SweepMemory, key: Array, clock: Clock
    ) -> tuple[Search, SweepMemory]:
        dim, members = search.population.shape
        size_key, grouping_key = jax.random.split(key)
        sizes, choice = self.sizes.choose(memory.sizes, size_key, search.value)
        size = int32(self._sizes(dim))[choice]
        survey = Survey(search.population, search.x, search.links)
        grouping, groups = self.grouping.split(memory.grouping, grouping_key, survey, size)
        _check_shapes_kept("grouping's split", (memory.grouping, search.x), (grouping, groups.order))
        if not self._cuts_evenly:
            # A group too large for any compiled width is cut, so that none of its variables is lost.
            groups = cut(groups.order, self._widths(dim)[-1], group_numbers(groups))
        groups = groups._replace(edges=groups.edges[: len(search.groups.edges)])
        generations: Any = size if self.generations == "size" else self.generations
        if isinstance(generations, ForCycles):
            visits = (groups.total + generations.extra_visits).astype(int)
            generations = jnp.maximum(clock.budget // (generations.cycles * members) // visits, 1)
        return search._replace(groups=groups, generations=int32(generations)), memory._replace(
            grouping=grouping,
            sizes=sizes,
            choice=int32(choice),
            widest=jnp.diff(groups.edges).max(),
            group=jnp.where(groups.total > 0, int32(0), -1),
            visits=int32(0),
        )

    def plan(self, dim: int, members: int) -> Plan:
        parents = Move(members, _parents_due, _ask_parents, _tell_parents, kind="setup")
        trials = Move(
            members, _trials_due, self._ask_trials, self._tell_trials, repeats=self.generations != 1
        )
        return Plan(narrow=Narrow((parents, trials), self._widths(dim), _widest, _group_variables))

    def report(self, memory: SweepMemory, dim: int) -> dict[str, Array]:
        return {"sizes": int32(self._sizes(dim)), "size_evals": memory.size_evals}

    def _group(self, search: Search, memory: SweepMemory) -> Group:
        start, end = _span(search, memory)
        generations: Array | int = (
            self.generations if isinstance(self.generations, int) else search.generations
        )
        if self.generations == "size":
            generations = jnp.maximum(generations, end - start)  # A known group may be larger than the size.
        # Plain numbers, where they are known, let the compiler drop what a short visit never uses.
        return Group(
            population=search.population,
            values=memory.values,
            lower=search.lower[:, None],
            upper=search.upper[:, None],
            size=end - start,
            generation=0 if self.generations == 1 else memory.generation,
            generations=generations,
            notes=memory.notes,
        )

    def _ask_trials(self, search: Search, memory: SweepMemory, key: Array) -> tuple[SweepMemory, Array]:
        optimizer, trials = self.optimizer.ask(memory.optimizer, key, self._group(search, memory))
        _check_shapes_kept("optimizer's ask", (memory.optimizer, search.population), (optimizer, trials))
        return memory._replace(optimizer=optimizer), trials

    def _tell_trials(
        self, search: Search, memory: SweepMemory, trials: Array, values: Array
    ) -> tuple[Search, SweepMemory]:
        group = self._group(search, memory)
        ends_visit = group.generation + 1 >= group.generations
        optimizer, told = self.optimizer.tell(memory.optimizer, group, trials, values)
        _check_shapes_kept("optimizer's tell", (memory.optimizer, group), (optimizer, told))
        memory = _tally(memory, len(values))._replace(
            optimizer=optimizer, notes=told.notes, values=told.values, generation=memory.generation + 1
        )
        visits, gain = memory.visits + 1, gain_of(memory.value_before, search.value)
        allocation, following = self.allocation.next(
            memory.allocation, memory.group, gain, visits, search.groups.total
        )
        moved_on = memory._replace(
            allocation=allocation, group=int32(following), visits=visits, generation=int32(_PARENTS)
        )
        return search._replace(population=told.population), select(ends_visit, moved_on, memory)


def _check_shapes_kept(method: str, given: Any, returned: Any) -> None:
    """Name the part at fault, where JAX would only report a loop whose carry changed."""
    try:
        chex.assert_trees_all_equal_shapes(*(jax.tree.map(jnp.asarray, tree) for tree in (given, returned)))
    except AssertionError as error:
        raise ValueError(f"the {method} must return the shapes that it was given: {error}") from None


def _span(search: Search, memory: SweepMemory) -> tuple[Array, Array]:
    return take(search.groups.edges, memory.group), take(search.groups.edges, memory.group + 1)


def _widest(search: Search, memory: SweepMemory) -> Array:
    return memory.widest


def _group_variables(search: Search, memory: SweepMemory, width: int) -> Array:
    start, end = _span(search, memory)
    places = start + jnp.arange(width, dtype=jnp.int32)
    return jnp.where(places < end, take(search.groups.order, places), len(search.groups.order))


def _tally(memory: SweepMemory, evaluated: int) -> SweepMemory:
    chosen = jnp.arange(len(memory.size_evals), dtype=jnp.int32) == memory.choice
    return memory._replace(size_evals=memory.size_evals + jnp.where(chosen, evaluated, 0))


def _parents_due(search: Search, memory: SweepMemory) -> Array:
    return (memory.group >= 0) & (memory.generation == _PARENTS)


def _trials_due(search: Search, memory: SweepMemory) -> Array:
    return memory.generation != _PARENTS


def _ask_parents(search: Search, memory: SweepMemory, key: Array) -> tuple[SweepMemory, Array]:
    return memory._replace(value_before=search.value), search.population


def _tell_parents(search: Search, memory: SweepMemory, _: Array, values: Array) -> tuple[Search, SweepMemory]:
    return search, _tally(memory, len(values))._replace(values=values, generation=int32(0))


@dataclasses.dataclass(frozen=True)
class ScoreMembers:
    """Evaluate the whole members: in every cycle, or only when they are new."""

    every_cycle: bool

    def init(self, search: Search) -> None:
        return None

    def begin(self, search: Search, memory: None, key: Array, clock: Clock) -> tuple[Search, None]:
        return search._replace(unscored=search.unscored | self.every_cycle), memory

    def plan(self, dim: int, members: int) -> Plan:
        def ask(search: Search, memory: None, key: Array) -> tuple[None, Array]:
            return memory, search.population

        def tell(search: Search, memory: None, points: Array, values: Array) -> tuple[Search, None]:
            return search._replace(row_values=values, unscored=jnp.array(False)), memory

        return Plan(whole=(Move(members, lambda search, _: search.unscored, ask, tell, kind="review"),))

    def report(self, memory: None, dim: int) -> dict[str, Array]:
        return {}
