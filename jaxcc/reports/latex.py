"""Tables and figures as LaTeX floats that fit a page."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence

from jaxcc.reports.table import Best, Table

_PREAMBLE = (
    r"% Needs \usepackage{graphicx}, and \usepackage[T1]{fontenc} for some letters in names."
    "\n% Each float has a label, and can be copied out by itself."
)
# What fits a page of the article class, whose text is the narrowest.
_WIDTH = 96  # Characters of a table.
_NOTE_WIDTH = 90  # Characters of its note.
_HEIGHT = 56  # Lines.
_COLUMN_WIDTH = 62  # Characters in one of IEEEtran's two columns.
_MOST_FLOATS = 12  # LaTeX can hold back only a few at a time.

# pdflatex has no font for any but Latin and Greek letters, dashes, quotes and a few signs.
_LATIN = " -~\u00a1-\u017f"
_GREEK = "\u0391-\u03a1\u03a3-\u03c9"
_SIGNS = "\u2013\u2014\u2018\u2019\u201c\u201d\u2020-\u2022\u2212\u2248"
_NO_FONT = re.compile(f"[^{_LATIN}{_GREEK}{_SIGNS}]")
# LaTeX would take the first two for options of the `\\` above, and print the bar as a dash.
_GUARDED = {ord("["): "{[}", ord("*"): "{*}", ord("|"): r"\textbar"}


@functools.cache
def _encoder() -> Callable[[str], str]:
    from pylatexenc import latexencode

    guards = latexencode.UnicodeToLatexConversionRule(latexencode.RULE_DICT, _GUARDED)
    return latexencode.UnicodeToLatexEncoder(conversion_rules=[guards, "defaults"]).unicode_to_latex


def escaped(text: str) -> str:
    one_line = re.sub(r"\s", " ", unicodedata.normalize("NFKC", text))
    source = _encoder()(_NO_FONT.sub(lambda found: f"U+{ord(found[0]):04X}", one_line))
    return rf"\textbf{{{source}}}" if isinstance(text, Best) else source


def table_floats(table: Table, label: str) -> Iterator[str]:
    """A table that is too large for a page is cut into several. The last has the note."""
    row_sets = list(_row_sets(table))
    parts = [(columns, rows) for columns in _column_sets(table) for rows in row_sets]
    for place, (columns, rows) in enumerate(parts, 1):
        part = table._replace(
            title=f"{table.title} (part {place} of {len(parts)})" if len(parts) > 1 else table.title,
            note=table.note if place == len(parts) else "",
            rows=rows,
            foot=table.foot if rows is row_sets[-1] else (),
        )
        yield _table_float(part, columns, f"{label}-part-{place}" if place > 1 else label)


def _table_float(table: Table, columns: list[int], label: str) -> str:
    environment = "table" if _fits_one_column(table) else "table*"
    lines = [
        rf"\begin{{{environment}}}[tp]",
        rf"\caption{{{escaped(table.title)}}}",
        rf"\label{{tab:{label}}}",
        r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        r"\sbox0{%",
        *_tabular(table, columns),
        "}",
        r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
        r"\usebox0",
    ]
    if table.note:
        lines.append(rf"\par\smallskip\parbox{{\linewidth}}{{\sloppy {escaped(table.note)}}}")
    return "\n".join([*lines, rf"\end{{{environment}}}"])


def _tabular(table: Table, columns: list[int]) -> list[str]:
    alignment = "l" * table.labels + "r" * (len(columns) - table.labels)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline"]
    for rows in filter(None, ([table.header], table.rows, table.foot)):
        lines += [" & ".join(escaped(row[column]) for column in columns) + r" \\" for row in rows]
        lines.append(r"\hline")
    return [*lines, r"\end{tabular}%"]


def _padded_widths(table: Table) -> list[int]:
    return [width + 1 for width in table.widths]


def _fits_one_column(table: Table) -> bool:
    lines = len(table.rows) + len(table.foot) + len(table.note) // _COLUMN_WIDTH
    return sum(_padded_widths(table)) <= _COLUMN_WIDTH and lines <= _HEIGHT


def _column_sets(table: Table) -> Iterator[list[int]]:
    """Columns that fit across a page, each set with those that name the rows."""
    widths = _padded_widths(table)
    labels = list(range(table.labels))
    chosen = labels.copy()
    for column in range(table.labels, len(widths)):
        if len(chosen) > len(labels) + 2 and sum(widths[each] for each in [*chosen, column]) > _WIDTH:
            yield chosen
            chosen = labels.copy()
        chosen.append(column)
    yield chosen


def _row_sets(table: Table) -> Iterator[list[list[str]]]:
    """Rows that fit down a page, with room for the foot and the note. Rows that belong together stay so."""
    room = max(_HEIGHT - 8 - len(table.foot) - len(table.note) // _NOTE_WIDTH, 10)
    parts = math.ceil(len(table.rows) / room)
    chosen: list[list[str]] = []
    for row in table.rows:
        if row[0] and len(chosen) >= len(table.rows) / parts:
            yield chosen
            chosen = []
        chosen.append(row)
    yield chosen


def figure_float(name: str, caption: str) -> str:
    lines = [
        r"\begin{figure*}[tp]",
        r"\centering",
        rf"\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{name}.pdf}}",
        rf"\caption{{{escaped(caption)}}}",
        rf"\label{{fig:{name}}}",
        r"\end{figure*}",
    ]
    return "\n".join(lines)


def as_document_part(floats: Sequence[str]) -> str:
    spaced = [
        each + "\n\\clearpage" if place % _MOST_FLOATS == 0 else each for place, each in enumerate(floats, 1)
    ]
    return "\n\n".join([_PREAMBLE, *spaced]) + "\n"
