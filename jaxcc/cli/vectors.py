"""Reading one number for each variable, from a file as people save it or from the command itself."""

import codecs
import csv
import re
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

from jaxcc.problem.arrays import are_in_order
from jaxcc.problem.packing import Packing

WRAPPING = re.compile(r"(?:np\.|numpy\.)?(?:[aA]rray|tensor|float\d+)\(|\bc\(|,\s*dtype=[\w.]+|[\[\]()]")
_FOOTER = re.compile(r"(?:(?:Name|Length): .*, )?dtype: \w+")  # Under a Series that pandas prints.
_SPACED = re.compile(r"[-+\N{MINUS SIGN}]?\d{1,3}(?: \d{3})+(?:\.\d*)?")  # Thousands, as in 12 000.
_HARD_SPACE = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{FIGURE SPACE}]")
_SHEET_ERROR = re.compile(
    r"#(?:N/A|NV|[^\W\d_]+(?:/0)?[!?]|¡[^\W\d_]+(?:/0)?!)"
)  # Such as #DIV/0! or #WERT!.
_COMMENT = re.compile(rf"(?!{_SHEET_ERROR.pattern})#.*")
_MISSING = ("", "NA", "N/A", "NULL", "NONE", "-", "?")
_WORDS = {"true": "1", "false": "0"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig", errors="replace")  # Only a heading can depend on the code page.


def as_number(text: str) -> float | None:
    text = text.strip(" \t\"'").lower().replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", _WORDS.get(text, text))  # Fortran writes 1d-3.
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def is_name(cell: str) -> bool:
    is_text = as_number(cell) is None and any(map(str.isalpha, cell))
    return is_text and cell.upper() not in _MISSING and not _SHEET_ERROR.fullmatch(cell)


def is_index(cells: list[str]) -> bool:
    """Whether they number the variables, from 0 or from 1, in any order."""
    return any(set(cells) == {str(first + n) for n in range(len(cells))} for first in (0, 1))


def _lines(text: str) -> dict[int, str]:
    """By their number, without comments and brackets."""
    lines: dict[int, str] = {}
    for number, raw in enumerate(text.replace("\x1a", "").splitlines(), 1):
        line = re.sub(r"^\s*\[\d+\] +(?=\S)", "", _COMMENT.sub("", raw))  # R numbers its lines.
        if found := re.search(r"(?<!\w)\(\d+[.,]?\d*\)", line):
            raise ValueError(f"line {number} has {found[0]}; if that is negative, write it with a minus sign")
        line = re.sub(rf"(?<=\d){_HARD_SPACE.pattern}(?=\d{{3}}(?!\d))", "", line)  # It marks thousands.
        line = _HARD_SPACE.sub(" ", re.sub(r"[{}]", "", WRAPPING.sub("", line))).strip(" ")
        if line.strip(" \t,;`") and not _FOOTER.fullmatch(line):
            lines[number] = line
    return lines


def _has_decimal_commas(lines: list[str], dim: int) -> bool:
    """Whether commas lie within numbers. The number of variables tells, where the separators do not."""
    has_heading = not re.fullmatch(r"[-+\N{MINUS SIGN}\d].*", lines[0].strip("\"' "))
    text = "\n".join(lines[has_heading:])
    if re.search(r"\d\.|\.\d", text) or not re.search(r"\d,\d", text):
        return False
    if not re.search(r'[;\t]|"-?\d+,\d+"', text):
        rows = [line.split(",") for line in lines[has_heading:]]
        if len(text.split()) != dim or any(entry.count(",") > 1 for entry in text.split()):
            return False
        has_labels = any(as_number(row[0].strip().split(" ")[0]) is None for row in rows)
        if has_labels or (has_heading and "," in lines[0]):
            return False
        if dim > 1 and (is_index([row[0] for row in rows]) or (dim == 2 and is_index(rows[0]))):
            raise ValueError("its commas could be decimal commas, or follow an index; use decimal points")
    if all(len(digits) == 3 for digits in re.findall(r"\d,(\d+)", text)):
        raise ValueError("its commas could be decimal commas, or mark thousands; use decimal points")
    return True


def _cells(line: str, decimal_commas: bool, has_separators: bool) -> list[str]:
    if decimal_commas:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    unquoted = re.sub(r'"[^"]*"', "", line)
    separator = next((each for each in ";\t," if each in unquoted), " " if '"' in line else ",")
    is_delimited = has_separators or '"' in line
    cells: list[str] = []
    # The library's reader limits the length of a cell, and a line with only spaces is one cell.
    split = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if is_delimited else [line]
    for cell in split:
        if has_separators and _SPACED.fullmatch(cell.strip()):
            cell = cell.replace(" ", "")
        words = [word.strip("'") for word in re.split(r"[\s=:]+", cell.strip(" =:"))]
        # A name may hold spaces and digits, as "layer 1" does. Without separators, a number may end it.
        if not any(map(is_name, words)):
            is_one_cell = has_separators and len(words) > 1 and (separator != "," or '"' in line)
            cells += [cell.strip()] if is_one_cell else words
        elif as_number(words[-1]) is not None and (re.search("[=:]", cell) or not is_delimited):
            cells += [" ".join(words[:-1]), words[-1]]
        else:
            cells += words if as_number(words[0]) is not None and not has_separators else [" ".join(words)]
    return cells


def read_table(text: str, dim: int) -> tuple[list[str], list[Row]]:
    """The heading just above the numbers, if there is one, and the rows."""
    lines = _lines(text)
    commas = bool(lines) and _has_decimal_commas(list(lines.values()), dim)
    separators = re.compile(r"[;\t]" if commas else r"[;\t,]")
    rows = [Row(n, _cells(line, commas, bool(separators.search(line)))) for n, line in lines.items()]
    heading: list[str] = []
    while rows and _starts_with_heading(rows, dim):
        heading = rows.pop(0).cells
    first = rows[0].cells if rows else []
    numbers = first[first[:1] == [""] :]
    is_over_row = len(rows) == 2 and len(numbers) == dim and is_index(numbers) and len(rows[1].cells) >= dim
    is_over_column = numbers == ["0"] and (len(rows) == dim + 1 or first[0] == "")
    if not heading and (is_over_row or is_over_column or (first[:1] == [""] and is_index(numbers))):
        heading = rows.pop(0).cells  # pandas numbers the columns that have no name.
    elif first == ["0"]:
        gaps = set(range(rows[0].line, rows[-1].line)) - lines.keys()
        if gaps and all("." in row.cells[0] for row in rows[1:]):
            raise ValueError(f"line {min(gaps)} is empty, and the first could be a heading")
    # Lines may end with a separator. In a table, an empty cell is a missing value.
    is_table = len(heading) > 1 and heading[-1] != ""
    for row in rows:
        least = len(heading) if is_table else 1 + (len(rows) == dim and is_name(row.cells[0]))
        while len(row.cells) > least and not row.cells[-1]:
            row.cells.pop()
    return heading[0].split() if len(heading) == 1 and len(rows) == 1 and dim > 1 else heading, rows


def _starts_with_heading(rows: list[Row], dim: int) -> bool:
    cells = rows[0].cells
    if len(rows) == dim > 1 and len(cells) == len(rows[-1].cells) > 1 and cells[-1].upper() in _MISSING:
        return False  # A variable's name, whose value is missing.
    is_title = len(rows) > dim and is_name(cells[0]) and len(cells) > len(rows[-1].cells)  # Such as "run 3".
    return is_title or (any(map(is_name, cells)) and all(as_number(cell) is None for cell in cells))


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
    is_short = len(rows) in (1, dim) and widths == {len(heading) + 1}
    has_index = bool(heading) and (heading[0] == "" or is_short)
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
    is_continued = "[" not in text and re.search(r",\s*\n", text)
    if text.count("[") == 1 or is_continued or re.match(r"\s*\[1\] ", text):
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
        fault = f"its index starts {', '.join(labels[:3])}, which is out of order"
        raise ValueError(f"{fault}: sort by it, or save without it")
    return vector if places is None else vector[places]
