"""A study's numbers as CSV files, for other programs."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from jaxcc.reports.grid import grids
from jaxcc.reports.markup import as_csv
from jaxcc.reports.significance import Comparison
from jaxcc.reports.standings import comparisons
from jaxcc.reports.statistics import at_percent, mean_and_deviation
from jaxcc.reports.targets import target_curves
from jaxcc.studies.folder import Cell, Study
from jaxcc.system.files import write_text

_Row = Sequence[object]


def write_csv_files(study: Study, baseline: str, out: Path) -> None:
    def write(name: str, header: Sequence[str], rows: Iterable[_Row]) -> None:
        write_text(out / name, as_csv(header, rows))

    cells = [cell for cell in study.cells if len(cell.runs)]
    for name, header, rows_of in (
        ("runs.csv", ["run", "fun", "nfev", "seconds"], _runs),
        ("history.csv", ["run", "evals", "best"], _history),
        ("summary.csv", ["runs", "evals", "mean", "std"], _summary),
    ):
        rows = ((cell.problem, cell.dim, cell.algorithm, *row) for cell in cells for row in rows_of(cell))
        write(name, ["problem", "dim", "algorithm", *header], rows)
    write("tests.csv", Comparison._fields, _tests(study, baseline))
    write("targets.csv", ["section", "algorithm", "evals", "share"], _targets(study))


def _runs(cell: Cell) -> Iterator[_Row]:
    return zip(cell.runs, cell.fun, cell.nfev, cell.seconds, strict=True)


def _history(cell: Cell) -> Iterator[_Row]:
    for run, marks, values in zip(cell.runs, cell.history.evals, cell.history.best, strict=True):
        for evals, best in zip(marks, values, strict=True):
            yield run, evals, best


def _summary(cell: Cell) -> Iterator[_Row]:
    for percent in cell.checkpoints:
        mean, deviation = mean_and_deviation(at_percent(cell.history.best, percent))
        yield len(cell.runs), at_percent(cell.history.evals, percent).max(), mean, deviation


def _tests(study: Study, baseline: str) -> Iterator[_Row]:
    for grid in grids(study).values():
        for tests in comparisons(grid, baseline):
            yield from tests


def _targets(study: Study) -> Iterator[_Row]:
    for section, grid in grids(study).items():
        for algorithm, (marks, shares) in target_curves(grid).items():
            for evals, share in zip(marks, shares, strict=True):
                yield section, algorithm, evals, share
