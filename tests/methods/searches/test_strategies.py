"""Covariance adaptation, and the local searches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import WITNESS, rotated_blocks, sphere

import jaxcc
from jaxcc.methods.cooperative import strategy as es


@pytest.mark.parametrize("doublings", [0, 2])
def test_a_generation_moves_the_mean_to_the_weighted_better_half(doublings):
    rng, size, lower, upper = np.random.default_rng(0), jnp.int32(6), jnp.full(8, -1e3), jnp.full(8, 1e3)
    shape = jnp.asarray(rng.normal(size=(8, 8)))
    strategy = es.Strategy(jnp.ones(8), shape, jnp.zeros(8), jnp.float64(1e-3), jnp.int32(doublings))
    generation, batches = es.no_generation(8, 10, float), []
    for key in jax.random.split(jax.random.key(0), 2**doublings):
        np.testing.assert_array_equal(strategy.mean, 1)
        generation, points = es.sample(strategy, generation, key, size, (lower, upper), linear=False)
        batches.append(points.T[:, :6])
        strategy, generation, outcome = jax.jit(es.learn, static_argnums=5)(
            strategy, generation, sphere(batches[-1]), size, upper - lower, False
        )
    points = np.concatenate(batches)
    values, half = sphere(points), len(points) // 2
    weights = np.log(half + 0.5) - np.log(np.arange(1, half + 1))
    np.testing.assert_allclose(strategy.mean[:6], np.average(points[values.argsort()[:half]], 0, weights))
    np.testing.assert_allclose(
        [outcome.best, outcome.spread], [values.min(), np.sort(values)[half] - values.min()]
    )


def test_folding_mirrors_at_the_bounds():
    folded = es.fold(jnp.array([0.3, 2.5, -0.25, 4.5, -3.0]), jnp.zeros(5), jnp.full(5, 2.0))
    np.testing.assert_allclose(folded, [0.3, 1.5, 0.25, 0.5, 1])


@pytest.mark.parametrize("at_once", [1, pytest.param("all", marks=pytest.mark.long)])
def test_cma_keeps_each_covariance_between_short_visits(at_once):
    groups, objective = rotated_blocks(3, 8)
    algorithm = jaxcc.cooperative(
        grouping=jaxcc.fixed_groups(groups), sizes=8, optimizer=jaxcc.cma(), generations=5, at_once=at_once
    )
    result = jaxcc.minimize(objective, -5, 5, 24, algorithm=algorithm, max_evals=30_000)
    assert result.fun < 1e-8  # With no covariance, a condition of 1e6 would take a hundred times as long.
    assert result.diagnostics["size_evals"].sum() > 0.98 * result.nfev


def test_cma_draws_its_own_number_of_samples_and_scores_no_parents():
    jaxcc.minimize(WITNESS.watch(sphere), -5, 5, 5, algorithm="cc-rdg3", max_evals=1000)
    assert [len(batch) for batch in WITNESS.batches].count(50) == 1
    assert len(WITNESS.batches[-1]) == 4 + int(3 * np.log(5))


@pytest.mark.parametrize("search", [jaxcc.coordinate_search, jaxcc.evolution_strategy])
def test_each_variable_gets_its_own_scale(search):
    scales = np.geomspace(1, 1e4, 20)
    result = jaxcc.minimize(
        lambda x: sphere(scales * (x - 1.5)),
        -5,
        5,
        20,
        algorithm=jaxcc.decc(local_search=search()),
        max_evals=30_000,
    )
    assert result.fun < 1e-8


@pytest.mark.parametrize("function", range(1, 16))
def test_seeded_instances_of_cec2013(function):
    first, again, other = (jaxcc.suites.cec2013(function, instance=instance) for instance in (1, 1, 2))
    assert (first.name, first.dim) == (f"cec2013:f{function}:i1", 905 if function in (13, 14) else 1000)
    if function in (8, 9, 10, 11, 13, 14):
        assert sorted(map(len, first.groups)) == [25] * 10 + [50] * 5 + [100] * 5
    if function != 14:
        np.testing.assert_array_equal(first.x_opt, again.x_opt)
        assert (abs(first.x_opt) <= first.upper).all()
        assert float(first(first.x_opt)) == 0 < float(first(other.x_opt))


def test_the_coordinate_search_hops_out_of_local_minima():
    def rastrigin(x):
        return jnp.sum((x - 1.3) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1.3))))

    alone = jaxcc.portfolio(without=["strategy", "quasi_newton", "blocks"])
    assert jaxcc.minimize(rastrigin, -5, 5, 20, algorithm=alone, max_evals=30_000).fun < 1e-8
