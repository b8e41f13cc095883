import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxcc.engines.bundle import bundled, changes, unbundled, with_changes


def sample():
    return {
        "flags": np.array([True, False]),
        "counts": (np.int32(3), np.arange(6, dtype=np.int32).reshape(2, 3)),
        "empty": np.zeros((0, 4), np.float32),
        "large": [np.arange(300.0), np.ones((20, 20))],
        "none": None,
        "special": np.array([np.nan, -np.inf], np.float32),
    }


def test_a_bundle_gives_back_what_went_in():
    bundle = jax.jit(bundled)(sample() | {"key": jax.random.key(7), "weak": 0.5})
    assert sorted(bundle.joined) == ["bool", "float32", "int32"]
    back = jax.jit(unbundled)(bundle)
    assert back.pop("key") == jax.random.key(7)
    assert jax.typeof(back.pop("weak")).weak_type
    chex.assert_trees_all_equal(back, sample(), strict=True)


def test_only_changed_arrays_are_returned():
    @jax.jit
    def change(bundle):
        tree = unbundled(bundle)
        return changes(bundled(tree | {"large": [tree["large"][0], 2 * tree["large"][1]]}), bundle)

    old = bundled(sample())
    changed = change(old)
    assert len(changed.apart) == 1
    expected = sample() | {"large": [jnp.arange(300.0), jnp.full((20, 20), 2.0)]}
    chex.assert_trees_all_equal(unbundled(with_changes(old, changed)), expected)
