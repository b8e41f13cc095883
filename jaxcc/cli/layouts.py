"""Finding the one row or column of numbers in a table, among its titles, heading, index and names."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcc.cli.cells import Row, as_number, is_name


class Wanted(NamedTuple):
    """The vector that a file should hold."""

    length: int
    unit: str  # What its entries are, for a message.
    shape: tuple[int, ...] | None  # That of x0, if it is one array. A table may then have this shape.


class Reading(NamedTuple):
    """One way to take a file as a vector."""

    values: np.ndarray
    cells: list[str]  # The values as they were written.
    labels: Sequence[list[str]] = ()  # Each has a name or a number for every value.


class WrongLength(ValueError):
    def __init__(self, found: int, wanted: Wanted) -> None:
        super().__init__(f"it holds {found} number(s), but the problem has {wanted.length} {wanted.unit}")


def plain_reading(rows: list[Row], wanted: Wanted) -> Reading:
    """Of rows that hold nothing but the values."""
    widths = {len(row.cells) for row in rows}
    if len(rows) > 1 and widths != {1}:
        _numbers_in(rows)  # A bad cell is the likelier cause.
        if len(widths) > 1 or (len(rows), *widths) != wanted.shape:
            raise ValueError(f"it is a table of {len(rows)} rows and {max(widths)} columns, not one vector")
    return _row_by_row(rows, wanted)


def labelled_reading(rows: list[Row], wanted: Wanted, may_wrap: bool) -> Reading:
    """Of rows that may have more in them. With `may_wrap`, one long row may fill several lines."""
    above, body = _split_at_heading(rows, wanted.length)
    if may_wrap and _is_wrapped(body, wanted.length):
        return _row_by_row(body, wanted)
    values, labels = _split_off_labels(above[-1].cells if above else [], body, wanted.length)
    try:
        return plain_reading(values, wanted)._replace(labels=labels)
    except WrongLength as error:
        if not above:
            raise
        line, heading = above[-1]  # It may be a variable whose value is bad.
        raise ValueError(f"{error}; line {line} was taken for a heading: {heading[:3]}") from None


def _numbers_in(rows: list[Row]) -> list[float]:
    numbers = []
    for row in rows:
        for cell in row.cells:
            number = as_number(cell)
            if number is None or math.isnan(number):
                raise ValueError(f"line {row.line} has {_fault_of(cell)}")
            numbers.append(number)
    return numbers


def _fault_of(cell: str) -> str:
    if not cell:
        return "an empty entry, which is how pandas writes NaN"
    if cell.startswith("(") and as_number(cell.strip("()")) is not None:
        return f"{cell}; if that is negative, write it with a minus sign"
    return f"{cell[:30]!r}, which is not a number"


def _row_by_row(rows: list[Row], wanted: Wanted) -> Reading:
    numbers = _numbers_in(rows)
    if len(numbers) != wanted.length:
        raise WrongLength(len(numbers), wanted)
    return Reading(np.array(numbers), [cell for row in rows for cell in row.cells])


def _is_wrapped(rows: list[Row], length: int) -> bool:
    """Only a short last line tells a wrapped row from a table, which could be read either way."""
    widths = [len(row.cells) for row in rows]
    return sum(widths) == length and len(set(widths[:-1])) == 1 and widths[-1] < widths[0]


def _is_index(cells: list[str]) -> bool:
    """Whether they count from 0 or from 1, in any order."""
    if not cells or not all(map(str.isdecimal, cells)):
        return False
    numbers = sorted(map(int, cells))
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(cells)))


def _split_at_heading(rows: list[Row], length: int) -> tuple[list[Row], list[Row]]:
    """The titles and the heading, and the rows below them."""
    first = 0
    for place, row in enumerate(rows[:-1]):
        if len(rows) - place == length and _lacks_its_value(row.cells, rows[-1].cells):
            break
        if _is_title(row.cells, rows[-1].cells):
            first = place + 1
        elif any(row.cells):
            break
    if first < len(rows) - 1 and _has_numbered_heading(rows[first:], length):
        first += 1
    return rows[:first], rows[first:]


def _lacks_its_value(cells: list[str], last: list[str]) -> bool:
    """Whether it is a variable's name beside an empty or a failed cell, which looks like a title."""
    return len(cells) == len(last) == 2 and is_name(last[0]) and not is_name(cells[1])


def _is_title(cells: list[str], last: list[str]) -> bool:
    if all(as_number(cell) is None for cell in cells):
        return any(map(is_name, cells))
    return is_name(cells[0]) and len(cells) != len(last) and not is_name(last[0])  # Such as "run 3".


def _has_numbered_heading(rows: list[Row], length: int) -> bool:
    """pandas numbers the columns that have no name."""
    numbers = [cell for cell in rows[0].cells if cell]
    if not _is_index(numbers):
        return False
    if rows[0].cells[0] == "" and rows[1].cells[0] != "":  # Over an index.
        return True
    if numbers == ["0"] and len(rows) == length:
        gaps = set(range(rows[0].line, rows[-1].line)) - {row.line for row in rows}
        if gaps:
            raise ValueError(f"line {min(gaps)} is empty, and the 0 above it could be a heading")
    if len(numbers) == 1:
        return numbers == ["0"] and len(rows) == length + 1
    return len(rows) == 2 and len(numbers) == length and len(rows[1].cells) >= length


def _split_off_labels(heading: list[str], rows: list[Row], length: int) -> tuple[list[Row], list[list[str]]]:
    """The rows without the columns at their edges that hold no values, and the labels of the values."""
    width = max((len(row.cells) for row in rows), default=0)
    if width <= 1:
        return rows, []
    table = [row.cells + [""] * (width - len(row.cells)) for row in rows]
    lacks_corner = len(heading) == width - 1  # R leaves out the heading of an index.
    headings = ["", *heading] if lacks_corner else heading + [""] * (width - len(heading))
    left, right = 0, width

    def column(place: int) -> list[str]:
        return [cells[place] for cells in table]

    def has_spare_cells() -> bool:
        return right - left > 1 and (right - left) * len(table) > length

    def has_names(place: int) -> bool:
        return any(column(place)) and all(map(is_name, filter(None, column(place))))

    def is_margin(place: int) -> bool:
        return not any(column(place)) and not headings[place]

    def is_index(place: int) -> bool:
        if len(heading) >= width and not heading[place] and heading[place + 1]:  # As pandas writes one.
            return True
        if len(table) == 1:
            return (lacks_corner or length == 1) and _is_index(column(place))
        return len(table) == length and _is_index(column(place))

    def ends_in_margin() -> bool:
        """Not where it could as well be missing values after an index, as in `0,1.5,`."""
        follows_index = not heading and table[0][0] == "0" and _is_index(column(0))
        return is_margin(right - 1) and not (follows_index and (right - 1) * len(table) == length)

    labels = []
    while has_spare_cells() and (has_names(right - 1) or ends_in_margin()):
        right -= 1
        labels.append(column(right))
    while has_spare_cells() and (has_names(left) or is_margin(left) or is_index(left)):
        labels.append(column(left))
        left += 1
    if len(table) == 1 and length > 1:
        labels = [headings[left:right]]
    values = [Row(row.line, cells[left:right]) for row, cells in zip(rows, table, strict=True)]
    return values, [each for each in labels if len(each) == length and all(each)]
