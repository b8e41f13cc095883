"""Input is read as its user meant it. If it has two readings, an error names both."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint
from support import sphere

import jaxcc

SITES, PAIRS = np.array([[5.0, 25], [6, 26], [7, 27]]), [(0, 10), (20, 30)]


def box_of(**keywords):
    """The least and the greatest of many first points."""
    points = jaxcc.AskTell(jaxcc.decc(members=2000), max_evals=2000, **keywords).ask()
    points = np.column_stack([*points.values()]) if isinstance(points, dict) else points
    return points.min(axis=0).round().tolist(), points.max(axis=0).round().tolist()


@pytest.mark.parametrize(
    "keywords",
    [
        {"x0": SITES, "bounds": PAIRS},
        {"x0": SITES[:2], "bounds": np.array(PAIRS)},
        {"x0": {"site": SITES[0]}, "bounds": {"site": PAIRS}},
        {"bounds": {"site": PAIRS}},
    ],
)
def test_two_pairs_for_two_columns_have_two_readings(keywords):
    with pytest.raises(ValueError, match=r"pair for each of two variables or columns, or the lower and the"):
        jaxcc.AskTell(**keywords)


@pytest.mark.parametrize(
    ("keywords", "lower", "upper"),
    [
        ({"x0": np.ones((2, 3)), "bounds": [(0, 1), (1, 2), (-1, 3)]}, [[0, 1, -1]] * 2, [[1, 2, 3]] * 2),
        ({"x0": np.ones((3, 2)), "bounds": [(0, 2), (-3, 4)]}, [[0, -3]] * 3, [[2, 4]] * 3),
        ({"x0": np.ones((3, 2)), "bounds": ([0, 0], [2, 4])}, [[0, 0]] * 3, [[2, 4]] * 3),
        ({"lower": [[0, 1], [2, 3]], "upper": 9}, [[0, 1], [2, 3]], [[9, 9], [9, 9]]),
        ({"bounds": {"a": (0, 1), "b": ([2, 3, 4], 9)}}, [0, 2, 3, 4], [1, 9, 9, 9]),
        ({"lower": {"a": 0, "b": [2, 3]}, "upper": {"a": 1, "b": 9}}, [0, 2, 3], [1, 9, 9]),
    ],
)
def test_bounds_with_one_reading(keywords, lower, upper):
    assert box_of(**keywords) == (lower, upper)


def test_a_mask_may_name_only_the_variables_that_it_marks():
    bounds, options = {"count": (0, 9), "rate": (1, 2)}, {"algorithm": "decc"}
    points = jaxcc.AskTell(bounds=bounds, integrality={"count": True}, **options).ask()
    assert (points["count"] % 1 == 0).all() and (points["rate"] % 1 != 0).all()
    with pytest.raises(ValueError, match="match the form of x0"):
        jaxcc.AskTell(bounds=bounds, integrality={"cuont": True}, **options)
    with pytest.raises(ValueError, match="or the indices"):
        jaxcc.AskTell(x0=SITES, lower=0, upper=99, integrality=[1], **options)


@pytest.mark.parametrize("name", ["x0", "lower", "spread", "integrality"])
def test_a_series_whose_numbers_are_out_of_order(name):
    keywords = {"x0": np.ones(3), "lower": 0, "upper": 5, name: pd.Series([1.0, 1, 1], [3, 1, 2])}
    with pytest.raises(ValueError, match=f"{name} could be read in the order of its rows, or of its index"):
        jaxcc.AskTell(**keywords)


def test_a_start_on_a_bound_may_have_been_rounded():
    assert jaxcc.AskTell("decc", 0, 0.1, x0=np.float32([0.1, 0])).ask()[0].tolist() == [0.1, 0]
    with pytest.raises(ValueError, match="outside the bounds"):
        jaxcc.AskTell("decc", 1.7e9, 1.7e9 + 3600, x0=[1.7e9 - 50])


def test_ask_tell_loads_bounds_with_rows(tmp_path):
    search = jaxcc.AskTell("decc", np.zeros((3, 2)), 1)
    search.save(tmp_path / "c")
    np.testing.assert_array_equal(jaxcc.AskTell.load(tmp_path / "c").ask(), search.ask())


def nested(depth):
    tree = 1.0
    for _ in range(depth):
        tree = {"a": tree}
    return tree


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        ((np.ones(3),), {}, "for a start, write x0="),
        ((0, 9), {"x0": {"a": 1.0, "name": "b"}}, r"x0\['name'\] is the text 'b'"),
        ((0, 9), {"x0": ["1", 2.0]}, r"x0\[0\] is the text '1'"),
        ((0, 9, 2), {"constraints": NonlinearConstraint(lambda x: x[x > 7], 0, 7)}, "returned no values"),
        ((0, 9), {"x0": nested(2000)}, "nested more than 100 deep"),
        ((0, 9, 2), {"args": nested(2000)}, "nested more than 100 deep"),
        ((0, 9, 400_000), {"batch_size": 500_000}, "GB of memory"),
        ((np.broadcast_to(0.0, (10**10, 3)), 1), {}, "GB of memory"),
        ((), {"bounds": np.broadcast_to([0.0, 1], (10**10, 2))}, "GB of memory"),
    ],
)
def test_a_mistake_is_refused_at_once_with_what_to_write(arguments, keywords, message):
    with pytest.raises((ValueError, MemoryError), match=message):
        jaxcc.minimize(sphere, *arguments, **keywords)


@pytest.mark.parametrize("jac", ["2-point", "3-point", "cs"])
def test_scipys_own_spellings_work(jac):
    column = {"type": "ineq", "fun": lambda x: (x - 1)[:, None]}
    options = {"algorithm": "decc", "max_evals": 5000}
    found = scipy.optimize.minimize(
        sphere,
        [3, 3],
        jac=jac,
        bounds=[(-5, 5)] * 2,
        constraints=column,
        method=jaxcc.scipy_method,
        options=options,
    )
    np.testing.assert_allclose(found.x, 1, atol=1e-3)
    assert jaxcc.minimize(sphere, -5, 5, 2, jac=jac, **options).success
