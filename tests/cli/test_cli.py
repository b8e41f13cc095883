import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxcc
from jaxcc.cli.main import main

pytestmark = pytest.mark.xdist_group("study")
RUN = "run cec2008:f1 --dim 10 --algorithm decc --max-evals 1e4"
MODEL = """
import numpy as np
import jaxcc

print("loading")
problem = jaxcc.Problem(lambda x: float(np.linalg.norm(x - 1)), lower=-5, upper=5, dim=3)
broken = jaxcc.Problem(lambda x: int("mine"), lower=-5, upper=5, dim=3)
method = jaxcc.decc(name="mine")
"""


@pytest.fixture
def command(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXCC_CEC2013_DIR", raising=False)

    def call(line, status=0):
        assert main(line.split()) == status
        return capfd.readouterr()

    yield call
    for name, module in list(sys.modules.items()):  # Another test's model may have helpers of the same names.
        spec = vars(module).get("__spec__")
        if spec and str(tmp_path) in f"{spec.origin} {spec.submodule_search_locations}":
            del sys.modules[name]


def test_run_prints_the_competitions_table(command):
    expected = jaxcc.minimize(
        jaxcc.suites.cec2008(1, 10), algorithm="decc", max_evals=1e4, runs=25, count="trials"
    )
    out, errors = command(f"{RUN} --runs 25 --count trials")
    lines = [line.split() for line in out.splitlines()]
    assert lines[1] == ["run", "1%", "(100)", "10%", "(1,000)", "100%", "(10,000)"]
    assert [line[0] for line in lines[2:9]] == ["1st", "7th", "13th", "19th", "25th", "mean", "std"]
    assert lines[3][3] == f"{np.sort(expected.fun)[6]:.4e}"
    assert errors == ""


@pytest.mark.parametrize(("target", "has_published"), [("1e-8", True), ("1e9", False)])
def test_one_run_is_one_row_and_published_means_follow_the_reports_rule(command, target, has_published):
    line = "run cec2008:f1 --dim 100 --algorithm decc --engine stepwise"
    if has_published:  # They are for the whole budget, which there is no need to spend.
        line += " --time-limit 0.01"
    title, header, row, budget, *rest = command(f"{line} --target {target}").out.splitlines()
    assert title.endswith(", 1 run") and header.startswith("budget spent") and budget.startswith("The budget")
    assert row.startswith("best value")
    assert ("target is reached" in rest[0]) == (float(row.split()[-1]) <= float(target)) != has_published
    assert ("Published means" in rest[-1]) == has_published


def test_json_and_checkpoint_through_python_m(command):
    first = json.loads(command(f"{RUN} --runs 2 --json --checkpoint c.npz").out)
    line = [sys.executable, "-m", "jaxcc", *RUN.split(), "--runs", "2", "--json", "--checkpoint", "c.npz"]
    again = json.loads(subprocess.run(line, capture_output=True, check=True).stdout)
    assert (again["fun"], again["nfev"]) == (first["fun"], [10_000, 10_000])


def test_a_users_file(command, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    assert "--no-jit" in command("run model.py:problem --algorithm decc --jit", 2).err
    assert "plain Python" in command("run model.py:problem --algorithm decc --out auto").err
    for _ in range(2):
        printed = json.loads(command("run model.py:problem --no-jit --algorithm model.py:method --json").out)
    best = np.loadtxt(tmp_path / "model-result" / "best.txt")
    assert (printed["algorithm"], printed["fun"]) == ("mine", [np.linalg.norm(best - 1)])
    assert (tmp_path / "model-result" / "best.1.txt").exists()
    assert "defines no 'other'" in command("run model.py:other", 2).err
    with pytest.raises(ValueError, match="mine"):
        command("run model.py:broken --no-jit --algorithm decc")


@pytest.mark.long
def test_study_report_and_reproduce(command, tmp_path):
    out, errors = command(
        "study --suite cec2008 --functions 1 --dims 10 --algorithms decc --runs 2 --max-evals 1000 --out s"
    )
    assert "cec2008:f1" in out
    assert "100% done" in errors
    assert (tmp_path / command("report s").out.strip()).is_file()
    out, errors = command("reproduce --dims 100 --functions 4 --algorithms decc --runs 2 --out r")
    assert "should take about" in errors
    assert out.splitlines()[2].split()[-2:] == ["5.3370e+01", "agrees"]


def test_probability_and_list(command, tmp_path):
    out = command("probability --variables 4 --groups 10 --cycles 50 --confidence 0.95 --out f").out
    assert "= 0.0488" in out
    assert "N = 2995" in out
    assert (tmp_path / "f" / "probability.pdf").is_file()
    listed = command("list").out
    assert all(name in listed for name in ("decc-ml", "cec2008:f7", "cec2010:f20", "cec2013:f15"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run f4", "unknown problem"),
        ("run cec2008:f9", "at most 7"),
        ("run cec2009:f1", "the suite must be"),
        ("run cec2008:f1 --algorithm best", "choose from"),
        ("run cec2008:f1 --runs two", "--runs"),
        ("run cec2008:f1 --algorithm decc --max-evals 10", "at least 50"),
        ("run cec2008:f1 --seed -1", "seed"),
        ("run cec2008:f1 --dim 100000000000", "GB of memory"),
        ("run cec2010:f1 --dim 50", "only cec2008"),
        ("run cec2013:f1", "--data-dir"),
        ("run cec2013:f1 --data-dir .", "F1-xopt.txt"),
        ("run missing.py:problem", "does not exist"),
        ("study --out s", "--suite"),
        ("study --suite cec2008 --functions 1,x --out s", "list of numbers"),
        ("reproduce --algorithms auto", "of the paper"),
        ("report nowhere", "not a study folder"),
        ("probability --variables 4 --groups 10 --confidence 1", "between 0 and 1"),
        ("run cec2008:f1 --max-evals 1e30", "; lower it\n"),
        ("run cec2008:f1 --jit --workers 2", "leave out --jit"),
        ("study --suite cec2008 --out s --runs 1000000000", "at most 100000"),
        ("study --suite cec2008 --out s --functions 1-10000000000", "limit of 1,000"),
        ("run cec2008:f1 --dim 3 --x0 nowhere.txt", "is neither"),
        ("run cec2008:f1 --dim 3 --x0 1,2", "the problem has 3 variables"),
        ("run cec2008:f1 --dim 3 --log-scale 0,1,0", "positive bounds at index 1"),
        ("run cec2008:f1 --spread 1", "needs x0"),
        ("run cec2008:f1 --noisy", "cannot be noisy"),
        ("run cec2008:f1 --members 2", "members"),
        ("run cec2008:f1 --time-limit 0", "positive number of seconds"),
        ("run cec2008:f1 --constraints sum", "file.py:constraints"),
        ("fly", "No such command"),
    ],
)
def test_a_mistake_gives_one_line_and_status_2(command, tmp_path, line, message):
    out, errors = command(line, 2)
    assert (out, errors.count("\n")) == ("", 1)
    assert message in errors
    assert not any(tmp_path.iterdir())


def test_workers_imply_plain_python_and_numbers_may_have_exponents(command, tmp_path):
    (tmp_path / "plain.py").write_text(MODEL)
    assert "one for each row" in command("run plain.py:problem --algorithm decc --vectorized", 2).err
    assert "with def at the top level" in command("run plain.py:problem --algorithm decc --workers 2", 2).err
    line = "study --problems named.py:problem --algorithms decc --runs 1 --max-evals 100 --out s"
    (tmp_path / "named.py").write_text(MODEL.replace("dim=3", "dim=3, name='mine'"))
    assert "--no-jit" in command(f"{line} --jit", 2).err
    assert "mine" in command(line).out
    assert (
        json.loads(command("run cec2008:f1 --dim 1e1 --algorithm decc --max-evals 1e3 --json").out)["dim"]
        == 10
    )


TWO_MODELS = "study --problems a/model.py:problem,b/model.py:problem --algorithms decc --runs 1 --out s"


def write_model(folder, helper, floor, imports_late):
    """Its least value is `floor`, which it reads from a helper at once or only when it is called."""
    (folder / helper).parent.mkdir(parents=True)
    (folder / helper).write_text(f"FLOOR = {floor}")
    (folder / "plot.py").write_text("# A script that nothing reads.")
    line = f"from {helper.removesuffix('.py').replace('/', '.')} import FLOOR"
    early, late = ("", line) if imports_late else (line, "")
    (folder / "model.py").write_text(
        f"import jaxcc\n{early}\n"
        f"def cost(x):\n    {late}\n    return FLOOR + x[0] ** 2\n"
        f"problem = jaxcc.Problem(cost, -1, 1, 3, name='{folder.name}')"
    )


def test_each_model_gets_its_own_helpers(command, tmp_path):
    write_model(tmp_path / "a", "first.py", 100, imports_late=True)
    write_model(tmp_path / "b", "second.py", 200, imports_late=False)
    search_path = sys.path.copy()
    command(f"{TWO_MODELS} --max-evals 100 --no-jit")
    assert [round(cell.fun[0]) for cell in jaxcc.load_study("s").cells] == [100, 200]
    assert sys.path == search_path


@pytest.mark.parametrize("imports_late", [False, True])
@pytest.mark.parametrize("helper", ["helper.py", "helper/floors.py"])
def test_helpers_that_share_a_name_are_refused(command, tmp_path, helper, imports_late):
    write_model(tmp_path / "a", helper, 100, imports_late)
    write_model(tmp_path / "b", helper, 200, imports_late)
    assert "a and b both have a module called helper" in command(TWO_MODELS, 2).err
    assert not (tmp_path / "s").exists()


def test_a_syntax_error_gives_the_users_line(command, tmp_path):
    (tmp_path / "typo.py").write_text("import jaxcc\nproblem = = 1\n")
    errors = command("run typo.py:problem", 2).err
    assert (errors.count("\n"), "typo.py, line 2" in errors, "problem = = 1" in errors) == (1, True, True)


def test_an_error_in_the_model_shows_the_users_frames(command, tmp_path):
    (tmp_path / "failing.py").write_text(MODEL)
    with pytest.raises(ValueError, match="mine") as caught:
        command("run failing.py:broken --no-jit --algorithm decc")
    assert [entry.path.name for entry in caught.traceback if "test_" not in entry.path.name] in (
        ["failing.py"],
        ["main.py", "failing.py"],
    )


def test_no_finite_value_gives_status_3_and_saves_nothing(command, tmp_path):
    (tmp_path / "never.py").write_text(
        "import jaxcc\nproblem = jaxcc.Problem(lambda x: float('nan'), -1, 1, 3)"
    )
    assert "no finite value" in command("run never.py:problem --algorithm decc --max-evals 100", 3).err
    assert list((tmp_path / "never-result").iterdir()) == []


def test_a_program_that_prints_does_not_spoil_the_json(command, tmp_path):
    (tmp_path / "loud.py").write_text(
        "import os, jaxcc\nproblem = jaxcc.Problem(lambda x: os.system('echo hello') + x[0], -1, 1, 3)"
    )
    out, errors = command("run loud.py:problem --no-jit --algorithm decc --max-evals 50 --json")
    assert (json.loads(out)["nfev"], errors.count("hello")) == ([50], 50)


def test_a_bad_folder_is_found_first_and_a_failed_save_loses_nothing(command, tmp_path, monkeypatch):
    command(f"{RUN} --out o")
    before, sync, calls = {file: file.read_bytes() for file in (tmp_path / "o").iterdir()}, os.fsync, []

    def fills_up(descriptor):
        calls.append(descriptor)
        if len(calls) in (1, 4):  # The first command's probe, and the second file of the second command.
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fills_up)
    out, errors = command(f"{RUN} --out o", 2)
    assert (out, "cannot write to o: No space" in errors) == ("", True)
    out, errors = command(f"{RUN} --out o --seed 1 --json", 2)
    assert "could not save in o: No space" in errors
    assert {file: file.read_bytes() for file in (tmp_path / "o").iterdir()} == before
    assert errors.endswith("The best point is printed above\n")
    rescued = np.loadtxt(errors.splitlines()[:10])
    assert float(jaxcc.suites.cec2008(1, 10)(rescued)) == pytest.approx(json.loads(out)["fun"][0])


def test_x0_reads_best_txt_and_a_resume_is_announced(command, tmp_path):
    first = json.loads(command(f"{RUN} --out o --json --checkpoint c.npz").out)
    assert "Resuming from c.npz, after 10,000 evaluations" in command(f"{RUN} --checkpoint c.npz").err
    again = json.loads(command(f"{RUN} --x0 o/best.txt --max-evals 20 --members 20 --json").out)
    assert (again["fun"], again["nfev"]) == (pytest.approx(first["fun"]), [20])


@pytest.mark.long
def test_flags_describe_a_problem_with_a_pytree(command, tmp_path):
    (tmp_path / "tree.py").write_text(
        "import numpy as np, scipy.optimize, jaxcc\n"
        "start = {'a': np.ones(2), 'b': 1.0}\n"
        "problem = jaxcc.Problem(lambda p: sum(p['a'] ** 2) + p['b'], 0.1, 9, x0=start, name='tree')\n"
        "least = scipy.optimize.NonlinearConstraint(lambda p: p['a'][0], 2.5, np.inf)\n"
        "never = scipy.optimize.NonlinearConstraint(lambda p: p['b'], 10, 11)\n"
    )
    line = (
        "tree.py:problem --no-jit --runs 2 --integrality 1,0,0 --log-scale 0,0,1 --spread 1 --max-evals 1e4"
    )
    assert (
        "2 of 2 runs found a feasible"
        in command(f"run {line} --algorithm decc --constraints tree.py:least").out
    )
    np.testing.assert_allclose(np.loadtxt("tree-result/best.txt"), [3, 0.1, 0.1], atol=1e-3)
    assert "No feasible point" in command(f"run {line} --algorithm decc --constraints tree.py:never", 3).out
    study = (
        f"study --problems {line} --algorithms decc --constraints tree.py:least --keep-points --json --out s"
    )
    assert json.loads(command(study).out)["cells"][0]["fun"] == pytest.approx([9.11, 9.11], abs=1e-2)
    np.testing.assert_array_equal(jaxcc.load_study("s").cells[0].x, np.load("tree-result/x.1.npy"))


def test_help_shows_whole_summaries(command):
    assert "(the paper's Theorem 1)." in " ".join(command("--help").out.split())
