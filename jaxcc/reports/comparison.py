"""Which method is better: the table that papers print, its tests, and the outcome in words."""

import collections
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.reports import statistics
from jaxcc.reports.grid import UNITS, Grid, cells_in, counted, full_rows, label, labels_in, on_ties, runs_in
from jaxcc.reports.markup import Best, Table, number
from jaxcc.reports.published import BEST_KNOWN, Published, published_for
from jaxcc.reports.statistics import SIGNIFICANCE, Comparison, comparable, mean_and_deviation, p_text
from jaxcc.studies.folder import Cell

# What the baseline's outcome says of its rival, in whose column it stands.
_VERDICTS = {"loss": "better", "tie": "tie", "win": "worse"}
_CLOSE = 0.05  # A published mean has no runs to test. It ties with a mean that is this near.
Key = tuple[str, int]


class _Column(NamedTuple):
    heading: str
    means: dict[Key, float]
    deviations: dict[Key, float]
    outcomes: dict[Key, str]  # For the baseline.
    is_method: bool = True  # The best known mean is no one method's, and takes no rank.


def _families(grid: Grid, baseline: str) -> Iterator[list[tuple[Cell, Cell]]]:
    for rival in labels_in(grid):
        pairs = [(row[baseline], row[rival]) for row in grid.values() if baseline in row and rival in row]
        if pairs and rival != baseline:
            yield pairs


def comparisons(grid: Grid, baseline: str) -> Iterator[list[Comparison]]:
    """For each rival, its tests against the baseline."""
    return map(statistics.compare, _families(grid, baseline))


def _any_cell(grid: Grid, key: Key) -> Cell:
    return next(iter(grid[key].values()))


def published_in(grid: Grid) -> dict[str, dict[Key, Published]]:
    """By method, and then by problem."""
    found: dict[str, dict[Key, Published]] = {}
    for key in grid:
        for name, figure in published_for(_any_cell(grid, key)).items():
            found.setdefault(name, {})[key] = figure
    return found


def _own_columns(grid: Grid, baseline: str) -> Iterator[_Column]:
    tests = [test for family in comparisons(grid, baseline) for test in family]
    for name in sorted(labels_in(grid), key=lambda name: name != baseline):
        figures = {key: mean_and_deviation(row[name].fun) for key, row in grid.items() if name in row}
        means, deviations = ({key: pair[which] for key, pair in figures.items()} for which in (0, 1))
        outcomes = {(test.problem, test.dim): test.outcome for test in tests if test.rival == name}
        yield _Column(name, means, deviations, outcomes)


def _outcome_by_means(cell: Cell, published: float) -> str:
    """They tie if they are close, or if the published mean is within the confidence interval of ours."""
    mean, deviation = mean_and_deviation(cell.fun)
    ours, theirs = (float(comparable(cell, each)) for each in (mean, published))
    room = np.fmax(_CLOSE * abs(theirs), statistics.margin_of_error(deviation, len(cell.fun)))
    return "tie" if abs(ours - theirs) <= room < math.inf else "win" if ours < theirs else "loss"


def _columns(grid: Grid, baseline: str, published: Sequence[str]) -> list[_Column]:
    columns, available = list(_own_columns(grid, baseline)), published_in(grid)
    for name in filter(available.__contains__, published):
        means = {key: figure.mean for key, figure in available[name].items()}
        rows = ((key, grid[key]) for key in means if baseline in grid[key])
        outcomes = {key: _outcome_by_means(row[baseline], means[key]) for key, row in rows}
        columns.append(_Column(f"{name}\N{DAGGER}", means, {}, outcomes, name != BEST_KNOWN))
    return columns


