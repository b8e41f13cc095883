"""The small moves of the hops, against counts."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcc.methods.searches.hops import moves

KEY = jax.random.key(0)


def search_in(lower, upper):
    """All that moves read of a search."""
    lower, upper = np.broadcast_arrays(lower, upper)
    return types.SimpleNamespace(lower=lower, upper=upper, units=upper - lower, scales=None)


def test_a_group_is_a_row_where_a_leaf_has_rows():
    masks = np.array(moves.small_groups(KEY, 22, ((0, 0), (2, 4)), 2000)).T
    groups = {tuple(np.flatnonzero(mask)) for mask in masks}
    assert {group for group in groups if len(group) > 3} == {tuple(range(n, n + 4)) for n in range(2, 22, 4)}
    assert np.mean(masks.sum(axis=1) == 4) == pytest.approx(3 / 5 * 20 / 22, abs=0.04)


def test_flat_variables_move_in_ones_twos_and_threes():
    masks = np.array(moves.small_groups(KEY, 12, (), 3000)).T
    assert set(masks.sum(axis=1)) == {1, 2, 3}
    assert np.mean(masks[:, 3:6].all(axis=1)) == pytest.approx(1 / 5 / 4, abs=0.015)


@pytest.mark.parametrize("seed", range(3))
def test_projected_moves_meet_the_equalities_within_the_box(seed):
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    search, normals = search_in(np.zeros(30), widths := rng.uniform(1, 100, 30)), rng.normal(size=(2, 30))
    x, normals = widths * rng.uniform(0.3, 0.7, 30), np.vstack([normals, normals[0]])  # One is repeated.
    points = moves.moved(key, search, x, moves.small_groups(key, 30, (), 200), jnp.full(200, 0.05))
    points = np.array(moves.projected(key, search, x, points, jnp.array(normals), jnp.zeros(3)))
    assert ((points >= 0) & (points <= widths[:, None])).all()
    assert np.mean(abs(normals @ (points - x[:, None])).max(axis=0) < 1e-8) > 0.95
    assert np.median((abs(points - x[:, None]) > 1e-3 * widths[:, None]).sum(axis=0)) < 6
