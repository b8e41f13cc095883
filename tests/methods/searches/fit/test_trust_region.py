"""The step of a fit, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit.trust_region import Model, by_decomposition, by_iteration, least_step

RESIDUALS, DIM = 20, 8
SOLVERS = {solver.__name__: jax.jit(solver) for solver in (by_decomposition, by_iteration)}
seeds = st.integers(0, 2**32 - 1)


def model_of(matrix, residuals):
    jacobian = jacobians.from_matrix(jacobians.blank(RESIDUALS, DIM, matrix.size, float), jnp.asarray(matrix))
    return Model(jacobian, jnp.asarray(residuals), jnp.ones(DIM))


def random_model(seed, condition=1e3):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(RESIDUALS, DIM)) * np.geomspace(1, condition, DIM), rng.normal(size=RESIDUALS)


@jax.jit
def in_box(model, bound, is_whole):
    return least_step(
        model, 1e6, lambda step: jnp.where(is_whole, step.round(), step).clip(-bound, bound), is_whole
    )


@pytest.mark.parametrize(("solver", "share"), [("by_decomposition", 1 - 1e-9), ("by_iteration", 0.9)])
@given(seed=seeds, radius=st.sampled_from([1e-6, 1e-3, 0.05, 100]))
def test_a_step_gains_what_the_ball_allows(solver, share, seed, radius):
    matrix, residuals = random_model(seed)

    def damped(damping):
        return -np.linalg.solve(matrix.T @ matrix + damping * np.eye(DIM), residuals @ matrix)

    def gain(step):
        return residuals @ residuals - np.sum((residuals + matrix @ step) ** 2)

    best = damped(0)
    if np.linalg.norm(best) > radius:
        best = damped(
            scipy.optimize.brentq(lambda damping: np.linalg.norm(damped(damping)) - radius, 0, 1e12)
        )
    step = SOLVERS[solver](model_of(matrix, residuals), radius)
    assert np.linalg.norm(step) <= radius * (1 + 1e-6)
    assert gain(step) >= share * gain(best)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_model_with_no_slopes_takes_no_step(solver):
    assert not SOLVERS[solver](model_of(np.zeros((RESIDUALS, DIM)), np.ones(RESIDUALS)), 1.0).any()


@given(seeds)
def test_a_step_in_a_box_is_that_of_bounded_least_squares(seed):
    matrix, residuals = random_model(seed, condition=3)
    exact = scipy.optimize.lsq_linear(matrix, -residuals, (-0.05, 0.05), method="bvls", tol=1e-14).x
    assert_allclose(in_box(model_of(matrix, residuals), 0.05, np.zeros(DIM, bool)), exact, atol=1e-9)


@given(seeds)
def test_the_other_variables_follow_a_rounded_one(seed):
    matrix, residuals = random_model(seed, condition=3)
    step = np.asarray(in_box(model_of(matrix, 20 * residuals), 1e3, np.arange(DIM) < 2))
    assert_allclose(step[:2], np.linalg.lstsq(matrix, -20 * residuals)[0][:2].round())
    assert_allclose((20 * residuals + matrix @ step) @ matrix[:, 2:], 0, atol=1e-9)
