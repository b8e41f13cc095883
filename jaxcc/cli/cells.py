"""Splitting the text of a vector's file into rows of cells, and telling numbers from names."""

import csv
import json
import re
from typing import NamedTuple

_WORDS = {"true": 1.0, "false": 0.0}  # A mask may be saved in these.
_MISSING = {"NA", "N/A", "NULL", "NONE"}  # What programs write for a value that they lack.
_LETTER = re.compile(r"(?<![\d.])[^\W\d_]")  # One that cannot be an exponent's.
_SHEET_ERROR = r"#[^\s,;#a-z]{2,}(?![^\s,;])"  # Such as #DIV/0! or #N/A, in any language.
_COMMENT = re.compile(rf"(?<!\S)(?!{_SHEET_ERROR})#(?!\d).*")
_HARD_SPACES = "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{FIGURE SPACE}"
_THOUSANDS_SPACE = re.compile(rf"(?<=\d)[ {_HARD_SPACES}](?=\d{{3}}(?!\d))")
_SPACED_THOUSANDS = re.compile(rf"[-+]?\d{{1,3}}(?:[ {_HARD_SPACES}]\d{{3}})+(?:[.,]\d+)?")
_SEPARATING_COMMA = re.compile(r"(?<!\d),\S|,[^\d\s]")  # Neither a decimal comma, nor one in a sentence.
# One row as pandas writes it with spaces, where each space counts: a second one marks a missing value.
_INDEXED_BY_SPACES = re.compile(r" \S.*\n0 .*")
_BRACKETED = re.compile(r"\[.*\]|\{.*\}|\([^()]*,[^()]*\)", re.DOTALL)  # A lone (2.5) may be negative.


class Row(NamedTuple):
    line: int
    cells: list[str]


def as_number(cell: str) -> float | None:
    """Its decimal mark is a point or a comma."""
    if "_" in cell:  # Python would read the name 1_2 as 12.
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    cell = cell.replace("\N{MINUS SIGN}", "-")
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = _THOUSANDS_SPACE.sub("", cell)
    try:
        return float(re.sub(r"(?<=\d),(?=\d)", ".", cell))
    except ValueError:
        return _WORDS.get(cell.lower())


def is_missing(cell: str) -> bool:
    return cell.upper() in _MISSING or bool(re.fullmatch(_SHEET_ERROR, cell))


def is_name(cell: str) -> bool:
    return not is_missing(cell) and as_number(cell) is None and bool(_LETTER.search(cell))


def lines_of(text: str) -> list[str]:
    """Without comments. Empty lines stay, so that a message can give a line's number."""
    return [_COMMENT.sub("", line) if "#" in line else line for line in text.splitlines()]


def possible_separators(lines: list[str]) -> list[str]:
    """More than one if the text alone cannot tell, as in `1,5`."""
    unquoted = re.sub(r'"[^"]*"', "quoted", "\n".join(lines))
    # A title may hold any sign, so look at the last two lines.
    foot = unquoted.rstrip().rsplit("\n", 2)[-2:]
    for separator in "\t;":
        if any(separator in line for line in foot):
            return [separator]
    is_one_column = "," not in unquoted and " " not in unquoted
    common = [","] if is_one_column or _SEPARATING_COMMA.search(unquoted) else [",", " "]
    return common + [separator for separator in "|:=" if separator in foot[-1]]


def separated_rows(lines: list[str], separator: str) -> list[Row]:
    """Those that are not empty. A lone `""` is not, since that is how pandas writes NaN in one column."""
    is_padded = separator != "\t" and not _INDEXED_BY_SPACES.fullmatch("\n".join(lines))
    trimmed = map(str.strip, lines) if is_padded else lines
    reader = csv.reader(trimmed, delimiter=separator, skipinitialspace=is_padded, strict=True)
    rows = (Row(reader.line_num, list(map(str.strip, cells))) for cells in reader)
    return [row for row in rows if any(row.cells) or (row.cells == [""] and '"' in lines[row.line - 1])]


def is_bracketed(text: str) -> bool:
    return bool(_BRACKETED.fullmatch(text.strip()))


def bracketed_rows(text: str) -> list[Row]:
    """Each innermost list is a row, over however many lines. Commas there are never decimal."""
    rows, line = [], 1
    for piece in re.split(r"[\[\]{};]|\A\s*\(|\)\s*\Z", text):
        if entries := piece.strip(" \t\n,"):
            rows.append(Row(line, re.split(r"\s*,\s*|\s+", entries)))
        line += piece.count("\n")
    return rows


def json_rows(text: str) -> list[Row]:
    """A row for each name and value of a JSON object."""
    return [Row(1, [name, str(value)]) for name, value in json.loads(text, object_pairs_hook=list)]
