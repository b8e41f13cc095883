"""Tests of whether one method's runs end better than another's."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.reports.statistics import comparable
from jaxcc.studies.folder import Cell

SIGNIFICANCE = 0.05  # The level of every test.
_MOST_WORK = 10**9  # Additions. Past this, at over 100 runs a side, the normal approximation serves.


class Comparison(NamedTuple):
    problem: str
    dim: int
    baseline: str
    rival: str
    p_value: float
    p_holm: float
    outcome: str  # For the baseline: "win", "tie" or "loss".
    chance_rival_is_better: float


def compare(pairs: Sequence[tuple[Cell, Cell]]) -> list[Comparison]:
    """Two-sided rank-sum tests of baseline against rival, corrected as one family."""
    tests = [rank_sum_test(comparable(ours, ours.fun), comparable(rival, rival.fun)) for ours, rival in pairs]
    corrected = holm([p_value for p_value, _ in tests])
    return [
        Comparison(
            problem=ours.problem,
            dim=ours.dim,
            baseline=ours.algorithm,
            rival=rival.algorithm,
            p_value=p_value,
            p_holm=float(p_holm),
            outcome=_outcome(p_holm, is_ahead),
            chance_rival_is_better=chance_of_lower(comparable(rival, rival.fun), comparable(ours, ours.fun)),
        )
        for (ours, rival), (p_value, is_ahead), p_holm in zip(pairs, tests, corrected, strict=True)
    ]


def _outcome(p_value: float, is_ahead: bool) -> str:
    if p_value >= SIGNIFICANCE:
        return "tie"
    return "win" if is_ahead else "loss"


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
    *others, (common, _) = sorted(zip(levels, counts, strict=True), key=lambda each: each[1])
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


def chance_of_lower(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Vargha and Delaney's A: the chance that one of `ours` is lower than one of `theirs`. A tie is half."""
    excess = _doubled_ranks(theirs, ours)[: len(theirs)].sum() - len(theirs) * (len(theirs) + 1)
    return float(excess / (2 * len(ours) * len(theirs)))


def friedman(scores: np.ndarray) -> tuple[np.ndarray, float]:
    """Average ranks, and the p-value of Friedman's test, from a row for each problem."""
    # The test needs three methods and two problems. Without them the p-value is NaN.
    from scipy.stats import friedmanchisquare, rankdata

    ranks = rankdata(scores, axis=1)
    if len(ranks) < 2 or ranks.shape[1] < 3:
        return ranks.mean(axis=0), math.nan
    return ranks.mean(axis=0), float(friedmanchisquare(*ranks.T).pvalue) if np.ptp(ranks) else 1.0


def margin_of_error(deviation: float, runs: int) -> float:
    """Half the width of the confidence interval of a mean, by Student's t. NaN for one run."""
    from scipy import stats

    return float(stats.t.isf(SIGNIFICANCE / 2, runs - 1) * deviation / runs**0.5) if runs > 1 else np.nan
