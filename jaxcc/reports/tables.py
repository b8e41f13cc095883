"""The tables that describe runs. Those that compare methods are in `comparison`."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcc.reports.grid import Grid, algorithms_in, cells_in
from jaxcc.reports.published import published_for
from jaxcc.reports.statistics import agrees, at_percent, mean_and_deviation, order_statistics
from jaxcc.reports.table import Table, number
from jaxcc.reports.words import UNITS, label, runs_in
from jaxcc.results.result import History
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell
from jaxcc.suites.catalogue import parse_name


def means_table(section: str, grid: Grid) -> Table:
    """For the terminal, where a benchmark has the name that commands take."""
    runs_differ = len({len(cell.runs) for cell in cells_in(grid)}) > 1

    def entry(cell: Cell) -> str:
        mean, _ = mean_and_deviation(cell.fun)
        return f"{number(mean)} ({len(cell.runs)})" if runs_differ else number(mean)

    names = [problem if parse_name(problem) else label(problem, dim) for problem, dim in grid]
    return _by_algorithm(f"Means: {section}", "", grid, names, entry)


def seconds_table(section: str, grid: Grid, has_old_runs: bool) -> Table:
    def entry(cell: Cell) -> str:
        return f"{np.median(cell.seconds):,.2f}"

    note = (
        f"The median wall time of {runs_in(cells_in(grid))}, without compilation. Runs that were vmapped "
        "together share their time equally."
    )
    if has_old_runs:
        note += " The times that jaxcc 1.0.0 saved do include compilation."
    return _by_algorithm(f"Seconds a run: {section}", note, grid, [label(*key) for key in grid], entry)


def _by_algorithm(title: str, note: str, grid: Grid, names: list[str], entry: Callable[[Cell], str]) -> Table:
    algorithms = algorithms_in(grid)
    rows = [
        [name, *(entry(row[algorithm]) if algorithm in row else "-" for algorithm in algorithms)]
        for name, row in zip(names, grid.values(), strict=True)
    ]
    return Table(title=title, note=note, header=["problem", *algorithms], rows=rows)


def competition_table(title: str, history: History, percents: Sequence[int], maximize: bool = False) -> Table:
    """The competition's table for one problem."""
    columns = [order_statistics(at_percent(history.best, percent), maximize) for percent in percents]
    header = [f"{percent}% ({at_percent(history.evals, percent).max():,})" for percent in percents]
    if len(history.best) == 1:
        row = ["best value", *(number(column["1st"]) for column in columns)]
        return Table(title=title, note="", header=["budget spent", *header], rows=[row])
    rows = [[name, *(number(column[name]) for column in columns)] for name in columns[0]]
    return Table(title=title, note="", header=["run", *header], rows=rows)


def progress_table(section: str, grid: Grid, algorithm: str, count: str) -> Table:
    cells = [row[algorithm] for row in grid.values() if algorithm in row]
    note = (
        f"The best value so far, over {runs_in(cells)}. 25% is the value that the best quarter of the runs "
        "reach, and 75% likewise. Both are interpolated between runs."
    )
    return Table(
        title=f"Progress of {algorithm}: {section}",
        note=note,
        header=["problem", UNITS[count], "best", "25%", "median", "75%", "worst", "mean", "std"],
        rows=[_progress_row(cell, percent) for cell in cells for percent in cell.checkpoints],
        labels=2,
    )


def _progress_row(cell: Cell, percent: int) -> list[str]:
    values = at_percent(cell.history.best, percent)
    ascending = quantiles(values, np.linspace(0, 1, 5))
    best_first = ascending[::-1] if cell.maximize else ascending
    name = label(cell.problem, cell.dim) if percent == cell.checkpoints[0] else ""
    figures = [number(figure, 2) for figure in (*best_first, *mean_and_deviation(values))]
    return [name, f"{cell.max_evals * percent // 100:,}", *figures]


def size_shares(cell: Cell) -> dict[int, float]:
    """The share of the visits' evaluations that went to each group size."""
    if "sizes" not in cell.diagnostics:
        return {}
    sizes = cell.diagnostics["sizes"][0]
    evals = cell.diagnostics["size_evals"].sum(axis=0)
    return {int(size): evals[sizes == size].sum() / max(evals.sum(), 1) for size in np.unique(sizes)}


def sizes_table(section: str, grid: Grid) -> Table:
    choosing = [(cell, shares) for cell in cells_in(grid) if len(shares := size_shares(cell)) > 1]
    sizes = sorted({size for _, shares in choosing for size in shares})
    rows = []
    for cell, shares in choosing:
        entries = (f"{shares[size]:.0%}" if size in shares else "-" for size in sizes)
        rows.append([label(cell.problem, cell.dim), cell.algorithm, *entries])
    return Table(
        title=f"Group sizes: {section}",
        note="The share of evaluations at each group size, for algorithms that choose one.",
        header=["problem", "algorithm", *map(str, sizes)],
        rows=rows,
        labels=2,
    )


def weighting_table(section: str, grid: Grid) -> Table:
    rows = []
    for cell in cells_in(grid):
        if attempts := np.sum(cell.diagnostics.get("weighting_attempts", 0)):
            successes = cell.diagnostics["weighting_successes"].sum()
            figures = f"{attempts:,}", f"{successes:,}", f"{successes / attempts:.1%}"
            rows.append([label(cell.problem, cell.dim), cell.algorithm, *figures])
    return Table(
        title=f"Adaptive weighting: {section}",
        note="An attempt succeeds if it improves the best value.",
        header=["problem", "algorithm", "attempts", "successes", "rate"],
        rows=rows,
        labels=2,
    )


def agreement_table(section: str, grid: Grid, count: str) -> Table:
    rows = []
    for cell in cells_in(grid):
        if published := published_for(cell).get(cell.algorithm):
            mean, _ = mean_and_deviation(cell.fun)
            verdict = "agrees" if agrees(cell.problem, cell.fun, published.mean) else "differs"
            figures = str(len(cell.runs)), number(mean), number(published.mean)
            rows.append([cell.problem, cell.algorithm, *figures, verdict])
    agreeing = sum(row[-1] == "agrees" for row in rows)
    note = (
        f"{agreeing} of {len(rows)} agree. Both means are first raised to 1e-8. They agree within a factor "
        "of 3. With 25 runs or more, and a published mean above 1e-8, they also agree within 3 standard "
        "errors of ours. On f7 of CEC 2008 they agree within 2%."
    )
    if count == "all" and section.startswith("cec2008"):
        note += " This study charged every evaluation; the paper charged trials only, and so made more calls."
    return Table(
        title=f"Agreement: {section}",
        note=note,
        header=["problem", "algorithm", "runs", "ours", "published", "verdict"],
        rows=rows,
        labels=2,
    )
