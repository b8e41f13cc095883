import csv
import json
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

import jaxcc
from jaxcc.reports import comparison, latex, tables, targets
from jaxcc.reports.figures import convergence_figure
from jaxcc.reports.grid import grids
from jaxcc.reports.markup import markdown_text
from jaxcc.reports.significance import holm
from jaxcc.reports.statistics import order_statistics
from jaxcc.reports.table import Best
from jaxcc.results.plots import draw_convergence, new_axes
from jaxcc.results.result import History
from jaxcc.results.summary import quantiles
from jaxcc.studies import folder


def made_up_study(path, finals, **settings):
    """`finals[problem][algorithm]` has each run's value, which it reaches after a third of its budget."""
    evals, manifest = (
        np.r_[np.arange(1, 21) * 1000, np.arange(1, 101) * 30_000],
        {"problems": {}, "cells": {}},
    )
    start = -1e12 if settings.get("maximize") else 1e12
    for problem, row in finals.items():
        key = folder.problem_key(problem, 1000)
        manifest["problems"][key] = {
            "problem": problem,
            "dim": 1000,
            "max_evals": 3_000_000,
            "checkpoints": [4, 20, 100],
        }
        manifest["cells"][key] = {name: len(values) for name, values in row.items()}
        for name, values in row.items():
            runs = [
                {"run": run, "fun": value, "seconds": 1, "nfev": 3_000_000, "diagnostics": {}}
                | {"evals": evals.tolist(), "best": np.where(evals < 1e6, start, value).tolist()}
                for run, value in enumerate(map(float, values))
            ]
            file = folder.piece_file(folder.cell_folder(path, key, name), range(len(runs)))
            file.parent.mkdir(parents=True)
            file.write_text(json.dumps({"format": 2, "environment": {}, "runs": runs}))
    settings = {"seed": 0, "count": "all", "dtype": "float64"} | settings
    (path / "study.json").write_text(
        json.dumps(manifest | {"format": 2, "settings": settings, "algorithms": {}})
    )
    return next(iter(grids(jaxcc.load_study(path)).values()))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_results_table_has_verdicts_ranks_and_friedmans_test(tmp_path, sign):
    levels = {"p": (1, 2, 3), "q": (1, 3, 2), "r": (2, 1, 2), "s": (1, 2, 3)}
    spread = np.arange(10) / 100
    finals = {
        name: dict(zip("abc", sign * np.add.outer(row, spread), strict=True)) for name, row in levels.items()
    }
    grid = made_up_study(tmp_path, finals, maximize=sign < 0)
    table = comparison.results_table("", grid, "a", "all")
    assert table.rows[5::3][:2] == [["", "vs a", "", "worse", "worse"], ["", "vs a", "", "better", "tie"]]
    tests = comparison.tests_table("", grid, "a")
    assert tests.header[1] == "b vs a"
    assert tests.rows[2][1:] == [
        f"better (p = {8 / math.comb(20, 10):.2g}, A = 1.00)",
        "tie (p = 1, A = 0.50)",
    ]
    assert [[isinstance(entry, Best) for entry in row[2:]].index(True) for row in table.rows[::3]] == [
        0,
        0,
        1,
        0,
    ]
    assert table.foot == [
        ["better/tie/worse", "vs a", "", "1/0/3", "0/1/3"],
        ["average rank", "", "1.38", "2.00", "2.62"],
    ]
    # By hand: the rank sums are 5.5, 8 and 10.5, with one tie.
    statistic = (12 / (4 * 3 * 4) * (5.5**2 + 8**2 + 10.5**2) - 3 * 4 * 4) / (1 - 6 / (4 * 24))
    assert f"p = {np.exp(-statistic / 2):.2g}." in table.note
    assert "Over 10 runs, after 3,000,000 evaluations" in table.note
    assert float(tables.progress_table("", grid, "a", "all").rows[2][2]) == sign


