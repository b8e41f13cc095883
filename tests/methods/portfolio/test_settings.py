"""A researcher can set the constants of the rule and of each search."""

import jax
import numpy as np
import pytest
from support import plan_of, sphere

import jaxcc
from jaxcc.methods.lineup import PortfolioSettings
from jaxcc.storage.identity import algorithm_identity, check_same

DEFAULTS = PortfolioSettings().by_name()


def test_every_setting_can_be_set_and_changes_no_other():
    for name, value in DEFAULTS.items():
        assert PortfolioSettings().updated({name: value + 1}).changes() == {name: value + 1}


def test_the_defaults_give_the_same_algorithm():
    assert jaxcc.portfolio(settings=DEFAULTS) == jaxcc.portfolio()


@pytest.mark.parametrize(
    "name",
    [
        "rule.hopeful",
        "strategy.stride",
        "quasi_newton.pairs",
        "hops.rise",
        "coordinates.passes",
        "blocks.visit",
        "finding.most_move",
    ],
)
def test_saved_work_is_refused_under_other_settings(name):
    saved, wanted = (algorithm_identity(plan_of(jaxcc.auto(settings=each))) for each in ({}, {name: 7}))
    with pytest.raises(ValueError, match=rf"settings\.{name.partition('.')[2]} None, not 7"):
        check_same(saved, wanted, "it")


def test_a_setting_reaches_its_search():
    algorithm = jaxcc.decc(local_search=jaxcc.quasi_newton(settings={"pairs": 7}))
    state = jax.eval_shape(
        lambda key: algorithm.init(key, jaxcc.Problem(sphere, -1, 1, 300)), jax.random.key(0)
    )
    assert state.memories[1].inner.model.curvature.steps.shape == (7, 300)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ([1], "must be a dict"),
        ({"hop.rise": 1}, "must be one of 'rule'"),
        ({"hops.rises": 1}, "must be one of .*'rise'"),
        ({"hops": 1}, "must be one of .*'rise'"),
        ({"hops.rise.far": 1}, "rise is a number"),
        ({"hops.rise": "1"}, "must be a number"),
        ({"hops.rise": np.nan}, "must be finite"),
        ({"quasi_newton.pairs": 2.5}, "must be a whole number"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcc.portfolio(settings=settings)
