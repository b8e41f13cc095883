"""The tables of a report."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcc.reports.markup import Best, Table, number
from jaxcc.reports.published import published_means
from jaxcc.reports.statistics import (
    SIGNIFICANCE,
    Comparison,
    agrees,
    at_percent,
    can_reach_significance,
    comparable,
    compare,
    is_error,
    mean_and_deviation,
    order_statistics,
    runs_needed,
)
from jaxcc.results.result import History
from jaxcc.results.summary import quantiles
from jaxcc.studies.folder import Cell, Study
from jaxcc.suites.catalogue import parse_name

Grid = dict[tuple[str, int], dict[str, Cell]]  # By problem and size, then by algorithm.


def grids(study: Study) -> dict[str, Grid]:
    """The cells that have runs, split into sections: one for each suite and size."""
    sections: dict[str, Grid] = {}

    def order(cell: Cell) -> tuple[str, int, int]:
        name = parse_name(cell.problem)
        # Only CEC 2008 comes in several sizes.
        return (
            (name.suite, cell.dim * (name.suite == "cec2008"), name.function)
            if name
            else ("own problems", 0, 0)
        )

    for cell in sorted(study.cells, key=order):
        suite, dim, _ = order(cell)
        if len(cell.runs):
            grid = sections.setdefault(f"{suite}, D = {dim}" if dim else suite, {})
            grid.setdefault((cell.problem, cell.dim), {})[cell.algorithm] = cell
    return sections


def algorithms_in(grid: Grid) -> list[str]:
    return list(dict.fromkeys(algorithm for row in grid.values() for algorithm in row))


def label(problem: str, dim: int) -> str:
    return problem if parse_name(problem) else f"{problem} (D = {dim})"


def _tie_note(grid: Grid) -> str:
    return (
        " Benchmark errors under 1e-8 count as equal."
        if any(is_error(problem) for problem, _ in grid)
        else ""
    )


def means_table(section: str, grid: Grid) -> Table:
    algorithms, rows = algorithms_in(grid), []
    counts = {len(cell.runs) for row in grid.values() for cell in row.values()}
    for (problem, dim), row in grid.items():
        means = {algorithm: mean_and_deviation(cell.fun)[0] for algorithm, cell in row.items()}
        best = comparable(problem, min(means.values()))
        entries = {}
        for algorithm, mean in means.items():
            text = number(mean) + (f" ({len(row[algorithm].runs)})" if len(counts) > 1 else "")
            entries[algorithm] = Best(text) if comparable(problem, mean) == best else text
        rows.append([label(problem, dim), *(entries.get(algorithm, "-") for algorithm in algorithms)])
    runs = f"{min(counts)} runs" if len(counts) == 1 else "as many runs as the brackets say"
    return Table(
        f"Means: {section}",
        f"Over {runs}; the best is in bold.{_tie_note(grid)}",
        ["problem", *algorithms],
        rows,
    )


def _families(grid: Grid, baseline: str) -> Iterator[list[tuple[Cell, Cell]]]:
    for rival in algorithms_in(grid):
        pairs = [(row[baseline], row[rival]) for row in grid.values() if baseline in row and rival in row]
        if pairs and rival != baseline:
            yield pairs


def comparisons(grid: Grid, baseline: str) -> Iterator[list[Comparison]]:
    """For each rival, its tests against the baseline."""
    return map(compare, _families(grid, baseline))


def _power_note(grid: Grid, baseline: str) -> str:
    weak = [pairs for pairs in _families(grid, baseline) if not can_reach_significance(pairs)]
    if not weak:
        return ""
    rivals, needed = ", ".join(pairs[0][1].algorithm for pairs in weak), runs_needed(max(map(len, weak)))
    return (
        f" So few runs cannot reach significance against {rivals}, however large the difference, "
        f"so a tie there says nothing: that takes at least {needed} runs a side."
    )


def tests_table(section: str, grid: Grid, baseline: str) -> Table:
    families = list(comparisons(grid, baseline))
    entries = [
        {(test.problem, test.dim): f"{test.outcome} ({test.p_holm:.2g})" for test in family}
        for family in families
    ]
    rows = [[label(*problem), *(column.get(problem, "-") for column in entries)] for problem in grid]
    tallies = [collections.Counter(test.outcome for test in family) for family in families]
    rows.append(
        ["wins/ties/losses", *(f"{tally['win']}/{tally['tie']}/{tally['loss']}" for tally in tallies)]
    )
    note = (
        f"Outcomes for {baseline}, by two-sided rank-sum tests at {SIGNIFICANCE}. "
        f"The p-values in brackets have Holm's correction within each column.{_tie_note(grid)}"
        f"{_power_note(grid, baseline)}"
    )
    header = ["problem", *(family[0].rival for family in families)]
    return Table(f"{baseline} against the others: {section}", note, header, rows if families else [])


def checkpoint_table(
    title: str, history: History, percents: Sequence[int], best_is_greatest: bool = False
) -> Table:
    """The competition's table for one problem."""
    columns = [order_statistics(at_percent(history.best, percent), best_is_greatest) for percent in percents]
    header = ["run", *(f"{percent}% ({at_percent(history.evals, percent).max():,})" for percent in percents)]
    return Table(
        title, "", header, [[name, *(number(column[name]) for column in columns)] for name in columns[0]]
    )


