"""The words that captions and notes use for a study's problems and runs."""

import re

from jaxcc.reports.grid import Grid, cells_in
from jaxcc.reports.statistics import is_error
from jaxcc.studies.folder import Cell
from jaxcc.suites.catalogue import TITLES, parse_name

UNITS = {"all": "evaluations", "trials": "trials"}  # What a budget counts.


def sentences(*parts: str) -> str:
    """Those that are not empty, as one paragraph."""
    return " ".join(filter(None, parts))


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def slug(text: str) -> str:
    """For an anchor, a label or a file."""
    return re.sub(r"[^a-z0-9]+", "-", text.replace("D = ", "d").lower()).strip("-")


def label(problem: str, dim: int) -> str:
    """Within a section, which names the suite."""
    name = parse_name(problem)
    if name is None:
        return f"{problem} (D = {dim})"
    base = TITLES.get(name.suite, {}).get(name.function, "").partition(",")[0]
    function = f"f{name.function} {base}".strip()
    return f"{function}, instance {name.instance}" if name.instance else function


def runs_in(cells: list[Cell]) -> str:
    counts = [len(cell.runs) for cell in cells]
    fewest, most = min(counts), max(counts)
    return counted(most, "run") if fewest == most else f"{fewest} to {most} runs"


def on_ties(grid: Grid) -> str:
    cell = cells_in(grid)[0]
    notes = []
    if not cell.maximize and any(is_error(problem) for problem, _ in grid):
        notes.append("Benchmark errors under 1e-8 count as equal.")
    if cell.target is not None:
        notes.append(f"Runs stop at {cell.target:g}, and all that reach it tie.")
    return sentences(*notes)
