"""However a search is cut by saving and loading, it goes on as if it had not been."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, sphere

import jaxcc


@pytest.mark.xdist_group("decc")
@settings(derandomize=True, database=None, deadline=None, max_examples=15)
@given(
    seed=st.integers(0, 2**32 - 1),
    batches=st.integers(0, 6),
    told=st.none() | st.lists(st.integers(0, 49), unique=True, max_size=49),
    value=st.floats(),
)
def test_a_loaded_search_goes_on_as_the_saved_one(tmp_path_factory, seed, batches, told, value):
    search = jaxcc.AskTell("decc", -5, 5, 4, max_evals=1000, seed=seed)
    for _ in range(batches):
        search.tell(sphere(search.ask()))
    if told is not None:
        search.ask()
        search.tell(np.full(len(told), value), rows=told)
    path = tmp_path_factory.mktemp("saved") / "search.npz"
    search.save(path)

    def carried_on(search):
        seen = [search.owed]
        for _ in range(3):
            seen.append(search.ask())
            search.tell(sphere(seen[-1][search.owed]))
        return seen, search.result()

    assert_same(carried_on(jaxcc.AskTell.load(path)), carried_on(search))
