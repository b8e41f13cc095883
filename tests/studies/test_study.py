import errno
import json
import shutil
import time
import warnings
from unittest import mock

import filelock
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint
from support import DATA, assert_same, bowl, output_of, posix, sphere, start_python

import jaxcc
from jaxcc.studies import locks

pytestmark = pytest.mark.xdist_group("study")
PROBLEM = jaxcc.suites.cec2008(1, 10)


def files_of(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("results/*/*/*.json")}


def test_only_what_is_missing_is_computed(tmp_path):
    jaxcc.study(["decc"], [PROBLEM], runs=2, max_evals=1000, seed=3, out=tmp_path)
    before = files_of(tmp_path)
    done = jaxcc.study(["decc", "decc-nw"], [PROBLEM], runs=3, max_evals=1000, seed=3, out=tmp_path)
    assert len(before) == 2
    assert before.items() < files_of(tmp_path).items()
    expected = jaxcc.minimize(PROBLEM, algorithm="decc", runs=3, max_evals=1000, seed=3)
    np.testing.assert_array_equal(done.cells[0].history.best, expected.history.best)
    assert [len(cell.fun) for cell in done.cells] == [3, 3]


@pytest.mark.long
def test_vmapped_pieces_fill_the_gaps(tmp_path):
    for runs in (2, 4):
        done = jaxcc.study(["decc"], [PROBLEM], runs=runs, max_evals=1000, out=tmp_path, batching="vmap")
    assert sorted(path.name for path in files_of(tmp_path)) == ["runs-0000-0001.json", "runs-0002-0003.json"]
    np.testing.assert_allclose(
        done.cells[0].fun, jaxcc.minimize(PROBLEM, algorithm="decc", runs=4, max_evals=1000).fun
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed 0, not 1"),
        ({"count": "trials"}, "count all, not trials"),
        ({"max_evals": 2000}, "max_evals 1000, not 2000"),
        ({"algorithms": [jaxcc.decc(members=20)]}, "members 50, not 20"),
        ({"algorithms": [jaxcc.decc(), jaxcc.decc(sizes=2)]}, "listed twice"),
        ({"problems": [jaxcc.Problem(jnp.sum, -100, 100, 10)]}, "with names"),
        ({"problems": [jaxcc.Problem(jnp.sum, -100, 100, 10, name="cec2008:f1")]}, "other problem"),
    ],
)
def test_a_clash_is_refused_and_nothing_is_overwritten(tmp_path, change, message):
    options = {"algorithms": ["decc"], "problems": [PROBLEM], "runs": 1, "max_evals": 1000, "out": tmp_path}
    jaxcc.study(**options)
    before = files_of(tmp_path), (tmp_path / "study.json").read_bytes()
    with pytest.raises(ValueError, match=message):
        jaxcc.study(**options | change)
    assert (files_of(tmp_path), (tmp_path / "study.json").read_bytes()) == before


def test_a_stranger_s_folder_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="not a study folder"):
        jaxcc.study(["decc"], [PROBLEM], out=tmp_path)


@pytest.mark.long
def test_killed_then_shared_by_two_processes_gives_the_same_numbers(tmp_path):
    program = """
        import sys, jax, jaxcc
        jax.config.update("jax_enable_x64", True)
        problem = jaxcc.suites.cec2008(1, 10)
        done = jaxcc.study(["decc"], [problem], runs=40, max_evals=200_000, out=sys.argv[1])
        print(len(done.cells[0].fun))
    """
    process = start_python(program, tmp_path)
    while not files_of(tmp_path) and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    process.communicate()
    assert 0 < len(files_of(tmp_path)) < 40
    assert "Unfinished" in jaxcc.report(tmp_path).read_text()
    assert [output_of(process) for process in [start_python(program, tmp_path) for _ in range(2)]] == [
        "40\n"
    ] * 2
    expected = jaxcc.minimize(PROBLEM, algorithm="decc", runs=40, max_evals=200_000)
    np.testing.assert_array_equal(jaxcc.load_study(tmp_path).cells[0].history.best, expected.history.best)


def test_the_format_1_folder_opens_reports_and_grows(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "study", tmp_path / "study")
    piece = json.loads((folder / "results/cec2008.f1-d10/decc/runs-0001-0001.json").read_text())
    assert jaxcc.load_study(folder).cells[0].fun[1] == piece["runs"][0]["fun"]
    done = jaxcc.study(["decc"], [PROBLEM], runs=3, max_evals=1000, out=folder)
    assert [(cell.algorithm, len(cell.fun)) for cell in done.cells] == [("decc", 3), ("decc-g", 2)]
    assert "Adaptive weighting" in jaxcc.report(folder).read_text()


