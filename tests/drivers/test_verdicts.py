"""What a result says of its run is so."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import sphere

import jaxcc

pytestmark = pytest.mark.xdist_group("the user's function")
SMALL = {"lower": -5, "upper": 5, "dim": 3, "algorithm": "decc", "max_evals": 500}


@pytest.mark.long
@pytest.mark.parametrize(
    ("order", "algorithm"),
    [
        (LinearConstraint([-1, 1, 0], -np.inf, 0), "auto"),
        (NonlinearConstraint(lambda k: k[1] - k[0], -np.inf, 0), "decc-ml"),
    ],
    ids=["linear", "nonlinear"],
)
def test_a_constraint_between_variables_on_a_log_scale(order, algorithm):
    def misfit(k):
        return sphere(jnp.log(k) - np.log([1e-9, 1e-7, 1e-4]))

    result = jaxcc.minimize(misfit, 1e-12, 100, 3, log_scale=True, constraints=order, algorithm=algorithm)
    assert result.success and result.x[1] <= result.x[0] * (1 + 1e-5)
    assert result.fun == pytest.approx(np.log(100) ** 2 / 2, rel=1e-3 if algorithm == "auto" else 0.2)


@pytest.mark.long
@pytest.mark.parametrize("keeps", [True, False])
def test_a_resume_under_another_keep_feasible(keeps, tmp_path):
    def solve(keep_feasible):
        total = LinearConstraint([1, 1, 1], 3, 3, keep_feasible)
        return jaxcc.minimize(sphere, constraints=total, checkpoint=tmp_path / "saved", **SMALL)

    first = solve(keeps)
    with pytest.raises(ValueError, match="keep_feasible"):
        solve(not keeps)
    assert solve(keeps).fun == first.fun


@pytest.mark.parametrize("maximize", [False, True])
def test_an_infinitely_good_value_is_no_success(maximize):
    def density(x):
        return (-1 if maximize else 1) * jnp.log(jnp.maximum(x[0], 0))

    result = jaxcc.minimize(density, maximize=maximize, **SMALL)
    assert np.isinf(result.fun) and not result.success and "infinite" in result.message


@pytest.mark.long
def test_a_search_that_runs_off_says_so():
    result = jaxcc.minimize(lambda x: sphere(x[1:]) - x[0], x0=np.zeros(3), spread=1)
    assert not result.success and "unbounded" in result.message
    assert jaxcc.minimize(lambda x: sphere(x - 1e6), x0=np.zeros(3), spread=1).success


@pytest.mark.parametrize("kind", ["integrality", "log_scale"])
def test_a_mask_of_one_entry_may_be_meant_as_an_index(kind):
    with pytest.raises(ValueError, match="a mask for all 3 variables, or the indices"):
        jaxcc.Problem(sphere, 1, 5, 3, **{kind: [1]})
    with warnings.catch_warnings(action="error"):
        jaxcc.Problem(sphere, 1, 5, 3, **{kind: True})
        jaxcc.Problem(sphere, 1, 5, 1, **{kind: [1]})


def test_large_integers_that_are_told_do_not_wrap():
    with jax.enable_x64(False):
        solver = jaxcc.solver(**SMALL)
        state = solver.tell(solver.ask(solver.init(jax.random.key(0)))[1], np.full(solver.batch_size, 2**40))
        assert float(solver.result(state).fun) == 2**40


def through_scipy(**options):
    options["options"] = {"algorithm": "decc", "maxfev": 500} | options.get("options", {})
    options.setdefault("bounds", [(-5, 5)] * 3)
    return scipy.optimize.minimize(sphere, np.ones(3), method=jaxcc.scipy_method, **options)


def test_scipy_method_ends_as_scipys_methods_do():
    def stop(intermediate_result):
        raise StopIteration

    options = {"options": {"maxiter": 2}, "bounds": [(-5, 5)] * 3}
    theirs = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(3), method="Nelder-Mead", **options)
    ours = through_scipy(options={"maxiter": 2, "maxfev": None})
    assert (ours.success, ours.status) == (theirs.success, theirs.status) == (False, 2)
    theirs = scipy.optimize.minimize(scipy.optimize.rosen, np.zeros(3), callback=stop)
    ours = through_scipy(callback=stop)
    assert (ours.success, ours.status) == (theirs.success, theirs.status) == (False, 99)
    assert through_scipy(bounds=zip([-5] * 3, [5] * 3, strict=True)).fun == through_scipy().fun


def test_a_callback_whose_annotation_does_not_exist():
    """From Python 3.14 this is defined without error, and `inspect.signature` raises. Before, it is text."""
    seen, annotation = [], "Missing" if sys.version_info >= (3, 14) else "'Missing'"
    space = {"seen": seen}
    exec(f"def note(intermediate_result: {annotation}): seen.append(intermediate_result.fun)", space)
    assert through_scipy(callback=space["note"]).fun == seen[-1]
