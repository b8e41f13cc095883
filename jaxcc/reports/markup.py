"""Tables as text, Markdown, LaTeX, HTML and CSV. Whatever a name holds, it stays text."""

import csv
import html
import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple


class Best(str):
    """An entry that is marked as the best of its row."""


class Table(NamedTuple):
    title: str
    note: str
    header: list[str]
    rows: list[list[str]]


def number(value: float) -> str:
    return "-" if math.isnan(value) else "0" if value == 0 else f"{value:.4e}"


def as_text(table: Table) -> str:
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    aligned = ["  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines]
    return "\n".join(filter(None, [table.title, *aligned, table.note]))


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$])", r"\\\1", html.escape(" ".join(text.split()), quote=False))


def as_markdown(table: Table) -> str:
    def line(entries: Sequence[str]) -> str:
        marked = [
            f"**{markdown_text(entry)}**" if isinstance(entry, Best) else markdown_text(entry)
            for entry in entries
        ]
        return f"| {' | '.join(marked)} |"

    rule = "|---|" + "---:|" * (len(table.header) - 1)
    body = [line(table.header), rule, *map(line, table.rows)]
    return "\n".join([f"## {markdown_text(table.title)}", "", markdown_text(table.note), "", *body, ""])


_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}


def as_latex(table: Table) -> str:
    def escaped(text: str) -> str:
        plain = text.translate(str.maketrans(_LATEX))
        return rf"\textbf{{{plain}}}" if isinstance(text, Best) else plain

    header, *rows = (" & ".join(map(escaped, line)) + r" \\" for line in [table.header, *table.rows])
    caption = rf"\caption{{{escaped(f'{table.title}. {table.note}')}}} \\"
    opening = rf"\begin{{longtable}}{{l{'r' * (len(table.header) - 1)}}}"
    return "\n".join(
        [
            opening,
            caption,
            r"\hline",
            header,
            r"\hline",
            r"\endhead",
            *rows,
            r"\hline",
            r"\end{longtable}",
            "",
        ]
    )


def as_html(table: Table) -> str:
    def line(entries: Sequence[str], tag: str) -> str:
        marked = [
            f"<strong>{html.escape(entry)}</strong>" if isinstance(entry, Best) else html.escape(entry)
            for entry in entries
        ]
        return "<tr>" + "".join(f"<{tag}>{entry}</{tag}>" for entry in marked) + "</tr>"

    body = "\n".join([line(table.header, "th"), *(line(row, "td") for row in table.rows)])
    heading = f"<h2>{html.escape(table.title)}</h2>\n<p>{html.escape(table.note)}</p>"
    return f"{heading}\n<div><table>\n{body}\n</table></div>"


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def inert(entry: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        is_formula = isinstance(entry, str) and entry.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{entry}" if is_formula else entry

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in [header, *rows]])
    return text.getvalue()
