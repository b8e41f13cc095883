"""The portfolio's rule and each of its methods, one at a time. These are short, to run on every JAX."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from support import rotated_blocks, sphere

import jaxcc
from jaxcc.methods.portfolio.turns import Selector
from jaxcc.parts.method import Method, Needs
from jaxcc.parts.state import Budget

BUILT_IN = {"strategy", "quasi_newton", "coordinates", "blocks", "shade"}


@dataclasses.dataclass(frozen=True)
class Declared(Method):
    least_budget: int = 0
    trial: float = np.inf

    def needs(self):
        return Needs(10, self.least_budget, trial=self.trial)


def turns_of(methods, gains, potentials=(-1, -1), turns=200):
    """Who takes each turn, if each method always lowers the value at its own rate."""
    selector, total = Selector(("a", "b"), methods), jnp.array(10**7)
    search = jaxcc.decc().init(jax.random.key(0), jaxcc.Problem(sphere, -1, 1, 4)).search
    search = selector.prepared(search._replace(value=jnp.array(0.0)))

    def one_turn(carry, _):
        search, spent = carry
        search, _ = selector.begin(search, None, None, Budget(spent, total, False, None))
        turn, used, evals = search.shares.turn, search.shares.left, search.shares.evals
        shares = search.shares._replace(
            used=used, evals=evals.at[turn].add(used), potentials=jnp.array(potentials, float)
        )
        value = search.value - jnp.array(gains)[turn] * used
        return (search._replace(shares=shares, value=value), spent + used), turn

    return np.array(jax.lax.scan(one_turn, (search, 0 * total), length=turns)[1])


@pytest.mark.parametrize("leader", [0, 1])
def test_each_is_tried_and_then_the_quickest_gets_nearly_all(leader):
    turns = turns_of((Declared(), Declared()), np.where(np.arange(2) == leader, 1, 0.1))
    assert sorted(turns[:2]) == [0, 1]
    assert 0.9 < np.mean(turns == leader) < 0.99


def test_a_method_with_a_path_of_its_own_gets_turns_while_it_is_behind():
    assert np.mean(turns_of((Declared(), Declared()), (1.0, 0), potentials=(-1, np.inf))) > 0.5
    assert np.mean(turns_of((Declared(), Declared()), (1.0, 0))) < 0.03


def test_only_a_method_that_is_judged_by_its_finds_takes_turns_from_others_by_them():
    def share_of_the_second(trial):
        methods = Declared(trial=trial), Declared(trial=100)
        return np.mean(turns_of(methods, (1.0, 0), potentials=(np.inf, np.inf)))

    assert share_of_the_second(100) < 0.1
    assert share_of_the_second(np.inf) > 0.3


def test_a_method_that_the_budget_is_too_small_for_takes_no_turn():
    assert not turns_of((Declared(), Declared(10**8)), (0, 1.0)).any()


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
    assert result.success and result.diagnostics[f"{method}_evals"] == result.nfev - 50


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


def test_a_first_turn_with_nothing_charged_leaves_no_nan():
    selector, none = Selector(("a", "b"), (Declared(), Declared())), jnp.array(0)
    search = jaxcc.decc().init(jax.random.key(0), jaxcc.Problem(sphere, -1, 1, 4)).search
    search, _ = selector.begin(selector.prepared(search), None, None, Budget(none, none + 1000, True, None))
    assert (search.shares.finds == 0).all()
