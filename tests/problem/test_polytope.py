"""Keeping points within linear constraints."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint
from support import sphere

import jaxcc
from jaxcc.problem.polytope import kept_within


def keeping(constraints, dim, **options):
    polytope = jaxcc.Problem(sphere, -1, 1, dim, constraints=constraints, **options)._description.polytope
    return lambda points: kept_within(polytope, np.asarray(points, float), np)


@pytest.mark.parametrize("seed", range(10))
def test_any_point_lands_within_them_and_a_feasible_one_stays(seed):
    rng = np.random.default_rng(seed)
    matrix, inside = rng.normal(size=(6, 9)) * 10.0 ** rng.integers(-6, 7, (6, 1)), rng.uniform(-1, 1, 9)
    sizes = abs(matrix).sum(axis=1)
    lower, upper = matrix @ inside + [[-1], [1]] * sizes * rng.choice([0, 0.1, np.inf], (2, 6))
    keep = keeping(LinearConstraint(sparse.csr_array(matrix) if seed % 2 else matrix, lower, upper, True), 9)
    points = keep(rng.uniform(-1, 1, (500, 9)))
    rows = points @ matrix.T
    assert (abs(rows - rows.clip(lower, upper)) < 1e-14 * sizes).all() and (abs(points) <= 1).all()
    assert np.ptp(points, axis=0).min() > 0.01
    np.testing.assert_allclose(keep(inside), inside, atol=1e-12)


def test_limits_that_leave_each_other_no_room_act_as_an_equality():
    pair = LinearConstraint([[1, 1, 0], [-2, -2, 0]], ub=[0.5, -1], keep_feasible=True)
    keep = keeping([pair, Bounds([-1, -1, 1], 2, keep_feasible=True)], 3)
    np.testing.assert_allclose(keep([[0.5, 0.2, 0], [0, 0.5, 1]]), [[0.4, 0.1, 1], [0, 0.5, 1]], atol=1e-14)


def test_whole_numbers_are_refused():
    with pytest.raises(ValueError, match="does not go with integrality"):
        keeping(LinearConstraint([1, 1], 0.5, keep_feasible=True), 2, integrality=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("lower", "upper"), [(1e9, 1e9 + 1e-3), (-1e300, 1e300), (0, 1e-200)])
def test_no_box_gives_a_false_alarm(lower, upper):
    middle = LinearConstraint([0.3, 0.7], *[lower / 2 + upper / 2] * 2)
    assert jaxcc.Problem(sphere, lower, upper, 2, constraints=middle).dim == 2


def test_a_search_holds_no_dense_jacobian_of_many_constraints():
    problem = jaxcc.Problem(sphere, -1, 1, 6000, constraints=Bounds(0, 1))
    state = jax.eval_shape(lambda key: jaxcc.auto().init(key, problem), jax.random.key(0))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) < 100 * 6000
