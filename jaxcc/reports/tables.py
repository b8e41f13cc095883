"""The tables that describe runs. Those that compare methods are in `comparison`."""

from collections.abc import Sequence

import numpy as np

from jaxcc.reports.grid import Grid, algorithms_in, cells_in, label, runs_in, unit_of
from jaxcc.reports.markup import Table, number
from jaxcc.reports.published import published_for
from jaxcc.reports.statistics import agrees, at_percent, mean_and_deviation, order_statistics
from jaxcc.results.result import History
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell
from jaxcc.suites.catalogue import parse_name


def means_table(section: str, grid: Grid) -> Table:
    """For the terminal, where a benchmark has the name that commands take."""
    algorithms, counts = algorithms_in(grid), {len(cell.runs) for cell in cells_in(grid)}

    def entry(cell: Cell) -> str:
        return number(mean_and_deviation(cell.fun)[0]) + (f" ({len(cell.runs)})" if len(counts) > 1 else "")

    rows = [
        [
            key[0] if parse_name(key[0]) else label(*key),
            *(entry(row[name]) if name in row else "-" for name in algorithms),
        ]
        for key, row in grid.items()
    ]
    return Table(f"Means: {section}", "", ["problem", *algorithms], rows)


def competition_table(
    title: str, history: History, percents: Sequence[int], best_is_greatest: bool = False
) -> Table:
    """The competition's table for one problem."""
    columns = [order_statistics(at_percent(history.best, percent), best_is_greatest) for percent in percents]
    header = [f"{percent}% ({at_percent(history.evals, percent).max():,})" for percent in percents]
    rows = [[name, *(number(column[name]) for column in columns)] for name in columns[0]]
    if len(history.best) == 1:
        return Table(title, "", ["budget spent", *header], [["best value", *rows[0][1:]]])
    return Table(title, "", ["run", *header], rows)


def progress_table(section: str, grid: Grid, algorithm: str, count: str) -> Table:
    cells, rows = [row[algorithm] for row in grid.values() if algorithm in row], []
    for cell in cells:
        for percent in cell.checkpoints:
            values = at_percent(cell.history.best, percent)
            order = quantiles(values, np.linspace(0, 1, 5))[:: -1 if cell.maximize else 1]
            name = label(cell.problem, cell.dim) if percent == cell.checkpoints[0] else ""
            figures = [number(figure, 2) for figure in (*order, *mean_and_deviation(values))]
            rows.append([name, f"{cell.max_evals * percent // 100:,}", *figures])
    note = (
        f"The best value so far, over {runs_in(cells)}. 25% is the value that the best quarter of the runs "
        "reach, and 75% likewise. Both are interpolated between runs."
    )
    header = ["problem", unit_of(count), "best", "25%", "median", "75%", "worst", "mean", "std"]
    return Table(f"Progress of {algorithm}: {section}", note, header, rows, labels=2)


def seconds_table(section: str, grid: Grid, has_old_runs: bool) -> Table:
    algorithms = algorithms_in(grid)
    rows = [
        [
            label(*key),
            *(f"{np.median(row[name].seconds):,.2f}" if name in row else "-" for name in algorithms),
        ]
        for key, row in grid.items()
    ]
    note = (
        f"The median wall time of {runs_in(cells_in(grid))}, without compilation. Runs that were vmapped "
        "together share their time equally."
    )
    note += " The times that jaxcc 1.0.0 saved do include compilation." * has_old_runs
    return Table(f"Seconds a run: {section}", note, ["problem", *algorithms], rows)


def size_shares(cell: Cell) -> dict[int, float]:
    """The share of the visits' evaluations that went to each group size."""
    if "sizes" not in cell.diagnostics:
        return {}
    sizes, evals = cell.diagnostics["sizes"][0], cell.diagnostics["size_evals"].sum(axis=0)
    return {int(size): evals[sizes == size].sum() / max(evals.sum(), 1) for size in np.unique(sizes)}


def sizes_table(section: str, grid: Grid) -> Table:
    shares = {
        (label(*problem), name): size_shares(cell)
        for problem, row in grid.items()
        for name, cell in row.items()
    }
    shares = {key: used for key, used in shares.items() if len(used) > 1}
    sizes = sorted({size for used in shares.values() for size in used})
    rows = [
        [*key, *(f"{used[size]:.0%}" if size in used else "-" for size in sizes)]
        for key, used in shares.items()
    ]
    note = "The share of evaluations at each group size, for algorithms that choose one."
    return Table(f"Group sizes: {section}", note, ["problem", "algorithm", *map(str, sizes)], rows, labels=2)


def weighting_table(section: str, grid: Grid) -> Table:
    rows = []
    for problem, row in grid.items():
        for algorithm, cell in row.items():
            if attempts := np.sum(cell.diagnostics.get("weighting_attempts", 0)):
                successes = cell.diagnostics["weighting_successes"].sum()
                rows.append(
                    [
                        label(*problem),
                        algorithm,
                        f"{attempts:,}",
                        f"{successes:,}",
                        f"{successes / attempts:.1%}",
                    ]
                )
    note = "An attempt succeeds if it improves the best value."
    return Table(
        f"Adaptive weighting: {section}",
        note,
        ["problem", "algorithm", "attempts", "successes", "rate"],
        rows,
        labels=2,
    )


def agreement_table(section: str, grid: Grid, count: str) -> Table:
    rows = []
    for (problem, _), row in grid.items():
        for algorithm, cell in row.items():
            if published := published_for(cell).get(algorithm):
                verdict = "agrees" if agrees(problem, cell.fun, published.mean) else "differs"
                ours = number(mean_and_deviation(cell.fun)[0])
                rows.append([problem, algorithm, str(len(cell.runs)), ours, number(published.mean), verdict])
    note = (
        f"{sum(row[-1] == 'agrees' for row in rows)} of {len(rows)} agree. "
        "Both means are first raised to 1e-8. They agree within a factor of 3. With 25 runs or more, and a "
        "published mean above 1e-8, they also agree within 3 standard errors of ours. On f7 of CEC 2008 they "
        "agree within 2%."
    )
    if count == "all" and section.startswith("cec2008"):
        note += " This study charged every evaluation; the paper charged trials only, and so made more calls."
    return Table(
        f"Agreement: {section}",
        note,
        ["problem", "algorithm", "runs", "ours", "published", "verdict"],
        rows,
        labels=2,
    )
