"""Stages: the steps of a cycle, as state machines that propose a batch and accept its values.

A stage never calls the objective. So every engine drives the same code, and a run can
stop and be saved between any two batches.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcc.parts.protocol import Asked, Memory
from jaxcc.parts.state import Ask, Budget, Search, Tell, Told
from jaxcc.problem.arrays import PyTree
from jaxcc.problem.description import Traits
from jaxcc.problem.numerics import eps_of

Report = dict[str, ArrayLike]
Tree = TypeVar("Tree")
Point = Callable[[Search, Memory, Array, Array], Array]  # Takes the key of `ask`, and a point's number.
_FEWEST_ROWS, _USUAL_ROWS = 16, 24
_VARIABLES_A_ROW = 5  # Up to this share of the variables, a wider batch costs few evaluations more.


class Shape(NamedTuple):
    """All that shapes a program, beside its recipe."""

    dim: int = 0
    members: int = 0
    batch_size: int | None = None  # How many points the user can evaluate at once.
    traits: Traits = Traits()
    budget: int | None = None  # If it is known. A bound stage has none, and so serves any budget.
    # Whether every batch can be drawn again point by point, so that no batch and no population is kept.
    is_lean: bool = False
    has_start: bool = False  # Whether the first member is the user's x0.

    @property
    def wide_batch(self) -> int | None:
        """The batch size, if it has room for more than the members."""
        return self.batch_size if (self.batch_size or 0) > self.members else None

    @property
    def rows(self) -> int:
        """For methods that share one width: a whole number of the user's batches, to suit a gradient."""
        if self.traits.noisy and self.batch_size and self.batch_size >= 4:
            return self.batch_size  # Points of two rounds may have different noise.
        most = min(self.members, max(_USUAL_ROWS, self.dim // _VARIABLES_A_ROW))
        rows = max(-(-self.dim // -(-self.dim // most)), min(self.members, _FEWEST_ROWS))
        rows += rows % 2 * (rows < self.members)
        return rows if self.batch_size is None else -(-rows // self.batch_size) * self.batch_size


class Sloped(NamedTuple):
    values: Array
    slopes: Array  # In the search's units. Its shape is that of the values, with variables as a second axis.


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
    factorises: bool = False  # Whether it factorises a matrix, which costs more than a branch ever does.
    # In a lean plan: one of the points, from the memory that `ask` left. `tell` then gets no points.
    point: Point | None = None

    def wanted_points(self, search: Search, memory: Memory) -> Array | int:
        return self.size if self.count is None else self.count(search, memory).astype(int)

    def within(self, field: str) -> "Batch":
        """The batch for a stage that keeps this one's memory as a field of its own."""
        inner = operator.attrgetter(field)

        def ask(search: Search, memory: Memory, key: Array) -> Asked[Memory]:
            asked, points = self.ask(search, inner(memory), key)
            return memory._replace(**{field: asked}), points

        def tell(search: Search, memory: Memory, points: Array, values: Array) -> Told[Memory]:
            search, told = self.tell(search, inner(memory), points, values)
            return search, memory._replace(**{field: told})

        def reading(query: Callable[..., Array]) -> Callable[..., Array]:
            return lambda search, memory, *more: query(search, inner(memory), *more)

        count, point = self.count and reading(self.count), self.point and reading(self.point)
        return dataclasses.replace(self, due=reading(self.due), ask=ask, tell=tell, count=count, point=point)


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
    variables: Callable[[Search, Memory, int], Array]  # Padded to a width with the number of variables.
    # Where groups are visited at once: how many, for each width. Variables, rows, points and values then
    # gain a leading axis of groups, a batch's size is that of one group, and the context vector stays frozen.
    slots: tuple[int, ...] = ()
    in_turn: InTurn | None = None


class Step(NamedTuple):
    memory: Memory
    x: Array
    value: Array
    evaluated: Array
    gradients: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """Steps that differentiate the objective, and so are the one exception: only the fused loop runs them.

    They go on while their memory has `steps_left`, and the budget has room for `most_evals`.
    """

    most_evals: int
    step: Callable[[Search, Memory, Callable[[Array], Array]], Step]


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


@dataclasses.dataclass(frozen=True)
class Stage:
    """Each method does nothing, unless a stage says otherwise. Those from `prepared` on need a shape."""

    shape: Shape = dataclasses.field(default=Shape(), kw_only=True, repr=False)
    drifts: ClassVar[bool] = False  # Whether runs with this stage soon stand in different stages.

    @property
    def always_asks(self) -> bool:
        """Whether a batch is sure to be due once it has begun."""
        return False

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(self, shape=shape._replace(budget=None))

    def stages_for(self, shape: Shape) -> tuple["Stage", ...]:
        """The finished stages that take its place in a plan."""
        return (self.bound(shape),)

    def prepared(self, search: Search) -> Search:
        """A new search, with room for what this stage shares with others."""
        return search

    def init(self, search: Search) -> Memory:
        return None

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        """Start its turn in a cycle."""
        return search, memory

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        return search, memory

    def batches(self) -> Batches:
        """What it may ask for in a turn."""
        return Batches()

    def if_lean(self, point: Point) -> Point | None:
        return point if self.shape.is_lean else None

    def mean(self, memory: Memory, otherwise: Array) -> Array:
        """The centre of the whole search, if this stage keeps one."""
        return otherwise

    def report(self, search: Search, memory: Memory) -> Report:
        """Its entries of `Result.diagnostics`."""
        return {}


Stages = tuple[Stage, ...]


@runtime_checkable
class Descends(Protocol):
    def descent(self) -> Descent:
        """The steps of a stage that differentiates the objective."""


@runtime_checkable
class Closes(Protocol):
    @property
    def points(self) -> int:
        """In each of its batches."""

    def close(self, search: Search, memory: Memory, budget: Budget) -> Memory:
        """Start a last turn, which spends the budget's reserve when other stages have no room left."""


def select(condition: Array | bool, chosen: Tree, otherwise: Tree) -> Tree:
    """`where` over pytrees. Leaves that are the same on both sides cost nothing."""
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), chosen, otherwise)


def int32(value: ArrayLike | Sequence[int]) -> Array:
    return jnp.asarray(value, jnp.int32)


def counter() -> Array:
    """A zero of the widest integer type that JAX has."""
    return jnp.zeros((), int)


def rounding_of(value: Array) -> Array:
    """The least change in a value that is more than its rounding."""
    return jnp.where(jnp.isfinite(value), 8 * eps_of(value) * jnp.abs(value), 0)
