"""The CSV file of evaluations: writing a run's, and reading one from any program."""

import codecs
import csv
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxcc.cli import cells
from jaxcc.cli.vectors import check_decimal_marks, decoded
from jaxcc.problem.columns import Columns, header_for, variables_of
from jaxcc.problem.constraints import count_rows
from jaxcc.problem.description import Description
from jaxcc.results.evaluations import Evaluations

_GIVEN = -1  # In place of a run's number, for a point that came from --evaluated.


def write_evaluations(
    record: Evaluations, nfev: np.ndarray, description: Description, file: BinaryIO
) -> None:
    """A column of runs comes first, unless all the points are from one."""
    packing = description.packing
    parts = [] if record.given is None else [(_GIVEN, record.given, 0, len(record.given))]
    parts += [(run, record, run, count) for run, count in enumerate(nfev)]
    has_runs = len(parts) > 1
    residuals = 0 if record.residuals is None else record.residuals.shape[-1]
    header = header_for(
        variables_of(description.dim, packing), count_rows(description.constraints), residuals
    )

    writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
    writer.writerow(["run"] * has_runs + header)
    for label, part, run, count in parts:
        points = part.x if packing is None else packing.rows_of(part.x, axes=2)
        arrays = points, part.fun[..., None], part.constraints, part.residuals
        rows = np.hstack([array[run, :count] for array in arrays if array is not None])
        writer.writerows([label] * has_runs + row.tolist() for row in rows)


def read_evaluations(path: Path) -> Columns:
    try:
        return _columns(cells.lines_of(decoded(path.read_bytes())))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"--evaluated {path.name}: {error}") from None


def _columns(lines: list[str]) -> Columns:
    if not any(map(str.strip, lines)):
        raise ValueError("it is empty")
    last = next(line for line in reversed(lines) if line.strip())
    separator = next((each for each in cells.possible_separators(lines) if each in last), ",")
    rows = cells.separated_rows(lines, separator)

    # Titles fill fewer cells than the header, which may leave one empty above an index.
    filled = [sum(map(bool, row.cells)) for row in rows]
    least = max(2, max(filled, default=0) - 1)
    first = next((number for number, count in enumerate(filled) if count >= least), None)
    if first is None or not any(map(cells.is_name, rows[first].cells)):
        raise ValueError("it needs a header that names the columns, such as x0,x1,fun")
    header, body = rows[first].cells, rows[first + 1 :]
    for row in body:
        if len(row.cells) != len(header):
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, and the header has {len(header)}")

    columns: dict[str, list[float | str]] = {}
    for place, name in enumerate(header):
        if name and name in columns:
            raise ValueError(f"it has two columns named {name}")
        columns[name] = [_entry(row.cells[place]) for row in body]
    if separator != ",":
        numbers = [cell for row in body for cell in row.cells if cells.as_number(cell) is not None]
        check_decimal_marks(numbers, separator)
    return columns


def _entry(cell: str) -> float | str:
    """Text stays, and is refused only in a column that is used."""
    number = cells.as_number(cell)
    if number is None:
        return np.nan if not cell or cells.is_missing(cell) else cell
    return number
