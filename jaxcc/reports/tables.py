"""The tables that describe runs. Those that compare methods are in `comparison`."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcc.reports import statistics
from jaxcc.reports.grid import UNITS, Grid, cells_in, full_rows, label, labels_in, runs_in
from jaxcc.reports.markup import Best, Table, number
from jaxcc.reports.published import published_for
from jaxcc.reports.statistics import SOLVED, agrees, at_percent, comparable, mean_and_deviation
from jaxcc.results.result import History
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell
from jaxcc.suites.catalogue import parse_name

_ERRORS = np.geomspace(SOLVED, 1e10, 91)
_GAPS = np.geomspace(1e-8, 1, 41)
_PERCENTS = (1, 10, 100)
Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def _targets(cells: list[Cell]) -> np.ndarray:
    if statistics.has_known_optimum(cells[0]):
        return _ERRORS
    histories = np.concatenate([comparable(cell, cell.history.best) for cell in cells])
    finite = [history[np.isfinite(history)] for history in histories if np.isfinite(history).any()]
    if not finite:
        return np.zeros(1)  # Which no run has reached.
    best, first = min(history[-1] for history in finite), np.median([history[0] for history in finite])
    return best + _GAPS * max(first - best, 0)


def _reached(grid: Grid) -> dict[str, list[tuple[Cell, np.ndarray]]]:
    """For each algorithm and problem: each run's share of the targets, at each point of its history."""
    found: dict[str, list[tuple[Cell, np.ndarray]]] = {name: [] for name in labels_in(grid)}
    for row in full_rows(grid).values():
        targets = _targets(list(row.values()))
        for name, cell in row.items():
            best = np.minimum.accumulate(comparable(cell, cell.history.best), axis=1)
            found[name].append((cell, 1 - np.searchsorted(targets, best) / len(targets)))
    return {name: each for name, each in found.items() if each}


def target_curves(grid: Grid) -> Curves:
    """For each algorithm: counts of evaluations, and the share at each. Every problem weighs the same."""
    curves = {}
    for name, problems in _reached(grid).items():
        evals = np.unique([n for cell, _ in problems for n in (*cell.history.evals.flat, cell.max_evals)])
        shares = np.zeros(len(evals))
        for cell, reached in problems:
            for counts, run in zip(cell.history.evals, reached, strict=True):
                latest = np.searchsorted(counts, evals, side="right")
                shares += np.append(0, run)[latest] / len(reached) / len(problems)
        curves[name] = evals, shares
    return curves


def targets_note(grid: Grid) -> str:
    cells = cells_in(full_rows(grid))
    known = {statistics.has_known_optimum(cell) for cell in cells}
    note = f"A target is a value to reach. The share is a mean over {runs_in(cells)}, and over the problems."
    if True in known:
        note += " A benchmark has 91 targets, five to a decade, from an error of 1e10 to one of 1e-8."
    if False in known:
        note += " Where the optimum is not known, 41 targets leave from all to 1e-8 of the gap between the "
        note += "median first value and the best value of the study."
    return note


def targets_table(section: str, grid: Grid) -> Table:
    reached = _reached(grid)
    if not reached:
        return Table("", "", [], [])
    rows = []
    for percent in _PERCENTS:
        shares = [np.mean([at_percent(x, percent).mean() for _, x in each]) for each in reached.values()]
        texts = ((Best if len(shares) > 1 and x == max(shares) else str)(f"{x:.3f}") for x in shares)
        rows.append([f"{percent}%", *texts])
    note = targets_note(grid) + " The greatest is in bold." * (len(reached) > 1)
    return Table(f"Share of targets reached: {section}", note, ["budget spent", *reached], rows)


def means_table(section: str, grid: Grid) -> Table:
    """For the terminal, where a benchmark has the name that commands take."""
    counts = {len(cell.runs) for cell in cells_in(grid)}

    def entry(cell: Cell) -> str:
        return number(mean_and_deviation(cell.fun)[0]) + (f" ({len(cell.runs)})" if len(counts) > 1 else "")

    names = [key[0] if parse_name(key[0]) else label(*key) for key in grid]
    return _by_algorithm(f"Means: {section}", "", grid, names, entry)


