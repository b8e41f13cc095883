"""The statistics of reports."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.cycle.progress import EARLY_MARKS
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell, is_changed
from jaxcc.suites.catalogue import parse_name

SOLVED = 1e-8  # The competitions treat smaller errors as equal.
SIGNIFICANCE = 0.05
_PAPERS_RUNS = 25
_MOST_WORK = 10**9  # Additions. Past this, at over 100 runs a side, the normal approximation serves.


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
    return np.maximum(sign * values, floor if cell.target is None else max(floor, sign * cell.target))


def mean_and_deviation(values: np.ndarray) -> tuple[float, float]:
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.mean(values)), float(np.std(values, ddof=1)) if len(values) > 1 else math.nan


def margin_of_error(deviation: float, runs: int) -> float:
    """Half the width of the confidence interval of a mean, by Student's t. NaN for one run."""
    from scipy import stats

    return float(stats.t.isf(SIGNIFICANCE / 2, runs - 1) * deviation / runs**0.5) if runs > 1 else np.nan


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
    # Of an even number, no run is the median.
    rows[_ordinal(ranks[2] + 1) if len(values) % 2 else "median"] = float(quantiles(values, 0.5))
    rows |= {_ordinal(ranks[quarter] + 1): float(ordered[ranks[quarter]]) for quarter in (3, 4)}
    mean, deviation = mean_and_deviation(values)
    return rows | {"mean": mean, "std": deviation}


def _doubled_ranks(*samples: np.ndarray) -> np.ndarray:
    """Mid-ranks of the pooled values, as whole numbers. NaN ranks last."""
    from scipy.stats import rankdata

    pooled = np.concatenate(samples)
    return (2 * rankdata(np.where(np.isnan(pooled), np.inf, pooled))).astype(int)


def rank_sum_test(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, bool]:
    """The two-sided p-value of the rank-sum test, and whether `ours` rank lower. NaN ranks last."""
    # It is twice the smaller tail, among all ways to divide the pooled values, so it is exact under ties.
    from scipy.stats import norm

    ranks = _doubled_ranks(ours, theirs)
    excess = int(ranks[: len(ours)].sum()) - len(ours) * (len(ranks) + 1)
    fewer = ranks[: len(ours)] if len(ours) <= len(theirs) else ranks[len(ours) :]
    levels, counts = np.unique(ranks, return_counts=True)
    rare = len(ranks) - int(counts.max())
    if rare * min(rare, len(fewer)) ** 2 * 2 * len(ranks) > _MOST_WORK:
        deviation = math.sqrt(len(ours) * len(theirs) * ranks.var() / (len(ranks) - 1))
        return min(1.0, 2 * float(norm.sf((abs(excess) - 1) / deviation))), excess < 0
    sums, chances = _rank_sums(levels, counts, len(fewer))
    tails = chances[sums <= fewer.sum()].sum(), chances[sums >= fewer.sum()].sum()
    return min(1.0, 2 * float(min(tails))), excess < 0


def _rank_sums(levels: np.ndarray, counts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The sums that `size` ranks can have, drawn from `counts` of each of `levels`, and their chances."""
    from scipy.stats import hypergeom

    total = counts.sum()
    (*others, (common, _)) = sorted(zip(levels, counts, strict=True), key=lambda each: each[1])
    # The commonest rank fills up the draw, so one large tie, as of solved runs, costs nothing.
    rare = np.array([level for level, count in others for _ in range(count)], int)
    most = min(size, len(rare))
    ways = np.zeros((most + 1, most * rare.max(initial=0) + 1))  # By how many are drawn, and by their sum.
    ways[0, 0] = 1
    for rank in rare if most else ():
        ways[1:, rank:] += ways[:-1, :-rank].copy()
    drawn = np.arange(most + 1)[:, None]
    chances = ways / ways.sum(axis=1, keepdims=True) * hypergeom.pmf(drawn, total, len(rare), size)
    return np.arange(ways.shape[1]) + (size - drawn) * common, chances


def p_text(p_value: float) -> str:
    """With enough digits to show which side of the level it is on."""
    texts = (f"{p_value:.{digits}g}" for digits in range(2, 18))
    side = np.sign(p_value - SIGNIFICANCE)
    return next(text for text in texts if np.sign(float(text) - SIGNIFICANCE) == side)


def can_reach_significance(pairs: Sequence[tuple[Cell, Cell]]) -> bool:
    """Whether any of these tests would pass Holm's correction, were every run of one side ahead."""
    return any(_can_pass(len(ours.fun), len(rival.fun), len(pairs)) for ours, rival in pairs)


def _can_pass(ours: int, theirs: int, tests: int) -> bool:
    return 2 * tests / math.comb(ours + theirs, ours) < SIGNIFICANCE


def runs_needed(tests: int) -> int:
    return next(runs for runs in itertools.count(2) if _can_pass(runs, runs, tests))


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
    chance_rival_is_better: float


def chance_of_lower(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Vargha and Delaney's A: the chance that one of `ours` is lower than one of `theirs`. A tie is half."""
    excess = _doubled_ranks(theirs, ours)[: len(theirs)].sum() - len(theirs) * (len(theirs) + 1)
    return float(excess / (2 * len(ours) * len(theirs)))


def compare(pairs: Sequence[tuple[Cell, Cell]]) -> list[Comparison]:
    """Two-sided rank-sum tests of baseline against rival, corrected as one family."""
    tests = [rank_sum_test(comparable(ours, ours.fun), comparable(rival, rival.fun)) for ours, rival in pairs]
    comparisons, corrected = [], holm([p_value for p_value, _ in tests])
    for (ours, rival), (p_value, ahead), adjusted in zip(pairs, tests, corrected, strict=True):
        outcome = "tie" if adjusted >= SIGNIFICANCE else "win" if ahead else "loss"
        names = ours.problem, ours.dim, ours.algorithm, rival.algorithm
        chance = chance_of_lower(comparable(rival, rival.fun), comparable(ours, ours.fun))
        comparisons.append(Comparison(*names, p_value, float(adjusted), outcome, chance))
    return comparisons


def friedman(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Average ranks, and the p-value of Friedman's test, from a row for each problem."""
    # The test needs three methods and two problems. Without them the p-value is NaN.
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
