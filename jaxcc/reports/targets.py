"""The share of targets that runs have reached, against the evaluations spent (Hansen and others' COCO)."""

import numpy as np

from jaxcc.reports.grid import Grid, algorithms_in, cells_in, complete_rows, runs_in
from jaxcc.reports.markup import Table, with_best_in_bold
from jaxcc.reports.statistics import SOLVED, at_percent, comparable, has_known_optimum
from jaxcc.studies.folder import Cell

_ERRORS = np.geomspace(SOLVED, 1e10, 91)
_GAPS = np.geomspace(1e-8, 1, 41)
_PERCENTS = (1, 10, 100)


def _targets(cells: list[Cell]) -> np.ndarray:
    if has_known_optimum(cells[0]):
        return _ERRORS
    histories = np.concatenate([comparable(cell, cell.history.best) for cell in cells])
    finite = [history[np.isfinite(history)] for history in histories if np.isfinite(history).any()]
    if not finite:
        return np.zeros(1)  # Which no run has reached.
    best, first = min(history[-1] for history in finite), np.median([history[0] for history in finite])
    return best + _GAPS * max(first - best, 0)


def _reached(grid: Grid) -> dict[str, list[tuple[Cell, np.ndarray]]]:
    """For each algorithm and problem: each run's share of the targets, at each point of its history."""
    found: dict[str, list[tuple[Cell, np.ndarray]]] = {name: [] for name in algorithms_in(grid)}
    for row in complete_rows(grid).values():
        targets = _targets(list(row.values()))
        for name, cell in row.items():
            best = np.minimum.accumulate(comparable(cell, cell.history.best), axis=1)
            found[name].append((cell, 1 - np.searchsorted(targets, best) / len(targets)))
    return {name: each for name, each in found.items() if each}


def target_curves(grid: Grid) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each algorithm: counts of evaluations, and the share at each. Every problem weighs the same."""
    curves = {}
    for name, problems in _reached(grid).items():
        evals = np.unique(
            [count for cell, _ in problems for count in (*cell.history.evals.flat, cell.max_evals)]
        )
        shares = np.zeros(len(evals))
        for cell, reached in problems:
            for counts, run in zip(cell.history.evals, reached, strict=True):
                latest = np.searchsorted(counts, evals, side="right")
                shares += np.append(0, run)[latest] / len(reached) / len(problems)
        curves[name] = evals, shares
    return curves


def targets_note(grid: Grid) -> str:
    cells = cells_in(complete_rows(grid))
    known = {has_known_optimum(cell) for cell in cells}
    return (
        f"A target is a value to reach. The share is a mean over {runs_in(cells)}, and over the problems."
        + " A benchmark has 91 targets, five to a decade, from an error of 1e10 to one of 1e-8."
        * (True in known)
        + (
            " Where the optimum is not known, 41 targets leave from all to 1e-8 of the gap between the "
            "median first value and the best value of the study."
        )
        * (False in known)
    )


def targets_table(section: str, grid: Grid) -> Table:
    reached = _reached(grid)
    if not reached:
        return Table("", "", [], [])
    rows = []
    for percent in _PERCENTS:
        shares = [
            np.mean([at_percent(runs, percent).mean() for _, runs in each]) for each in reached.values()
        ]
        rows.append(
            [f"{percent}%", *with_best_in_bold([f"{share:.3f}" for share in shares], np.negative(shares))]
        )
    note = targets_note(grid) + " The greatest is in bold." * (len(reached) > 1)
    return Table(f"Share of targets reached: {section}", note, ["budget spent", *reached], rows)