@pytest.mark.parametrize(
    ("content", "message"), [("{", "damaged"), ('{"format": 1}', "damaged"), ('{"format": 99}', "newer")]
)
@pytest.mark.parametrize("file", ["study.json", "results/cec2008.f1-d10/decc/runs-0001-0001.json"])
def test_an_unreadable_file_is_named(tmp_path, file, content, message):
    folder = shutil.copytree(DATA / "format-1" / "study", tmp_path / "study")
    (folder / file).write_text(content)
    with pytest.raises(ValueError, match=f"{file[-10:]}.*{message}"):
        jaxcc.load_study(folder)


@pytest.mark.parametrize(
    "damage", [lambda runs: runs[0].pop("fun"), lambda runs: runs[0]["best"].pop(), lambda runs: runs.clear()]
)
def test_a_damaged_piece_is_named_and_recomputed(tmp_path, damage):
    options = {"runs": 2, "max_evals": 1000, "out": tmp_path}
    expected = jaxcc.study(["decc"], [PROBLEM], **options).cells[0].fun
    file = min(files_of(tmp_path))
    piece = json.loads(file.read_text())
    damage(piece["runs"])
    file.write_text(json.dumps(piece))
    with pytest.raises(ValueError, match=f"{file.name} is damaged"):
        jaxcc.report(tmp_path)
    with pytest.warns(UserWarning, match=f"{file.name} is damaged"):
        np.testing.assert_array_equal(jaxcc.study(["decc"], [PROBLEM], **options).cells[0].fun, expected)


