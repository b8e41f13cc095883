"""The parts of the descent, as pure functions, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcc.methods.searches.descent import curvature, model
from jaxcc.methods.searches.descent.line_search import LineRules, line_from
from jaxcc.methods.searches.descent.settings import DescentSettings
from jaxcc.parts.differences import parabolas

SETTINGS = DescentSettings()
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("pairs", "times"),
    [(None, curvature.Whole.times), (30, curvature.by_two_loops), (30, curvature.by_two_solves)],
)
def test_each_form_of_bfgs_gives_the_product_with_the_dense_matrix(pairs, times):
    rng, dim = np.random.default_rng(0), 40
    bends, diagonal, vector = np.geomspace(1, 100, dim), rng.uniform(0.1, 1, dim), rng.normal(size=dim)
    known, history = curvature.unknown_curvature(dim, pairs, float), []
    for _ in range(45):
        dense = np.diag(diagonal)
        for step, change in history[-(pairs or 45) :]:
            projection = np.eye(dim) - np.outer(step, change)
            dense = projection @ dense @ projection.T + np.outer(step, step)
        np.testing.assert_allclose(jax.jit(times)(known, diagonal, vector), dense @ vector, atol=1e-10)
        step = rng.normal(size=dim)
        history.append(np.stack([step, bends * step]) / np.sqrt(step**2 @ bends))
        known = known.with_pair(*history[-1], jnp.array(True))


@given(seeds)
def test_parabolas_are_those_of_polyfit_and_pass_over_failed_probes(seed):
    rng = np.random.default_rng(seed)
    lengths = 10.0 ** rng.uniform(-9, 3, 3)
    moves = np.kron(np.diag(lengths), [1, -rng.uniform(0.2, 1)])
    rises = rng.normal(size=6)
    rises[5] = np.inf
    slopes, bends = jax.jit(parabolas)(moves, rises)
    for n in 0, 1:
        own = slice(2 * n, 2 * n + 2)
        half_bend, slope, _ = np.polyfit([0, *moves[n, own] / lengths[n]], [0, *rises[own]], 2)
        np.testing.assert_allclose(
            [slopes[n] * lengths[n], bends[n] * lengths[n] ** 2], [slope, 2 * half_bend]
        )
    np.testing.assert_allclose([slopes[2], bends[2]], [rises[4] / lengths[2], 0])


def lengths_tried(least, upper=np.inf):
    """On the line from 0, whose values are (t - least)^2."""
    rules, one = LineRules(settings=SETTINGS, rows=1, iteration_cost=100), jnp.ones(1)
    line, goes_on, tried = (
        line_from(0 * one, least**2 * one[0], -2 * least * one, one, one[0], one[0]),
        True,
        [],
    )
    while goes_on:
        tried.append(min(float(rules.points(line)[0, 0]), upper))
        line, goes_on = jax.jit(rules.told)(line, (-np.inf, upper), (tried[-1] - least) ** 2 * one)
    return tried


def test_a_line_search_takes_no_point_that_it_does_not_need():
    assert lengths_tried(1.0) == [1]
    assert lengths_tried(0.3) == pytest.approx([1, 0.3])
    assert lengths_tried(10.0) == pytest.approx([1, 4, 10])
    assert lengths_tried(10.0, upper=0.5) == [0.5]


def test_the_model_stays_diagonal_only_while_each_variable_curves_upwards():
    ones = jnp.ones(4)
    measured = model.from_parabolas(model.first_model(ones, None), ones, 10 * ones)
    separable = model.learned(SETTINGS, measured, ones, jnp.array([5.0, 10, 20, 30]))
    assert separable.is_diagonal and separable.curvature.added == 0
    np.testing.assert_allclose(separable.bends, [5, 10, 20, 30])
    coupled = model.learned(SETTINGS, measured, ones, jnp.array([-5.0, -10, 20, 30]))
    assert not coupled.is_diagonal and coupled.curvature.added == 1
