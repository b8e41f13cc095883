import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import pytest

import jaxcc


@pytest.mark.parametrize(
    ("variables", "cycles", "at_least", "expected"),
    [(2, 50, 2, 0.9662), (4, 50, 1, 0.0488), (5, 1e4, 1, 0.6321), (1, 3, 3, 1), (2, 3, 4, 0)],
)
def test_the_papers_values(variables, cycles, at_least, expected):
    assert jaxcc.grouping_probability(variables, 10, cycles, at_least=at_least) == pytest.approx(
        expected, abs=5e-5
    )


def test_tiny_chances_keep_their_digits():
    assert jaxcc.grouping_probability(31, 10, 1e6) == pytest.approx(1e-24, rel=1e-9, abs=0)
    assert jaxcc.grouping_probability(31, 10, 1e6, at_least=2) == pytest.approx(
        math.comb(10**6, 2) * 1e-60, rel=1e-9, abs=0
    )
    exact = sum(
        math.comb(30, r) * Fraction(1, 100) ** r * Fraction(99, 100) ** (30 - r) for r in range(20, 31)
    )
    assert jaxcc.grouping_probability(3, 10, 30, at_least=20) == pytest.approx(float(exact), rel=1e-9, abs=0)


def test_cycles_needed():
    assert jaxcc.cycles_needed(10, 10, 0.95) == pytest.approx(math.log(0.05) / math.log1p(-1e-9), abs=2)
    needed = jaxcc.cycles_needed(3, 4, 0.9, at_least=3, dim=20)
    assert [jaxcc.grouping_probability(3, 4, n, at_least=3, dim=20) >= 0.9 for n in (needed - 1, needed)] == [
        False,
        True,
    ]
    with pytest.raises(ValueError, match="no number of cycles"):
        jaxcc.cycles_needed(6, 4, 0.9, dim=20)
    with pytest.raises(ValueError, match="does not divide"):
        jaxcc.cycles_needed(2, 3, 0.9, dim=20)


def test_the_exact_form_matches_the_real_grouping():
    def together(key):
        _, groups = jaxcc.random_grouping().split(None, key, jaxcc.Survey(None, jnp.zeros(12), None), 4)
        group_of = jnp.searchsorted(groups.edges, jnp.argsort(groups.order), side="right")
        return jnp.ptp(group_of[:3]) == 0

    met = jax.jit(jax.vmap(jax.vmap(together)))(jax.random.split(jax.random.key(0), (4000, 20)))
    seen = (met.sum(axis=1) >= 2).mean()
    assert seen == pytest.approx(jaxcc.grouping_probability(3, 3, 20, at_least=2, dim=12), abs=0.025)
    assert abs(seen - jaxcc.grouping_probability(3, 3, 20, at_least=2)) > 0.2