def _ranks(grid: Grid, columns: list[_Column]) -> tuple[dict[str, float], float, int]:
    """Average ranks, Friedman's p-value, and the number of problems that all the methods share."""
    methods = [column for column in columns if column.is_method]
    shared = [key for key in full_rows(grid) if all(key in column.means for column in methods)]
    if len(methods) < 2 or not shared:
        return {}, math.nan, 0
    scores = [comparable(_any_cell(grid, key), np.array([c.means[key] for c in methods])) for key in shared]
    ranks, p_value = statistics.friedman(np.nan_to_num(scores, nan=np.inf, posinf=np.inf, neginf=-np.inf))
    return {each.heading: rank for each, rank in zip(methods, ranks, strict=True)}, p_value, len(shared)


def _tally(outcomes: Iterable[str]) -> str:
    counts = collections.Counter(outcomes)
    return "/".join(str(counts[outcome]) for outcome in _VERDICTS) if counts else ""


def _rows_of(cell: Cell, key: Key, columns: list[_Column], baseline: str) -> list[list[str]]:
    means = {column.heading: column.means[key] for column in columns if key in column.means}
    scores = {heading: float(comparable(cell, mean)) for heading, mean in means.items()}
    best = min(scores, key=scores.__getitem__)
    others = [mean for heading, mean in means.items() if scores[heading] != scores[best]]
    # Enough digits to show why the best is in bold.
    digits = next((n for n in (2, 3, 4) if number(means[best], n) not in [number(x, n) for x in others]), 5)

    def entries(column: _Column) -> tuple[str, str, str]:
        is_best = len(means) > 1 and scores.get(column.heading) == scores[best] < math.inf
        mean, deviation = (each.get(key, math.nan) for each in (column.means, column.deviations))
        shown, spread = number(mean, digits), "" if math.isnan(deviation) else number(deviation, digits)
        return Best(shown) if is_best else shown, spread, _VERDICTS.get(column.outcomes.get(key, ""), "")

    names = [label(*key), "mean"], ["", "std"], ["", f"vs {baseline}"]
    rows = zip(names, zip(*map(entries, columns), strict=True), strict=True)
    return [[*name, *row] for name, row in rows if any(row)]


def _sources_note(grid: Grid, published: Sequence[str]) -> str:
    names: dict[str, list[str]] = {}
    for name, figures in published_in(grid).items():
        sources = dict.fromkeys(figure.source for figure in figures.values()) if name in published else {}
        for source in sources:
            functions = [key[0].split(":")[1] for key, figure in figures.items() if figure.source == source]
            named = f"{name} on {', '.join(functions)}" if len(sources) > 1 else name
            names.setdefault(source, []).append(named)
    if not names:
        return ""
    listed = " ".join(f"{', '.join(each)}: {source}." for source, each in names.items())
    note = " \N{DAGGER} These are published means, with no runs to test."
    interval = f"within the {1 - SIGNIFICANCE:.0%} confidence interval of ours"
    return f"{note} One ties if it is within {_CLOSE:.0%} of our mean, or {interval}. Sources. {listed}"


def _power_note(grid: Grid, baseline: str) -> str:
    weak = [pairs for pairs in _families(grid, baseline) if not statistics.can_reach_significance(pairs)]
    if not weak:
        return ""
    rivals = ", ".join(pairs[0][1].algorithm for pairs in weak)
    needed = statistics.runs_needed(max(map(len, weak)))
    note = f" So few runs cannot reach significance against {rivals}, however large the difference"
    return f"{note}, so a tie there says nothing: that takes at least {needed} runs a side."


def _friedman_note(p_value: float) -> str:
    return "" if math.isnan(p_value) else f" Friedman's test of the ranks gives p = {p_text(p_value)}."


