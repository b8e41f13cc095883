"""A study's report: one HTML page, and the same in Markdown, CSV, LaTeX, PNG and PDF."""

import base64
import html
import os
import re
from pathlib import Path

from jaxcc.problem.checks import one_of
from jaxcc.reports import markup
from jaxcc.reports.figures import convergence_figure, save_figure
from jaxcc.reports.statistics import Comparison, at_percent, mean_and_deviation
from jaxcc.reports.tables import comparisons, grids, section_tables
from jaxcc.storage.files import write_text
from jaxcc.studies.folder import Study, load_study

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.1rem; margin: 2rem 0 0 } p { margin: .3rem 0 .6rem; color: #444 } img { max-width: 100% }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #555 }
th:first-child, td:first-child { text-align: left } tr:nth-child(even) { background: #f3f4f6 }
section { border-top: 2px solid #888; margin-top: 2rem; padding-top: 1rem } nav a { margin-right: 1.2rem }
"""


def _overview(study: Study) -> list[str]:
    finished, planned = sum(len(cell.runs) for cell in study.cells), sum(cell.planned for cell in study.cells)
    status = (
        f"All {planned:,} runs are finished."
        if finished >= planned
        else f"Unfinished: {finished:,} of {planned:,} runs."
    )
    charged = "every evaluation" if study.settings["count"] == "all" else "trials only, as in the paper"
    lines = [
        f"{status} Seed {study.settings['seed']}, {study.settings['dtype']}. The budget counts {charged}."
    ]
    return lines + [
        "Computed with " + ", ".join(map(" ".join, used.items())) + "." for used in study.environments
    ]


def _write_csv(study: Study, baseline: str, out: Path) -> None:
    cells = [((cell.problem, cell.dim, cell.algorithm), cell) for cell in study.cells if len(cell.runs)]
    key = ["problem", "dim", "algorithm"]
    runs = [
        (*name, *run)
        for name, cell in cells
        for run in zip(cell.runs, cell.fun, cell.nfev, cell.seconds, strict=True)
    ]
    history = [
        (*name, run, *mark)
        for name, cell in cells
        for run, evals, best in zip(cell.runs, *cell.history, strict=True)
        for mark in zip(evals, best, strict=True)
    ]
    summary = [
        (
            *name,
            len(cell.runs),
            at_percent(cell.history.evals, percent).max(),
            *mean_and_deviation(at_percent(cell.history.best, percent)),
        )
        for name, cell in cells
        for percent in cell.checkpoints
    ]
    tests = [
        test for grid in grids(study).values() for family in comparisons(grid, baseline) for test in family
    ]
    write_text(out / "runs.csv", markup.as_csv([*key, "run", "fun", "nfev", "seconds"], runs))
    write_text(out / "history.csv", markup.as_csv([*key, "run", "evals", "best"], history))
    write_text(out / "summary.csv", markup.as_csv([*key, "runs", "evals", "mean", "std"], summary))
    write_text(out / "tests.csv", markup.as_csv(Comparison._fields, tests))


def report(
    path: str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None, baseline: str | None = None
) -> Path:
    """Write the report of a study, finished or not. Returns the path of its HTML page.

    Args:
        path: The study's folder.
        out: Where to write. The default is `report` in that folder.
        baseline: The algorithm that is tested against the others. The default is the first.

    Example:
        >>> _ = jaxcc.study(["decc"], [jaxcc.suites.cec2008(1, dim=10)], runs=2, max_evals=1000, out="third")
        >>> jaxcc.report("third").as_posix()
        'third/report/report.html'
    """
    study = load_study(path)
    out = study.path / "report" if out is None else Path(out)
    algorithms = list(dict.fromkeys(cell.algorithm for cell in study.cells))
    baseline = algorithms[0] if baseline is None else baseline
    one_of("baseline", baseline, algorithms)
    title, overview = f"Study: {study.path.resolve().name}", _overview(study)
    markdown = [
        f"# {markup.markdown_text(title)}\n",
        *(markup.markdown_text(line) + "\n" for line in overview),
    ]
    latex, links, sections = [r"% Needs \usepackage{longtable}."], [], []
    for section, grid in grids(study).items():
        anchor = re.sub(r"\W+", "-", section.replace("D = ", "d"))
        picture, _ = save_figure(convergence_figure(section, grid, algorithms), out / f"convergence-{anchor}")
        tables = section_tables(section, grid, baseline, study.settings["count"])
        markdown += [f"![Convergence: {section}]({picture.name})\n", *map(markup.as_markdown, tables)]
        latex += map(markup.as_latex, tables)
        encoded = base64.b64encode(picture.read_bytes()).decode()
        links.append(f'<a href="#{anchor}">{section}</a>')
        sections += [
            f'<section id="{anchor}">',
            f'<img alt="Convergence: {section}" src="data:image/png;base64,{encoded}">',
        ]
        sections += [*map(markup.as_html, tables), "</section>"]
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style><h1>{html.escape(title)}</h1>",
        *(f"<p>{html.escape(line)}</p>" for line in overview),
        f"<nav>{''.join(links)}</nav>",
        *sections,
        "</html>\n",
    ]
    _write_csv(study, baseline, out)
    for name, lines in (("report.md", markdown), ("tables.tex", latex), ("report.html", page)):
        write_text(out / name, "\n".join(lines))
    return out / "report.html"
