"""The share of targets that each algorithm has reached, against the evaluations that it has spent."""

import numpy as np

from jaxcc.reports.grid import Grid, algorithms_in, cells_in, full_rows
from jaxcc.reports.statistics import SOLVED, at_percent, comparable, has_known_optimum
from jaxcc.reports.table import NO_TABLE, Best, Table
from jaxcc.reports.words import runs_in, sentences
from jaxcc.studies.folder import Cell

_ERRORS = np.geomspace(SOLVED, 1e10, 91)  # The targets of a benchmark, five to a decade.
_GAPS = np.geomspace(
    1e-8, 1, 41
)  # Those of another problem, as shares of the way from its best to its start.
_PERCENTS = (1, 10, 100)  # Of the budget, at which the table reports.
Curves = dict[str, tuple[np.ndarray, np.ndarray]]


def _targets(cells: list[Cell]) -> np.ndarray:
    if has_known_optimum(cells[0]):
        return _ERRORS
    histories = np.concatenate([comparable(cell, cell.history.best) for cell in cells])
    finite = [history[np.isfinite(history)] for history in histories if np.isfinite(history).any()]
    if not finite:
        return np.zeros(1)  # Which no run has reached.
    best = min(history[-1] for history in finite)
    first = np.median([history[0] for history in finite])
    return best + _GAPS * max(first - best, 0)


def _reached(grid: Grid) -> dict[str, list[tuple[Cell, np.ndarray]]]:
    """For each algorithm and problem: each run's share of the targets, at each point of its history."""
    found: dict[str, list[tuple[Cell, np.ndarray]]] = {name: [] for name in algorithms_in(grid)}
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
    said = [
        f"A target is a value to reach. The share is a mean over {runs_in(cells)}, and over the problems."
    ]
    if any(map(has_known_optimum, cells)):
        said.append("A benchmark has 91 targets, five to a decade, from an error of 1e10 to one of 1e-8.")
    if not all(map(has_known_optimum, cells)):
        said.append(
            "Where the optimum is not known, 41 targets leave from all to 1e-8 of the gap between the "
            "median first value and the best value of the study."
        )
    return sentences(*said)


def targets_table(section: str, grid: Grid) -> Table:
    reached = _reached(grid)
    if not reached:
        return NO_TABLE
    has_rivals = len(reached) > 1
    rows = []
    for percent in _PERCENTS:
        shares = [
            np.mean([at_percent(runs, percent).mean() for _, runs in problems])
            for problems in reached.values()
        ]
        greatest = max(shares) if has_rivals else None
        entries = (Best(f"{share:.3f}") if share == greatest else f"{share:.3f}" for share in shares)
        rows.append([f"{percent}%", *entries])
    return Table(
        title=f"Share of targets reached: {section}",
        note=sentences(targets_note(grid), "The greatest is in bold." if has_rivals else ""),
        header=["budget spent", *reached],
        rows=rows,
    )