def _by_algorithm(title: str, note: str, grid: Grid, names: list[str], entry: Callable[[Cell], str]) -> Table:
    algorithms = labels_in(grid)
    entries = ([entry(row[name]) if name in row else "-" for name in algorithms] for row in grid.values())
    rows = [[name, *row] for name, row in zip(names, entries, strict=True)]
    return Table(title, note, ["problem", *algorithms], rows)


def competition_table(title: str, history: History, percents: Sequence[int], maximize: bool = False) -> Table:
    """The competition's table for one problem."""
    columns = [
        statistics.order_statistics(at_percent(history.best, percent), maximize) for percent in percents
    ]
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
    note = f"The best value so far, over {runs_in(cells)}. 25% is the value that the best quarter of the runs"
    note += " reach, and 75% likewise. Both are interpolated between runs."
    header = ["problem", UNITS[count], "best", "25%", "median", "75%", "worst", "mean", "std"]
    return Table(f"Progress of {algorithm}: {section}", note, header, rows, labels=2)


def seconds_table(section: str, grid: Grid, has_old_runs: bool) -> Table:
    note = f"The median wall time of {runs_in(cells_in(grid))}, without compilation. Runs that were vmapped "
    note += "together share their time equally."
    note += " The times that jaxcc 1.0.0 saved do include compilation." * has_old_runs
    title, names = f"Seconds a run: {section}", [label(*key) for key in grid]
    return _by_algorithm(title, note, grid, names, lambda cell: f"{np.median(cell.seconds):,.2f}")


def size_shares(cell: Cell) -> dict[int, float]:
    """The share of the visits' evaluations that went to each group size."""
    if "sizes" not in cell.diagnostics:
        return {}
    sizes, evals = cell.diagnostics["sizes"][0], cell.diagnostics["size_evals"].sum(axis=0)
    return {int(size): evals[sizes == size].sum() / max(evals.sum(), 1) for size in np.unique(sizes)}


def sizes_table(section: str, grid: Grid) -> Table:
    shares = {(label(cell.problem, cell.dim), cell.algorithm): size_shares(cell) for cell in cells_in(grid)}
    shares = {key: used for key, used in shares.items() if len(used) > 1}
    sizes = sorted({size for used in shares.values() for size in used})
    rows = [[*key, *(f"{used[n]:.0%}" if n in used else "-" for n in sizes)] for key, used in shares.items()]
    note = "The share of evaluations at each group size, for algorithms that choose one."
    return Table(f"Group sizes: {section}", note, ["problem", "algorithm", *map(str, sizes)], rows, labels=2)


def weighting_table(section: str, grid: Grid) -> Table:
    rows = []
    for cell in cells_in(grid):
        if attempts := np.sum(cell.diagnostics.get("weighting_attempts", 0)):
            successes = cell.diagnostics["weighting_successes"].sum()
            figures = f"{attempts:,}", f"{successes:,}", f"{successes / attempts:.1%}"
            rows.append([label(cell.problem, cell.dim), cell.algorithm, *figures])
    note = "An attempt succeeds if it improves the best value."
    header = ["problem", "algorithm", "attempts", "successes", "rate"]
    return Table(f"Adaptive weighting: {section}", note, header, rows, labels=2)


def agreement_table(section: str, grid: Grid, count: str) -> Table:
    rows = []
    for cell in cells_in(grid):
        if published := published_for(cell).get(cell.algorithm):
            verdict = "agrees" if agrees(cell.problem, cell.fun, published.mean) else "differs"
            means = map(number, (mean_and_deviation(cell.fun)[0], published.mean))
            rows.append([cell.problem, cell.algorithm, str(len(cell.runs)), *means, verdict])
    note = f"{sum(row[-1] == 'agrees' for row in rows)} of {len(rows)} agree. Both means are first raised to"
    note += " 1e-8. They agree within a factor of 3. With 25 runs or more, and a published mean above 1e-8,"
    note += " they also agree within 3 standard errors of ours. On f7 of CEC 2008 they agree within 2%."
    if count == "all" and section.startswith("cec2008"):
        note += " This study charged every evaluation; the paper charged trials only, and so made more calls."
    header = ["problem", "algorithm", "runs", "ours", "published", "verdict"]
    return Table(f"Agreement: {section}", note, header, rows, labels=2)
