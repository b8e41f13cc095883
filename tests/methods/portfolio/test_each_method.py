"""Each of the portfolio's methods by itself. These are short, to run on every JAX."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import rotated_blocks, sphere

import jaxcc

BUILT_IN = {"strategy", "quasi_newton", "coordinates", "blocks"}


@pytest.mark.parametrize(
    ("method", "objective"),
    [
        ("strategy", lambda x: abs(jnp.cumsum(x - 1.5)).sum() ** 2),
        ("quasi_newton", lambda x: sphere(jnp.cumsum(x - 1.5))),
        ("coordinates", lambda x: jnp.sum((x - 1) ** 2 + 10 * jnp.sin(np.pi * (x - 1)) ** 2)),
    ],
)
def test_each_method_solves_its_kind_of_problem_alone(method, objective):
    alone = jaxcc.portfolio(without=BUILT_IN - {method})
    result = jaxcc.minimize(objective, -5, 5, 6, algorithm=alone, max_evals=10_000, target=1e-7)
    assert result.success and result.diagnostics[f"{method}_evals"] == result.nfev - 1


def test_the_blocks_are_found_and_solved():
    algorithm = jaxcc.portfolio(without=BUILT_IN - {"blocks", "coordinates"})
    result = jaxcc.minimize(rotated_blocks(13, 10)[1], -5, 5, 130, algorithm=algorithm, max_evals=150_000)
    assert result.fun < 1e-6


def test_sqp_finds_the_nearest_point_of_a_ball():
    alone, ball = jaxcc.portfolio(without=BUILT_IN - {"quasi_newton"}), NonlinearConstraint(sphere, 0, 1)
    result = jaxcc.minimize(
        lambda x: sphere(x - 1), -5, 5, 4, algorithm=alone, constraints=ball, max_evals=900
    )
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)


@pytest.mark.parametrize(
    ("without", "message"), [(["shade"], "must be one of"), (BUILT_IN - {"blocks"}, "at least one")]
)
def test_what_cannot_be_left_out_is_refused(without, message):
    with pytest.raises(ValueError, match=message):
        jaxcc.portfolio(without=without)


@pytest.mark.parametrize("method", ["quasi_newton", "coordinates"])
def test_a_search_that_needs_a_value_to_start_from_ends_without_one(method):
    alone = jaxcc.portfolio(without=BUILT_IN - {method})
    result = jaxcc.minimize(lambda x: jnp.nan * x[0], -5, 5, 6, algorithm=alone, max_evals=10_000)
    assert result.nfev == 10_000 and not result.success
