"""A study's report: which tables and figures it has, and the files that they go to."""

import os
from collections.abc import Sequence
from pathlib import Path

from jaxcc.problem.checks import one_of
from jaxcc.reports import comparison, tables, targets
from jaxcc.reports.csv_files import write_csv_files
from jaxcc.reports.document import (
    Document,
    Exhibit,
    Picture,
    html_page,
    latex_figures,
    latex_tables,
    markdown_page,
)
from jaxcc.reports.figures import convergence_figure, save_figure, targets_figure
from jaxcc.reports.grid import Grid, algorithms_in, cells_in, grids
from jaxcc.reports.standings import published_in
from jaxcc.reports.words import UNITS, runs_in, sentences, slug
from jaxcc.studies.folder import Study, cautions_of, load_study
from jaxcc.system.files import write_text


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
    algorithms = _algorithms_of(study)
    baseline = algorithms[0] if baseline is None else baseline
    one_of("baseline", baseline, algorithms)
    published = [published] if isinstance(published, str) else list(published)
    _check_are_published(published, study)

    document = _document(study, baseline, published, out)
    write_csv_files(study, baseline, out)
    write_text(out / "tables.tex", latex_tables(document))
    write_text(out / "figures.tex", latex_figures(document))
    write_text(out / "report.md", markdown_page(document))
    write_text(out / "report.html", html_page(document))
    return out / "report.html"


def _algorithms_of(study: Study) -> list[str]:
    return list(dict.fromkeys(cell.algorithm for cell in study.cells))


def _check_are_published(names: Sequence[str], study: Study) -> None:
    available = sorted({name for grid in grids(study).values() for name in published_in(grid)})
    for name in names:
        if name not in available:
            fault = f"no means of {name!r} are published for this study's problems, sizes and budgets"
            others = "some of " + ", ".join(available) if available else "none of any method"
            raise ValueError(f"{fault}. There are {others}")


def _document(study: Study, baseline: str, published: Sequence[str], out: Path) -> Document:
    """This saves its figures in `out`."""
    sections = grids(study).items()
    versions = [", ".join(f"{name} {value}" for name, value in used.items()) for used in study.environments]
    return Document(
        title=f"Study: {study.path.resolve().name}",
        outcomes=[comparison.outcome(section, grid, baseline, published) for section, grid in sections],
        status=_status(study),
        sections={
            section: _exhibits(study, section, grid, baseline, published, out) for section, grid in sections
        },
        environments=[f"Computed with {each}." for each in versions],
    )


def _status(study: Study) -> str:
    finished = sum(len(cell.runs) for cell in study.cells)
    planned = sum(cell.planned for cell in study.cells)
    if finished >= planned:
        progress = f"All {planned:,} runs are finished."
    else:
        progress = f"Unfinished: {finished:,} of {planned:,} runs."
    charged = "every evaluation" if study.settings["count"] == "all" else "trials only, as in the paper"
    settings = f"Seed {study.settings['seed']}, {study.settings['dtype']}. The budget counts {charged}."
    return sentences(progress, settings, *cautions_of(study))


def _exhibits(
    study: Study, section: str, grid: Grid, baseline: str, published: Sequence[str], out: Path
) -> list[Exhibit]:
    count = study.settings["count"]
    has_old_runs = any(used.get("jaxcc") == "1.0.0" for used in study.environments)
    exhibits: list[Exhibit] = [
        comparison.results_table(section, grid, baseline, count, published),
        *_pictures(section, grid, _algorithms_of(study), UNITS[count], out),
        targets.targets_table(section, grid),
        comparison.tests_table(section, grid, baseline),
        comparison.published_table(section, grid, baseline, count),
        tables.agreement_table(section, grid, count),
        tables.seconds_table(section, grid, has_old_runs),
        tables.sizes_table(section, grid),
        tables.weighting_table(section, grid),
        *(tables.progress_table(section, grid, algorithm, count) for algorithm in algorithms_in(grid)),
    ]
    return [exhibit for exhibit in exhibits if isinstance(exhibit, Picture) or exhibit.rows]


def _pictures(section: str, grid: Grid, algorithms: list[str], unit: str, out: Path) -> list[Picture]:
    png, _ = save_figure(convergence_figure(grid, algorithms, unit), out / f"convergence-{slug(section)}")
    lines = f"Lines are medians of {runs_in(cells_in(grid))}, and bands span the quartiles."
    pictures = [Picture(png, f"Convergence: {section}. {lines}")]
    if curves := targets.target_curves(grid):
        png, _ = save_figure(targets_figure(curves, algorithms, unit), out / f"targets-{slug(section)}")
        pictures.append(Picture(png, f"Share of targets reached: {section}. {targets.targets_note(grid)}"))
    return pictures