def results_table(
    section: str, grid: Grid, baseline: str, count: str, published: Sequence[str] = ()
) -> Table:
    columns, cells = _columns(grid, baseline, published), cells_in(grid)
    rows = [row for key in grid for row in _rows_of(_any_cell(grid, key), key, columns, baseline)]
    ranks, p_value, ranked = _ranks(grid, columns)
    tallies = [_tally(column.outcomes.values()) for column in columns]
    averages = [f"{ranks[each.heading]:.2f}" if each.heading in ranks else "" for each in columns]
    foot = [["better/tie/worse", f"vs {baseline}", *tallies], ["average rank", "", *averages]]
    budgets = {cell.max_evals for cell in cells}
    budget = f", after {budgets.pop():,} {UNITS[count]}" if len(budgets) == 1 else ""
    note = f"Over {runs_in(cells)}{budget}."
    if len(columns) > 1:
        note += f" The {'greatest' if cells[0].maximize else 'lowest'} mean is in bold.{on_ties(grid)}"
    if any(column.outcomes for column in columns):
        note += f" Each other method is better than {baseline}, ties with it or is worse"
        tests = f", by two-sided rank-sum tests at {SIGNIFICANCE}, with Holm's correction in each column"
        note += f"{tests * any(_families(grid, baseline))}.{_power_note(grid, baseline)}"
    if ranks:
        note += f" Ranks are of the means, on {counted(ranked, 'problem')}.{_friedman_note(p_value)}"
    header = ["problem", "", *(column.heading for column in columns)]
    foot = [row for row in foot if any(row[2:])]
    return Table(f"Results: {section}", note + _sources_note(grid, published), header, rows, foot, labels=2)


def published_table(section: str, grid: Grid, baseline: str, count: str) -> Table:
    """The baseline beside every published mean."""
    own = {key: {baseline: row[baseline]} for key, row in grid.items() if baseline in row}
    if not published_in(own):
        return Table("", "", [], [])
    table = results_table(section, own, baseline, count, list(published_in(own)))
    rows = [row for row in table.rows if row[1] != "std"]
    return table._replace(title=f"Beside published means: {section}", rows=rows)


def tests_table(section: str, grid: Grid, baseline: str) -> Table:
    families = list(comparisons(grid, baseline))

    def entry(test: Comparison) -> str:
        return f"{_VERDICTS[test.outcome]} (p = {p_text(test.p_holm)}, A = {test.chance_rival_is_better:.2f})"

    entries = [{(test.problem, test.dim): entry(test) for test in family} for family in families]
    rows = [[label(*problem), *(column.get(problem, "-") for column in entries)] for problem in grid]
    foot = [["better/tie/worse", *(_tally(test.outcome for test in family) for family in families)]]
    note = (
        f"Over {runs_in(cells_in(grid))}, by two-sided rank-sum tests at {SIGNIFICANCE}. The p-values have "
        "Holm's correction within each column. A is Vargha and Delaney's effect size: the chance that a run "
        f"of the column's method ends better than a run of {baseline}, where a tie counts half."
        f"{on_ties(grid)}{_power_note(grid, baseline)}"
    )
    header = ["problem", *(f"{family[0].rival} vs {baseline}" for family in families)]
    return Table(f"Tests: {section}", note, header, rows if families else [], foot)


def outcome(section: str, grid: Grid, baseline: str, published: Sequence[str]) -> str:
    """The results table in a few sentences."""
    columns = _columns(grid, baseline, published)
    ranks, p_value, ranked = _ranks(grid, columns)
    text = f"{section}: {counted(len(grid), 'problem')}, with {runs_in(cells_in(grid))} of "
    text += "each method." if len(labels_in(grid)) > 1 else f"{columns[0].heading}."
    if ranks:
        leaders = [name for name, rank in ranks.items() if rank == min(ranks.values())]
        verb = "share" if len(leaders) > 1 else "has"
        text += f" {' and '.join(leaders)} {verb} the best average rank of the "
        text += f"{len(ranks)} methods, {ranks[leaders[0]]:.2f}, on {counted(ranked, 'problem')}."
        text += _friedman_note(p_value)
    for column in (each for each in columns if each.outcomes):
        better, tied, worse = _tally(column.outcomes.values()).split("/")
        text += f" {column.heading} is better than {baseline} on {better}, "
        text += f"ties on {tied} and is worse on {worse}."
    return text + _power_note(grid, baseline)
