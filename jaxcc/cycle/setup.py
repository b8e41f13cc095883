"""A run's checked settings, and what ends it before its budget: no gain, or no new point to try."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcc.parts.stage import select
from jaxcc.problem.arrays import is_traced, namespace_of
from jaxcc.problem.checks import check_start, is_real, one_of, whole_number
from jaxcc.problem.description import Description
from jaxcc.problem.problem import EVALS_PER_VARIABLE, Problem
from jaxcc.problem.scales import Scales, starting_at
from jaxcc.problem.tolerances import Limits, limits_of

MOST_REPEATS = 20_000  # In a row. They cost no evaluation, so no budget would end them.
_ROUNDING = 4  # In units of the last place.


class Patience(NamedTuple):
    evals: Array  # That may pass with no gain.
    tol: Array
    # As they were at the last gain. Small gains add up, since each is measured from here.
    value: Array
    violation: Array
    nfev: Array


def after_batch(patience: Patience, value: Array, violation: Array, nfev: Array) -> Patience:
    """Until there is a feasible `value`, a lower violation is a gain."""
    rounding = _ROUNDING * jnp.finfo(value.dtype).eps
    is_lower = patience.value - value > jnp.maximum(patience.tol, rounding * jnp.abs(value))
    is_nearer = (violation > 0) & (violation * (1 + rounding) < patience.violation)
    gained = jnp.where(value < jnp.inf, is_lower, is_nearer)
    return select(gained, patience._replace(value=value, violation=violation, nfev=nfev), patience)


class Repeats(NamedTuple):
    """Counts of the points whose values were looked up, since the objective had already had them."""

    in_batch: Array
    in_a_row: Array
    total: Array
    refunded: Array  # Those that the budget was charged for.
    has_seen_all: Array  # Whether the objective has had every point of the box.

    @property
    def ends_run(self) -> Array:
        return (self.in_a_row >= MOST_REPEATS) | (self.has_seen_all & (self.in_batch == 0))


def settled(repeats: Repeats, evaluated: Array, charged: Array) -> Repeats:
    """After a batch of `evaluated` points, for which the budget was `charged`."""
    in_a_row = jnp.where(repeats.in_batch == evaluated, repeats.in_a_row + evaluated, 0)
    total = repeats.total + repeats.in_batch
    refunded = repeats.refunded + jnp.minimum(repeats.in_batch, charged)
    return Repeats(jnp.zeros_like(total), in_a_row, total, refunded, repeats.has_seen_all)


@dataclasses.dataclass(frozen=True)
class Goal:
    """The keywords that say what a run seeks, and when it ends. Its numbers may be traced."""

    max_evals: float | None = None
    count: str = "all"
    maximize: bool = False
    target: float | None = None
    patience: float | None = None
    tol: float | None = None

    def on(self, problem: Problem) -> "Goal":
        """With the problem's own budget, unless it has one."""
        budget = problem.protocol.max_evals if self.max_evals is None else self.max_evals
        return dataclasses.replace(self, max_evals=budget)


class Setup(NamedTuple):
    """A run's checked settings. They are data, so that other values do not recompile."""

    lower: Array
    upper: Array
    budget: Array
    trials_only: Array
    sign: Array
    target: Array
    x0: Array | None
    scales: Scales | None
    limits: Limits | None  # Of the constraints.
    patience: Patience | None
    repeats: Repeats | None = None


def read_setup(description: Description, goal: Goal, members: int) -> Setup:
    one_of("count", goal.count, ("all", "trials"))
    lower, upper, scales, dtype = description.lower, description.upper, description.scales, description.dtype
    budget = _budget(goal, description.dim, members * (3 if description.traits.noisy else 1))
    if goal.target is not None and not is_traced(goal.target) and np.isnan(float(goal.target)):
        raise ValueError("target must be a number, got NaN")
    x0 = None if description.x0 is None else check_start(description.x0, lower, upper)
    trials_only, sign = _as_data(goal.count == "trials", bool), _as_data(-1 if goal.maximize else 1, dtype)
    target = _as_data(np.nan if goal.target is None else goal.target, dtype)
    scales = scales if scales is None or x0 is None else starting_at(scales, x0)
    limits = limits_of(description.constraints, dtype, description.polytope)
    patience = _patience(goal.patience, goal.tol, budget.dtype, dtype)
    return Setup(lower, upper, budget, trials_only, sign, target, x0, scales, limits, patience)


def _as_data(value: ArrayLike, dtype: DTypeLike) -> Array:
    return namespace_of(value).asarray(value, dtype)


def _budget(goal: Goal, dim: int, fewest_evals: int) -> Array:
    integer = jnp.result_type(int)
    # Counting trials only, nfev can reach a little over three times the budget.
    most_evals = np.iinfo(integer).max // (4 if goal.count == "trials" else 1)
    max_evals = min(EVALS_PER_VARIABLE * dim, most_evals) if goal.max_evals is None else goal.max_evals
    if not is_traced(max_evals):
        max_evals = whole_number("max_evals", max_evals, least=fewest_evals)
        if max_evals > most_evals:
            advice = ', or call jax.config.update("jax_enable_x64", True), which still allows dtype="float32"'
            fault = f"max_evals = {max_evals:.4g} overflows the {integer.name} counters"
            raise ValueError(f"{fault}, which allow {most_evals:,}; lower it{advice * (integer != np.int64)}")
    return _as_data(max_evals, integer)


def _patience(evals: float | None, tol: float | None, integer: np.dtype, dtype: np.dtype) -> Patience | None:
    if evals is None:
        if tol is not None:
            raise ValueError("tol is the least gain that renews patience: give patience too")
        return None
    if not is_traced(evals):
        evals = min(whole_number("patience", evals), np.iinfo(integer).max)
    if tol is not None and not is_traced(tol) and not (is_real(tol) and 0 <= tol < np.inf):
        raise ValueError(f"tol must be a finite number that is not negative, got {tol!r}")
    least_gain, unknown = _as_data(0 if tol is None else tol, dtype), _as_data(np.inf, dtype)
    return Patience(_as_data(evals, integer), least_gain, unknown, unknown, _as_data(0, integer))


def skipping_repeats(setup: Setup) -> Setup:
    zero = _as_data(0, setup.budget.dtype)
    return setup._replace(repeats=Repeats(zero, zero, zero, zero, _as_data(False, bool)))
