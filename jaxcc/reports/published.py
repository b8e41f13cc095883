"""Published results, from `published.csv`, which gives the source of each."""

import csv
import functools
from importlib import resources
from typing import NamedTuple

from jaxcc.suites.catalogue import Name, parse_name


class Published(NamedTuple):
    mean: float
    source: str


@functools.cache
def _means() -> dict[tuple[Name, int, int], dict[str, Published]]:
    means: dict[tuple[Name, int, int], dict[str, Published]] = {}
    text = resources.files("jaxcc.reports").joinpath("published.csv").read_text(encoding="utf-8")
    for row in csv.DictReader(text.splitlines()):
        if row["statistic"] == "mean":
            key = Name(row["suite"], int(row["function"])), int(row["dim"]), int(row["evals"])
            means.setdefault(key, {}).setdefault(
                row["algorithm"], Published(float(row["value"]), row["source"])
            )
    return means


def published_means(problem: str, dim: int, max_evals: int) -> dict[str, Published]:
    """By algorithm, for the same official instance, size and budget."""
    name = parse_name(problem)
    return _means().get((name, dim, max_evals), {}) if name else {}