def test_published_methods_stand_beside_ones_own_where_they_apply(tmp_path):
    finals = {
        "cec2013:f4": {"mine": [1.5e4, 1.5e4]},
        "cec2013:f7": {"mine": [1e-9, 0]},
        "cec2013:f9": {"mine": [1e9] * 3},
    }
    grid = made_up_study(tmp_path / "plain", finals)
    table = comparison.results_table("", grid, "mine", "all", ["shade-ils", "best-known"])
    assert table.rows[0] == ["f4 elliptic", "mean", "1.50e+04", "1.48e+08", "1.45e+04"]
    assert table.rows[2] == ["", "vs mine", "", "worse", "tie"]
    assert convergence_figure(grid, ["mine"], "evaluations").axes[0].get_ylabel() == "error"
    assert table.foot == [
        ["better/tie/worse", "vs mine", "", "1/0/2", "1/2/0"],
        ["average rank", "", "1.33", "1.67", ""],
    ]
    assert all(words in table.note for words in ("2 to 3 runs", "Molina", "best-known on f4: CBCC-RDG3"))
    made_up_study(tmp_path / "cut", finals, target=1.0)
    for name, method, message in (("plain", "decc", "some of best-known"), ("cut", "mos", "none of any")):
        with pytest.raises(ValueError, match=message):
            jaxcc.report(tmp_path / name, published=[method])


def test_means_and_deviations_have_the_same_digits(tmp_path):
    grid = made_up_study(tmp_path, {"p": {"a": [1, 3], "b": [1.002, 3.002]}})
    means, deviations, _ = comparison.results_table("", grid, "a", "all").rows
    assert means[2:] + deviations[2:] == ["2.000e+00", "2.002e+00", "1.414e+00", "1.414e+00"]


@pytest.mark.parametrize(("methods", "environment"), [("ab", "table"), ("abcdefg", "table*")])
def test_a_narrow_table_takes_one_column(methods, environment, tmp_path):
    grid = made_up_study(tmp_path, {"p": {name: [1, 2] for name in methods}})
    (source,) = latex.table_floats(comparison.results_table("", grid, "a", "all"), "results")
    assert source.startswith(rf"\begin{{{environment}}}")


def test_the_share_of_targets(tmp_path):
    grid = made_up_study(tmp_path, {"cec2010:f1": {"a": [0, 0.9]}, "cec2010:f2": {"a": [9e4] * 3}})
    evals, shares = targets.target_curves(grid)["a"]
    # An error of 0.9 reaches the targets from 1 to 1e10, and one of 9e4 those from 1e5.
    assert shares[evals < 1e6].max() == 0
    np.testing.assert_allclose(shares[evals > 1e6], ((91 + 51) / 2 + 26) / 2 / 91)
    assert [row[1] for row in targets.targets_table("", grid).rows] == ["0.000", "0.000", f"{shares[-1]:.3f}"]


def test_figures_read_in_greyscale_and_have_no_type_3_fonts(tmp_path):
    grid = made_up_study(tmp_path, {"p": {name: [1, 2] for name in "abcdefgh"}}, count="trials")
    (ax,) = convergence_figure(grid, list("abcdefgh"), "trials").axes
    assert len({(line.get_linestyle(), line.get_marker()) for line in ax.get_lines()}) == 8
    page = jaxcc.report(tmp_path)
    assert "after 3,000,000 trials" in page.read_text() and "medians of 2 runs" in page.read_text()
    figures = [file.read_bytes() for file in page.parent.glob("*.pdf")]
    assert [(b"/Type3" in each, b"/FontFile2" in each) for each in figures] == [(False, True)] * 2


@pytest.mark.xdist_group("study")
@pytest.mark.parametrize(("count", "unit"), [("all", "evaluations"), ("trials", "trials")])
def test_a_results_plot_says_what_its_axis_counts(count, unit):
    result = jaxcc.minimize(jaxcc.suites.cec2008(1, 10), algorithm="decc", max_evals=1000, count=count)
    assert result.plot().get_xlabel() == unit


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("DECC-\u03b1 \u0394", r"DECC-\ensuremath{\alpha} \ensuremath{\Delta}"),
        ("Pen\u0303a", r"Pe\~na"),
        ("\u4e2d\u0436_", r"U+4E2DU+0436\_"),
        ("[a]*|\n5%", r"{[}a]{*}{\textbar} 5\%"),
    ],
)
def test_names_in_latex(name, source):
    assert latex.escaped(name) == source


