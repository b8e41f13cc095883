"""Stages: the steps of a cycle, as state machines that propose a batch and accept its values.

A stage never calls the objective. So the compiled loop and ask/tell drive the same code, and a run can
stop and be saved between any two batches.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Groups, Memory


class Search(NamedTuple):
    """What the stages share. In a narrow move, the first four hold only the rows in focus."""

    population: Array  # (variables, members)
    x: Array  # The context vector. Only the ledger improves it.
    lower: Array
    upper: Array
    value: Array  # Of the context vector.
    row_values: Array  # Of the whole members, when they were last evaluated.
    unscored: Array  # Whether the population is new, and has yet to be evaluated.
    groups: Groups
    generations: Array  # Of a visit, in this cycle.
    links: Array


class Clock(NamedTuple):
    spent: Array
    budget: Array


@dataclasses.dataclass(frozen=True)
class Move:
    """One kind of batch. Every point asked for is evaluated and counted."""

    size: int
    due: Callable[[Search, Memory], Array]
    ask: Callable[[Search, Memory, Array], tuple[Memory, Array]]
    tell: Callable[[Search, Memory, Array, Array], tuple[Search, Memory]]
    # With count="trials" only trials are charged, and a setup batch runs only if a trial can follow it.
    kind: Literal["trial", "setup", "review"] = "trial"
    repeats: bool = False  # Whether it may be due many times in a row.


@dataclasses.dataclass(frozen=True)
class Narrow:
    """Moves that change a few variables of the context vector.

    They see only those rows of the search, and of their memory's `notes`. The focus may change only after
    the last move.
    """

    moves: tuple[Move, ...]
    widths: tuple[int, ...]  # Ascending. Each is compiled once.
    width_needed: Callable[[Search, Memory], Array]
    focus: Callable[[Search, Memory, int], Array]  # Variables, padded to a width with their number.


class Step(NamedTuple):
    memory: Memory
    x: Array
    value: Array
    evaluated: Array
    gradients: Array


@dataclasses.dataclass(frozen=True)
class Descent:
    """Steps that differentiate the objective, and so are the one exception: only the compiled loop runs them.

    They go on while their memory has `steps_left`, and the budget has room for `most_evals`.
    """

    most_evals: int
    step: Callable[[Search, Memory, Callable[[Array], Array]], Step]


class Plan(NamedTuple):
    """A stage's moves. The stage ends when none is due; no two are due at once."""

    whole: tuple[Move, ...] = ()
    narrow: Narrow | None = None
    descent: Descent | None = None

    @property
    def moves(self) -> tuple[Move, ...]:
        return (*(self.narrow.moves if self.narrow else ()), *self.whole)


class Stage(Protocol):
    def init(self, search: Search) -> Memory: ...

    def begin(self, search: Search, memory: Memory, key: Array, clock: Clock) -> tuple[Search, Memory]: ...

    def plan(self, dim: int, members: int) -> Plan: ...

    def report(self, memory: Memory, dim: int) -> dict[str, Array]: ...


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
