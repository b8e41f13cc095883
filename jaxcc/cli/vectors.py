"""Reading one number for each variable, from a file as people save it or from the command itself."""

import csv
import re
from pathlib import Path

import click
import numpy as np

from jaxcc.cli.text_tables import WRAPPING, Row, as_number, decoded, is_index, is_name, read_table
from jaxcc.problem.arrays import are_in_order
from jaxcc.problem.packing import Packing


def read_vector(
    flag: str, given: str, dim: int, packing: Packing | None = None, unit: str = "variables"
) -> np.ndarray:
    """`given` is a file, or numbers with commas between. One number that is typed stands for all."""
    typed = [as_number(entry) for entry in WRAPPING.sub("", given).split(",")]
    if None not in typed:
        vector = np.array(typed * dim if len(typed) == 1 else typed)
    elif not Path(given).is_file():
        raise FileNotFoundError(f"{flag} takes a file or numbers, and {given} is neither")
    else:
        try:
            vector = _read_file(Path(given), dim, packing)
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{flag} {given}: {error}") from None
    if len(vector) != dim:
        raise ValueError(f"{flag} {given} holds {len(vector)} number(s), but the problem has {dim} {unit}")
    return vector


def _read_file(path: Path, dim: int, packing: Packing | None) -> np.ndarray:
    content, shapes = path.read_bytes(), () if packing is None else packing.shapes
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        array = np.load(path)
        if (array.squeeze().ndim > 1 and (array.shape,) != shapes) or array.dtype.kind not in "biuf":
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not one vector of numbers")
        return array.ravel().astype(float)
    if content.startswith(b"PK"):
        raise ValueError("it is an archive or a spreadsheet; save the vector as text, CSV or .npy")
    text = decoded(content)
    labels, rows = _labelled(*read_table(text, dim), dim)
    vector = np.array([_checked_number(row.line, cell) for row in rows for cell in row.cells], float)
    if len(vector) != dim:
        return vector
    table = len(rows), len(rows[0].cells)
    if min(table) > 1 and all(len(row.cells) == table[1] for row in rows) and (table,) != shapes:
        _check_is_wrapped(path, text, vector.reshape(table))
    return _in_order(vector, labels, packing) if len(labels) == dim else vector


def _checked_number(line: int, cell: str) -> float:
    number = as_number(cell)
    if not cell:
        raise ValueError(f"line {line} has an empty entry, which is how pandas writes NaN")
    if number is None or np.isnan(number):
        raise ValueError(f"line {line} has {cell[:30]!r}, which is not a number")
    return number


def _labelled(heading: list[str], rows: list[Row], dim: int) -> tuple[list[str], list[Row]]:
    """The variables' labels, if they have any, and the rows without them."""
    widths = {len(row.cells) for row in rows}
    # pandas and R leave the heading of an index empty, or out.
    has_index = bool(heading) and (
        heading[0] == "" or (len(rows) in (1, dim) and widths == {len(heading) + 1})
    )
    if len(rows) == 1:
        (line, cells), names = rows[0], rows[0].cells[::2]
        if len(cells) == 2 * dim and all(map(is_name, names)):
            return names, [Row(line, cells[1::2])]
        leading = int(has_index or (dim == 1 and cells[:-1] == ["0"]))
        leading += any(map(is_name, cells[leading : leading + 1]))
        return heading[-dim:] if dim > 1 else [], [Row(line, cells[leading:])]
    firsts, lasts = ([row.cells[place] for row in rows] for place in (0, -1))
    if 1 in widths:
        return [], rows
    if has_index or all(map(is_name, firsts)) or (widths == {2} and len(rows) == dim and is_index(firsts)):
        rest = [Row(line, cells[1:]) for line, cells in rows]
        names, rest = _labelled([], rest, dim) if has_index else ([], rest)  # A column of names may follow.
        return names or firsts, rest
    if rows and all(map(is_name, lasts)):
        return lasts, [Row(line, cells[:-1]) for line, cells in rows]
    if len(heading) > 1 and widths == {len(heading)}:
        raise ValueError(f"it is a table of {len(rows)} rows and {len(heading)} columns, not one vector")
    return [], rows


def _check_is_wrapped(path: Path, text: str, table: np.ndarray) -> None:
    """Rows of one length are a long line that was wrapped, or a table of something else, such as bounds."""
    if (
        text.count("[") == 1
        or ("[" not in text and re.search(r",\s*\n", text))
        or re.match(r"\s*\[1\] ", text)
    ):
        return
    shape = "a table of {} rows and {} columns".format(*table.shape)
    if table.shape[1] <= 3 or "[" in text or (len(table) == 2 and (table[0] <= table[1]).all()):
        raise ValueError(f"it is {shape}, not one vector")
    click.echo(f"jaxcc: {path} is {shape}, and is read row by row", err=True)


def _in_order(vector: np.ndarray, labels: list[str], packing: Packing | None) -> np.ndarray:
    is_numbered = len({re.sub(r"\d+$", "", label) for label in labels}) == 1 and labels[0][-1:].isdigit()
    try:
        places = None if packing is None else packing.places_of("it", labels)
    except ValueError:
        if not is_numbered:
            raise
        places = None
    if places is None and is_numbered and not are_in_order(labels):
        raise ValueError(
            f"its index starts {', '.join(labels[:3])}, which is out of order: sort by it, or save without it"
        )
    return vector if places is None else vector[places]
