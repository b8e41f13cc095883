"""The portfolio's rule, as a pure function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcc.methods.portfolio import rule
from jaxcc.parts.state import Budget

NO_PATH = -1.0
STEPS = np.array([10, 10])
CLAIMS = rule.Claims(
    step=STEPS,
    least_budget=np.zeros(2, int),
    horizon=np.full(2, np.inf),
    grace=np.full(2, np.inf),
    leading_share=np.full(2, 2.0),
    prior=np.ones(2),
    opening=np.zeros(2, int),
)


@jax.jit
def two_hundred_turns(claims, gains, potentials):
    def one_turn(carry, _):
        shares, tally, value, spent = carry
        budget = Budget(spent=spent, total=jnp.array(10**7), trials_only=False, seed=None)
        run = rule.Standing(dim=4, value=value, first_value=jnp.inf, budget=budget)
        shares, tally = rule.next_turn(rule.RuleSettings(), claims._replace(step=STEPS), run, shares, tally)
        turn, used = tally.turn, tally.left
        tally = tally._replace(used=used, evals=tally.evals.at[turn].add(used), potentials=potentials)
        return (shares, tally, value - gains[turn] * used, spent + used), (turn, shares)

    first = rule.first_shares(2, float), rule.first_tally(2, float), jnp.zeros(()), jnp.zeros((), int)
    return jax.lax.scan(one_turn, first, length=200)[1]


def turns_of(gains, potentials=(NO_PATH, NO_PATH), **claims):
    """Who takes each turn, if each of two methods always lowers the value at its own rate."""
    given = {name: np.array(each, getattr(CLAIMS, name).dtype) for name, each in claims.items()}
    turns, shares = two_hundred_turns(CLAIMS._replace(**given), np.array(gains, float), np.array(potentials))
    assert np.isfinite(shares.finds).all()  # Nothing has been spent before the first.
    return np.array(turns)


@pytest.mark.parametrize("leader", [0, 1])
def test_each_is_tried_and_then_the_quickest_gets_nearly_all(leader):
    turns = turns_of(np.where(np.arange(2) == leader, 1, 0.1))
    assert sorted(turns[:2]) == [0, 1]
    assert 0.9 < np.mean(turns == leader) < 0.99


def test_a_method_with_a_path_of_its_own_gets_turns_while_it_is_behind():
    assert np.mean(turns_of((1, 0), potentials=(NO_PATH, np.inf))) > 0.5
    assert np.mean(turns_of((1, 0))) < 0.03


def test_only_a_method_that_is_judged_by_its_finds_takes_turns_from_others_by_them():
    assert np.mean(turns_of((1, 0), potentials=(np.inf, np.inf), grace=(100, 100))) < 0.1
    assert np.mean(turns_of((1, 0), potentials=(np.inf, np.inf), grace=(np.inf, 100))) > 0.3


def test_a_method_that_the_budget_is_too_small_for_takes_no_turn():
    assert not turns_of((0, 1), least_budget=(0, 10**8)).any()


def test_an_opening_lasts_only_while_it_gains():
    assert turns_of((1, 0.1), opening=(0, 500))[:11].tolist() == [1] * 10 + [0]
    assert turns_of((1, 0), opening=(0, 500))[:2].tolist() == [1, 0]


def test_a_new_value_of_the_context_vector_is_no_gain():
    tally = rule.first_tally(2, float)._replace(value_before=jnp.array(5.0))
    assert tally.revalued(jnp.array(4.0), jnp.array(1.0)).value_before == 2