@pytest.mark.long
@pytest.mark.parametrize("methods", [2, 10])
def test_the_latex_compiles_and_fits_in_one_column_and_in_two(methods, tmp_path):
    if (
        not shutil.which("pdflatex")
        or subprocess.run(["kpsewhich", "IEEEtran.cls"], capture_output=True).returncode
    ):
        pytest.skip("it needs pdflatex and the IEEEtran class")
    names = ["DECC-\u03b1", "DECC-\u03b2", "[a]_b & 5% #{^~}\\", "a rather long name for a method", *"uvwxyz"]
    rng = np.random.default_rng(0)
    finals = {
        f"cec2010:f{n}": {name: rng.lognormal(size=25) for name in names[:methods]} for n in range(1, 21)
    }
    made_up_study(tmp_path, finals)
    out = jaxcc.report(tmp_path, published=["best-known", "mlcc"]).parent
    labels = re.findall(r"\\label\{(.*?)\}", source := (out / "tables.tex").read_text())
    assert len(set(labels)) == len(labels) == source.count("\\caption")
    for opening in ("{article}", "[conference]{IEEEtran}"):
        (out / "paper.tex").write_text(
            rf"\documentclass{opening}\usepackage{{graphicx}}\begin{{document}}Table \ref{{{labels[0]}}}."
            r"\input{tables}\input{figures}\end{document}"
        )
        done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=out, capture_output=True)
        log = done.stdout.decode(errors="replace")
        assert done.returncode == 0, log
        assert not re.findall(r"Overfull.*|Float too large.*|Missing character.*", log)


def test_a_report_has_the_right_numbers_and_names_stay_text(tmp_path):
    good, poor = np.random.default_rng(0).random((2, 7)) + np.array([[1], [3]])
    finals = {name: {"@good": good, "_poor$": poor} for name in ("=1+1", "<b>x</b> $_{ & ../y")}
    made_up_study(tmp_path, finals | {"no value": {"@good": [np.inf] * 7, "_poor$": [np.inf] * 7}})
    page = jaxcc.report(tmp_path)
    text = page.read_text()
    assert f"<td><strong>{good.mean():.2e}</strong></td><td>{poor.mean():.2e}</td>" in text
    assert f"<td>{good.std(ddof=1):.2e}</td><td>{poor.std(ddof=1):.2e}</td>" in text
    assert text.index("@good has the best average rank") < text.index("<table>")
    assert (
        "<td>0/1/2</td>" in text and "_poor$ is better than @good on 0, ties on 1 and is worse on 2" in text
    )
    assert "<b>" not in text + (page.parent / "report.md").read_text()
    assert 'src="data:image/png' in text
    assert r"\ensuremath{<}b\ensuremath{>}x" in (page.parent / "tables.tex").read_text()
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
    ax = draw_convergence(new_axes(), {"a": History(np.arange(len(best)), np.array(best, float))})
    assert ax.get_yscale() == scale
    assert np.isinf(best[-1]) or ax.get_ylim()[0] < best[-1] < ax.get_ylim()[1]


@pytest.mark.parametrize(("runs", "is_weak"), [(5, True), (6, False)])
def test_too_few_runs_are_said_to_be_too_few(tmp_path, runs, is_weak):
    good = np.random.default_rng(0).random(runs)
    grid = made_up_study(tmp_path, {f"p{n}": {"good": good, "poor": good + 1} for n in range(7)})
    table = comparison.tests_table("", grid, "good")
    assert ("cannot reach significance" in table.note and "at least 6 runs" in table.note) == is_weak
    assert table.foot[0][1] == ("0/7/0" if is_weak else "0/0/7")
    assert tables.progress_table("", grid, "good", "all").rows[2][4] == f"{np.median(good):.2e}"


@pytest.mark.parametrize("runs", [1, 2, 5, 6])
def test_medians_are_medians(runs):
    values = np.random.default_rng(runs).random((runs, 3))
    np.testing.assert_allclose(quantiles(values, [0.25, 0.5]), np.quantile(values, [0.25, 0.5], axis=0))
    assert np.median(values[:, 0]) in order_statistics(values[:, 0]).values()
    line = draw_convergence(new_axes(), {"a": History(np.arange(3), values)}).get_lines()[0]
    np.testing.assert_allclose(line.get_ydata(), np.median(values, axis=0))
    assert quantiles([1, 2, np.inf], [0.5, 0.75, 1]).tolist() == [2, np.inf, np.inf]


def test_a_name_stays_text_in_markdown():
    assert markdown_text("~~old~~ *a* <b>") == r"\~\~old\~\~ \*a\* &lt;b&gt;"
