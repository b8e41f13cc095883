"""A study's report: one HTML page, and the same in Markdown, CSV, LaTeX, PNG and PDF."""

import base64
import html
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcc.problem.checks import one_of
from jaxcc.reports import comparison, markup, tables
from jaxcc.reports.figures import convergence_figure, save_figure, targets_figure
from jaxcc.reports.grid import UNITS, Grid, cells_in, grids, labels_in, runs_in
from jaxcc.reports.markup import Table, markdown_text, slug
from jaxcc.reports.statistics import Comparison, at_percent, mean_and_deviation
from jaxcc.studies.folder import Study, cautions_of, load_study
from jaxcc.system.files import write_text

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h3 { font-size: 1.05rem; margin: 2rem 0 .4rem } p, figcaption { margin: .4rem 0; color: #333 }
figure { margin: 2rem 0 } img { max-width: 100% } nav a { margin-right: 1.2rem }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1rem .7rem; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #555 }
th:first-child, td:first-child { text-align: left } tbody:nth-child(odd) { background: #f3f4f6 }
tfoot { border-top: 1px solid #555 } section, footer { border-top: 2px solid #888; margin-top: 2rem }
.outcome { font-size: 1.1rem; border-left: 4px solid #555; padding-left: .8rem; color: #000 }
"""


class _Picture(NamedTuple):
    file: Path
    caption: str


_Sections = dict[str, list[Table | _Picture]]


def _status(study: Study) -> str:
    finished, planned = sum(len(cell.runs) for cell in study.cells), sum(cell.planned for cell in study.cells)
    done = f"All {planned:,} runs are finished."
    status = done if finished >= planned else f"Unfinished: {finished:,} of {planned:,} runs."
    charged = "every evaluation" if study.settings["count"] == "all" else "trials only, as in the paper"
    settings = f"Seed {study.settings['seed']}, {study.settings['dtype']}. The budget counts {charged}."
    return " ".join([status, settings, *cautions_of(study)])


def _contents(study: Study, suite: str, grid: Grid, baseline: str, others: Sequence[str], out: Path) -> list:
    count, algorithms = study.settings["count"], list(dict.fromkeys(cell.algorithm for cell in study.cells))

    def picture(kind: str, figure: object, caption: str) -> _Picture:
        return _Picture(save_figure(figure, out / f"{kind}-{slug(suite)}")[0], caption)

    runs = runs_in(cells_in(grid))
    caption = f"Convergence: {suite}. Lines are medians of {runs}, and bands span the quartiles."
    pictures = [picture("convergence", convergence_figure(grid, algorithms, UNITS[count]), caption)]
    if curves := tables.target_curves(grid):
        caption = f"Share of targets reached: {suite}. {tables.targets_note(grid)}"
        pictures.append(picture("targets", targets_figure(curves, algorithms, UNITS[count]), caption))
    has_old_runs = any(used.get("jaxcc") == "1.0.0" for used in study.environments)
    contents: list[Table | _Picture] = [
        comparison.results_table(suite, grid, baseline, count, others),
        *pictures,
        tables.targets_table(suite, grid),
        comparison.tests_table(suite, grid, baseline),
        comparison.published_table(suite, grid, baseline, count),
        tables.agreement_table(suite, grid, count),
        tables.seconds_table(suite, grid, has_old_runs),
        tables.sizes_table(suite, grid),
        tables.weighting_table(suite, grid),
        *(tables.progress_table(suite, grid, name, count) for name in labels_in(grid)),
    ]
    return [each for each in contents if isinstance(each, _Picture) or each.rows]


def _as_page(title: str, outcomes: list[str], status: str, sections: _Sections, sources: list) -> str:
    def shown(each: Table | _Picture) -> str:
        if isinstance(each, Table):
            return markup.as_html(each)
        data, caption = base64.b64encode(each.file.read_bytes()).decode(), html.escape(each.caption)
        image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
        return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"

    links = [f'<a href="#{slug(section)}">{section}</a>' for section in sections if len(sections) > 1]
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{html.escape(title)}</title><style>{_STYLE}</style><h1>{html.escape(title)}</h1>",
        *(f'<p class="outcome">{html.escape(line)}</p>' for line in outcomes),
        f"<p>{html.escape(status)}</p><nav>{''.join(links)}</nav>",
    ]
    for section, contents in sections.items():
        page += [f'<section id="{slug(section)}"><h2>{section}</h2>', *map(shown, contents), "</section>"]
    footer = "".join(f"<p>{html.escape(line)}</p>" for line in sources)
    return "\n".join([*page, f"<footer>{footer}</footer></html>\n"])


def _as_markdown(title: str, outcomes: list[str], status: str, sections: _Sections, sources: list) -> str:
    def shown(each: Table | _Picture) -> str:
        if isinstance(each, Table):
            return markup.as_markdown(each)
        return f"![{each.file.stem}]({each.file.name})\n\n{markdown_text(each.caption)}\n"

    opening, closing = ([markdown_text(x) + "\n" for x in lines] for lines in ([*outcomes, status], sources))
    body = [shown(each) for contents in sections.values() for each in contents]
    return "\n".join([f"# {markdown_text(title)}\n", *opening, *body, *closing])


def _write_latex(sections: _Sections, out: Path) -> None:
    table_floats, figure_floats, labels = list[str](), [], set[str]()
    for each in (each for contents in sections.values() for each in contents):
        if isinstance(each, _Picture):
            figure_floats.append(markup.figure_float(each.file.stem, each.caption))
            continue
        label = slug(each.title)
        label += f"-{len(labels)}" * (label in labels)  # Names may differ only in what a label cannot hold.
        labels.add(label)
        table_floats += markup.table_floats(each, label)
    write_text(out / "tables.tex", markup.as_document_part(table_floats))
    write_text(out / "figures.tex", markup.as_document_part(figure_floats))


def _write_csv(study: Study, baseline: str, out: Path) -> None:
    runs, history, summary, tests, shares = (list[tuple]() for _ in range(5))
    for cell in (cell for cell in study.cells if len(cell.runs)):
        name = cell.problem, cell.dim, cell.algorithm
        runs += [(*name, *run) for run in zip(cell.runs, cell.fun, cell.nfev, cell.seconds, strict=True)]
        for run, evals, best in zip(cell.runs, *cell.history, strict=True):
            history += [(*name, run, *mark) for mark in zip(evals, best, strict=True)]
        for percent in cell.checkpoints:
            evals, best = (at_percent(each, percent) for each in cell.history)
            summary.append((*name, len(cell.runs), evals.max(), *mean_and_deviation(best)))
    for section, grid in grids(study).items():
        tests += [test for family in comparison.comparisons(grid, baseline) for test in family]
        for algorithm, curve in tables.target_curves(grid).items():
            shares += [(section, algorithm, *point) for point in zip(*curve, strict=True)]
    key = ["problem", "dim", "algorithm"]
    write_text(out / "runs.csv", markup.as_csv([*key, "run", "fun", "nfev", "seconds"], runs))
    write_text(out / "history.csv", markup.as_csv([*key, "run", "evals", "best"], history))
    write_text(out / "summary.csv", markup.as_csv([*key, "runs", "evals", "mean", "std"], summary))
    write_text(out / "tests.csv", markup.as_csv(Comparison._fields, tests))
    write_text(out / "targets.csv", markup.as_csv(["section", "algorithm", "evals", "share"], shares))


def report(
    path: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    baseline: str | None = None,
    published: Sequence[str] = (),
) -> Path:
    """Write the report of a study, finished or not. Returns the path of its HTML page.

    Args:
        path: The study's folder.
        out: Where to write. The default is `report` in that folder.
        baseline: The algorithm that is tested against the others. The default is the first.
        published: Published methods to add to the results table, such as `"shade-ils"` or `"best-known"`.
            Each appears where the suite, the size and the budget are the same.

    Examples:
        >>> _ = jaxcc.study(["decc"], [jaxcc.suites.cec2008(1, dim=10)], runs=2, max_evals=1000, out="third")
        >>> jaxcc.report("third").as_posix()
        'third/report/report.html'
    """
    study = load_study(path)
    out = study.path / "report" if out is None else Path(out)
    algorithms = list(dict.fromkeys(cell.algorithm for cell in study.cells))
    baseline = algorithms[0] if baseline is None else baseline
    one_of("baseline", baseline, algorithms)
    laid_out, published = grids(study), [published] if isinstance(published, str) else list(published)
    available = sorted({name for grid in laid_out.values() for name in comparison.published_in(grid)})
    for name in published:
        if name not in available:
            fault = f"no means of {name!r} are published for this study's problems, sizes and budgets"
            others = "some of " + ", ".join(available) if available else "none of any method"
            raise ValueError(f"{fault}. There are {others}")
    outcomes = [comparison.outcome(*pair, baseline, published) for pair in laid_out.items()]
    sections = {name: _contents(study, name, laid_out[name], baseline, published, out) for name in laid_out}
    sources = ["Computed with " + ", ".join(map(" ".join, used.items())) + "." for used in study.environments]
    parts = f"Study: {study.path.resolve().name}", outcomes, _status(study), sections, sources
    _write_csv(study, baseline, out)
    _write_latex(sections, out)
    write_text(out / "report.md", _as_markdown(*parts))
    write_text(out / "report.html", _as_page(*parts))
    return out / "report.html"
