"""Patterns, their colouring and their Jacobians, against plain matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jaxcc.methods.searches.fit import jacobian as jacobians
from jaxcc.methods.searches.fit import pattern
from jaxcc.methods.searches.fit.jacobian import Moves
from jaxcc.methods.searches.fit.pattern import PatternSettings

RESIDUALS, DIM = 150, 60  # More entries than one chunk, and no whole number of words.
SETTINGS = PatternSettings(most_colours=20)
seeds = st.integers(0, 2**32 - 1)
densities = st.sampled_from([0, 0.01, 0.05, 0.2, 0.6, 1])
coloured = jax.jit(pattern.coloured, static_argnums=0)
readers = jax.jit(pattern.readers, static_argnums=1)
with_pattern, updated, as_matrix = map(
    jax.jit, (jacobians.with_pattern, jacobians.updated, jacobians.as_matrix)
)


def words_of(mask):
    return pattern.packed(jnp.asarray(mask.T))


def mask_of(words):
    bits = np.unpackbits(np.asarray(words).view(np.uint8), axis=1, count=RESIDUALS, bitorder="little")
    return bits.T > 0


def random_matrix(seed, density):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(RESIDUALS, DIM)) * (rng.random((RESIDUALS, DIM)) < density)


@jax.jit
def jacobian_of(matrix, mask):
    blank = jacobians.blank(RESIDUALS, DIM, RESIDUALS * DIM, matrix.dtype)
    return jacobians.from_matrix(with_pattern(blank, words_of(mask), False), matrix)


@given(seeds, densities)
def test_groupings_never_lose_a_reader(seed, density):
    true, rng = random_matrix(seed, density) != 0, np.random.default_rng(seed)
    reads, expected = pattern.full(RESIDUALS, DIM), np.ones_like(true)
    for _ in range(3):
        group_of = rng.integers(7, size=DIM)  # The last group is not probed.
        has_changed = np.array([true[:, group_of == group].any(axis=1) for group in range(6)])
        reads = pattern.eliminated(reads, jnp.asarray(group_of), jnp.asarray(has_changed))
        expected &= np.vstack([has_changed, np.ones(RESIDUALS, bool)])[group_of].T
    assert_array_equal(mask_of(reads), expected)
    assert (expected >= true).all()
    assert_array_equal(readers(reads, RESIDUALS), expected.sum(axis=1))


@pytest.mark.parametrize("dim", [30, 61, 100, 1000])
def test_the_first_groupings_tell_variables_apart_and_keep_neighbours_together(dim):
    stretches, wanted, labels = pattern.one_stretch(dim), jnp.int32(6), []
    while stretches.span > 2:
        labels.append(np.asarray(stretches.group_of(wanted, jnp.zeros(dim))))
        assert set(labels[-1]) == set(range(stretches.groups(wanted)))
        stretches = stretches.divided(wanted)
    assert np.unique(labels, axis=1, return_counts=True)[1].max() <= 2
    assert (np.diff(labels) != 0).sum(axis=0).max() == 1


@given(seeds, densities)
def test_no_residual_reads_two_variables_of_one_colour(seed, density):
    mask = random_matrix(seed, density) != 0
    is_wide = np.arange(RESIDUALS) % 50 == 0
    mask[is_wide] = True
    colours = np.asarray(coloured(SETTINGS, words_of(mask), is_wide))
    assert set(colours) == set(range(colours.max() + 1))
    assert max(mask[~is_wide][:, colours == colour].sum(axis=1).max() for colour in set(colours)) <= 1


def test_a_band_needs_as_many_colours_as_it_is_wide_whatever_a_few_residuals_read():
    mask = abs(np.arange(RESIDUALS)[:, None] % DIM - np.arange(DIM)) <= 2
    mask[[3, 140]] = True
    is_wide = pattern.wide_residuals(SETTINGS, DIM, mask.sum(axis=1))
    assert np.flatnonzero(is_wide).tolist() == [3, 140]
    assert coloured(SETTINGS, words_of(mask), is_wide).max() + 1 == 5
    assert not pattern.wide_residuals(SETTINGS, DIM, np.full(RESIDUALS, DIM)).any()


@pytest.mark.parametrize(
    ("dim", "readers", "share", "groups"),
    [(1000, 400, 0.4, 6), (1000, 4, 0.4, 0), (1000, 1000, 1, 12), (100, 100, 1, 0)],
)
def test_another_grouping_is_made_only_where_it_can_pay(dim, readers, share, groups):
    counts, shares = jnp.full(RESIDUALS, readers), jnp.full(RESIDUALS, share)
    assert pattern.next_groups(SETTINGS, dim, counts, shares, jnp.int32(6)) == groups


@given(seeds, densities)
def test_entries_act_as_their_matrix_and_outlast_a_narrowing(seed, density):
    matrix, rng = random_matrix(seed, density), np.random.default_rng(seed)
    jacobian = jacobian_of(matrix, matrix != 0)
    assert jacobian.used == np.count_nonzero(matrix)
    step, residuals = rng.normal(size=DIM), rng.normal(size=RESIDUALS)
    assert_allclose(jax.jit(jacobians.product)(jacobian, step), matrix @ step, atol=1e-12)
    assert_allclose(
        jax.jit(jacobians.transposed_product)(jacobian, residuals), residuals @ matrix, atol=1e-12
    )
    assert_array_equal(as_matrix(with_pattern(jacobian, words_of(matrix > 0), True)), matrix.clip(0))


@given(seeds, densities)
def test_probes_by_colour_measure_every_slope_whatever_it_was(seed, density):
    matrix = random_matrix(seed, density)
    colours = np.asarray(coloured(SETTINGS, words_of(matrix != 0), np.zeros(RESIDUALS, bool)))
    lengths = np.random.default_rng(seed).uniform(1e-8, 1, DIM)
    changes = (lengths * (colours == np.arange(DIM)[:, None])) @ matrix.T
    wrong = jacobian_of(np.full_like(matrix, 1e30), matrix != 0)
    measured = updated(wrong, Moves(lengths, colours, changes), np.ones(DIM), np.ones(RESIDUALS, bool))
    assert_allclose(as_matrix(measured), matrix, rtol=1e-12)


@given(seeds, densities)
def test_a_secant_update_is_the_least_change_within_the_pattern(seed, density):
    old, rng = random_matrix(seed, density), np.random.default_rng(seed)
    step, change = rng.normal(size=DIM), rng.normal(size=RESIDUALS)
    moves = Moves(step, np.zeros(DIM, int), change[None])
    new = as_matrix(updated(jacobian_of(old, old != 0), moves, np.ones(DIM), np.zeros(RESIDUALS, bool)))
    least = np.linalg.pinv(((old != 0) * step)[:, None])[..., 0] * (change - old @ step)[:, None]
    assert_allclose(new, old + least, rtol=1e-9, atol=1e-9)
