"""Tables as text, Markdown, HTML, CSV and LaTeX floats. Whatever a name holds, it stays text."""

import csv
import html
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

PREAMBLE = r"% Needs \usepackage{graphicx}. Each float has a label, and can be copied out by itself."
# What fits a page of the article class, whose text is the narrowest: characters across, and lines down.
_WIDTH, _HEIGHT, _NOTE_WIDTH = 96, 56, 90
_COLUMN_WIDTH = 62  # Of one of IEEEtran's two columns.

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma"
_GREEK += " tau upsilon phi chi psi omega"
# The capitals that have no command look like these Latin letters.
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P ? Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    chr(first + place): name if len(name) == 1 else "\\" + name
    for first, names in ((0x3B1, _GREEK), (0x391, _CAPITALS))
    for place, name in enumerate(names.split())
}
_MATHS |= {"\N{ALMOST EQUAL TO}": r"\approx", "\N{MINUS SIGN}": "-", "\N{DAGGER}": r"^\dagger"}
_MATHS |= {"\N{PLUS-MINUS SIGN}": r"\pm", "\N{MULTIPLICATION SIGN}": r"\times"}
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_NAMED = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_TEXT = {each: "\\" + each for each in "&%$#_{}"} | {each: rf"\text{_NAMED[each]}{{}}" for each in _NAMED}
_TEXT |= {"[": "{[}", "*": "{*}", "\N{EN DASH}": "--", "\N{EM DASH}": "---", "ß": r"\ss{}", "ø": r"\o{}"}


class Best(str):
    """An entry that is marked as the best of its row."""


class Table(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]  # One that starts with an empty entry belongs with the row above.
    foot: Sequence[list[str]] = ()
    labels: int = 1  # How many of the first columns name a row.


def number(value: float, decimals: int = 4) -> str:
    return "-" if math.isnan(value) else "0" if value == 0 else f"{value:.{decimals}e}"


def slug(text: str) -> str:
    """For an anchor, a label or a file."""
    return re.sub(r"[^a-z0-9]+", "-", text.replace("D = ", "d").lower()).strip("-")


def as_text(table: Table) -> str:
    lines = [table.header, *table.rows, *table.foot]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines]
    return "\n".join(filter(None, [table.title, *aligned, table.note]))


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_~^\[\]|$#])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def as_markdown(table: Table) -> str:
    def line(entries: Sequence[str]) -> str:
        marked = (("**{}**" if isinstance(x, Best) else "{}").format(markdown_text(x)) for x in entries)
        return f"| {' | '.join(marked)} |"

    rule = "|---|" + "---:|" * (len(table.header) - 1)
    body = [line(table.header), rule, *map(line, [*table.rows, *table.foot])]
    return "\n".join([f"## {markdown_text(table.title)}", "", markdown_text(table.note), "", *body, ""])


def as_html(table: Table) -> str:
    def line(entries: Sequence[str], tag: str) -> str:
        forms = ("<strong>{}</strong>" if isinstance(entry, Best) else "{}" for entry in entries)
        marked = map(str.format, forms, map(html.escape, entries))
        return "<tr>" + "".join(f"<{tag}>{entry}</{tag}>" for entry in marked) + "</tr>"

    groups = "".join("<tbody>" * bool(row[0]) + line(row, "td") + "\n" for row in table.rows)
    foot = "".join(line(row, "td") for row in table.foot)
    body = f"<thead>{line(table.header, 'th')}\n{groups}{'<tfoot>' * bool(foot)}{foot}"
    title, note = html.escape(table.title), html.escape(table.note)
    return f"<h3>{title}</h3>\n<div><table>\n{body}\n</table></div>\n<p>{note}</p>"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def inert(entry: object) -> Any:
        # A spreadsheet would run such text as a formula.
        is_formula = isinstance(entry, str) and entry.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{entry}" if is_formula else entry

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in [header, *rows]])
    return text.getvalue()


def _character(character: str) -> str:
    if character in _MATHS:
        return f"${_MATHS[character]}${{}}"
    if character in _TEXT or character.isascii():
        return _TEXT.get(character, character if character.isprintable() else " ")
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"U+{ord(character):04X}"  # pdflatex has no font for it.


def escaped(text: str) -> str:
    plain = "".join(map(_character, unicodedata.normalize("NFKC", text)))
    return rf"\textbf{{{plain}}}" if isinstance(text, Best) else plain


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) + 1 for column in zip(table.header, *table.rows, *table.foot, strict=True)]


def _fits_one_column(table: Table) -> bool:
    lines = len(table.rows) + len(table.foot) + len(table.note) // _COLUMN_WIDTH
    return sum(_widths(table)) <= _COLUMN_WIDTH and lines <= _HEIGHT


def _column_sets(table: Table) -> Iterator[list[int]]:
    """Columns that fit across a page, each set with those that name the rows."""
    widths, labels = _widths(table), list(range(table.labels))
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
    parts = -(-len(table.rows) // room)
    chosen: list[list[str]] = []
    for row in table.rows:
        if row[0] and len(chosen) >= len(table.rows) / parts:
            yield chosen
            chosen = []
        chosen.append(row)
    yield chosen


def _tabular(table: Table, columns: list[int], rows: list[list[str]], foot: Sequence[list[str]]) -> list[str]:
    def line(entries: list[str]) -> str:
        return " & ".join(escaped(entries[column]) for column in columns) + r" \\"

    alignment = "l" * table.labels + "r" * (len(columns) - table.labels)
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", line(table.header), r"\hline", *map(line, rows)]
    return [*lines, *([r"\hline", *map(line, foot)] if foot else []), r"\hline", r"\end{tabular}%"]


def table_floats(table: Table, label: str) -> Iterator[str]:
    """A table that is too large for a page is cut into several. The last has the note."""
    row_sets = list(_row_sets(table))
    parts = [(columns, rows) for columns in _column_sets(table) for rows in row_sets]
    for place, (columns, rows) in enumerate(parts, 1):
        part = f" (part {place} of {len(parts)})" if len(parts) > 1 else ""
        note = [rf"\par\smallskip\parbox{{\linewidth}}{{\sloppy {escaped(table.note)}}}"]
        note *= place == len(parts)
        shown = table._replace(rows=rows, note=table.note * len(note))
        environment = "table" if _fits_one_column(shown) else "table*"
        lines = [
            rf"\begin{{{environment}}}[tp]",
            rf"\caption{{{escaped(table.title + part)}}}",
            rf"\label{{tab:{label}{f'-part-{place}' * (place > 1)}}}",
            r"\smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
            r"\sbox0{%",
            *_tabular(table, columns, rows, table.foot if rows is row_sets[-1] else ()),
            "}",
            r"\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi",
            r"\usebox0",
            *note,
            rf"\end{{{environment}}}",
        ]
        yield "\n".join(lines)


def figure_float(name: str, caption: str) -> str:
    picture = rf"\includegraphics[width=\linewidth,height=0.8\textheight,keepaspectratio]{{{name}.pdf}}"
    lines = [r"\begin{figure*}[tp]", r"\centering", picture]
    lines += [rf"\caption{{{escaped(caption)}}}", rf"\label{{fig:{name}}}", r"\end{figure*}"]
    return "\n".join(lines)


def as_document_part(floats: Sequence[str]) -> str:
    # LaTeX can hold back only a few floats at a time.
    spaced = [each + "\n\\clearpage" * (place % 12 == 0) for place, each in enumerate(floats, 1)]
    return "\n\n".join([PREAMBLE, *spaced]) + "\n"
