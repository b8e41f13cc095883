"""The statistics of reports."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.cycle.ledger import EARLY_MARKS
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell
from jaxcc.suites.catalogue import parse_name

SOLVED = 1e-8  # The competitions treat smaller errors as equal.
SIGNIFICANCE = 0.05
_PAPERS_RUNS = 25


def is_error(problem: str) -> bool:
    """Whether a problem's values are distances from a known least value of 0."""
    name = parse_name(problem)
    return name is not None and (name.suite, name.function) != ("cec2008", 7)


def comparable(cell: Cell, values: np.ndarray | float) -> np.ndarray:
    """The cell's values so that lower is better, and all that solve its problem or reach its target tie."""
    sign = -1 if cell.maximize else 1
    floor = SOLVED if is_error(cell.problem) and not cell.maximize else -np.inf
    return np.maximum(sign * values, floor if cell.target is None else max(floor, sign * cell.target))


def mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def at_percent(history: np.ndarray, percent: int) -> np.ndarray:
    """Each run's entry at a percentage of the budget."""
    return history[:, EARLY_MARKS + percent - 1]


def _ordinal(number: int) -> str:
    suffix = "th" if number % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return f"{number}{suffix}"


def order_statistics(values: np.ndarray, best_is_greatest: bool = False) -> dict[str, float]:
    """The best, the quartiles and the worst (of 25 runs, the 1st, 7th, 13th, 19th and 25th), mean and std."""
    ordered = np.sort(values)[:: -1 if best_is_greatest else 1]
    ranks = [math.floor(quarter * (len(values) - 1) / 4 + 0.5) for quarter in range(5)]
    rows = {_ordinal(ranks[quarter] + 1): float(ordered[ranks[quarter]]) for quarter in (0, 1)}
    middle = (
        _ordinal(ranks[2] + 1) if len(values) % 2 else "median"
    )  # Of an even number, no run is the median.
    rows[middle] = float(quantiles(values, 0.5))
    rows |= {_ordinal(ranks[quarter] + 1): float(ordered[ranks[quarter]]) for quarter in (3, 4)}
    mean, deviation = mean_and_deviation(values)
    return rows | {"mean": mean, "std": deviation}


def can_reach_significance(pairs: Sequence[tuple[Cell, Cell]]) -> bool:
    """Whether any of these tests would pass Holm's correction, were every run of one side ahead."""
    least = min(2 / math.comb(len(ours.fun) + len(rival.fun), len(ours.fun)) for ours, rival in pairs)
    return least * len(pairs) < SIGNIFICANCE


def runs_needed(tests: int) -> int:
    return next(runs for runs in itertools.count(2) if 2 * tests / math.comb(2 * runs, runs) < SIGNIFICANCE)


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's step-down adjustment."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.array(p_values)[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


class Comparison(NamedTuple):
    problem: str
    dim: int
    baseline: str
    rival: str
    p_value: float
    p_holm: float
    outcome: str  # For the baseline: "win", "tie" or "loss".


def compare(pairs: Sequence[tuple[Cell, Cell]]) -> list[Comparison]:
    """Two-sided rank-sum tests of baseline against rival, corrected as one family."""
    from scipy.stats import mannwhitneyu

    tests = [mannwhitneyu(comparable(ours, ours.fun), comparable(rival, rival.fun)) for ours, rival in pairs]
    p_values = [1.0 if np.isnan(test.pvalue) else float(test.pvalue) for test in tests]
    comparisons = []
    for (ours, rival), test, p_value, adjusted in zip(pairs, tests, p_values, holm(p_values), strict=True):
        ahead = test.statistic < len(ours.fun) * len(rival.fun) / 2
        outcome = "tie" if adjusted >= SIGNIFICANCE else "win" if ahead else "loss"
        comparisons.append(
            Comparison(
                ours.problem, ours.dim, ours.algorithm, rival.algorithm, p_value, float(adjusted), outcome
            )
        )
    return comparisons


def friedman(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Average ranks, and the p-value of Friedman's test, from a row for each problem.

    The test needs three methods and two problems. Without them the p-value is NaN.
    """
    from scipy.stats import friedmanchisquare, rankdata

    ranks = rankdata(scores, axis=1)
    if len(ranks) < 2 or ranks.shape[1] < 3:
        return ranks.mean(axis=0), math.nan
    return ranks.mean(axis=0), float(friedmanchisquare(*ranks.T).pvalue) if np.ptp(ranks) else 1.0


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
