"""A study's cells, laid out by problem and algorithm, and the words that captions use for them."""

from jaxcc.reports.statistics import is_error
from jaxcc.studies.folder import Cell, Study
from jaxcc.suites.catalogue import TITLES, parse_name

Grid = dict[tuple[str, int], dict[str, Cell]]  # By problem and size, then by algorithm.
UNITS = {"all": "evaluations", "trials": "trials"}  # What a budget counts.


def grids(study: Study) -> dict[str, Grid]:
    """The cells that have runs, split into sections: one for each suite and size."""
    sections: dict[str, Grid] = {}

    def order(cell: Cell) -> tuple[str, int, int]:
        if (name := parse_name(cell.problem)) is None:
            return "own problems", 0, 0
        return name.suite, cell.dim * (name.suite == "cec2008"), name.function  # Only that suite has sizes.

    for cell in sorted(study.cells, key=order):
        suite, dim, _ = order(cell)
        if len(cell.runs):
            grid = sections.setdefault(f"{suite}, D = {dim}" if dim else suite, {})
            grid.setdefault((cell.problem, cell.dim), {})[cell.algorithm] = cell
    return sections


def labels_in(grid: Grid) -> list[str]:
    return list(dict.fromkeys(algorithm for row in grid.values() for algorithm in row))


def label(problem: str, dim: int) -> str:
    """Within a section, which names the suite."""
    name = parse_name(problem)
    if name is None:
        return f"{problem} (D = {dim})"
    base = TITLES.get(name.suite, {}).get(name.function, "").partition(",")[0]
    return f"f{name.function} {base}".strip() + f", instance {name.instance}" * bool(name.instance)


def cells_in(grid: Grid) -> list[Cell]:
    return [cell for row in grid.values() for cell in row.values()]


def full_rows(grid: Grid) -> Grid:
    """The problems on which every algorithm has runs."""
    return {problem: row for problem, row in grid.items() if len(row) == len(labels_in(grid))}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def runs_in(cells: list[Cell]) -> str:
    fewest, most = (extreme(len(cell.runs) for cell in cells) for extreme in (min, max))
    return counted(most, "run") if fewest == most else f"{fewest} to {most} runs"


def on_ties(grid: Grid) -> str:
    cell = cells_in(grid)[0]
    has_errors = not cell.maximize and any(is_error(problem) for problem, _ in grid)
    note = " Benchmark errors under 1e-8 count as equal." * has_errors
    return note if cell.target is None else f"{note} Runs stop at {cell.target:g}, and all that reach it tie."
