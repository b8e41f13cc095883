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
    horizon=np.full(2, np.inf),
    prior=np.ones(2),
    opening=np.zeros(2, int),
)


@jax.jit
def two_hundred_turns(claims, gains, potentials):
    def one_turn(carry, _):
        shares, tally, value, spent = carry
        budget = Budget(spent=spent, total=jnp.array(10**7), trials_only=False, seed=None)
        run = rule.Standing(rows=10, value=value, budget=budget)
        shares, tally = rule.next_turn(rule.RuleSettings(), claims._replace(step=STEPS), run, shares, tally)
        turn, used = tally.turn, tally.left
        tally = tally._replace(used=used, evals=tally.evals.at[turn].add(used), potentials=potentials)
        tally = tally._replace(leading_shares=jnp.full(2, 2.0))
        return (shares, tally, value - gains[turn] * used, spent + used), (turn, shares)

    first = rule.first_shares(2, float), rule.first_tally(2, float), jnp.zeros(()), jnp.zeros((), int)
    return jax.lax.scan(one_turn, first, length=200)[1]


def turns_of(gains, potentials=(NO_PATH, NO_PATH), **claims):
    """Who takes each turn, if each of two methods always lowers the value at its own rate."""
    given = {name: np.array(each, getattr(CLAIMS, name).dtype) for name, each in claims.items()}
    turns, shares = two_hundred_turns(CLAIMS._replace(**given), np.array(gains, float), np.array(potentials))
    assert np.isfinite(shares.evals_owed).all()
    return np.array(turns)


@pytest.mark.parametrize("leader", [0, 1])
def test_each_is_tried_and_then_the_quickest_gets_nearly_all(leader):
    turns = turns_of(np.where(np.arange(2) == leader, 1, 0.1))
    assert sorted(turns[:2]) == [0, 1]
    assert 0.9 < np.mean(turns == leader) < 1


def test_a_method_with_a_path_of_its_own_gets_turns_while_it_is_behind():
    assert np.mean(turns_of((1, 0), potentials=(NO_PATH, np.inf))) > 0.5
    assert np.mean(turns_of((1, 0))) < 0.03


def test_small_gains_neither_starve_a_hopeful_method_nor_renew_their_own():
    turns = turns_of((1e-9, 0), potentials=(np.inf, 1.0), horizon=(100, np.inf))
    assert np.mean(turns[100:]) > 0.55  # The leader is left with its leading share of 2, beside 3.
    assert np.mean(turns_of((1, 0), potentials=(np.inf, 1.0), horizon=(100, np.inf))) < 0.2


def test_a_method_that_never_leads_fades():
    turns = turns_of((1, 0), potentials=(NO_PATH, np.inf), horizon=(np.inf, 300))
    assert np.mean(turns[:20]) > 0.25 > 0.1 > np.mean(turns[100:])


def test_an_opening_lasts_only_while_it_gains():
    assert turns_of((1, 0.1), opening=(0, 500))[:11].tolist() == [1] * 10 + [0]
    assert turns_of((1, 0), opening=(0, 500))[:2].tolist() == [1, 0]


def test_a_new_value_of_the_context_vector_is_no_gain():
    tally = rule.first_tally(2, float)._replace(value_before=jnp.array(5.0))
    assert tally.revalued(jnp.array(4.0), jnp.array(1.0)).value_before == 2
