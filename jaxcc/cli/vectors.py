"""Reading one number for each variable, from a file as people save it or from the command itself."""

import codecs
import re
from pathlib import Path

import numpy as np

_WRAPPING = re.compile(r"""(?:np\.|numpy\.)?(?:[aA]rray|float\d+)\(|,\s*dtype=\w+|[\[\]()"']""")
_WORDS = {"true": "1", "false": "0"}


def read_vector(flag: str, given: str, dim: int) -> np.ndarray:
    """`given` is a file, or numbers with commas between. One number that is typed stands for all."""
    typed = [_number(entry) for entry in _WRAPPING.sub("", given).split(",")]
    if None not in typed:
        vector = np.array(typed * dim if len(typed) == 1 else typed)
    elif not Path(given).is_file():
        raise FileNotFoundError(f"{flag} takes a file or numbers, and {given} is neither")
    else:
        try:
            vector = _read_file(Path(given), dim)
        except ValueError as error:
            raise ValueError(f"{flag} {given}: {error}") from None
    if len(vector) != dim:
        raise ValueError(f"{flag} {given} holds {len(vector)} number(s), but the problem has {dim} variables")
    return vector


def _read_file(path: Path, dim: int) -> np.ndarray:
    content = path.read_bytes()
    if content.startswith(np.lib.format.MAGIC_PREFIX):
        array = np.load(path)
        if array.squeeze().ndim > 1 or array.dtype.kind not in "biuf":
            raise ValueError(f"it holds {array.dtype} of shape {array.shape}, not one vector of numbers")
        return array.ravel().astype(float)
    if content.startswith(b"PK"):
        raise ValueError("it is an archive or a spreadsheet; save the vector as text, CSV or .npy")
    return _read_text(_decoded(content), dim)


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig", errors="replace")  # Only a heading can depend on the code page.


def _number(text: str) -> float | None:
    text = text.strip().lower().replace("\N{MINUS SIGN}", "-")
    try:
        return float(re.sub(r"(?<=[\d.])d(?=[-+]?\d)", "e", _WORDS.get(text, text)))  # Fortran writes 1d-3.
    except ValueError:
        return None


def _lines(text: str) -> dict[int, str]:
    """By their number, without comments, brackets and quotes, or the headings above the first number."""
    lines: dict[int, str] = {}
    for number, raw in enumerate(text.replace("\x1a", "").splitlines(), 1):
        line = raw.partition("#")[0]
        if bracketed := re.search(r"(?<!\w)\(\d+[.,]?\d*\)", line):
            raise ValueError(
                f"line {number} has {bracketed[0]}; if that is negative, write it with a minus sign"
            )
        line = _WRAPPING.sub("", line).strip(" \t,;\N{NO-BREAK SPACE}")
        are_numbers = [_number(entry) is not None for entry in re.split(r"[\s,;=:]+", line)]
        if line and (lines or are_numbers[-1] or np.mean(are_numbers) >= 0.5):
            lines[number] = line
    return lines


def _is_count(column: list[str]) -> bool:
    return len(column) > 1 and any(column == [str(first + n) for n in range(len(column))] for first in (0, 1))


def _are_names(column: list[str]) -> bool:
    return all(entry[:1].isalpha() and _number(entry) is None for entry in column)


def _has_decimal_commas(lines: list[str], dim: int) -> bool:
    """Whether commas lie within numbers. The number of variables tells, where the separators do not."""
    text = "\n".join(lines)
    if "." in text or not re.search(r"\d,\d", text):
        return False
    if not re.search(r"[;\t]", text):
        rows = [line.split(",") for line in lines]
        if len(text.split()) != dim or any(entry.count(",") > 1 for entry in text.split()):
            return False
        if any(_number(row[0].split()[0]) is None for row in rows):
            return False
        if _is_count([row[0] for row in rows]):
            raise ValueError("its commas could be decimal commas, or follow an index; use decimal points")
    if all(len(digits) == 3 for digits in re.findall(r"\d,(\d+)", text)):
        raise ValueError("its commas could be decimal commas, or mark thousands; use decimal points")
    return True


def _read_text(text: str, dim: int) -> np.ndarray:
    lines = _lines(text)
    comma = "." if _has_decimal_commas(list(lines.values()), dim) else " "
    rows = {number: re.split(r"[\s;=:]+", line.replace(",", comma)) for number, line in lines.items()}
    for number, line in lines.items():
        if re.search(r"[,;] *[,;]|\t *\t", line):
            raise ValueError(f"line {number} has an empty entry")
    entries = list(rows.values())
    if len(entries) == dim + 1 and entries[0] == ["0"] and all(len(row) == 2 for row in entries[1:]):
        rows.pop(min(rows))  # The heading that pandas gives a series with no name.
    elif len(entries) == 2 and len(entries[0]) == dim and _is_count(entries[0]):
        rows.pop(min(rows))  # Numbered columns.
    firsts, lasts = ([row[place] for row in rows.values()] for place in (0, -1))
    if _are_names(firsts) or (_is_count(firsts) and [len(row) for row in rows.values()] == [2] * dim):
        rows = {number: row[1:] for number, row in rows.items()}
    elif len(rows) > 1 and _are_names(lasts):
        rows = {number: row[:-1] for number, row in rows.items()}
    for number, row in rows.items():
        for entry in row:
            if _number(entry) is None:
                raise ValueError(f"line {number} has {entry[:30]!r}, which is not a number")
    return np.array([_number(entry) for row in rows.values() for entry in row], float)
