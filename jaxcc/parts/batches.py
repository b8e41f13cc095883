"""What a stage may ask for: kinds of batch, each with a test of whether it is due, an `ask` and a `tell`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Literal, NamedTuple

from jax import Array

from jaxcc.parts.basics import int32
from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.state import Ask, Search, Tell, Told
from jaxcc.problem.arrays import PyTree

Point = Callable[[Search, Memory, Array, Array], Array]  # Takes the key of `ask`, and a point's number.
Variables = Callable[[Search, Memory, int], Array]  # Of a group, padded to a width with their total number.
Get = Callable[[Memory], Memory]  # An inner stage's memory, from that of the stage which holds it.
Put = Callable[[Memory, Memory], Memory]  # The outer memory, with a new inner one.


class Sloped(NamedTuple):
    values: Array
    slopes: Array  # In the search's units. Its shape is that of the values, with variables as a second axis.


class Fitted(NamedTuple):
    """Arrays have a leading axis of points."""

    told: Array | Sloped  # What the batch would be told if it took no residuals.
    residuals: Array
    jacobians: Array | None  # With slopes. In the search's units, and with variables as the second axis.


@dataclasses.dataclass(frozen=True)
class Batch:
    """One kind of batch. Every point asked for is evaluated and counted."""

    size: int
    due: Callable[[Search, Memory], Array]
    ask: Ask
    tell: Tell
    # With count="trials" only trials are charged, and a setup batch runs only if a trial can follow it.
    kind: Literal["trial", "setup", "rescore"] = "trial"
    repeats: bool = False  # Whether it may be due many times in a row.
    # If not all its points are wanted, how many of the first.
    count: Callable[[Search, Memory], Array] | None = None
    # Whether it is told the objective and the constraints apart, and not their merit.
    takes_table: bool = False
    offers_last: bool = False  # Whether only its last point may be the answer: others would be lucky.
    leaves_box: bool = False  # Whether its points may lie anywhere in `outer_box`.
    leaves_context: bool = False  # Whether `tell` may put a worse point in place of the context vector.
    takes_slopes: bool = False  # Whether its points need the user's `jac`. It is then told a `Sloped`.
    takes_residuals: bool = False  # If so, it is told a `Fitted`.
    factorises: bool = False  # Whether it factorises a matrix, which costs more than a branch ever does.
    # In a lean plan: one of the points, from the memory that `ask` left. `tell` then gets no points.
    point: Point | None = None

    def wanted_points(self, search: Search, memory: Memory) -> Array | int:
        return self.size if self.count is None else self.count(search, memory).astype(int)

    def within(self, field: str) -> "Batch":
        """The batch for a stage that keeps this one's memory as a field of its own."""
        return self.through(operator.attrgetter(field), lambda outer, inner: outer._replace(**{field: inner}))

    def through(self, get: Get, put: Put) -> "Batch":
        """The batch for a stage that keeps this one's memory in any way."""

        def ask(search: Search, memory: Memory, key: Array) -> Asked[Memory]:
            asked, points = self.ask(search, get(memory), key)
            return put(memory, asked), points

        def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
            search, told = self.tell(search, get(memory), points, values)
            return search, put(memory, told)

        return dataclasses.replace(
            self,
            due=_reading(get, self.due),
            ask=ask,
            tell=tell,
            count=self.count and _reading(get, self.count),
            point=self.point and _reading(get, self.point),
        )


def _reading(get: Get, query: Callable[..., Array]) -> Callable[..., Array]:
    return lambda search, memory, *more: query(search, get(memory), *more)


class InTurn(NamedTuple):
    """Visits that can be planned ahead: the groups take turns, each with parents and then trials."""

    batches: tuple[Batch, Batch]  # The parents need no values. The trials' `ask` takes what `draw` gave.
    draw: Callable[[Search, Memory, Array], PyTree]  # Takes the trials' key.
    place: Callable[[Search, Memory], tuple[Array, Array]]  # Batches done in the visit; left in the cycle.
    later: Callable[[Search, Memory, Array], Memory]  # With its counters as they are so many batches later.
    learned: tuple[str, ...]  # The fields of the memory that depend on values, apart from its notes.


@dataclasses.dataclass(frozen=True)
class GroupBatches:
    """Batches that change one group of the context vector's variables.

    They see only the group's rows of the search, and of their memory's `notes`, which has one row a variable.
    The group may change only after the last of them.
    """

    batches: tuple[Batch, ...]
    widths: tuple[int, ...]  # A group is padded to one of these, which ascend. Each is compiled once.
    width_needed: Callable[[Search, Memory], Array]
    variables: Variables
    # Where groups are visited at once: how many, for each width. Variables, rows, points and values then
    # gain a leading axis of groups, a batch's size is that of one group, and the context vector stays frozen.
    slots: tuple[int, ...] = ()
    in_turn: InTurn | None = None


def of_one_width(batch: Batch, width: int, variables: Variables) -> GroupBatches:
    return GroupBatches(
        batches=(batch,), widths=(width,), width_needed=lambda *_: int32(width), variables=variables
    )


class Batches(NamedTuple):
    """What a stage may ask for. It ends when none is due; no two are due at once."""

    whole: tuple[Batch, ...] = ()
    grouped: GroupBatches | None = None

    @property
    def each(self) -> tuple[Batch, ...]:
        return (*(self.grouped.batches if self.grouped else ()), *self.whole)

    def wrapped(self, wrap: Callable[[Batch], Batch]) -> "Batches":
        if grouped := self.grouped:
            grouped = dataclasses.replace(grouped, batches=tuple(map(wrap, grouped.batches)))
        return Batches(tuple(map(wrap, self.whole)), grouped)

    def through(self, get: Get, put: Put) -> "Batches":
        """As `Batch.through`."""
        whole, grouped = self.wrapped(lambda batch: batch.through(get, put))
        if grouped:
            grouped = dataclasses.replace(
                grouped,
                width_needed=_reading(get, grouped.width_needed),
                variables=_reading(get, grouped.variables),
            )
        return Batches(whole, grouped)
