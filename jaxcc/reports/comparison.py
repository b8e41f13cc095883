"""Which method is better: the table that papers print, its tests, and the outcome in words."""

import collections
import math
from collections.abc import Iterable, Sequence

from jaxcc.reports.grid import Grid, Key, algorithms_in, any_cell, cells_in
from jaxcc.reports.significance import SIGNIFICANCE, Comparison, can_reach_significance, p_text, runs_needed
from jaxcc.reports.standings import (
    CLOSE,
    Column,
    Ranks,
    columns_of,
    comparisons,
    families,
    published_in,
    ranks_of,
)
from jaxcc.reports.statistics import comparable
from jaxcc.reports.table import NO_TABLE, Best, Table, number
from jaxcc.reports.words import UNITS, counted, label, on_ties, runs_in, sentences
from jaxcc.studies.folder import Cell

# What the baseline's outcome says of its rival, in whose column it stands.
_VERDICTS = {"loss": "better", "tie": "tie", "win": "worse"}


def results_table(
    section: str, grid: Grid, baseline: str, count: str, published: Sequence[str] = ()
) -> Table:
    columns = columns_of(grid, baseline, published)
    ranks = ranks_of(grid, columns)
    return Table(
        title=f"Results: {section}",
        note=sentences(_results_note(grid, baseline, count, columns, ranks), _sources_note(grid, published)),
        header=["problem", "", *(column.heading for column in columns)],
        rows=[row for key in grid for row in _rows_of(any_cell(grid, key), key, columns, baseline)],
        foot=_results_foot(baseline, columns, ranks),
        labels=2,
    )


def published_table(section: str, grid: Grid, baseline: str, count: str) -> Table:
    """The baseline beside every published mean."""
    own = {key: {baseline: row[baseline]} for key, row in grid.items() if baseline in row}
    if not published_in(own):
        return NO_TABLE
    table = results_table(section, own, baseline, count, list(published_in(own)))
    rows = [row for row in table.rows if row[1] != "std"]
    return table._replace(title=f"Beside published means: {section}", rows=rows)


def tests_table(section: str, grid: Grid, baseline: str) -> Table:
    by_rival = comparisons(grid, baseline)
    if not by_rival:
        return NO_TABLE

    def entry(test: Comparison) -> str:
        return f"{_VERDICTS[test.outcome]} (p = {p_text(test.p_holm)}, A = {test.chance_rival_is_better:.2f})"

    columns = [{(test.problem, test.dim): entry(test) for test in tests} for tests in by_rival]
    method = (
        f"Over {runs_in(cells_in(grid))}, by two-sided rank-sum tests at {SIGNIFICANCE}. The p-values have "
        "Holm's correction within each column. A is Vargha and Delaney's effect size: the chance that a run "
        f"of the column's method ends better than a run of {baseline}, where a tie counts half."
    )
    return Table(
        title=f"Tests: {section}",
        note=sentences(method, on_ties(grid), _power_note(grid, baseline)),
        header=["problem", *(f"{tests[0].rival} vs {baseline}" for tests in by_rival)],
        rows=[[label(*key), *(column.get(key, "-") for column in columns)] for key in grid],
        foot=[["better/tie/worse", *(_tally(test.outcome for test in tests) for tests in by_rival)]],
    )


def outcome(section: str, grid: Grid, baseline: str, published: Sequence[str]) -> str:
    """The results table in a few sentences."""
    columns = columns_of(grid, baseline, published)
    whose = "each method" if len(algorithms_in(grid)) > 1 else columns[0].heading
    said = [f"{section}: {counted(len(grid), 'problem')}, with {runs_in(cells_in(grid))} of {whose}."]
    if ranks := ranks_of(grid, columns):
        said += [_leaders_note(ranks), _friedman_note(ranks)]
    for column in columns:
        if column.outcomes:
            counts = collections.Counter(column.outcomes.values())
            said.append(
                f"{column.heading} is better than {baseline} on {counts['loss']}, "
                f"ties on {counts['tie']} and is worse on {counts['win']}."
            )
    return sentences(*said, _power_note(grid, baseline))


