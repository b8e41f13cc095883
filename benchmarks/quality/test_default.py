"""What the default solves, and how honest its standard errors are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import rotated_blocks, sphere
from training import noisy_solver, trained

import jaxcc


def test_the_portfolio_is_not_misled_by_roughness():
    def jitter(x):
        return sphere(x - 1.5) * (1 + 1e-2 * jnp.sin(1e9 * jnp.sum(x)))

    assert jaxcc.minimize(jitter, -5, 5, 140, algorithm="portfolio", max_evals=60_000).fun < 1e-8


def test_it_follows_one_long_valley_and_the_others_cost_little():
    result = jaxcc.minimize(jaxcc.suites.cec2008(3, 1000, instance=3), target=1e-8)
    assert result.fun < 1e-8 and result.diagnostics["quasi_newton_evals"] > 0.9 * result.nfev


def test_the_strategy_is_stable_with_many_samples_for_few_variables():
    result = jaxcc.minimize(
        rotated_blocks(1, 3)[1], -5, 5, 3, algorithm="mirrored-es", max_evals=5000, runs=8
    )
    assert (result.fun < 1e-8).all()


def test_a_large_sphere_falls_a_thousand_times_in_float32_with_three_points_a_variable():
    centre = np.random.default_rng(0).uniform(-4, 4, 20_000).astype("float32")
    result = jaxcc.minimize(lambda x: sphere(x - centre), -5, 5, 20_000, max_evals=60_000, dtype="float32")
    assert result.fun < result.history.best[0] / 1000


@pytest.mark.parametrize(
    ("algorithm", "width", "shared"), [("auto", 64, True), ("auto", 64, False), ("decc", 16, True)]
)
def test_two_standard_errors_cover_the_true_value(algorithm, width, shared):
    solver = noisy_solver(algorithm, width, rounds=200)
    states, _ = jax.vmap(lambda key: trained(solver, key, 260, shared))(
        jax.random.split(jax.random.key(0), 200)
    )
    result = solver.result(states)
    misses = abs(result.fun - sphere(result.x - 1) - 10 / 25) / result.stderr
    assert np.mean(misses < 2) > 0.88 and np.mean(misses < 0.5) < 0.65


def test_the_default_method_fills_a_wide_batch():
    sizes = []

    def rastrigin(rows):
        sizes.append(len(rows))
        return (rows**2 - 10 * np.cos(6 * rows)).sum(axis=1)

    result = jaxcc.minimize(rastrigin, -4, 5, 1000, jit=False, vectorized=True, batch_size=500, max_evals=5e5)
    assert (max(sizes), sum(sizes)) == (500, result.nfev)
    assert np.mean(sizes) >= 400
