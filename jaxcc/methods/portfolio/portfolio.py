"""Methods that take turns, in batches of one width. A cycle is one turn, and `shares.py` has the rule."""

import dataclasses
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.portfolio.adapted_strategy import AdaptedStrategy
from jaxcc.methods.portfolio.blocks import BlockStrategies
from jaxcc.methods.portfolio.find_blocks import FindBlocks, has_blocks, is_affordable
from jaxcc.methods.portfolio.focused_quasi_newton import FocusedQuasiNewton
from jaxcc.methods.portfolio.hops import Hops, least_budget
from jaxcc.methods.portfolio.mirrored_search import MirroredSearch
from jaxcc.methods.portfolio.shares import Selector
from jaxcc.methods.portfolio.sqp import Sqp
from jaxcc.parts.method import Method
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Batch, Batches, Report, Shape, Stage, select
from jaxcc.parts.state import Budget, Search, Told, shares_of
from jaxcc.problem.description import Traits

REVISION = 4  # Work that an earlier one saved is migrated, by `storage/earlier_portfolio.py`.


@dataclasses.dataclass(frozen=True)
class Turn(Stage):
    """A method, which has batches due only in its turns. Where it does not apply, none of it is compiled."""

    method: Method
    number: int
    is_users: bool = dataclasses.field(default=False, compare=False)
    is_alone: bool = dataclasses.field(default=False, compare=False)

    @property
    def always_asks(self) -> bool:
        return self.is_alone and self.method.always_asks

    def prepared(self, search: Search) -> Search:
        return self.method.prepared(search)

    def init(self, search: Search) -> Memory:
        return self.method.init(search) if self.method.needs() else None

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        if memory is None:
            return search, memory
        is_ours = shares_of(search).turn == self.number
        return when(is_ours, lambda old: self.method.begin(old[0], old[1], key, budget), (search, memory))

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        if memory is None:
            return search, memory
        return select(
            shares_of(search).turn == self.number, self.method.end(search, memory), (search, memory)
        )

    def batches(self) -> Batches:
        if self.method.needs() is None:
            return Batches()
        whole, grouped = self.method.batches()
        grouped = grouped and dataclasses.replace(grouped, batches=tuple(map(self._in_turn, grouped.batches)))
        return Batches(tuple(map(self._in_turn, whole)), grouped)

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: Search, memory: Memory) -> Array:
            shares = shares_of(search)
            goes_on = (shares.left > 0) | ~self.method.can_pause(search, memory)
            return (shares.turn == self.number) & goes_on & batch.due(search, memory)

        def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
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

    def mean(self, memory: Memory, otherwise: Array) -> Array:
        return self.method.mean(memory, otherwise) if self.is_alone else otherwise

    def report(self, search: Search, memory: Memory) -> Report:
        return {} if memory is None or self.is_users else self.method.report(search, memory)


@dataclasses.dataclass(frozen=True)
class Dormant(Stage):
    """A stage that the budget is too small for. It keeps its memory, and only its stand-in is compiled."""

    stage: Stage
    stand_in: Stage = dataclasses.field(default_factory=Stage)

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        return self.stand_in.begin(search, memory, key, budget)

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        return self.stand_in.end(search, memory)

    def batches(self) -> Batches:
        return self.stand_in.batches()

    def init(self, search: Search) -> Memory:
        return self.stage.init(search)


@dataclasses.dataclass(frozen=True)
class Portfolio(Stage):
    """Find the blocks, and let the methods take turns. One that is None is only listed in the diagnostics."""

    names: tuple[str, ...]
    methods: tuple[Method | None, ...]
    built_in: int  # How many of the first are. The others are the user's.

    def stages_for(self, shape: Shape) -> tuple[Stage, ...]:
        methods = [method and method.bound(shape) for method in self.methods]
        has_own = len(methods) > self.built_in
        methods[: self.built_in] = _adapted(methods[: self.built_in], shape.traits, has_own)
        has_time = shape.budget is None or is_affordable(shape.dim, shape.rows, shape.budget)

        def awake(stage: Stage, is_for_blocks: bool) -> Stage:
            return Dormant(stage) if is_for_blocks and has_blocks(shape.dim) and not has_time else stage

        is_alone = sum(map(bool, methods)) == 1
        turns = []
        for number, method in enumerate(methods):
            if method:
                turn = Turn(method, number, number >= self.built_in, is_alone)
                turns.append(awake(turn, isinstance(method, BlockStrategies)))
            if isinstance(method, Hops) and shape.budget is not None and shape.budget < least_budget(shape):
                turns[-1] = Dormant(turn, dataclasses.replace(turn, method=method.descent))
        # Under noise, every test would find a link.
        finds_blocks = (
            sum(map(bool, self.methods[: self.built_in])) > 1 or "blocks" in self.names[: self.built_in]
        )
        tests = [awake(FindBlocks().bound(shape), True)] * (finds_blocks and not shape.traits.noisy)
        return *tests, Selector(self.names, tuple(methods), REVISION), *turns


def _adapted(methods: list[Method | None], traits: Traits, has_own: bool) -> Iterator[Method | None]:
    """The methods that run under constraints or noise."""
    # A method that keeps any point that looks better would gain only by luck.
    is_left_alone = traits.noisy and any(isinstance(method, MirroredSearch) for method in methods)
    for method in methods:
        if isinstance(method, MirroredSearch) and (traits.noisy or traits.is_constrained):
            yield AdaptedStrategy(method, traits.noisy, not has_own, shape=method.shape)
        elif isinstance(method, FocusedQuasiNewton) and traits.has_small_jacobian and not traits.noisy:
            yield Hops(Sqp(shape=method.shape), shape=method.shape)
        elif isinstance(method, FocusedQuasiNewton) and not (traits.is_constrained or traits.noisy):
            yield Hops(method, shape=method.shape)
        else:
            yield None if is_left_alone else method
