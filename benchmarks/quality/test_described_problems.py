"""How well the default does with whole numbers, log scales, constraints and noise."""

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import sphere

import jaxcc

PYTHON = {"jit": False, "vectorized": True}


def test_whole_and_real_variables_of_a_coupled_quadratic_are_found_exactly():
    rng, whole = np.random.default_rng(0), np.arange(200) < 100
    coupling = np.eye(200) + 0.3 * rng.normal(size=(200, 200)) / np.sqrt(200)
    best = np.where(whole, rng.integers(-8, 9, 200), rng.uniform(-8, 8, 200))

    def objective(rows):
        assert (rows[:, whole] % 1 == 0).all()
        return sphere((rows - best) @ coupling)

    result = jaxcc.minimize(objective, -10, 10, 200, integrality=whole, target=1e-16, **PYTHON)
    assert result.success and (result.x[whole] == best[whole]).all()
    np.testing.assert_allclose(result.x, best, atol=1e-7)


def test_rates_over_ten_decades():
    rates = np.geomspace(1e-8, 1e2, 50)
    result = jaxcc.minimize(
        lambda x: sphere(x / rates - 1), 1e-9, 1e3, 50, log_scale=True, target=1e-14, **PYTHON
    )
    np.testing.assert_allclose(result.x, rates, rtol=1e-6)


@pytest.mark.parametrize(
    ("constraint", "lower"),
    [(LinearConstraint(np.ones(100), 1, 1), 0), (NonlinearConstraint(sphere, -np.inf, 1), -1)],
    ids=["weights that sum to one", "a ball"],
)
def test_constrained_quadratics_reach_the_value_of_slsqp(constraint, lower):
    rng = np.random.default_rng(1)
    factor, slope = rng.normal(size=(100, 100)) / 10, 0.3 * rng.normal(size=100)

    def objective(x):
        return sphere(x @ factor) + 0.1 * sphere(x) + x @ slope

    problem = {"bounds": [(lower, 1)] * 100, "constraints": constraint}
    exact = scipy.optimize.minimize(objective, np.full(100, 0.01), method="SLSQP", tol=1e-12, **problem)
    result = jaxcc.minimize(objective, max_evals=150_000, **problem)
    assert result.success and result.maxcv < 1e-6
    assert result.fun == pytest.approx(exact.fun, abs=1e-4) == objective(result.x)
    assert result.maxcv == pytest.approx(
        abs((result.x.sum() if lower == 0 else sphere(result.x)) - 1), abs=1e-12
    )


def test_a_noisy_sphere_is_solved_and_its_value_is_honest():
    centre = np.random.default_rng(0).uniform(-3, 3, 100)

    def objective(x, key):
        return sphere(x - centre) + jax.random.normal(key)

    result = jaxcc.minimize(objective, -5, 5, 100, noisy=True, max_evals=200_000, runs=2)
    true = sphere(result.x - centre)
    assert (true < 1).all() and (result.nfev <= 200_000).all()
    assert (abs(result.fun - true) < 4 * result.stderr).all() and (result.stderr < 0.03).all()


def test_outliers_mislead_neither_the_search_nor_the_answer():
    def spiky(x, key):
        when, size = jax.random.split(key)
        return sphere(x - 2) + 100 * jax.random.bernoulli(when, 0.02) * jax.random.cauchy(size)

    result = jaxcc.minimize(spiky, -5, 5, 5, noisy=True, max_evals=10_000, runs=8)
    assert (sphere(result.x - 2) < 1e-8).all()


def test_a_noisy_sphere_needs_no_setting():
    centre = np.random.default_rng(2).uniform(-3, 3, 100)
    result = jaxcc.minimize(
        lambda x, key: sphere(x - centre) + jax.random.normal(key), -5, 5, 100, noisy=True, max_evals=200_000
    )
    assert sphere(result.x - centre) < 0.14
