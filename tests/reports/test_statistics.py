"""P-values against counts of every permutation."""

import itertools
import types

import numpy as np
import pytest
from scipy import stats

from jaxcc.reports.significance import can_reach_significance, chance_of_lower, compare, p_text, rank_sum_test
from jaxcc.reports.standings import outcome_by_means


@pytest.mark.parametrize("seed", range(30))
def test_the_rank_sum_test_is_exact_under_ties(seed):
    rng = np.random.default_rng(seed)
    ours, theirs = (
        rng.choice([0, 0, 1, 2, 3, np.inf][: rng.integers(2, 7)], size) for size in rng.integers(1, 8, 2)
    )
    ranks = stats.rankdata([*ours, *theirs])
    sums, seen = np.array(list(map(sum, itertools.combinations(ranks, len(ours))))), sum(ranks[: len(ours)])
    expected = min(1, 2 * np.mean(sums <= seen), 2 * np.mean(sums >= seen))
    assert rank_sum_test(ours, theirs) == (pytest.approx(expected), seen < sums.mean())
    pairs = [(mine < other) + (mine == other) / 2 for mine in ours for other in theirs]
    assert chance_of_lower(ours, theirs) == pytest.approx(np.mean(pairs))


def test_a_p_value_shows_which_side_of_the_level_it_is_on():
    values = 0.04996, 0.0503, 0.05, 0.0123, 1.0
    assert list(map(p_text, values)) == ["0.04996", "0.0503", "0.05", "0.012", "1"]


@pytest.mark.parametrize(("runs", "method"), [(25, "exact"), (300, "asymptotic")])
def test_many_runs_agree_with_scipy(runs, method):
    ours, theirs = np.random.default_rng(0).normal([[0], [0.3]], size=(2, runs))
    assert rank_sum_test(ours, theirs)[0] == pytest.approx(
        stats.mannwhitneyu(ours, theirs, method=method).pvalue
    )


@pytest.mark.parametrize(
    ("runs", "problems", "wins"), [(7, 48, True), (6, 15, True), (6, 24, False), (3, 1, False)]
)
def test_the_note_on_power_agrees_with_the_test(runs, problems, wins):
    def cell(values):
        return types.SimpleNamespace(
            problem="p", dim=1, algorithm="a", maximize=False, target=None, fun=values
        )

    for others in (np.ones(runs), np.arange(1.0, runs + 1)):
        pairs = [(cell(np.zeros(runs)), cell(others))] * problems
        assert can_reach_significance(pairs) == wins
        assert {test.outcome for test in compare(pairs)} == {"win" if wins else "tie"}


def test_a_verdict_on_a_published_mean_allows_for_the_spread_of_our_runs():
    def verdict(deviation):
        values = 191 + deviation * stats.zscore(np.arange(6), ddof=1)
        return outcome_by_means(
            types.SimpleNamespace(fun=values, problem="p", target=None, maximize=False), 150
        )

    assert (verdict(82), verdict(20)) == ("tie", "loss")
