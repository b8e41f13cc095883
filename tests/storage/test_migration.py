"""Work that a search saved before it changed carries on with the present one."""

import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import DATA, sphere

import jaxcc

pytestmark = pytest.mark.long
SAVED = DATA / "format-2"
ON_GROUPS = jaxcc.portfolio(members=8, without=["strategy", "quasi_newton"])


def ridge(points):
    return sphere(np.cumsum(points - 1, axis=1))


@pytest.mark.parametrize(("name", "algorithm"), [("portfolio", None), ("portfolio-groups", ON_GROUPS)])
def test_the_points_that_were_asked_for_are_still_owed_and_still_count(name, algorithm, tmp_path):
    arrays, asked = np.load(SAVED / f"{name}.npz"), np.load(SAVED / f"{name}-asked.npy")
    jaxcc.AskTell.load(SAVED / f"{name}.npz", algorithm=algorithm).save(tmp_path / "again.npz")
    search = jaxcc.AskTell.load(tmp_path / "again.npz", algorithm=algorithm)
    before = search.result()
    assert (before.nfev, before.fun) == (arrays["ledger.nfev"][0], arrays["ledger.best"][0])
    np.testing.assert_array_equal(before.x, arrays["search.x"][0])
    np.testing.assert_array_equal(search.ask(), asked)

    search.tell(np.append(ridge(asked[:-1]), before.fun * 0.999))
    np.testing.assert_array_equal(search.result().x, asked[-1])
    search.save(tmp_path / "again.npz")
    search = jaxcc.AskTell.load(tmp_path / "again.npz", algorithm=algorithm)
    while not search.done:
        search.tell(ridge(search.ask()))
    after, passed = search.result(), arrays["ledger.marks"][0] < before.nfev
    assert after.fun < 0.99 * before.fun and after.nfev > arrays["ledger.budget"][0] - 50
    np.testing.assert_array_equal(after.history.best[passed], arrays["ledger.history"][0, passed])
    counts = [before.diagnostics[f"{method}_evals"] for method in ("coordinates", "blocks")]
    assert counts == arrays["search.shares.evals"][0, -3:-1].tolist()  # The last place was SHADE's.


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (jaxcc.portfolio(members=8), "methods"),
        (jaxcc.portfolio(without=["strategy", "quasi_newton"]), "members"),
    ],
)
def test_other_settings_are_still_refused(algorithm, message):
    with pytest.raises(ValueError, match=f"was made with {message}"):
        jaxcc.AskTell.load(SAVED / "portfolio-groups.npz", algorithm=algorithm)


@pytest.mark.filterwarnings("ignore:the objective's code|.*could not compare")
def test_runs_that_stopped_within_a_batch_finish_it_under_noise_and_a_constraint(tmp_path):
    path, rng, calls = shutil.copy(SAVED / "portfolio-noisy.npz", tmp_path), np.random.default_rng(1), []
    arrays = dict(np.load(path))

    def noisy(x):
        calls.append(x)
        return sphere(x - 2) + 0.01 * rng.normal()

    described = {"dtype": "float32", "noisy": True, "constraints": LinearConstraint([1, 1, 1, 1], ub=4)}
    result = jaxcc.minimize(noisy, -5, 5, 4, jit=False, runs=2, max_evals=4000, checkpoint=path, **described)
    del calls[0]  # It checks the saved best point, and is not counted.
    assert result.nfev.sum() == 3332 + len(calls) > 7800
    for run, told in enumerate((0, 4)):
        seen = [(np.array(calls) == point).all(axis=1).any() for point in arrays[f"pending.{run}.points"].T]
        assert seen == [False] * told + [True] * (len(seen) - told)
    assert result.success.all() and result.fun == pytest.approx(4, abs=0.1)


def test_a_study_that_mixes_the_revisions_says_so(tmp_path):
    folder = shutil.copytree(SAVED / "portfolio-study", tmp_path / "study")
    options = {"problems": [jaxcc.suites.cec2008(1, 10, dtype="float32")], "max_evals": 1000, "out": folder}
    (first,) = jaxcc.study(["auto"], runs=1, **options).cells
    with pytest.warns(UserWarning, match="auto mixes two revisions of the portfolio.* 1 of its runs"):
        mixed = jaxcc.study(["auto"], runs=2, **options)
    assert mixed.cells[0].fun[0] == first.fun[0] and len(mixed.cells[0].fun) == 2
    with pytest.warns(UserWarning, match="mixes two revisions"):
        assert "auto mixes two revisions" in jaxcc.report(folder).read_text()


def test_a_run_that_was_saved_during_a_hop_goes_on_from_its_best_point(tmp_path):
    arrays = dict(np.load(DATA / "format-4" / "portfolio.npz"))
    x, value = arrays["search.x"], arrays["search.value"]
    hopped = {"search.x": x / 2, "search.value": value + 1, "ledger.kept_x": x, "ledger.kept_value": value}
    np.savez(tmp_path / "old.npz", **arrays | hopped)
    jaxcc.AskTell.load(tmp_path / "old.npz").save(tmp_path / "new.npz")
    np.testing.assert_array_equal(np.load(tmp_path / "new.npz")["search.x"], x)


def test_a_first_population_that_a_lean_plan_asked_for_is_still_owed():
    search = jaxcc.AskTell.load(DATA / "format-4" / "first-batch.npz")
    asked = search.ask()
    assert asked.shape == (50, 4) and asked.sum() == pytest.approx(27.815677801247702)  # As 1.3.0 gave them.
    while not search.done:
        search.tell(ridge(search.ask()))
    assert search.result().fun < 1e-6
