"""Work that release 1.2.0 saved in the middle of a batch opens, and carries on."""

import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import DATA, sphere

import jaxcc

pytestmark = pytest.mark.long
SAVED = DATA / "format-3"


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
def test_an_ask_tell_file(name, constraints, least, tolerance):
    search, arrays = (
        jaxcc.AskTell.load(SAVED / f"{name}.npz", constraints=constraints),
        np.load(SAVED / f"{name}.npz"),
    )
    assert search.result().nfev == arrays["ledger.nfev"][0] + 2
    assert sorted({*range(len(search.ask()))} - {*search.owed}) == [0, 2]
    while not search.done:
        search.tell(ridge(search.ask()[search.owed]))
    assert search.result().success and search.result().fun == pytest.approx(least, abs=tolerance)


@pytest.mark.filterwarnings("ignore:the objective's code|points failed|.*could not compare")
def test_a_study_with_failures_repeats_and_a_stopped_run(tmp_path):
    def whole(x):
        calls.append(tuple(x))
        if x[0] < -4:
            raise RuntimeError("diverged")
        return ridge(x)

    folder, calls = shutil.copytree(SAVED / "study", tmp_path / "study"), []
    (first,) = jaxcc.load_study(folder).cells
    assert first.failures.raised[0] > 0 and "diverged" in first.traceback
    problem = jaxcc.Problem(whole, -5, 5, 6, integrality=True, name="whole")
    (cell,) = jaxcc.study(
        ["decc"], [problem], runs=2, out=folder, jit=False, on_error="skip", max_evals=600
    ).cells
    assert cell.fun[0] == first.fun[0] and cell.nfev.sum() == 729 + len(calls) == 729 + len(set(calls))
