"""Published results, from `published.csv`, which gives the source of each."""

import csv
import functools
from importlib import resources
from typing import NamedTuple

from jaxcc.reports.statistics import SOLVED, is_error
from jaxcc.studies.folder import Cell, is_changed
from jaxcc.suites.catalogue import Name, parse_name

BEST_KNOWN = "best-known"  # The lowest mean found in print for each function, whatever its method.


class Published(NamedTuple):
    mean: float
    source: str


@functools.cache
def _means() -> dict[tuple[Name, int, int], dict[str, Published]]:
    """By benchmark, size and budget, and then by algorithm."""
    means: dict[tuple[Name, int, int], dict[str, Published]] = {}
    text = resources.files("jaxcc.reports").joinpath("published.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        if row["statistic"] == "mean":
            name = Name(row["suite"], int(row["function"]))
            key = name, int(row["dim"]), int(row["evals"])
            figure = Published(float(row["value"]), row["source"])
            means.setdefault(key, {}).setdefault(row["algorithm"], figure)
    return means


def published_means(
    problem: str, dim: int, max_evals: int, is_other: bool = False, target: float | None = None
) -> dict[str, Published]:
    """By algorithm, for the same official instance, size and budget."""
    # There are none for a benchmark that is maximised or described anew, or for runs that a target stops.
    name = parse_name(problem)
    stops_early = target is not None and (target > SOLVED or not is_error(problem))
    if name is None or is_other or stops_early:
        return {}
    return _means().get((name, dim, max_evals), {})


def published_for(cell: Cell) -> dict[str, Published]:
    return published_means(cell.problem, cell.dim, cell.max_evals, is_changed(cell), cell.target)
