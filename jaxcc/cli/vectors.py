"""Reading one number for each variable, from the command itself or from a file as people save it.

A text file is read with each separator that it may have. All the readings that succeed must agree.
"""

import csv
import re
from pathlib import Path

import numpy as np

from jaxcc.cli import cells
from jaxcc.cli.layouts import Reading, Wanted, WrongLength, labelled_reading, plain_reading
from jaxcc.problem.labels import are_in_order
from jaxcc.problem.packing import Packing


def read_vector(
    flag: str, given: str, dim: int, packing: Packing | None = None, unit: str = "variables"
) -> np.ndarray:
    """`given` is a file, or numbers with commas between. One number that is typed stands for all."""
    shape = packing.shapes[0] if packing is not None and len(packing.shapes) == 1 else None
    wanted = Wanted(dim, unit, shape)
    typed = [cells.as_number(entry.strip()) for entry in given.strip("[]").split(",")]
    if None in typed and not Path(given).is_file():
        raise FileNotFoundError(f"{flag} takes a file or numbers, and {given} is neither")
    try:
        if None in typed:
            vector = _read_file(Path(given), wanted, packing)
        else:
            vector = np.array(typed * dim if len(typed) == 1 else typed)
        if len(vector) != dim:
            raise WrongLength(len(vector), wanted)
    except ValueError as error:
        raise ValueError(f"{flag} {given}: {error}") from None
    return vector


def _read_file(path: Path, wanted: Wanted, packing: Packing | None) -> np.ndarray:
    content = path.read_bytes()
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        return _flattened(np.load(path), wanted)
    return _in_order(_read_text(decoded(content), wanted), packing)


def _flattened(array: np.ndarray, wanted: Wanted) -> np.ndarray:
    is_vector = array.squeeze().ndim <= 1 or array.shape == wanted.shape
    if not is_vector or array.dtype.kind not in "biuf":
        raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not one vector of numbers")
    return array.ravel().astype(float)


def decoded(content: bytes) -> str:
    import chardet

    encoding = chardet.detect(content, max_bytes=len(content) + 1)["encoding"]
    if encoding is None:
        raise ValueError("it is not text in a known encoding; save it as CSV in UTF-8, or a vector as .npy")
    return content.decode(encoding, errors="replace")


def _read_text(text: str, wanted: Wanted) -> Reading:
    lines = cells.lines_of(text)
    text = "\n".join(lines)
    if not cells.is_bracketed(text):
        return _read_table(lines, wanted)
    if ":" in text:
        return labelled_reading(cells.json_rows(text), wanted, may_wrap=False)
    return plain_reading(cells.bracketed_rows(text), wanted)


def _read_table(lines: list[str], wanted: Wanted) -> Reading:
    readings: dict[str, Reading] = {}
    failures: list[tuple[list[cells.Row], Exception]] = []
    for separator in cells.possible_separators(lines):
        rows = []
        try:
            rows = cells.separated_rows(lines, separator)
            readings[separator] = labelled_reading(rows, wanted, may_wrap=separator == " ")
        except (ValueError, csv.Error) as error:
            failures.append((rows, error))
    if not readings:
        _, likeliest = max(failures, key=lambda failure: _characters_in_numbers(failure[0]))
        raise ValueError(likeliest)
    separator, reading = max(readings.items(), key=lambda each: len(each[1].labels))
    for other in readings.values():
        _check_they_agree(reading, other)
    check_decimal_marks(reading.cells, separator)
    return reading


def _characters_in_numbers(rows: list[cells.Row]) -> int:
    """How much of a file a separator explains."""
    return sum(len(cell) for row in rows for cell in row.cells if cells.as_number(cell) is not None)


def _check_they_agree(one: Reading, other: Reading) -> None:
    for place in np.flatnonzero(one.values != other.values)[:1]:
        first, second = one.cells[place], other.cells[place]
        if "," in first + second:
            cause = "its commas could be decimal commas, or follow an index; use decimal points"
        else:
            cause = "its separator is unclear; put one number on each line, with no spaces in it"
        raise ValueError(f"entry {place + 1} could be {first} or {second}: {cause}")


def check_decimal_marks(numbers: list[str], separator: str) -> None:
    """Where commas are decimal, points mark thousands, and the other way round."""
    with_commas = [number for number in numbers if "," in number]
    with_points = [number for number in numbers if "." in number]
    if with_commas and with_points:
        fault = f"it has both {with_commas[0]} and {with_points[0]}, so one of the marks may be for thousands"
        raise ValueError(f"{fault}; use decimal points only")
    # Semicolons are the separator of the countries in which points mark thousands.
    doubtful = with_points if separator == ";" and with_points else with_commas
    if doubtful and all(re.fullmatch(r"\D?[1-9]\d{0,2}[.,]\d{3}", number) for number in doubtful):
        marks = "commas" if with_commas else "points"
        fault = f"its {marks} could be decimal {marks}, or mark thousands, as in {doubtful[0]}"
        raise ValueError(f"{fault}; write another number of decimals, and no mark for thousands")


def _in_order(reading: Reading, packing: Packing | None) -> np.ndarray:
    """Names put the values in the order of x0. Without such names, any index must be in order already."""
    mismatches = []
    for labels in reading.labels:
        try:
            if packing is not None and (places := packing.places_of("it", labels)) is not None:
                return reading.values[places]
        except ValueError as error:
            if not _are_numbered(labels):
                mismatches.append(error)
    if mismatches:
        raise mismatches[-1]
    for labels in filter(_are_numbered, reading.labels):
        if not are_in_order(labels):
            fault = f"its index starts {', '.join(labels[:3])}, which is out of order"
            raise ValueError(f"{fault}: sort by it, or save without it")
    return reading.values


def _are_numbered(labels: list[str]) -> bool:
    """Such as 0, 1, 2 or x1, x2, x3."""
    return labels[0][-1].isdigit() and len({label.rstrip("0123456789") for label in labels}) == 1