def _rows_of(cell: Cell, key: Key, columns: list[Column], baseline: str) -> list[list[str]]:
    """One problem's means, deviations and verdicts."""
    means = {column.heading: column.means[key] for column in columns if key in column.means}
    scores = {heading: float(comparable(cell, mean)) for heading, mean in means.items()}
    best = min(scores, key=scores.__getitem__)
    others = [mean for heading, mean in means.items() if scores[heading] != scores[best]]
    digits = _digits_that_show(means[best], others)

    def mean(column: Column) -> str:
        text = number(column.means.get(key, math.nan), digits)
        is_best = len(means) > 1 and scores.get(column.heading) == scores[best] < math.inf
        return Best(text) if is_best else text

    def deviation(column: Column) -> str:
        value = column.deviations.get(key, math.nan)
        return "" if math.isnan(value) else number(value, digits)

    def verdict(column: Column) -> str:
        return _VERDICTS[column.outcomes[key]] if key in column.outcomes else ""

    rows = [
        [label(*key), "mean", *map(mean, columns)],
        ["", "std", *map(deviation, columns)],
        ["", f"vs {baseline}", *map(verdict, columns)],
    ]
    return [row for row in rows if any(row[2:])]


def _digits_that_show(best: float, others: list[float]) -> int:
    """Enough to show why the best is in bold."""
    for digits in (2, 3, 4):
        if all(number(best, digits) != number(other, digits) for other in others):
            return digits
    return 5


def _results_foot(baseline: str, columns: list[Column], ranks: Ranks | None) -> list[list[str]]:
    foot = []
    if any(column.outcomes for column in columns):
        tallies = (_tally(column.outcomes.values()) for column in columns)
        foot.append(["better/tie/worse", f"vs {baseline}", *tallies])
    if ranks:
        averages = (f"{ranks.averages[each.heading]:.2f}" if each.is_method else "" for each in columns)
        foot.append(["average rank", "", *averages])
    return foot


def _tally(outcomes: Iterable[str]) -> str:
    counts = collections.Counter(outcomes)
    return "/".join(str(counts[outcome]) for outcome in _VERDICTS) if counts else ""


def _results_note(grid: Grid, baseline: str, count: str, columns: list[Column], ranks: Ranks | None) -> str:
    cells = cells_in(grid)
    budgets = {cell.max_evals for cell in cells}
    budget = f", after {budgets.pop():,} {UNITS[count]}" if len(budgets) == 1 else ""
    said = [f"Over {runs_in(cells)}{budget}."]
    if len(columns) > 1:
        said += [f"The {'greatest' if cells[0].maximize else 'lowest'} mean is in bold.", on_ties(grid)]
    if any(column.outcomes for column in columns):
        verdicts = f"Each other method is better than {baseline}, ties with it or is worse"
        if families(grid, baseline):
            verdicts += (
                f", by two-sided rank-sum tests at {SIGNIFICANCE}, with Holm's correction in each column"
            )
        said += [f"{verdicts}.", _power_note(grid, baseline)]
    if ranks:
        said += [f"Ranks are of the means, on {counted(ranks.problems, 'problem')}.", _friedman_note(ranks)]
    return sentences(*said)


def _sources_note(grid: Grid, published: Sequence[str]) -> str:
    methods_of: dict[str, list[str]] = {}  # By source.
    for name, figures in published_in(grid).items():
        if name not in published:
            continue
        functions_of: dict[str, list[str]] = {}
        for (problem, _), figure in figures.items():
            functions_of.setdefault(figure.source, []).append(problem.split(":")[1])
        for source, functions in functions_of.items():
            method = f"{name} on {', '.join(functions)}" if len(functions_of) > 1 else name
            methods_of.setdefault(source, []).append(method)
    if not methods_of:
        return ""
    return sentences(
        "\N{DAGGER} These are published means, with no runs to test.",
        f"One ties if it is within {CLOSE:.0%} of our mean,",
        f"or within the {1 - SIGNIFICANCE:.0%} confidence interval of ours. Sources.",
        *(f"{', '.join(methods)}: {source}." for source, methods in methods_of.items()),
    )


def _power_note(grid: Grid, baseline: str) -> str:
    weak = [pairs for pairs in families(grid, baseline) if not can_reach_significance(pairs)]
    if not weak:
        return ""
    rivals = ", ".join(pairs[0][1].algorithm for pairs in weak)
    return (
        f"So few runs cannot reach significance against {rivals}, however large the difference, "
        f"so a tie there says nothing: that takes at least {runs_needed(max(map(len, weak)))} runs a side."
    )


def _leaders_note(ranks: Ranks) -> str:
    best = min(ranks.averages.values())
    leaders = [name for name, rank in ranks.averages.items() if rank == best]
    verb = "share" if len(leaders) > 1 else "has"
    return (
        f"{' and '.join(leaders)} {verb} the best average rank of the {len(ranks.averages)} methods, "
        f"{best:.2f}, on {counted(ranks.problems, 'problem')}."
    )


def _friedman_note(ranks: Ranks) -> str:
    if math.isnan(ranks.p_value):
        return ""
    return f"Friedman's test of the ranks gives p = {p_text(ranks.p_value)}."
