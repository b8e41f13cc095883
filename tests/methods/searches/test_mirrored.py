"""The strategy on mirrored pairs, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import sphere

from jaxcc.methods.searches.blocks.blocks import on_fewest_rows
from jaxcc.methods.searches.links import WIDEST_BLOCK
from jaxcc.methods.searches.strategy import mirrored
from jaxcc.methods.searches.strategy.directions import Drawn, directions_of
from jaxcc.parts import draws
from jaxcc.problem.reductions import mid_ranks

ROWS, PAIRS, DIM = 22, 10, 6
BOX = jnp.full(DIM, -1e3), jnp.full(DIM, 1e3)
SETTINGS = mirrored.MirroredSettings()


def first_start(distribution, size, box):
    dynamics = mirrored.dynamics_after(SETTINGS, jnp.int32(0), float)
    return mirrored.Generation(
        settings=SETTINGS, distribution=distribution, dynamics=dynamics, size=size, box=box
    )


@jax.jit
def sampled(distribution, z):
    return first_start(distribution, DIM, BOX).sample(z, ROWS)


@jax.jit
def learned(distribution, z, values):
    return first_start(distribution, DIM, BOX).learn(z, values, mirrored.Rates()).distribution


def first_generation(value_of):
    z = directions_of(Drawn(jnp.zeros(2, jnp.uint32), PAIRS), DIM, DIM, float)
    first = mirrored.centred_at(SETTINGS, jnp.arange(1.0, DIM + 1), jnp.geomspace(0.1, 1, DIM), linear=False)
    points = sampled(first, z)
    return first, np.asarray(z), points, learned(first, z, value_of(points.T))


@pytest.mark.parametrize("size", [9, 300])
def test_equal_values_share_their_rank(size):
    values = np.append(np.random.default_rng(0).integers(0, size // 2, size - 2), [np.inf, np.inf])
    np.testing.assert_array_equal(jax.jit(mid_ranks)(values), stats.rankdata(values) - 1)


def test_a_generation_follows_the_equations():
    (mean, shape, _), z, points, after = first_generation(sphere)
    np.testing.assert_allclose(sphere(z.T), DIM, rtol=1e-6)
    np.testing.assert_allclose(points.T, mean + np.hstack([-shape @ z, shape @ z, np.zeros((DIM, 2))]).T)

    minus, plus = stats.norm.isf((stats.rankdata(sphere(points.T[:20])) - 0.5) / 20).reshape(2, PAIRS)
    slopes, bends = plus - minus, plus + minus - np.mean(plus + minus)
    a, b = (each / np.sqrt(sphere(each) + PAIRS / 1000) for each in (slopes, bends))
    np.testing.assert_allclose(after.mean - mean, 0.75 * np.sqrt(2 / PAIRS) * shape @ z @ a, atol=1e-5)

    path = np.sqrt(0.3 * 1.7) * z @ a
    c_mu, c_1, c_d = 0.09 / np.sqrt(DIM) / (1 + DIM / PAIRS), (DIM + 1) ** -1.75, 0.15 * PAIRS**0.5 / 16
    c_1 /= 1 + c_1 * sphere(path) / 0.2
    change = np.eye(DIM) + c_mu * (z * b) @ z.T + c_1 * np.outer(path, path)
    np.testing.assert_allclose(after.shape, shape @ change * np.exp(c_d * z**2 @ b), atol=1e-5)


def test_only_the_order_of_the_values_matters():
    plain, bent = (first_generation(each)[3] for each in (sphere, lambda x: 1e9 * jnp.log(sphere(x)) - 1e12))
    jax.tree.map(np.testing.assert_allclose, plain, bent)


def test_the_step_grows_on_a_plateau():
    first, _, _, after = first_generation(lambda x: jnp.zeros(len(x)))
    np.testing.assert_array_equal(after.mean, first.mean)
    assert (np.diag(after.shape) > 1.3 * np.diag(first.shape)).all()


def test_the_cheap_draws_have_the_moments_of_four_uniform_bytes():
    z = np.array(
        draws.nearly_normal(jax.random.key(0), 0, jnp.arange(10**6, dtype=jnp.uint32).reshape(2000, 500)),
        float,
    )
    moments = [np.mean(z**power) for power in (1, 2, 3, 4)]
    np.testing.assert_allclose(moments, [0, 1, 0, 3 - 1.2 / 4], atol=0.03)
    assert max(abs(np.mean(z[1:] * z[:-1])), abs(np.mean(z[:, 1:] * z[:, :-1]))) < 0.005


@jax.jit
def learned_on_all_and_on_fewest_rows(size, values):
    widths = jnp.ones(WIDEST_BLOCK)
    distribution = mirrored.centred_at(SETTINGS, 0 * widths, 0.1 * widths, linear=False)
    generation = first_start(distribution, size, (-widths, widths))
    z = directions_of(Drawn(jnp.ones(2, jnp.uint32), 8), WIDEST_BLOCK, size, float)

    def learn(generation, z):
        return generation.learn(z, values, mirrored.Rates()).distribution

    return learn(generation, z), on_fewest_rows(learn, generation, z)


@pytest.mark.parametrize("size", [20, 64, 65])
def test_a_block_learns_the_same_on_fewer_rows(size):
    whole, fewest = learned_on_all_and_on_fewest_rows(size, np.random.default_rng(size).random(17))
    for expected, found in zip(whole, fewest, strict=True):
        np.testing.assert_allclose(found[:size], expected[:size], atol=1e-12)
    assert fewest.shape[size:, size:].any(axis=1)[-1] == (size > 64)
