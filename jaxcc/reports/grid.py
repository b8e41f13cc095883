"""A study's cells, laid out by problem and algorithm."""

from jaxcc.studies.folder import Cell, Study
from jaxcc.suites.catalogue import parse_name

Key = tuple[str, int]  # A problem's name and size.
Grid = dict[Key, dict[str, Cell]]  # By problem, then by algorithm.


def _place_of(cell: Cell) -> tuple[str, int, int]:
    """Its suite, the size of its section or 0, and its function's number."""
    name = parse_name(cell.problem)
    if name is None:
        return "own problems", 0, 0
    has_sizes = name.suite == "cec2008"
    return name.suite, cell.dim if has_sizes else 0, name.function


def grids(study: Study) -> dict[str, Grid]:
    """The cells that have runs, split into sections: one for each suite and size."""
    sections: dict[str, Grid] = {}
    for cell in sorted(study.cells, key=_place_of):
        suite, dim, _ = _place_of(cell)
        if len(cell.runs):
            grid = sections.setdefault(f"{suite}, D = {dim}" if dim else suite, {})
            grid.setdefault((cell.problem, cell.dim), {})[cell.algorithm] = cell
    return sections


def algorithms_in(grid: Grid) -> list[str]:
    return list(dict.fromkeys(algorithm for row in grid.values() for algorithm in row))


def cells_in(grid: Grid) -> list[Cell]:
    return [cell for row in grid.values() for cell in row.values()]


def any_cell(grid: Grid, key: Key) -> Cell:
    """For what all the cells of a problem share."""
    return next(iter(grid[key].values()))


def full_rows(grid: Grid) -> Grid:
    """The problems on which every algorithm has runs."""
    algorithms = algorithms_in(grid)
    return {problem: row for problem, row in grid.items() if len(row) == len(algorithms)}
