"""A run's settings, checked and turned into arrays."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxcc.cycle.known import Known
from jaxcc.cycle.patience import Patience
from jaxcc.cycle.repeats import Repeats
from jaxcc.problem.arrays import is_traced, namespace_of
from jaxcc.problem.box import check_start
from jaxcc.problem.checks import is_real, one_of, whole_number
from jaxcc.problem.description import Description
from jaxcc.problem.problem import EVALS_PER_VARIABLE, Problem
from jaxcc.problem.scales import Scales, starting_at
from jaxcc.problem.tolerances import Limits, limits_of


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
    trials_only: Array  # Whether the budget is charged only for trials.
    sign: Array  # -1 to maximise.
    target: Array  # NaN for none.
    x0: Array | None
    scales: Scales | None
    limits: Limits | None  # Of the constraints.
    patience: Patience | None
    repeats: Repeats | None = None
    known: Known | None = None  # With `evaluated`, it takes the place of x0.


def read_setup(description: Description, goal: Goal, fewest_evals: int = 1) -> Setup:
    one_of("count", goal.count, ("all", "trials"))
    if goal.maximize and description.traits.residuals:
        raise ValueError("with residuals, their sum of squares is minimised: leave out maximize")
    lower, upper = description.lower, description.upper
    scales, dtype = description.scales, description.dtype
    budget = _budget(goal, description.dim, fewest_evals)
    if goal.target is not None and not is_traced(goal.target) and np.isnan(float(goal.target)):
        raise ValueError("target must be a number, got NaN")
    x0 = None if description.x0 is None else check_start(description.x0, lower, upper)
    if scales is not None and x0 is not None:
        scales = starting_at(scales, x0)
    return Setup(
        lower=lower,
        upper=upper,
        budget=budget,
        trials_only=_as_data(goal.count == "trials", bool),
        sign=_as_data(-1 if goal.maximize else 1, dtype),
        target=_as_data(np.nan if goal.target is None else goal.target, dtype),
        x0=x0,
        scales=scales,
        limits=limits_of(description.constraints, dtype, description.polytope),
        patience=_patience(goal.patience, goal.tol, budget.dtype, dtype),
    )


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
            advice = "lower it"
            if integer != np.int64:
                advice += ', or call jax.config.update("jax_enable_x64", True)'
                advice += ', which still allows dtype="float32"'
            fault = f"max_evals = {max_evals:.4g} overflows the {integer.name} counters"
            raise ValueError(f"{fault}, which allow {most_evals:,}; {advice}")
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
    return Patience(
        evals=_as_data(evals, integer),
        tol=_as_data(0 if tol is None else tol, dtype),
        value=_as_data(np.inf, dtype),
        violation=_as_data(np.inf, dtype),
        nfev=_as_data(0, integer),
    )


def skipping_repeats(setup: Setup) -> Setup:
    """For a run whose engine looks up the points that the objective has already had."""
    zero = _as_data(0, setup.budget.dtype)
    repeats = Repeats(
        in_batch=zero, in_a_row=zero, total=zero, refunded=zero, has_seen_all=_as_data(False, bool)
    )
    return setup._replace(repeats=repeats)
