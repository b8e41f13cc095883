"""Work that releases 1.2.0 and 1.3.0 saved in the middle of a batch opens, and carries on."""

import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import DATA, sphere

import jaxcc

pytestmark = pytest.mark.long


def ridge(points):
    return sphere(np.cumsum(points - 1, axis=-1))


@pytest.mark.parametrize(
    ("name", "constraints", "least", "tolerance"),
    [
        ("portfolio", (), 0, 1e-8),
        ("constrained", LinearConstraint([1, 1, 1, 1], 2, 2, keep_feasible=True), 4, 1e-6),
        ("noisy", LinearConstraint([1, 1, 1, 1], ub=2), 4, 0.1),
    ],
)
@pytest.mark.parametrize("saved", ["format-3", "format-4"])
def test_an_ask_tell_file(saved, name, constraints, least, tolerance):
    file = DATA / saved / f"{name}.npz"
    search, arrays = jaxcc.AskTell.load(file, constraints=constraints), np.load(file)
    assert search.result().nfev == arrays["ledger.nfev"][0] + 2
    assert sorted({*range(len(search.ask()))} - {*search.owed}) == [0, 2]
    while not search.done:
        search.tell(ridge(search.ask()[search.owed]))
    assert search.result().success and search.result().fun == pytest.approx(least, abs=tolerance)


@pytest.mark.filterwarnings("ignore:points failed")
def test_a_study_with_failures_repeats_and_a_stopped_run(tmp_path):
    def whole(x):
        calls.append(tuple(x))
        if x[0] < -4:
            raise RuntimeError("diverged")
        return ridge(x)

    folder, calls = shutil.copytree(DATA / "format-3" / "study", tmp_path / "study"), []
    (first,) = jaxcc.load_study(folder).cells
    assert first.failures.raised[0] > 0 and "diverged" in first.traceback
    problem = jaxcc.Problem(whole, -5, 5, 6, integrality=True, name="whole")
    (cell,) = jaxcc.study(
        ["decc"], [problem], runs=2, out=folder, jit=False, on_error="skip", max_evals=600
    ).cells
    assert cell.fun[0] == first.fun[0] and cell.nfev.sum() == 729 + len(calls[1:]) == 729 + len(
        set(calls[1:])
    )


def test_a_study_with_gradients_gains_a_run(tmp_path):
    folder = shutil.copytree(DATA / "format-4" / "study", tmp_path / "study")
    (first,) = jaxcc.load_study(folder).cells
    problem = jaxcc.Problem(sphere, -5, 5, 4, jac=lambda x: 2 * x, name="bowl")
    (cell,) = jaxcc.study(["auto"], [problem], runs=2, out=folder, jit=False, max_evals=300).cells
    assert cell.fun[0] == first.fun[0] and len(cell.fun) == 2 and cell.fun.max() < 1e-12


def test_a_portfolio_that_ran_only_shade_carries_on_as_the_default():
    search = jaxcc.AskTell.load(DATA / "format-4" / "shade-alone.npz")
    before = search.result()
    assert before.nfev == 302 and before.fun == pytest.approx(ridge(before.x))
    assert sorted({*range(len(search.ask()))} - {*search.owed}) == [0, 2]
    while not search.done:
        search.tell(ridge(search.ask()[search.owed]))
    assert search.result().success and search.result().fun < 1e-8
