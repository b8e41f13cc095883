"""Methods that take turns, in batches of one width. A cycle is one turn, and `shares.py` has the rule."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.algorithm import Algorithm, plan_of, replanned
from jaxcc.cycle.lockstep import when
from jaxcc.cycle.plan import Plan
from jaxcc.cycle.setup import Setup
from jaxcc.methods.shares import Selector
from jaxcc.parts.groupings.find_blocks import FindBlocks, is_affordable
from jaxcc.parts.method import Method, rows_for
from jaxcc.parts.protocol import Memory
from jaxcc.parts.searches.blocks import BlockStrategies
from jaxcc.parts.searches.population import ScoreMembers
from jaxcc.parts.stage import Batch, Batches, Divides, Stage
from jaxcc.parts.state import Budget, SearchState, shares_of
from jaxcc.problem.arrays import is_traced
from jaxcc.problem.checks import whole_number
from jaxcc.problem.problem import Traits


@dataclasses.dataclass(frozen=True)
class Turn:
    """A method, which has batches due only in its turns. Where it does not apply, none of it is compiled."""

    method: Method
    number: int

    def init(self, search: SearchState) -> Memory:
        return self.method.init(search) if self.method.claim(*search.population.shape) else None

    def begin(
        self, search: SearchState, memory: Memory, key: Array, budget: Budget
    ) -> tuple[SearchState, Memory]:
        if memory is None:
            return search, memory
        is_ours = shares_of(search).turn == self.number
        return when(is_ours, lambda pair: self.method.begin(*pair, key, budget), (search, memory))

    def batches(self, dim: int, members: int) -> Batches:
        if self.method.claim(dim, members) is None:
            return Batches()
        whole, grouped = self.method.batches(dim, members)
        grouped = grouped and dataclasses.replace(grouped, batches=tuple(map(self._in_turn, grouped.batches)))
        return Batches(tuple(map(self._in_turn, whole)), grouped)

    def for_batch_size(self, batch_size: int) -> "Turn":
        return Turn(self.method.for_batch_size(batch_size), self.number)

    def for_traits(self, traits: Traits, stages: tuple[Stage, ...]) -> "Turn | None":
        (selector,) = (stage for stage in stages if isinstance(stage, Selector))
        method = selector.for_traits(traits, stages).methods[self.number]
        return None if method is None else Turn(method, self.number)

    def most_groups(self, dim: int) -> int:
        return self.method.most_groups(dim) if isinstance(self.method, Divides) else 1

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: SearchState, memory: Memory) -> Array:
            shares = shares_of(search)
            goes_on = (shares.left > 0) | ~self.method.can_pause(search, memory)
            return (shares.turn == self.number) & goes_on & batch.due(search, memory)

        def tell(
            search: SearchState, memory: Memory, points: Array, values: Array
        ) -> tuple[SearchState, Memory]:
            count = batch.wanted_points(search, memory)
            search, memory = batch.tell(search, memory, points, values)
            shares = shares_of(search)
            is_ours = jnp.arange(len(shares.evals)) == self.number
            shares = shares._replace(
                left=shares.left - count,
                used=shares.used + count,
                evals=shares.evals + jnp.where(is_ours, count, 0),
                potentials=jnp.where(is_ours, self.method.potential(search, memory), shares.potentials),
            )
            return search._replace(shares=shares), memory

        return dataclasses.replace(batch, due=due, tell=tell)

    def report(self, search: SearchState, memory: Memory) -> dict[str, Any]:
        return {} if memory is None else self.method.report(search, memory)


@dataclasses.dataclass(frozen=True)
class Leftovers:
    """A stage that asks for nothing. It takes the values of points that an earlier revision asked for."""

    sizes: tuple[int, ...]

    def init(self, search: SearchState) -> None:
        return None

    def begin(
        self, search: SearchState, memory: None, key: Array, budget: Budget
    ) -> tuple[SearchState, None]:
        return search, memory

    def batches(self, dim: int, members: int) -> Batches:
        def of_size(size: int) -> Batch:
            return Batch(
                size,
                due=lambda *_: jnp.array(False),
                ask=lambda *_: (None, jnp.zeros((dim, size))),
                tell=lambda search, *_: (search, None),
            )

        return Batches(tuple(map(of_size, self.sizes)))

    def report(self, search: SearchState, memory: None) -> dict[str, Any]:
        return {}


@dataclasses.dataclass(frozen=True)
class Dormant:
    """A stage that the budget is too small for. It keeps its memory, and nothing else of it is compiled."""

    stage: Stage

    def init(self, search: SearchState) -> Memory:
        return self.stage.init(search)

    def begin(
        self, search: SearchState, memory: Memory, key: Array, budget: Budget
    ) -> tuple[SearchState, Memory]:
        return search, memory

    def batches(self, dim: int, members: int) -> Batches:
        return Batches()

    def report(self, search: SearchState, memory: Memory) -> dict[str, Any]:
        return self.stage.report(search, memory)


def for_budget(algorithm: Algorithm, setup: Setup) -> Algorithm:
    """The same search as a smaller program, if the budget is known to be too small to find blocks."""

    def is_for_blocks(stage: Stage) -> bool:
        return isinstance(stage.method if isinstance(stage, Turn) else stage, FindBlocks | BlockStrategies)

    dim, plan = len(setup.lower), plan_of(algorithm)
    rows = rows_for(dim, algorithm.members, plan.batch_size)
    if is_traced(setup.budget) or is_affordable(dim, rows, int(setup.budget)):
        return algorithm
    return replanned(
        algorithm, stages=tuple(Dormant(each) if is_for_blocks(each) else each for each in plan.stages)
    )


def first_own_stage(algorithm: Algorithm) -> int:
    """Of a portfolio. The stages before it score the members, and handle what a problem needs."""
    return [isinstance(stage, FindBlocks | Selector) for stage in plan_of(algorithm).stages].index(True)


def taking_turns(name: str, members: int, methods: Mapping[str, Method | None]) -> Algorithm:
    """Find the blocks, and let the methods take turns. One that is None is only listed in the diagnostics."""
    turns = [Turn(method, number) for number, method in enumerate(methods.values()) if method]
    tests = [FindBlocks()] if len(turns) > 1 else []
    selector = Selector(tuple(methods), tuple(methods.values()))
    stages: tuple[Any, ...] = (ScoreMembers(every_cycle=False), *tests, selector, *turns)
    return Algorithm(name, whole_number("members", members, least=4), Plan(stages, len(methods)))
