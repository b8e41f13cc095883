"""Stages: the steps of a cycle, as state machines that propose a batch and accept its values.

A stage never calls the objective. So every engine drives the same code, and a run can
stop and be saved between any two batches.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self, runtime_checkable

from jax import Array
from jax.typing import ArrayLike

from jaxcc.parts.batches import Batches, Point
from jaxcc.parts.protocol import Memory
from jaxcc.parts.shape import Shape
from jaxcc.parts.state import Budget, Search, Told

Report = dict[str, ArrayLike]


@dataclasses.dataclass(frozen=True)
class Stage:
    """Each method does nothing, unless a stage says otherwise. Those from `prepared` on need a shape."""

    shape: Shape = dataclasses.field(default=Shape(), kw_only=True, repr=False)
    drifts: ClassVar[bool] = False  # Whether runs with this stage soon stand in different stages.

    @property
    def always_asks(self) -> bool:
        """Whether a batch is sure to be due once it has begun."""
        return False

    @property
    def named_after(self) -> "Stage | str":
        """In saved work: itself, a stage that it wraps, or a name."""
        return self

    def bound(self, shape: Shape) -> Self:
        return dataclasses.replace(self, shape=shape._replace(budget=None))

    def stages_for(self, shape: Shape) -> tuple["Stage", ...]:
        """The finished stages that take its place in a plan."""
        return (self.bound(shape),)

    def first_point(self, search: Search) -> Array:
        """If it is a plan's first stage: where a run starts that was given no point. `search.x` is random."""
        return search.x

    def opened(self, memory: Memory, budget: Budget) -> Memory:
        """Likewise: its memory for a run's first turn, which has no `begin`."""
        return memory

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


@dataclasses.dataclass(frozen=True)
class Dormant(Stage):
    """A stage that the budget is too small for. It keeps its memory, and only its stand-in is compiled."""

    stage: Stage
    stand_in: Stage = dataclasses.field(default_factory=Stage)

    def init(self, search: Search) -> Memory:
        return self.stage.init(search)

    def begin(self, search: Search, memory: Memory, key: Array, budget: Budget) -> Told[Memory]:
        return self.stand_in.begin(search, memory, key, budget)

    def end(self, search: Search, memory: Memory) -> Told[Memory]:
        return self.stand_in.end(search, memory)

    def batches(self) -> Batches:
        return self.stand_in.batches()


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
