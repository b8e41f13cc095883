"""The stages of a portfolio: one that gives out each turn by the rule, and one for each method."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.portfolio import rule
from jaxcc.methods.portfolio.rule import Claims, RuleSettings, Shares, Standing, Tally
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.method import Method
from jaxcc.parts.protocol import Memory
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told


def _tally_of(search: Search) -> Tally:
    assert isinstance(search.turns, Tally)
    return search.turns


@dataclasses.dataclass(frozen=True)
class Selector(Stage):
    """The stage that scores the last turn, and gives out the next."""

    names: tuple[str, ...]  # For `Result.diagnostics`.
    # None for one that has no share. Their own stages say what they are, and so tell algorithms apart.
    methods: tuple[Method | None, ...] = dataclasses.field(compare=False)
    settings: RuleSettings = dataclasses.field(default_factory=RuleSettings)
    drifts: ClassVar[bool] = True

    def prepared(self, search: Search) -> Search:
        return search._replace(turns=rule.first_tally(len(self.methods), search.x.dtype))

    def init(self, search: Search) -> Shares:
        return rule.first_shares(len(self.methods), search.x.dtype)

    def begin(self, search: Search, shares: Shares, key: Array, budget: Budget) -> Told[Shares]:
        run = Standing(rows=self.shape.rows, value=search.value, budget=budget)
        claims = self._claims(search, budget)
        shares, tally = rule.next_turn(self.settings, claims, run, shares, _tally_of(search))
        return search._replace(turns=tally), shares

    def _claims(self, search: Search, budget: Budget) -> Claims:
        """A method that does not apply has a prior of 0, and the needs of another."""
        dtype = search.x.dtype
        methods = [method if method and method.needs() else None for method in self.methods]
        own_needs = [method.needs() if method else None for method in methods]
        needs = [each or next(filter(None, own_needs)) for each in own_needs]
        return Claims(
            step=np.array([each.step for each in needs]),
            horizon=np.array([each.horizon for each in needs], dtype),
            prior=jnp.array([each.prior(search, budget) if each else 0 for each in methods], dtype),
            opening=jnp.array([each.opening(budget) if each else 0 for each in methods]),
        )

    def report(self, search: Search, shares: Shares) -> Report:
        return {f"{name}_evals": _tally_of(search).evals[number] for number, name in enumerate(self.names)}


@dataclasses.dataclass(frozen=True)
class Turn(Stage):
    """A method, which has batches due only in its turns. Where it does not apply, none of it is compiled."""

    method: Method
    number: int
    users_name: str = dataclasses.field(default="", compare=False)  # Empty for a built-in method.
    is_alone: bool = dataclasses.field(default=False, compare=False)

    @property
    def always_asks(self) -> bool:
        return self.is_alone and self.method.always_asks

    @property
    def named_after(self) -> Stage | str:
        return f"method.{self.users_name}" if self.users_name else self.method

    def prepared(self, search: Search) -> Search:
        return self.method.prepared(search)

    def init(self, search: Search) -> Memory:
        return self.method.init(search) if self.method.needs() else None

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        if memory is None:
            return search, memory
        return when(self._is_ours(search), lambda old: self.method.begin(*old, key, budget), (search, memory))

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        if memory is None:
            return search, memory
        return when(self._is_ours(search), lambda old: self.method.end(*old), (search, memory))

    def batches(self) -> Batches:
        return Batches() if self.method.needs() is None else self.method.batches().wrapped(self._in_turn)

    def _is_ours(self, search: Search) -> Array:
        return _tally_of(search).turn == self.number

    def _in_turn(self, batch: Batch) -> Batch:
        def due(search: Search, memory: Memory) -> Array:
            goes_on = (_tally_of(search).left > 0) | ~self.method.can_pause(search, memory)
            return self._is_ours(search) & goes_on & batch.due(search, memory)

        def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
            count = batch.wanted_points(search, memory)
            search, memory = batch.tell(search, memory, points, values)
            tally = _tally_of(search)
            is_ours = jnp.arange(len(tally.evals)) == self.number
            tally = tally._replace(
                left=tally.left - count,
                used=tally.used + count,
                evals=tally.evals + jnp.where(is_ours, count, 0),
                potentials=jnp.where(is_ours, self.method.potential(search, memory), tally.potentials),
                leading_shares=jnp.where(
                    is_ours, self.method.leading_share(search, memory), tally.leading_shares
                ),
            )
            return search._replace(turns=tally), memory

        return dataclasses.replace(batch, due=due, tell=tell)

    def mean(self, memory: Memory, otherwise: Array) -> Array:
        return self.method.mean(memory, otherwise) if self.is_alone else otherwise

    def report(self, search: Search, memory: Memory) -> Report:
        return {} if memory is None or self.users_name else self.method.report(search, memory)
