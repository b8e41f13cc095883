import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcc.parts import draws
from jaxcc.problem import numerics, reductions


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_cheap_cosine_is_good_to_rounding(dtype):
    turns = np.concatenate([np.linspace(-0.5, 0.5, 20_000), np.geomspace(1e-15, 0.5, 1000)]).astype(dtype)
    exact = 2 * np.sin(4 * np.arctan(np.longdouble(1)) * turns.astype(np.longdouble)) ** 2
    np.testing.assert_allclose(
        jax.jit(numerics.versine)(turns), exact.astype(float), rtol=4 * np.finfo(dtype).eps
    )
    far = np.linspace(-300, 300, 1001).astype(dtype)
    np.testing.assert_allclose(
        numerics.versine(far),
        1 - np.cos(2 * np.pi * far.astype(float)),
        atol=1e-6 if dtype == np.float32 else 1e-12,
    )


def test_the_cheap_logarithm_is_good_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 20_001), np.linspace(0.5, 2, 20_001)])
    np.testing.assert_allclose(jax.jit(numerics.log)(x), np.log(x), rtol=7e-16)


@pytest.fixture(scope="module", params=[(0, 0), (0, 1), (0xFFFFFFFF, 12345)])
def sample(request):
    """Draws by (batch, stream, position), from consecutive counters and from seeds with few set bits."""

    def batch(number):
        key = draws.derive_key(jnp.array(request.param, jnp.uint32), 0, number)
        return jnp.stack([draws.uniform(key, stream, (500,)) for stream in range(4)])

    return np.array(jax.jit(jax.vmap(batch))(jnp.arange(1000)), float)


def test_draws_are_uniform_in_every_bit(sample):
    assert 0 < sample.min() < sample.max() < 1
    assert stats.kstest(sample.ravel(), "uniform").pvalue > 1e-4
    words = (sample.ravel() * 2**23).astype(int)
    assert all(stats.chisquare(np.bincount(words >> shift & 255)).pvalue > 1e-4 for shift in (0, 8, 15))


@pytest.mark.parametrize(("axis", "lag"), [(0, 1), (0, 2), (1, 1), (1, 2), (2, 1), (2, 2), (2, 50)])
def test_neighbouring_draws_are_independent(sample, axis, lag):
    cells = np.moveaxis((sample * 32).astype(int), axis, -1)
    pairs = cells.reshape(*cells.shape[:-1], -1, 2, lag)
    p_value = stats.chisquare(np.bincount((32 * pairs[..., 0, :] + pairs[..., 1, :]).ravel())).pvalue
    assert 1e-4 < p_value < 1 - 1e-4


def test_padding_does_not_change_the_draws():
    key = jax.random.key(0)
    np.testing.assert_array_equal(draws.uniform(key, 1, (5, 50)), draws.uniform(key, 1, (100, 50))[:5])


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("rows", [1, 4, 9, 70])
def test_the_median_by_counting_is_numpys(rows):
    table = np.random.default_rng(0).choice([-1.5, 0, 2, 2, 7, np.inf, np.nan], (rows, 300))
    np.testing.assert_array_equal(reductions.nanmedian(jnp.asarray(table)), np.nanmedian(table, axis=0))
