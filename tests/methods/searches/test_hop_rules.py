"""The rules of the hops, as pure functions."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.methods.searches.hops.rules import HopRules
from jaxcc.methods.searches.hops.settings import HopSettings
from jaxcc.methods.searches.hops.state import JUMP, SHAKE, fresh_course, packed, unpacked
from jaxcc.parts.shape import Shape

RULES = HopRules(Shape(dim=4, members=50), HopSettings())
BEST = np.float64(10)
after_descent = jax.jit(RULES.after_descent)


def hopping(kind, value):
    """A descent is at this value, after a hop from the run's best point. No rise will be accepted."""
    hops = RULES.first(jnp.zeros(4), 1)
    return hops._replace(
        hop=hops.hop._replace(kind=np.int32(kind), best_before=BEST),
        course=fresh_course(np.float64(value)),
        base=hops.base._replace(value=BEST, floor=BEST),
        room=np.float64(1e6),
    )


def test_packing_keeps_every_number_and_its_type():
    hops = hopping(SHAKE, 3)._replace(is_on=jnp.array(True))
    chex.assert_trees_all_equal(unpacked(packed(hops)), jax.tree.map(jnp.asarray, hops), strict=True)


def test_a_better_minimum_is_kept_and_its_kind_gets_the_find():
    after, _ = after_descent(hopping(JUMP, 9), np.ones(4), 0.5, 9.0)
    assert after.base.value == 9 and after.base.x.all()
    assert np.flatnonzero(after.experience.finds).tolist() == [JUMP]


def test_a_worse_minimum_is_dropped():
    after, _ = after_descent(hopping(JUMP, 11), np.ones(4), 0.5, 10.0)
    assert after.base.value == 10 and not after.base.x.any() and not after.has_finds


def test_a_shake_widens_only_while_it_falls_back():
    fell_back, left = (
        after_descent(hopping(SHAKE, 10), np.ones(4), apart, 10.0)[0] for apart in (0.001, 0.5)
    )
    assert left.experience.shake < RULES.settings.shake < fell_back.experience.shake


def test_a_descent_is_given_up_only_if_it_is_too_slow_to_catch_up():
    @jax.jit
    def ends(pace):
        values = 20 - pace * jnp.arange(1, 7)
        return jax.lax.scan(
            lambda hops, value: RULES.after_iteration(hops, value, BEST), hopping(JUMP, 20), values
        )[1]

    assert ends(0.1).tolist() == [False, False, False, True, True, True]
    assert not ends(1.0).any()
