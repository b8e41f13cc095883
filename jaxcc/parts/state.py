"""What the stages of a run share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcc.parts.protocol import Asked, Context, Groups, M, Memory
from jaxcc.problem.numerics import or_one
from jaxcc.problem.polytope import Polytope
from jaxcc.problem.scales import Scales, limits
from jaxcc.problem.tolerances import Limits


class Candidate(NamedTuple):
    """A point that may be the answer."""

    x: Array
    value: Array
    violation: Array  # The largest amount by which a constraint is broken.
    is_feasible: Array
    stderr: Array
    failure_rate: Array  # Under noise: the share of its evaluations that the mean leaves out.


class Ranking(NamedTuple):
    """What turns a value and its constraints into one merit, and keeps the answer."""

    limits: Limits
    lowest: Array  # Of the finite values seen. These four have an entry for each row of the constraints.
    highest: Array
    multipliers: Array
    penalties: Array  # 0 until the first population is scored.
    # Whether the context vector is far from feasible, as when the objective outruns a penalty.
    is_far_outside: Array
    found: Candidate  # The best point seen. Under noise, since the last re-evaluation.
    found_rows: Array  # The constraints' values there, by which a resume is checked. NaN if unknown.
    confirmed: Candidate | None  # Under noise: the last winner, with a mean of fresh values.
    # Under noise, while the context vector is a strategy's mean: the last value there. Otherwise NaN.
    at_mean: Array | None = None

    @property
    def answer(self) -> Candidate:
        return self.found if self.confirmed is None else self.confirmed

    @property
    def rows(self) -> int:
        return self.multipliers.shape[-1]

    @property
    def variation(self) -> Array:
        """As far as it has been seen, and so never more than it is over the box."""
        return jnp.maximum(self.highest - self.lowest, 0)

    @property
    def tolerance(self) -> Array:
        return self.limits.tolerance(self.variation)


class Turns(Protocol):
    """What stages that take turns keep in common. The stage that gives out the turns defines it."""

    @property
    def is_opening(self) -> Array:
        """Whether one stage still has all the turns."""

    @property
    def evals(self) -> Array:
        """What each stage has evaluated in its turns."""

    def revalued(self, old: Array, new: Array) -> "Turns":
        """After a change in the context vector's value, for which no stage gets credit or blame."""


class Search(NamedTuple):
    """What the stages share. In a batch on one group, the first four hold only that group's rows."""

    population: Array  # (variables, members). In a lean plan this, the order and the links have no rows.
    x: Array  # The context vector. A better point replaces it in `progress.record`, or in a stage's `tell`.
    lower: Array
    upper: Array
    value: Array  # Of the context vector.
    row_values: Array  # Of the whole members, when they were last evaluated.
    unscored: Array  # Whether the population is new, and has yet to be evaluated.
    groups: Groups
    generations: Array  # Of a visit, in this cycle.
    links: Array
    turns: Turns | None = None
    # A plain problem has neither of these.
    scales: Scales | None = None
    ranking: Ranking | None = None
    trusts_jac: Array | None = None  # Where it is used: whether it has not been shown wrong.
    residuals: Array | None = None  # In a fit: those at the run's answer. NaN while they are unknown.

    @property
    def widths(self) -> Array:
        return self.upper - self.lower

    @property
    def units(self) -> Array:
        """The widths, with 1 for a variable that cannot move."""
        return or_one(self.widths)


Told = tuple[Search, M]  # With a stage's memory.
Ask = Callable[[Search, Memory, Array], Asked]  # Takes a key.
Tell = Callable[[Search, Memory, Array, Any], Told]  # Takes the points and their values.
Box = tuple[Array, Array]


def ask_context(search: Search, memory: M, key: Array) -> Asked[M]:
    return memory, search.x[:, None]


class Budget(NamedTuple):
    """In evaluations."""

    spent: Array
    total: Array
    trials_only: Array
    seed: Array  # The same in every cycle.


def ranking_of(search: Search) -> Ranking:
    """For a stage that only constraints or noise add."""
    assert search.ranking is not None
    return search.ranking


def polytope_of(search: Search) -> Polytope | None:
    return None if search.ranking is None else search.ranking.limits.polytope


def is_opening(search: Search) -> Array:
    return jnp.array(False) if search.turns is None else search.turns.is_opening


def revalued(search: Search, value: Array) -> Search:
    """The search with a new value of its context vector, which is no stage's gain or loss."""
    turns = None if search.turns is None else search.turns.revalued(search.value, value)
    return search._replace(value=value, turns=turns)


def context_of(search: Search) -> Context:
    return Context(x=search.x, value=search.value, lower=search.lower, upper=search.upper)


def outer_box(search: Search) -> Box:
    """The user's bounds, which a moving box lies within. With constraints, f might outrun the penalty."""
    is_constrained = search.ranking is not None and search.ranking.rows > 0
    if search.scales is None or search.scales.spread is None or is_constrained:
        return search.lower, search.upper
    return limits(search.scales)


def scales_of(search: Search) -> Scales:
    """For a stage that only whole numbers or a spread add."""
    assert search.scales is not None
    return search.scales