@posix
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_with_no_locks_is_refused(tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", mock.Mock(side_effect=OSError(code, "No locks")))
    with pytest.raises(OSError, match="has no locks"):
        jaxcc.study(["decc"], [PROBLEM], runs=1, max_evals=1000, out=tmp_path)
    assert not files_of(tmp_path)


def test_a_stale_lock_file_stops_nothing(tmp_path):
    (tmp_path / "locks").mkdir()
    (tmp_path / "locks" / "manifest.lock").write_text("1\nanother-host\n")
    assert len(jaxcc.study(["decc"], [PROBLEM], runs=1, max_evals=1000, out=tmp_path).cells[0].fun) == 1


def test_a_wait_names_its_lock(tmp_path, monkeypatch, capsys):
    (tmp_path / "locks").mkdir()
    held, announce = filelock.FileLock(tmp_path / "locks" / "manifest.lock"), locks.announce_wait
    held.acquire()
    monkeypatch.setattr(locks, "announce_wait", lambda *lock: (announce(*lock), held.release()))
    jaxcc.study(["decc"], [PROBLEM], runs=1, max_evals=1000, out=tmp_path)
    assert f"holds {held.lock_file}" in capsys.readouterr().err


def negated_bowl(x, centre):
    return -bowl(x, centre)


def test_a_study_takes_what_minimize_takes_and_keeps_the_points(tmp_path):
    problem = jaxcc.Problem(negated_bowl, -5, 5, 4, args=1.0, name="hill")
    options = {"runs": 3, "max_evals": 5000, "maximize": True, "target": -0.1, "x0": np.full(4, 2.0)}
    (cell,) = jaxcc.study(["decc"], [problem], out=tmp_path, keep_points=True, **options).cells
    expected = jaxcc.minimize(problem, algorithm="decc", **options)
    assert expected.success.all() and (expected.nfev < 5000).all()
    assert_same((cell.x, cell.fun, cell.nfev), (expected.x, expected.fun, expected.nfev))
    for change, message in (("maximize", False), ("target", -1.0), ("x0", np.ones(4))):
        with pytest.raises(ValueError, match=change):
            jaxcc.study(["decc"], [problem], out=tmp_path, **options | {change: message})


def test_runs_that_were_saved_without_points_are_kept(tmp_path):
    options = {"max_evals": 1000, "out": tmp_path}
    assert jaxcc.study(["decc"], [PROBLEM], runs=1, **options).cells[0].x is None
    with pytest.warns(UserWarning, match="have no points"):
        (cell,) = jaxcc.study(["decc"], [PROBLEM], runs=2, keep_points=True, **options).cells
    assert np.isnan(cell.x[0]).all()
    assert float(PROBLEM(cell.x[1])) == pytest.approx(cell.fun[1])


def test_a_run_with_no_feasible_point_has_the_worst_value(tmp_path):
    problems = [
        jaxcc.Problem(sphere, -1, 1, 4, name=name, constraints=LinearConstraint(np.ones(4), least))
        for name, least in (("possible", 2), ("impossible", 5))
    ]
    done = jaxcc.study(["decc"], problems, runs=1, max_evals=20_000, jit=False, vectorized=True, out=tmp_path)
    assert [cell.fun[0] for cell in done.cells] == [pytest.approx(1, abs=1e-3), np.inf]
    assert done.cells[1].maxcv[0] == pytest.approx(1, abs=1e-3)
    assert "impossible" in jaxcc.report(tmp_path).read_text()


def test_a_time_limit_saves_the_run_that_is_under_way(tmp_path, clock, capsys):
    def slow(rows):
        clock.now += 1
        calls.append(len(rows))
        return sphere(rows)

    calls, problems = [], [jaxcc.Problem(lambda rows: slow(rows), -5, 5, 4, name="slow")]
    options = {"runs": 2, "max_evals": 1000, "jit": False, "vectorized": True}
    with warnings.catch_warnings(action="error"):
        finished = [
            len(
                jaxcc.study(["decc"], problems, out=tmp_path, time_limit=14.5, progress=True, **options)
                .cells[0]
                .runs
            )
            for _ in range(3)
        ]
    assert (finished, sum(calls)) == ([0, 1, 2], 2000 + 2)  # Each later call checks one point.
    assert "with 2 run(s) to go" in (errors := capsys.readouterr().err) and "resuming" in errors
    (cell,) = jaxcc.load_study(tmp_path).cells
    assert_same(cell.history.best, jaxcc.minimize(problems[0], algorithm="decc", **options).history.best)
    assert cell.seconds.tolist() == [20, 20]
    assert not list(tmp_path.rglob("*.npz"))


@pytest.mark.parametrize("engine", ["stepwise", pytest.param("fused", marks=pytest.mark.long)])
def test_seconds_leave_out_compilation(tmp_path, clock, engine, monkeypatch):
    def an_hour_passes(event, seconds, **_):
        clock.now += 3600 * event.endswith("backend_compile_duration")

    monkeypatch.setenv("JAXCC_CACHE", "0")
    dim = 3 if engine == "stepwise" else 4  # So that neither finds its start compiled.
    problem, began = jaxcc.Problem(lambda x: jnp.sum(x**4), -5, 5, dim, name="new"), clock.now
    jax.monitoring.register_event_duration_secs_listener(an_hour_passes)
    try:
        with mock.patch("jaxcc.engines.compiled_steps.cores", lambda: 1):  # No other thread moves the clock.
            done = jaxcc.study(
                [jaxcc.decc(members=13)], [problem], runs=1, max_evals=500, out=tmp_path, engine=engine
            )
    finally:
        jax.monitoring.unregister_event_duration_listener(an_hour_passes)
    assert (done.cells[0].seconds.tolist(), clock.now - began >= 7200) == ([0], True)


def test_the_format_2_folder_opens_and_finishes_its_stopped_run(tmp_path):
    folder = shutil.copytree(DATA / "format-2" / "study", tmp_path / "study")
    (cell,), (stopped,) = jaxcc.load_study(folder).cells, folder.rglob("*.npz")
    assert float(PROBLEM(cell.x[0])) == pytest.approx(cell.fun[0])
    so_far = np.load(stopped)["ledger.history"][0, :50]
    options = {"runs": 2, "max_evals": 1000, "target": 1e-3, "keep_points": True, "out": folder}
    (cell,) = jaxcc.study(["decc"], [PROBLEM], **options).cells
    assert cell.nfev.tolist() == [1000, 1000] and not stopped.exists()
    np.testing.assert_array_equal(cell.history.best[1, :50], so_far)


@pytest.mark.long
def test_a_study_keeps_each_runs_verdict_and_tells_of_failures(tmp_path):
    def flaky(x):
        return np.nan if rng.random() < 0.2 else x.sum()

    rng, beyond = np.random.default_rng(0), LinearConstraint([1e-9, 0], 2e-9)
    problems = [
        jaxcc.Problem(flaky, 0, 1, 2, name="flaky", noisy=True),
        jaxcc.Problem(np.sum, 0, 1, 2, name="beyond", constraints=beyond),
        jaxcc.Problem(
            np.sum, 0, 1, 2, name="excused", constraints=LinearConstraint([1, 0], 2), constraint_tol=1.5
        ),
    ]
    with pytest.warns(UserWarning, match="decc on flaky leave out evaluations that failed"):
        flaky_cell, *others = jaxcc.study(
            ["decc"], problems, runs=1, max_evals=600, jit=False, out=tmp_path
        ).cells
    assert 0 < flaky_cell.failure_rate[0] < 0.5
    assert [np.isfinite(cell.fun[0]) for cell in others] == [False, True]
