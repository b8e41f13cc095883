"""Parameters of any form go into one vector, and come back as they were."""

import dataclasses

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from jaxcc.problem.packing import pack_start


@dataclasses.dataclass
class Layer:
    weights: object
    bias: object


def branches(children):
    some = st.lists(children, min_size=1, max_size=3)
    named = st.dictionaries(st.sampled_from("abcd"), children, min_size=1, max_size=3)
    return some | some.map(tuple) | named | st.builds(Layer, children, children)


LEAVES = arrays(float, array_shapes(min_dims=0, max_dims=3, max_side=3), elements=st.floats(-1e9, 1e9))
TREES = branches(st.recursive(LEAVES, branches, max_leaves=5))


def written(tree, leaf=np.ndarray.tolist):
    """Plain data, which is equal only for the same types, order of keys, shapes and numbers."""
    if isinstance(tree, np.ndarray):
        return leaf(tree)
    entries = vars(tree) if isinstance(tree, Layer) else tree
    pairs = entries.items() if isinstance(entries, dict) else enumerate(entries)
    return type(tree), [(key, written(child, leaf)) for key, child in pairs]


@given(TREES)
def test_unpacking_undoes_packing(tree):
    vector, packing = pack_start(tree)
    assert vector.shape == (packing.size,)
    assert written(packing.unpack(vector)) == written(tree)
    np.testing.assert_array_equal(packing.pack("lower", tree), vector)


@given(TREES, st.integers(1, 3))
def test_packing_undoes_unpacking_and_a_batch_is_its_rows(tree, count):
    _, packing = pack_start(tree)
    rows = np.arange(float(count * packing.size)).reshape(count, -1)
    batch = packing.unpack(rows)
    np.testing.assert_array_equal(packing.rows_of(batch), rows)
    assert written(batch, lambda leaf: leaf[-1].tolist()) == written(packing.unpack(rows[-1]))
