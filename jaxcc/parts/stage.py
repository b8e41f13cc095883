"""Stages: the steps of a cycle, as state machines that propose a batch and accept its values.

A stage never calls the objective. So every engine drives the same code, and a run can
stop and be saved between any two batches.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, Self, runtime_checkable

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Memory
from jaxcc.parts.state import Budget, SearchState, Shares
from jaxcc.problem.problem import Traits


@dataclasses.dataclass(frozen=True)
class Batch:
    """One kind of batch. Every point asked for is evaluated and counted."""

    size: int
    due: Callable[[SearchState, Memory], Array]
    ask: Callable[[SearchState, Memory, Array], tuple[Memory, Array]]
    tell: Callable[[SearchState, Memory, Array, Array], tuple[SearchState, Memory]]
    # With count="trials" only trials are charged, and a setup batch runs only if a trial can follow it.
    kind: Literal["trial", "setup", "rescore"] = "trial"
    repeats: bool = False  # Whether it may be due many times in a row.
    # If not all its points are wanted, how many of the first.
    count: Callable[[SearchState, Memory], Array] | None = None
    # Whether it is told the objective and the constraints apart, and not their merit.
    takes_table: bool = False
    offers_last: bool = False  # Whether only its last point may be the answer: others would be lucky.
    leaves_box: bool = False  # Whether its points may lie anywhere in `outer_box`.

    def wanted_points(self, search: SearchState, memory: Memory) -> Array | int:
        return self.size if self.count is None else self.count(search, memory).astype(int)


class GroupMemory(Protocol):
    """The memory of a stage that has batches on groups. A named tuple with a field `notes` will do."""

    @property
    def notes(self) -> Memory:
        """Arrays with one row a variable, or None."""

    def _replace(self, *, notes: Memory) -> Self: ...


@dataclasses.dataclass(frozen=True)
class GroupBatches:
    """Batches that change one group of the context vector's variables.

    They see only the group's rows of the search, and of their memory's `notes`. The group may change only
    after the last of them.
    """

    batches: tuple[Batch, ...]
    widths: tuple[int, ...]  # A group is padded to one of these, which ascend. Each is compiled once.
    width_needed: Callable[[SearchState, Memory], Array]
    variables: Callable[[SearchState, Memory, int], Array]  # Padded to a width with the number of variables.
    # Where groups are visited at once: how many, for each width. Variables, rows, points and values then
    # gain a leading axis of groups, a batch's size is that of one group, and the context vector stays frozen.
    slots: tuple[int, ...] = ()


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
    step: Callable[[SearchState, Memory, Callable[[Array], Array]], Step]


class Batches(NamedTuple):
    """What a stage may ask for. It ends when none is due; no two are due at once."""

    whole: tuple[Batch, ...] = ()
    grouped: GroupBatches | None = None

    @property
    def each(self) -> tuple[Batch, ...]:
        return (*(self.grouped.batches if self.grouped else ()), *self.whole)


@runtime_checkable
class Stage(Protocol):
    def init(self, search: SearchState) -> Memory:
        """The first memory."""

    def begin(
        self, search: SearchState, memory: Memory, key: Array, budget: Budget
    ) -> tuple[SearchState, Memory]:
        """Start its turn in a cycle."""

    def batches(self, dim: int, members: int) -> Batches:
        """What it may ask for in a turn."""

    def report(self, search: SearchState, memory: Memory) -> dict[str, Any]:
        """Its entries of `Result.diagnostics`."""


@runtime_checkable
class Widens(Protocol):
    """A stage that can use a wide batch."""

    def for_batch_size(self, batch_size: int) -> Stage:
        """The stage for a user who can evaluate this many points at once."""


@runtime_checkable
class Adapts(Protocol):
    def for_traits(self, traits: Traits, stages: tuple[Stage, ...]) -> Stage | None:
        """The stage for such a problem, in an algorithm of these stages. None leaves it out."""


@runtime_checkable
class Divides(Protocol):
    """A stage that divides the variables into groups."""

    def most_groups(self, dim: int) -> int:
        """How many it may make."""


@runtime_checkable
class Descends(Protocol):
    """A stage that differentiates the objective."""

    def descent(self, dim: int) -> Descent:
        """Its steps."""


@runtime_checkable
class Closes(Protocol):
    """A stage that spends the budget's reserve, when the other stages have no room left."""

    def close(self, search: SearchState, memory: Memory, budget: Budget) -> Memory:
        """Start its last turn."""


def check_shapes_kept(method: str, given: Any, returned: Any) -> None:
    """Name the part at fault, where JAX would only report a loop whose carry changed."""
    try:
        chex.assert_trees_all_equal_shapes(*(jax.tree.map(jnp.asarray, tree) for tree in (given, returned)))
    except AssertionError as error:
        raise ValueError(f"the {method} must return the shapes that it was given: {error}") from None


def select(condition: Array | bool, chosen: Any, otherwise: Any) -> Any:
    """`where` over pytrees. Leaves that are the same on both sides cost nothing."""
    if isinstance(condition, bool):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: b if a is b else jnp.where(condition, a, b), chosen, otherwise)


def int32(value: Any) -> Array:
    return jnp.asarray(value, jnp.int32)


def counter() -> Array:
    """A zero of the widest integer type that JAX has."""
    return jnp.zeros((), int)


def rounding_of(value: Array) -> Array:
    """The least change in a value that is more than its rounding."""
    return jnp.where(jnp.isfinite(value), 8 * float(jnp.finfo(value.dtype).eps) * jnp.abs(value), 0)


def first_shares(methods: int, dtype: Any) -> Shares:
    zeros, evals = jnp.zeros(methods, dtype), jnp.zeros(methods, int)
    return Shares(
        int32(-1), counter(), counter(), zeros[0], zeros + jnp.inf, zeros, zeros, zeros, zeros - 1, evals
    )
