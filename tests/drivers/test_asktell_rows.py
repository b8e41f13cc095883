"""`AskTell` takes rows in any order, and can be saved, pickled or copied at any moment."""

import copy
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint
from support import assert_same, output_of, sphere, start_python

import jaxcc

pytestmark = pytest.mark.xdist_group("decc")
OPTIONS = {"lower": -5, "upper": 5, "dim": 2, "algorithm": "decc", "max_evals": 300}


def finished(search):
    while not search.done:
        search.tell(sphere(search.ask()[search.owed]))
    return search.result()


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"batch_size": 16}, marks=pytest.mark.long),
        pytest.param({"algorithm": "auto", "max_evals": 1000}, marks=pytest.mark.long),
        pytest.param({"constraints": NonlinearConstraint(np.sum, 1, 2)}, marks=pytest.mark.long),
    ],
    ids=lambda options: "-".join(options),
)
def test_any_order_and_any_copies_give_the_same_run(options, tmp_path):
    def reloaded(search):
        search.save(tmp_path / "s")
        return jaxcc.AskTell.load(tmp_path / "s", constraints=options.get("constraints", ()))

    copiers = [reloaded, copy.copy, copy.deepcopy, lambda search: pickle.loads(pickle.dumps(search))]
    rng, search, told = np.random.default_rng(0), jaxcc.AskTell(**OPTIONS | options), 0
    while not search.done:
        points = search.ask()
        owed = set(range(len(points)))
        for rows in np.array_split(rng.permutation(len(points)), 3):
            search = copiers[rng.integers(4)](search)
            assert set(search.owed) == owed and search.result().nfev == told
            if owed:
                np.testing.assert_array_equal(search.ask(), points)
                search.tell(sphere(points[rows]), rows=rows)
            owed, told = owed - set(rows), told + len(rows)
        search = copiers[rng.integers(4)](search)
    assert_same(search.result(), finished(jaxcc.AskTell(**OPTIONS | options)))


@settings(max_examples=20)
@given(
    order=st.permutations(range(50)), cuts=st.sets(st.integers(1, 49), max_size=5), seed=st.integers(0, 99)
)
def test_the_order_of_tell_changes_nothing_even_among_ties_and_failures(order, cuts, seed):
    def plateaus(points):
        return np.where(points[:, 0] > 3, np.nan, np.round(sphere(points) / 4))

    shuffled, in_order = (jaxcc.AskTell(seed=seed, **OPTIONS) for _ in range(2))
    while not in_order.done:
        points = in_order.ask()
        np.testing.assert_array_equal(shuffled.ask(), points)
        in_order.tell(plateaus(points))
        for rows in np.split(np.array(order), sorted(cuts)):
            shuffled.tell(plateaus(points[rows]), rows=rows)
    assert_same(shuffled.result(), in_order.result())


@pytest.mark.parametrize("copier", [copy.copy, copy.deepcopy])
def test_telling_a_copy_leaves_the_original(copier):
    search = jaxcc.AskTell(**OPTIONS)
    search.tell(sphere(search.ask()[7]), rows=7)
    other = finished(copier(search))
    assert (search.result().nfev, len(search.owed)) == (1, 49)
    assert_same(finished(search), other)


@pytest.mark.long
def test_a_pickle_carries_on_in_another_process_and_mode(tmp_path):
    with jax.enable_x64(False):
        search = jaxcc.AskTell("decc", -5, 5, x0={"a": np.ones(2)}, max_evals=300, dtype="float64")
    search.tell(sphere(search.ask()["a"][:10]), rows=range(10))
    (tmp_path / "p").write_bytes(pickle.dumps(search))
    program = """
        import pickle, sys
        search = pickle.load(open(sys.argv[1], "rb"))
        while not search.done:
            search.tell((search.ask()["a"][search.owed] ** 2).sum(axis=1))
        print(float(search.result().fun))
    """
    while not search.done:
        search.tell(sphere(search.ask()["a"][search.owed]))
    assert float(output_of(start_python(program, tmp_path / "p"))) == search.result().fun


@pytest.mark.parametrize(
    ("values", "rows", "message"),
    [
        ([1, 2], [0, 3], "row 3 is told twice"),
        ([1, 2], [0, 0], "row 0 is told twice"),
        (np.ones(50), None, "told already"),
        ([1], [50], "no row 50"),
        ([1], [-1], "no row -1"),
        ([1], [0.5], "whole numbers"),
        ([1, 2], [True, False], "whole numbers"),
        ([1, 2], [0], "expected 1 values"),
        (pd.Series([1.0, 2.0]), [1, 0], "in doubt"),
    ],
)
def test_a_bad_tell_takes_nothing(values, rows, message):
    search = jaxcc.AskTell(**OPTIONS)
    search.ask()
    search.tell([5.0], rows=[3])
    with pytest.raises(ValueError, match=message):
        search.tell(values, rows=rows)
    assert (len(search.owed), search.result().fun) == (49, 5)


def test_a_series_is_told_by_its_index():
    search = jaxcc.AskTell(**OPTIONS)
    points, values = search.ask(), pd.Series([2.0, 1.0], index=[9, 4])
    search.tell(values, rows=values.index)
    np.testing.assert_array_equal(search.result().x, points[4])
