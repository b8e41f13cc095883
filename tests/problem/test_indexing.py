"""Each form of reading and writing by index, against NumPy."""

import jax
import numpy as np
import pytest
from support import as_on_an_accelerator, assert_same

from jaxcc.problem import indexing


@pytest.mark.parametrize("is_unbranched", [False, True])
def test_vmapped_runs_get_numpys_answers(is_unbranched):
    rng, runs, length = np.random.default_rng(0), 4, 9
    tables, rows = rng.random((runs, length, 2)), rng.random((runs, 5, 2))
    distinct = np.stack([rng.permutation(length + 3)[:5] for _ in range(runs)])  # Some are padding.
    labels, counts = rng.integers(length, size=(2, runs, length))

    def each(table, rows, distinct, labels, counts):
        with indexing.unbranched(is_unbranched):
            return (
                indexing.take(table, distinct),
                indexing.put(table, distinct, rows),
                indexing.put(table, distinct[0], rows[0]),
                indexing.totals_at(length, labels, counts),
                indexing.most_at(labels, counts),
                indexing.first_places(counts > 5, 4),
            )

    def expected(table, rows, distinct, labels, counts):
        many, one = np.pad(table, [(0, 3), (0, 0)]), np.pad(table, [(0, 3), (0, 0)])
        many[distinct], one[distinct[0]] = rows, rows[0]
        most = [counts[labels == label].max(initial=0) for label in range(length)]
        first = [*np.flatnonzero(counts > 5), *[length] * 4][:4]
        taken = table[distinct.clip(max=length - 1)]
        return taken, many[:length], one[:length], np.bincount(labels, counts, length), most, first

    given = tables, rows, distinct, labels, counts
    wanted = tuple(map(np.array, zip(*map(expected, *given), strict=True)))
    assert_same(jax.vmap(each)(*given), wanted)
    with as_on_an_accelerator():
        assert_same(jax.vmap(each)(*given), wanted)
