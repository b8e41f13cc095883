"""Fits whose Jacobian is too large to form. A descent on their sum of squares takes over, and says so."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxcc.cycle.lockstep import when
from jaxcc.methods.searches.descent.own_path import OwnPath
from jaxcc.methods.searches.descent.protocol import Outset, Reached
from jaxcc.methods.searches.fit.gauss_newton import GaussNewton
from jaxcc.methods.searches.fit.state import GIVEN_UP, FitMemory
from jaxcc.parts.basics import select
from jaxcc.parts.batches import Batch, Batches
from jaxcc.parts.protocol import Memory
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Report, Stage
from jaxcc.parts.state import Budget, Search, Told
from jaxcc.parts.wrapper import Nested, Wrapper, nested

Both = Nested[FitMemory]
_Change = Callable[[Search, Memory], Told[Memory]]


class OnlySum(Stage):
    """Where that is known from the start. It only reports."""

    def report(self, search: Search, memory: None) -> Report:
        return {"only_sum": True}


def _is_on_sum(memory: Both) -> Array:
    return memory.own.phase == GIVEN_UP


def _with_fit(memory: Both, fit: FitMemory) -> Both:
    return memory._replace(own=fit)


def _either(search: Search, memory: Both, of_sum: _Change, of_fit: _Change) -> Told[Both]:
    """Change the descent that is in charge."""
    search, inner = when(_is_on_sum(memory), lambda old: of_sum(*old), (search, memory.inner))
    search, fit = of_fit(search, memory.own)  # Once it has given up, that changes nothing of note.
    return search, _with_fit(memory.with_inner(inner), fit)


@dataclasses.dataclass(frozen=True)
class FitOrSum(Wrapper):
    """Where only the pattern can tell. The descent inside waits until the fit has given up."""

    inner: OwnPath
    fit: GaussNewton

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(super().bound(shape), fit=self.fit.bound(shape))

    @property
    def iteration_evals(self) -> int:
        return self.fit.iteration_evals

    def init(self, search: Search) -> Both:
        return nested(self.inner.init(search), self.fit.init(search))

    def begin(self, search: Search, memory: Both, key: Array, budget: Budget) -> Told[Both]:
        return _either(
            search,
            memory,
            functools.partial(self.inner.begin, key=key, budget=budget),
            functools.partial(self.fit.begin, key=key, budget=budget),
        )

    def end(self, search: Search, memory: Both) -> Told[Both]:
        return _either(search, memory, self.inner.end, self.fit.end)

    def restarted(self, search: Search, memory: Both, outset: Outset) -> Told[Both]:
        return _either(
            search,
            memory,
            functools.partial(self.inner.restarted, outset=outset),
            functools.partial(self.fit.restarted, outset=outset),
        )

    def reached(self, search: Search, memory: Both) -> Reached:
        of_sum, of_fit = self.inner.reached(search, memory.inner), self.fit.reached(search, memory.own)
        return select(_is_on_sum(memory), of_sum, of_fit)

    def batches(self) -> Batches:
        def once_in_charge(batch: Batch) -> Batch:
            return dataclasses.replace(
                batch, due=lambda search, memory: _is_on_sum(memory) & batch.due(search, memory)
            )

        whole, grouped = super().batches().wrapped(once_in_charge)
        return Batches(
            (*self.fit.batches().through(lambda memory: memory.own, _with_fit).whole, *whole), grouped
        )

    def can_pause(self, search: Search, memory: Both) -> Array:
        return jnp.where(
            _is_on_sum(memory), super().can_pause(search, memory), self.fit.can_pause(search, memory.own)
        )

    def report(self, search: Search, memory: Both) -> Report:
        return self.fit.report(search, memory.own)
