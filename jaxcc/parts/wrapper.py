"""A method that wraps another, and holds its memory."""

import dataclasses
from typing import Generic, NamedTuple, Self, TypeVar

from jax import Array

from jaxcc.parts.batches import Batches
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.protocol import Memory
from jaxcc.parts.shape import Shape
from jaxcc.parts.stage import Report
from jaxcc.parts.state import Budget, Search, Told

Own = TypeVar("Own")


class Nested(NamedTuple, Generic[Own]):
    """A wrapper's own memory, with that of the method inside. Make it with `nested`."""

    notes: Memory  # The inner method's. They lie at the top, where a batch on one group finds its rows.
    rest: Memory  # Of the inner method's memory.
    own: Own

    @property
    def inner(self) -> Memory:
        return self.rest if self.notes is None else self.rest._replace(notes=self.notes)

    def with_inner(self, inner: Memory) -> "Nested[Own]":
        return nested(inner, self.own)


def nested(inner: Memory, own: Own) -> Nested[Own]:
    notes = getattr(inner, "notes", None)
    return Nested(notes=notes, rest=inner if notes is None else inner._replace(notes=None), own=own)


@dataclasses.dataclass(frozen=True)
class Wrapper(Method):
    """It leaves everything to the method inside, unless a subclass says otherwise. Its memory is `Nested`."""

    inner: Method

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(super().bound(shape), inner=self.inner.bound(shape))

    def begin(self, search: Search, memory: Nested, key: Array, budget: Budget) -> Told[Nested]:
        search, inner = self.inner.begin(search, memory.inner, key, budget)
        return search, memory.with_inner(inner)

    def end(self, search: Search, memory: Nested) -> Told[Nested]:
        search, inner = self.inner.end(search, memory.inner)
        return search, memory.with_inner(inner)

    def batches(self) -> Batches:
        return self.inner.batches().through(lambda memory: memory.inner, Nested.with_inner)

    def report(self, search: Search, memory: Nested) -> Report:
        return self.inner.report(search, memory.inner)

    def needs(self) -> Needs | None:
        return self.inner.needs()

    def leading_share(self, search: Search, memory: Nested) -> Array | float:
        return self.inner.leading_share(search, memory.inner)

    def opening(self, budget: Budget) -> Array | int:
        return self.inner.opening(budget)

    def prior(self, search: Search, budget: Budget) -> Array:
        return self.inner.prior(search, budget)

    def potential(self, search: Search, memory: Nested) -> Array:
        return self.inner.potential(search, memory.inner)

    def can_pause(self, search: Search, memory: Nested) -> Array:
        return self.inner.can_pause(search, memory.inner)
