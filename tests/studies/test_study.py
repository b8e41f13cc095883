import csv
import errno
import json
import shutil
import time

import filelock
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import DATA, bowl, output_of, start_python

import jaxcc
from jaxcc.reports import tables
from jaxcc.reports.statistics import holm, order_statistics
from jaxcc.results.summary import quantiles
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
    ("content", "message"), [("{", "damaged"), ('{"format": 1}', "damaged"), ('{"format": 3}', "newer")]
)
@pytest.mark.parametrize("file", ["study.json", "results/cec2008.f1-d10/decc/runs-0001-0001.json"])
def test_an_unreadable_file_is_named(tmp_path, file, content, message):
    folder = shutil.copytree(DATA / "format-1" / "study", tmp_path / "study")
    (folder / file).write_text(content)
    with pytest.raises(ValueError, match=f"{file[-10:]}.*{message}"):
        jaxcc.load_study(folder)


def test_a_report_has_the_right_numbers_and_names_stay_text(tmp_path):
    names = {"=1+1": 1.0, "<b>x</b> $_{ & ../y": 2.0, "no value": np.nan}
    problems = [jaxcc.Problem(bowl, -5, 5, 4, args=centre, name=name) for name, centre in names.items()]
    algorithms = {"@good": jaxcc.decc(), "_poor$": jaxcc.decc(members=1000)}
    done = jaxcc.study(algorithms, problems, runs=7, max_evals=3000, out=tmp_path)
    page = jaxcc.report(tmp_path)
    text, good, poor = page.read_text(), done.cells[0].fun, done.cells[1].fun
    assert f"<td><strong>{good.mean():.4e}</strong></td><td>{poor.mean():.4e}</td>" in text
    assert "<td>2/1/0</td>" in text
    assert "<b>" not in text + (page.parent / "report.md").read_text()
    assert 'src="data:image/png' in text
    assert r"\textless{}b\textgreater{}x" in (page.parent / "tables.tex").read_text()
    test = next(csv.DictReader((page.parent / "tests.csv").read_text().splitlines()))
    assert (test["problem"], test["baseline"], test["outcome"]) == ("'=1+1", "'@good", "win")
    assert float(test["p_value"]) == pytest.approx(stats.mannwhitneyu(good, poor).pvalue)
    runs = list(csv.DictReader((page.parent / "runs.csv").read_text().splitlines()))
    assert [float(run["fun"]) for run in runs[:7]] == good.tolist()
    assert {path.suffix for path in page.parent.glob("convergence-*")} == {".png", ".pdf"}
    assert len(list((tmp_path / "results").iterdir())) == 3


def test_statistics():
    np.testing.assert_allclose(holm([0.01, 0.04, 0.03, 0.005, 0.9]), [0.04, 0.09, 0.09, 0.025, 0.9])
    found = order_statistics(np.arange(25.0, 0, -1))
    assert found == {
        "1st": 1,
        "7th": 7,
        "13th": 13,
        "19th": 19,
        "25th": 25,
        "mean": 13,
        "std": pytest.approx(7.3598, abs=1e-4),
    }


@pytest.mark.parametrize(
    ("best", "scale"),
    [([1e6, 1e-9], "log"), ([1e6, 1e-9, 0], "symlog"), ([-5, -1500], "linear"), ([np.inf, np.inf], "linear")],
)
def test_zeros_and_negative_values_are_drawn(best, scale):
    from jaxcc.results.plots import draw_convergence, new_axes
    from jaxcc.results.result import History

    ax = draw_convergence(new_axes(), {"a": History(np.arange(len(best)), np.array(best, float))})
    assert ax.get_yscale() == scale
    assert np.isinf(best[-1]) or ax.get_ylim()[0] < best[-1] < ax.get_ylim()[1]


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


def test_a_file_system_with_no_locks_and_a_stale_lock_file(tmp_path, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    (tmp_path / "locks").mkdir()
    (tmp_path / "locks" / "manifest.lock").write_text("1\nanother-host\n")
    monkeypatch.setattr("fcntl.flock", no_locks)
    with pytest.warns(UserWarning, match="has no locks"):
        assert len(jaxcc.study(["decc"], [PROBLEM], runs=2, max_evals=1000, out=tmp_path).cells[0].fun) == 2


def test_a_wait_names_its_lock(tmp_path, monkeypatch, capsys):
    (tmp_path / "locks").mkdir()
    held, announce = filelock.FileLock(tmp_path / "locks" / "manifest.lock"), locks.announce_wait
    held.acquire()
    monkeypatch.setattr(locks, "announce_wait", lambda *lock: (announce(*lock), held.release()))
    jaxcc.study(["decc"], [PROBLEM], runs=1, max_evals=1000, out=tmp_path)
    assert f"holds {held.lock_file}" in capsys.readouterr().err


def test_too_few_runs_are_said_to_be_too_few(tmp_path):
    algorithms = {"good": jaxcc.decc(), "poor": jaxcc.decc(members=1000)}
    problems = [jaxcc.Problem(bowl, -5, 5, 4, args=centre / 9, name=f"p{centre}") for centre in range(7)]
    for runs, is_weak in ((5, True), (6, False)):
        jaxcc.study(algorithms, problems, runs=runs, max_evals=3000, out=tmp_path)
        grid = tables.grids(jaxcc.load_study(tmp_path))["own problems"]
        table = tables.tests_table("", grid, "good")
        assert ("cannot reach significance" in table.note and "at least 6 runs" in table.note) == is_weak
        assert table.rows[-1][1] == ("0/7/0" if is_weak else "7/0/0")
    median = tables.checkpoints_table("", grid, "good").rows[2][4]
    assert median == f"{np.median(grid['p0', 4]['good'].fun):.4e}"


@pytest.mark.parametrize("runs", [1, 2, 5, 6])
def test_medians_are_medians(runs):
    from jaxcc.results.plots import draw_convergence, new_axes
    from jaxcc.results.result import History

    values = np.random.default_rng(runs).random((runs, 3))
    np.testing.assert_allclose(quantiles(values, [0.25, 0.5]), np.quantile(values, [0.25, 0.5], axis=0))
    assert np.median(values[:, 0]) in order_statistics(values[:, 0]).values()
    line = draw_convergence(new_axes(), {"a": History(np.arange(3), values)}).get_lines()[0]
    np.testing.assert_allclose(line.get_ydata(), np.median(values, axis=0))
    assert quantiles([1, 2, np.inf], [0.5, 0.75, 1]).tolist() == [2, np.inf, np.inf]
