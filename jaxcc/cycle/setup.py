"""A run's settings, checked."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcc.cycle.stopping import Patience, Repeats
from jaxcc.problem.arrays import is_traced, namespace_of
from jaxcc.problem.checks import check_start, is_real, one_of, whole_number
from jaxcc.problem.scales import Scales
from jaxcc.problem.tolerances import Limits


class Setup(NamedTuple):
    """A run's checked settings. They are data, so that other values do not recompile."""

    lower: Array
    upper: Array
    budget: Array
    trials_only: Array
    sign: Array
    target: Array
    x0: Array | None
    scales: Scales | None = None
    limits: Limits | None = None  # Of the constraints.
    patience: Patience | None = None
    repeats: Repeats | None = None


def with_patience(setup: Setup, patience: Any, tol: Any) -> Setup:
    if patience is None:
        if tol is not None:
            raise ValueError("tol is the least gain that renews patience: give patience too")
        return setup
    integer, dtype = setup.budget.dtype, setup.lower.dtype
    if not is_traced(patience):
        patience = min(whole_number("patience", patience), np.iinfo(integer).max)
    if tol is not None and not is_traced(tol) and not (is_real(tol) and 0 <= tol < np.inf):
        raise ValueError(f"tol must be a finite number that is not negative, got {tol!r}")
    evals = namespace_of(patience).asarray(patience, integer)
    least_gain = namespace_of(tol).asarray(0 if tol is None else tol, dtype)
    unknown: Any = dtype.type(np.inf)
    return setup._replace(
        patience=Patience(evals, least_gain, unknown, unknown, cast(Array, integer.type(0)))
    )


def skipping_repeats(setup: Setup) -> Setup:
    zero: Any = setup.budget.dtype.type(0)
    return setup._replace(repeats=Repeats(zero, zero, zero, zero, cast(Array, np.False_)))


def check_setup(
    fewest_evals: int,
    lower: Any,
    upper: Any,
    max_evals: Any,
    count: str,
    x0: Any,
    maximize: bool,
    target: Any,
) -> Setup:
    one_of("count", count, ("all", "trials"))
    integer, dtype = jnp.result_type(int), lower.dtype
    if not is_traced(max_evals):
        max_evals = whole_number("max_evals", max_evals, least=fewest_evals)
        # Counting trials only, nfev can reach a little over three times the budget.
        most_evals = np.iinfo(integer).max // (4 if count == "trials" else 1)
        if max_evals > most_evals:
            advice = ', or call jax.config.update("jax_enable_x64", True), which still allows dtype="float32"'
            raise ValueError(
                f"max_evals = {max_evals:.4g} overflows the {integer.name} counters, which allow "
                f"{most_evals:,}; "
                f"lower it{'' if integer == np.int64 else advice}"
            )
    if target is not None and not is_traced(target) and np.isnan(float(target)):
        raise ValueError("target must be a number, got NaN")
    return Setup(
        lower=lower,
        upper=upper,
        budget=namespace_of(max_evals).asarray(max_evals, integer),
        trials_only=cast(Array, np.bool_(count == "trials")),
        sign=dtype.type(-1 if maximize else 1),
        target=namespace_of(target).asarray(np.nan if target is None else target, dtype),
        x0=None if x0 is None else check_start(x0, lower, upper),
    )
