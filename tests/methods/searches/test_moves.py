"""Small moves and their annealing, against counts and Boltzmann's law."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import sphere

from jaxcc.methods.searches.hops import annealing, moves
from jaxcc.parts import draws

KEY = jax.random.key(0)
MOVES = moves.MoveSettings()
WALK = annealing.WalkSettings()


def search_in(lower, upper):
    """All that moves read of a search."""
    lower, upper = np.broadcast_arrays(lower, upper)
    return types.SimpleNamespace(lower=lower, upper=upper, units=upper - lower, scales=None)


def stepped(walk, points, distances, values, luck):
    tried = annealing.Tried(points=points, distances=distances, values=values, broken=0 * values, luck=luck)
    return annealing.stepped(WALK, walk, tried, MOVES.far)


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
    points = moves.moved(
        MOVES, key, search, x, moves.small_groups(key, 30, (), 200), jnp.full(200, 0.05), None
    )
    points = np.array(moves.projected(MOVES, key, search, x, points, jnp.array(normals), jnp.zeros(3)))
    assert ((points >= 0) & (points <= widths[:, None])).all()
    assert np.mean(abs(normals @ (points - x[:, None])).max(axis=0) < 1e-8) > 0.95
    assert np.median((abs(points - x[:, None]) > 1e-3 * widths[:, None]).sum(axis=0)) < 6


def test_a_walk_in_a_bowl_holds_half_a_temperature_for_each_variable():
    search = search_in(np.full(60, -1.0), 1)

    def one_batch(walk, key):
        reach = annealing.reaches(WALK, walk, draws.uniform(key, 7, (16,)))
        points = moves.moved(MOVES, key, search, walk.x, moves.small_groups(key, 60, (), 16), reach, None)
        points = points.at[:, 0].set(walk.x)
        distances, values = moves.distances(search, walk.x, points), sphere(points.T)
        walk = stepped(walk, points, distances, values, draws.uniform(key, 6, (2, 16)))
        return walk, values[0] / annealing.temperature_of(WALK, walk)

    walk = annealing.first_walk(WALK, jnp.zeros(60), 1000)._replace(heat=jnp.array(0.5))
    energies = jax.lax.scan(one_batch, walk, jax.random.split(KEY, 6000))[1]
    assert energies[1000:].mean() == pytest.approx(30, rel=0.2)


def test_moves_that_interfere_are_taken_back():
    def step(walk, points, values):
        distances = abs(points - points[:, :1])
        return stepped(walk, points, distances, values, jnp.full((2, 3), 0.5))

    points = jnp.array([[0.0, 1, 0], [0, 0, 1]])
    walk = step(annealing.first_walk(WALK, points[:, 0], 1), points, jnp.array([0.0, -1, -2]))
    assert walk.x.tolist() == [1, 1]
    assert step(walk, points + 1, jnp.array([-3.0, 9, 9])).x.tolist() == [1, 1]
    assert step(walk, points + 1, jnp.array([5.0, 9, 9])).x.tolist() == [0, 1]
