"""How the methods of a grid stand: their means, their outcomes against a baseline, and their ranks."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.reports import significance
from jaxcc.reports.grid import Grid, Key, algorithms_in, any_cell, full_rows
from jaxcc.reports.published import BEST_KNOWN, Published, published_for
from jaxcc.reports.significance import Comparison
from jaxcc.reports.statistics import comparable, mean_and_deviation
from jaxcc.studies.folder import Cell

CLOSE = 0.05  # A published mean has no runs to test. It ties with a mean that is this near.


class Column(NamedTuple):
    """One method's figures, by problem."""

    heading: str
    means: dict[Key, float]
    deviations: dict[Key, float]
    outcomes: dict[Key, str]  # For the baseline.
    is_method: bool = True  # The best known mean is no one method's, and takes no rank.


class Ranks(NamedTuple):
    averages: dict[str, float]  # By heading.
    p_value: float  # Of Friedman's test.
    problems: int  # How many all the methods share.


def families(grid: Grid, baseline: str) -> list[list[tuple[Cell, Cell]]]:
    """For each rival, the baseline's cell and its own on each problem that they share."""
    by_rival = (
        [(row[baseline], row[rival]) for row in grid.values() if baseline in row and rival in row]
        for rival in algorithms_in(grid)
        if rival != baseline
    )
    return list(filter(None, by_rival))


def comparisons(grid: Grid, baseline: str) -> list[list[Comparison]]:
    """For each rival, its tests against the baseline."""
    return [significance.compare(pairs) for pairs in families(grid, baseline)]


def published_in(grid: Grid) -> dict[str, dict[Key, Published]]:
    """By method, and then by problem."""
    found: dict[str, dict[Key, Published]] = {}
    for key in grid:
        for name, figure in published_for(any_cell(grid, key)).items():
            found.setdefault(name, {})[key] = figure
    return found


def columns_of(grid: Grid, baseline: str, published: Sequence[str]) -> list[Column]:
    """The baseline's, the other algorithms', and those of the published methods that apply."""
    return [*_own_columns(grid, baseline), *_published_columns(grid, baseline, published)]


def _own_columns(grid: Grid, baseline: str) -> Iterator[Column]:
    tests = [test for family in comparisons(grid, baseline) for test in family]
    for name in sorted(algorithms_in(grid), key=lambda name: name != baseline):
        figures = {key: mean_and_deviation(row[name].fun) for key, row in grid.items() if name in row}
        yield Column(
            heading=name,
            means={key: mean for key, (mean, _) in figures.items()},
            deviations={key: deviation for key, (_, deviation) in figures.items()},
            outcomes={(test.problem, test.dim): test.outcome for test in tests if test.rival == name},
        )


def _published_columns(grid: Grid, baseline: str, published: Sequence[str]) -> Iterator[Column]:
    available = published_in(grid)
    for name in published:
        if name not in available:
            continue
        means = {key: figure.mean for key, figure in available[name].items()}
        ours = {key: grid[key][baseline] for key in means if baseline in grid[key]}
        yield Column(
            heading=f"{name}\N{DAGGER}",
            means=means,
            deviations={},
            outcomes={key: outcome_by_means(cell, means[key]) for key, cell in ours.items()},
            is_method=name != BEST_KNOWN,
        )


def outcome_by_means(cell: Cell, published: float) -> str:
    """They tie if they are close, or if the published mean is within the confidence interval of ours."""
    mean, deviation = mean_and_deviation(cell.fun)
    ours, theirs = float(comparable(cell, mean)), float(comparable(cell, published))
    room = np.fmax(CLOSE * abs(theirs), significance.margin_of_error(deviation, len(cell.fun)))
    if abs(ours - theirs) <= room < math.inf:
        return "tie"
    return "win" if ours < theirs else "loss"


def ranks_of(grid: Grid, columns: list[Column]) -> Ranks | None:
    """Of the means, on the problems that all the methods share. None if there is nothing to rank."""
    methods = [column for column in columns if column.is_method]
    shared = [key for key in full_rows(grid) if all(key in method.means for method in methods)]
    if len(methods) < 2 or not shared:
        return None
    scores = [
        comparable(any_cell(grid, key), np.array([method.means[key] for method in methods])) for key in shared
    ]
    ranks, p_value = significance.friedman(np.nan_to_num(scores, nan=np.inf, posinf=np.inf, neginf=-np.inf))
    averages = {method.heading: rank for method, rank in zip(methods, ranks, strict=True)}
    return Ranks(averages, p_value, problems=len(shared))