def checkpoints_table(section: str, grid: Grid, algorithm: str) -> Table:
    rows = []
    for problem, row in grid.items():
        if algorithm in row:
            cell = row[algorithm]
            for percent in cell.checkpoints:
                values = at_percent(cell.history.best, percent)
                order = quantiles(values, np.linspace(0, 1, 5))
                evals = f"{at_percent(cell.history.evals, percent).max():,}"
                rows.append([label(*problem), evals, *map(number, [*order, *mean_and_deviation(values)])])
    note = (
        "The quartiles are interpolated between runs; of 25 runs, they are the 1st, 7th, 13th, 19th and 25th."
    )
    header = [
        "problem",
        "evaluations",
        "best",
        "lower quartile",
        "median",
        "upper quartile",
        "worst",
        "mean",
        "std",
    ]
    return Table(f"{algorithm} at the checkpoints: {section}", note, header, rows)


def size_shares(cell: Cell) -> dict[int, float]:
    """The share of the visits' evaluations that went to each group size."""
    sizes, evals = cell.diagnostics["sizes"][0], cell.diagnostics["size_evals"].sum(axis=0)
    return {int(size): evals[sizes == size].sum() / max(evals.sum(), 1) for size in np.unique(sizes)}


def sizes_table(section: str, grid: Grid) -> Table:
    shares = {
        (label(*problem), name): size_shares(cell)
        for problem, row in grid.items()
        for name, cell in row.items()
    }
    shares = {key: used for key, used in shares.items() if len(used) > 1}
    sizes = sorted({size for used in shares.values() for size in used})
    rows = [
        [*key, *(f"{used[size]:.0%}" if size in used else "-" for size in sizes)]
        for key, used in shares.items()
    ]
    note = "The share of evaluations at each group size, for algorithms that choose one."
    return Table(f"Group sizes: {section}", note, ["problem", "algorithm", *map(str, sizes)], rows)


def weighting_table(section: str, grid: Grid) -> Table:
    rows = []
    for problem, row in grid.items():
        for algorithm, cell in row.items():
            if attempts := np.sum(cell.diagnostics.get("weighting_attempts", 0)):
                successes = cell.diagnostics["weighting_successes"].sum()
                rows.append(
                    [
                        label(*problem),
                        algorithm,
                        f"{attempts:,}",
                        f"{successes:,}",
                        f"{successes / attempts:.1%}",
                    ]
                )
    note = "An attempt succeeds if it improves the best value."
    return Table(
        f"Adaptive weighting: {section}",
        note,
        ["problem", "algorithm", "attempts", "successes", "rate"],
        rows,
    )


def agreement_table(section: str, grid: Grid, count: str) -> Table:
    rows = []
    for (problem, dim), row in grid.items():
        for algorithm, cell in row.items():
            if published := published_means(problem, dim, cell.max_evals).get(algorithm):
                verdict = "agrees" if agrees(problem, cell.fun, published.mean) else "differs"
                ours = number(mean_and_deviation(cell.fun)[0])
                rows.append([problem, algorithm, str(len(cell.runs)), ours, number(published.mean), verdict])
    note = (
        f"{sum(row[-1] == 'agrees' for row in rows)} of {len(rows)} agree. "
        "With both means raised to at least 1e-8, "
        "they agree within a factor of 3 or 3 standard errors; on f7 of CEC 2008, within 2%."
    )
    if count == "all":
        note += " This study charged every evaluation; the paper charged trials only, and so made more calls."
    return Table(
        f"Agreement: {section}", note, ["problem", "algorithm", "runs", "ours", "published", "verdict"], rows
    )


def published_table(section: str, grid: Grid) -> Table:
    found = {
        problem: published_means(*problem, next(iter(row.values())).max_evals)
        for problem, row in grid.items()
    }
    sources = {name: figure.source for row in found.values() for name, figure in row.items()}
    ours, rows = algorithms_in(grid), []
    for problem, figures in found.items():
        if figures:
            means = {name: number(mean_and_deviation(cell.fun)[0]) for name, cell in grid[problem].items()}
            theirs = [number(figures[name].mean) if name in figures else "-" for name in sources]
            rows.append([problem[0], *(means.get(name, "-") for name in ours), *theirs])
    by_source = {source: [name for name in sources if sources[name] == source] for source in sources.values()}
    note = "Sources. " + " ".join(f"{', '.join(names)}: {source}." for source, names in by_source.items())
    header = ["problem", *ours, *(f"{name} (published)" for name in sources)]
    return Table(f"Beside published means: {section}", note, header, rows)


def section_tables(section: str, grid: Grid, baseline: str, count: str) -> list[Table]:
    tables = [
        means_table(section, grid),
        tests_table(section, grid, baseline),
        agreement_table(section, grid, count),
        published_table(section, grid),
        sizes_table(section, grid),
        weighting_table(section, grid),
        *(checkpoints_table(section, grid, algorithm) for algorithm in algorithms_in(grid)),
    ]
    return [table for table in tables if table.rows]
