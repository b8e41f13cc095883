"""What a cell's values mean, and the figures that sum up its runs."""

import math

import numpy as np

from jaxcc.cycle.progress import EARLY_MARKS
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell, is_changed
from jaxcc.suites.catalogue import parse_name

SOLVED = 1e-8  # The competitions treat smaller errors as equal.
_PAPERS_RUNS = 25  # Behind each of its means.


def is_error(problem: str) -> bool:
    """Whether a problem's values are distances from a known least value of 0."""
    name = parse_name(problem)
    return name is not None and (name.suite, name.function) != ("cec2008", 7)


def has_known_optimum(cell: Cell) -> bool:
    return is_error(cell.problem) and not is_changed(cell)


def comparable(cell: Cell, values: np.ndarray | float) -> np.ndarray:
    """The cell's values so that lower is better, and all that solve its problem or reach its target tie."""
    sign = -1 if cell.maximize else 1
    floor = SOLVED if is_error(cell.problem) and not cell.maximize else -np.inf
    if cell.target is not None:
        floor = max(floor, sign * cell.target)
    return np.maximum(sign * values, floor)


def mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    with np.errstate(invalid="ignore", over="ignore"):
        deviation = np.std(values, ddof=1) if len(values) > 1 else math.nan
        return float(np.mean(values)), float(deviation)


def at_percent(history: np.ndarray, percent: int) -> np.ndarray:
    """Each run's entry at a percentage of the budget."""
    return history[:, EARLY_MARKS + percent - 1]


def _ordinal(number: int) -> str:
    if number % 100 in (11, 12, 13):
        return f"{number}th"
    return str(number) + {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")


def order_statistics(values: np.ndarray, best_is_greatest: bool = False) -> dict[str, float]:
    """The best, the quartiles and the worst (of 25 runs, the 1st, 7th, 13th, 19th and 25th), mean and std."""
    ordered = np.sort(values)[::-1] if best_is_greatest else np.sort(values)
    rows = {}
    for quarter in range(5):
        place = math.floor(quarter * (len(values) - 1) / 4 + 0.5)
        if quarter == 2 and len(values) % 2 == 0:  # No run is the median.
            rows["median"] = float(quantiles(values, 0.5))
        else:
            rows[_ordinal(place + 1)] = float(ordered[place])
    mean, deviation = mean_and_deviation(values)
    return rows | {"mean": mean, "std": deviation}


def agrees(problem: str, values: np.ndarray, published: float) -> bool:
    """Whether our mean is within a factor of 3, or 3 standard errors, of a published one; on f7, 2%."""
    mean, deviation = mean_and_deviation(values)
    if not is_error(problem):
        return abs(mean - published) <= 0.02 * abs(published)
    mean, published = max(mean, SOLVED), max(published, SOLVED)
    # One stuck run gives a standard error as large as the mean. A published mean that counts as solved says
    # that none stuck, so there the standard error excuses nothing.
    is_excused = len(values) >= _PAPERS_RUNS and published > SOLVED
    margin = 3 * deviation / math.sqrt(len(values)) if is_excused else 0
    return published / 3 <= mean <= 3 * published or abs(mean - published) <= margin
