"""Points that have been paid for: the forms that they come in, and the run that goes on from them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint
from support import NAMES, long_case, sphere

import jaxcc
from jaxcc.drivers.evaluated import read_evaluated
from jaxcc.problem.problem import description_of

BOX = {"lower": -5, "upper": 5, "dim": 3, "algorithm": "decc", "max_evals": 300}
PYTHON = BOX | {"jit": False, "keep_evaluations": True}
POINTS = np.array([[1.0, 2, 3], [1e-3, 2e-3, 3e-3], [-4, 0, 1]])
VALUES = sphere(POINTS)
TREE = {"w": np.zeros(2), "b": 0.0}  # Its flat vector has b first.
FRAME = pd.DataFrame(POINTS, columns=["x0", "x1", "x2"])
NAMED = pd.DataFrame(POINTS, columns=["b", "w[0]", "w[1]"]).iloc[:, ::-1]
LETTERS = pd.DataFrame(POINTS, columns=["c", "a", "b"])


def read(evaluated, x0=None):
    return read_evaluated(evaluated, description_of(jaxcc.Problem(sphere, -5, 5, 3, x0=x0)), x0)


def as_trials(frame):
    variables = frame.add_prefix("params_").sort_index(axis=1)
    return variables.assign(number=range(3), value=VALUES, duration=pd.Timedelta(1), state="COMPLETE")


@pytest.mark.parametrize(
    ("evaluated", "x0"),
    [
        ((POINTS, VALUES), None),
        ([POINTS.tolist(), VALUES[:, None]], None),
        (FRAME.assign(fun=VALUES, run=0, seconds=1.5).iloc[:, ::-1], None),
        (LETTERS.assign(Loss=VALUES).reset_index(), None),
        ((FRAME, pd.Series(VALUES)[::-1]), None),
        (as_trials(FRAME), None),
        (as_trials(LETTERS), pd.Series(0.0, ["c", "a", "b"])),
        (as_trials(NAMED), TREE),
        (NAMED.assign(drag=VALUES), TREE),
        (({"w": POINTS[:, 1:], "b": POINTS[:, 0].tolist()}, VALUES), TREE),
        (([{"w": x[1:], "b": x[0]} for x in POINTS], VALUES), TREE),
        ((POINTS[:, None], VALUES), np.zeros((1, 3))),
    ],
)
def test_each_form_gives_the_same_rows(evaluated, x0):
    points, table = read(evaluated, x0)
    assert_array_equal(points, POINTS)
    assert_array_equal(table, VALUES[:, None])


def test_pruned_trials_and_missing_values_have_none():
    trials = as_trials(FRAME).assign(state=["PRUNED", "COMPLETE", "FAIL"], value=pd.array([0, 1, None]))
    assert_array_equal(read(trials).table[:, 0], [np.nan, 1, np.nan])


@pytest.mark.parametrize(
    ("evaluated", "x0", "message"),
    [
        (POINTS, None, "got ndarray"),
        ((POINTS[:, :2], VALUES), None, "of 3 variables"),
        ((POINTS, VALUES[:2]), None, "one for each"),
        ((POINTS, VALUES), TREE, "ambiguous"),
        (FRAME.assign(drag=1, lift=2), None, "which column"),
        (FRAME.assign(loss=1, score=2), None, "among loss, score"),
        (FRAME.assign(fun="good"), None, "column fun"),
        (LETTERS.assign(fun=1, seconds=2), None, "4 column"),
        (as_trials(LETTERS), None, "order of params_a"),
        (FRAME.assign(fun=1), TREE, r"no column for b, w\[0\]"),
        ((FRAME, pd.Series(VALUES, [4, 5, 6])), None, "same labels"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(evaluated, x0, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(evaluated, x0)


@pytest.mark.parametrize("name", [name if name == "decc" else long_case(name) for name in NAMES])
def test_the_best_is_free_and_is_not_lost(name):
    result = jaxcc.minimize(sphere, evaluated=(POINTS, VALUES), **PYTHON | {"algorithm": name})
    assert result.fun <= VALUES[1] and result.fun == sphere(result.x)
    assert 200 < result.nfev == len(result.evaluations) <= 300
    assert (result.history.best <= VALUES[1]).all()
    again = (result.evaluations.x[:50] == POINTS[1]).all(axis=1).sum()
    assert again == (2 if name == "mirrored-es" else 0)  # Each generation has two rows at or by its mean.


def test_the_search_goes_on_from_the_best():
    far = {"lower": None, "upper": None, "x0": np.full(3, 1e3), "spread": 0.01, "max_evals": 1000}
    assert jaxcc.minimize(sphere, evaluated=(POINTS, VALUES), **PYTHON | far).fun < VALUES[1]


@pytest.mark.parametrize("engine", ["stepwise", long_case("fused")])
def test_compiled_runs_that_maximise_end_at_once_on_a_target_that_is_met(engine):
    given = {"evaluated": (POINTS, VALUES), "maximize": True, "runs": 2, "engine": engine}
    result = jaxcc.minimize(sphere, target=16, **BOX | given)
    assert (result.nfev.tolist(), result.fun.tolist(), result.success.all()) == ([0, 0], [17, 17], True)
    assert_array_equal(result.x, POINTS[[2, 2]])


def test_failed_and_stray_points_are_passed_over_and_no_whole_point_is_paid_for_twice():
    points = np.array([[0, 1, 1], [1.5, 1, 1], [2, 2, 2], [3, 3, 3], [1, 1, 1], [1, 2, 1], [9, 9, 9]])
    whole = {"lower": 1, "upper": 9, "integrality": True, "log_scale": [True, False, False]}
    with pytest.warns(RuntimeWarning, match="2 of the 7 points"):
        values = [-9, -9, np.nan, -np.inf, 3, 6, 243]
        result = jaxcc.minimize(sphere, evaluated=(points, values), **PYTHON | whole)
    assert (result.fun, result.x.tolist()) == (3, [1, 1, 1])
    assert not (result.evaluations.x[:, None] == points[4:]).all(axis=2).any()


def test_with_nothing_to_use_the_run_is_the_usual_one():
    usual = jaxcc.minimize(sphere, **PYTHON)
    assert jaxcc.minimize(sphere, evaluated=([], []), **PYTHON).fun == usual.fun
    with pytest.warns(RuntimeWarning, match="no point of evaluated has a finite value"):
        assert jaxcc.minimize(sphere, evaluated=(POINTS, [np.nan] * 3), **PYTHON).fun == usual.fun


@pytest.mark.parametrize("are_given", [True, False])
def test_the_best_feasible_point_counts(are_given):
    points = np.array([[0.0, 0, 0], [1, 0, 1], [2, 2, 2]])
    evaluated = (points, sphere(points), points[:, ::2] ** 2)[: 2 + are_given]
    ring = NonlinearConstraint(lambda x: x[::2] ** 2, 1, np.inf)
    result = jaxcc.minimize(sphere, evaluated=evaluated, constraints=ring, **PYTHON)
    assert result.feasible and 2 - 1e-5 < result.fun <= 2
    assert_array_equal(result.evaluations.given.constraints, points[:, ::2] ** 2)


def test_a_point_that_may_be_infeasible_or_lucky_is_only_a_start():
    told = NonlinearConstraint(None, [1, 1], np.inf)
    with pytest.warns(RuntimeWarning, match="only a start"):
        constrained = jaxcc.AskTell(evaluated=(POINTS, VALUES), constraints=told, **BOX)
    for search in constrained, jaxcc.AskTell(evaluated=(POINTS, VALUES - 100), noisy=True, **BOX):
        assert search.result().fun == np.inf
        assert_array_equal(search.ask()[0], POINTS[1])


@pytest.mark.long
def test_a_point_that_breaks_keep_feasible_is_not_used():
    plane = LinearConstraint(np.ones(3), 6, 6, keep_feasible=True)
    with pytest.warns(RuntimeWarning, match="2 of the 3 points"):
        result = jaxcc.AskTell(evaluated=(POINTS, VALUES), constraints=plane, **BOX).result()
    assert (result.fun, result.feasible) == (14, True)


def test_a_chain_of_records_loses_nothing(tmp_path):
    first = jaxcc.minimize(sphere, evaluated=(POINTS, VALUES), runs=2, **PYTHON)
    search = jaxcc.AskTell(evaluated=first.evaluations, keep_evaluations=True, **BOX)
    search.tell(sphere(search.ask()))
    search.save(tmp_path / "search.npz")
    second = jaxcc.AskTell.load(tmp_path / "search.npz").result()
    third = jaxcc.minimize(sphere, evaluated=second.evaluations, **PYTHON)
    assert third.fun <= second.fun == first.fun.min()
    every = np.concatenate([POINTS, *first.evaluations.x, second.evaluations.x])
    assert_array_equal(third.evaluations.given.x, every)


def test_a_resume_takes_the_same_points_or_its_own_but_no_better_ones(tmp_path):
    keywords = PYTHON | {"checkpoint": tmp_path / "run.npz"}
    rounded = (POINTS, VALUES.round(2))  # So the objective does not confirm the best.
    jaxcc.minimize(sphere, evaluated=rounded, **keywords)
    result = jaxcc.minimize(sphere, evaluated=rounded, **keywords | {"max_evals": 400})
    again = jaxcc.minimize(sphere, evaluated=result.evaluations, **keywords | {"max_evals": 400})
    assert (again.fun, again.nfev, len(again.evaluations.given)) == (0, 400, 3)
    with pytest.raises(ValueError, match="evaluated has a better point"):
        jaxcc.minimize(sphere, evaluated=(POINTS, -VALUES), **keywords | {"max_evals": 400})
