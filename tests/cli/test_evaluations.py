"""The CSV file of evaluations."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcc.cli.evaluations import read_evaluations
from jaxcc.cli.main import main

MODEL = """
import numpy as np
from scipy.optimize import NonlinearConstraint
import jaxcc

ring = NonlinearConstraint(lambda p: p["w"] ** 2, 1, np.inf)
x0 = {"w": np.ones(2), "b": 2.0}
problem = jaxcc.Problem(lambda p: p["w"].sum() + p["b"], -5, 5, x0=x0, constraints=ring)
hopeless = jaxcc.Problem(lambda x: np.nan, -5, 5, 3)
"""
FLAGS = "--algorithm decc --max-evals 300 --no-jit --keep-evaluations --json --out out"


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "recorded.py").write_text(MODEL)

    def call(line, status=0):
        assert main(f"run recorded.py:{line} {FLAGS}".split()) == status
        return json.loads(capfd.readouterr().out), pd.read_csv("out/evaluations.csv")

    return call


def test_one_command_goes_on_from_the_file_of_another(run):
    first, table = run("problem")
    assert list(table) == ["b", "w[0]", "w[1]", "fun", "constraint0", "constraint1"]
    assert [len(table)] == first["nfev"]
    assert_allclose(table["fun"], table["w[0]"] + table["w[1]"] + table["b"], atol=1e-12)
    assert_allclose(table["constraint1"], table["w[1]"] ** 2)

    line = "problem --evaluated out/evaluations.csv --runs 2 --seed 1 --checkpoint run.npz"
    second, longer = run(line)
    assert max(second["fun"]) <= first["fun"][0]
    assert longer.groupby("run").size().tolist() == first["nfev"] + second["nfev"]
    assert_array_equal(longer[longer["run"] == -1].iloc[:, 1:], table)
    assert run(line)[1].equals(longer)  # The same command resumes, though its file has grown.


def test_a_run_with_no_finite_value_still_saves_its_points(run):
    summary, table = run("hopeless", status=3)
    assert [table["fun"].isna().sum()] == summary["nfev"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x0,x1,fun\n1.5,-2,0.25\n3,4,nan\n", "utf-8-sig"),
        ("Trials;;\r\n\r\nx0;x1;fun\r\n1,5;-2;0,25\r\n3;4;#N/A\r\n;;\r\n", "utf-16"),
        ('"","x0","x1","fun"\n"1",1.5,-2,0.25\n"2",3,4,NA\n', "utf-8"),
        ("x0\tx1\tfun\n1.5\t-2\t0.25\n3\t4\t\n", "utf-8"),
        ("x0 x1 fun\n1.5 -2 0.25\n3 4 nan\n", "utf-8"),
    ],
)
def test_files_as_people_save_them(text, encoding, tmp_path):
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    columns = read_evaluations(tmp_path / "table.csv")
    assert_array_equal([columns[name] for name in ("x0", "x1", "fun")], [[1.5, 3], [-2, 4], [0.25, np.nan]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2,3\n4,5,6\n", "needs a header"),
        ("x0,x1,fun\n1,2,3\n4,5\n", "line 3 has 2 cells"),
        ("x0,x0,fun\n1,2,3\n", "two columns named x0"),
        ("x0;fun\n1.500;2,5\n", "thousands"),
    ],
)
def test_a_doubtful_file_is_refused(text, message, tmp_path):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_evaluations(tmp_path / "table.csv")
