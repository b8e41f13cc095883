"""Tables as text, Markdown, HTML and CSV. Whatever a name holds, it stays text."""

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
    rows: list[list[str]]  # One that starts with an empty entry belongs with the row above.
    foot: Sequence[list[str]] = ()
    labels: int = 1  # How many of the first columns name a row.


def number(value: float, decimals: int = 4) -> str:
    return "-" if math.isnan(value) else "0" if value == 0 else f"{value:.{decimals}e}"


def with_best_in_bold(entries: list[str], scores: Any) -> list[str]:
    """The lowest score is the best."""
    is_best = [len(entries) > 1 and score == min(scores) for score in scores]
    return [Best(entry) if best else entry for entry, best in zip(entries, is_best, strict=True)]


def slug(text: str) -> str:
    """For an anchor, a label or a file."""
    return re.sub(r"[^a-z0-9]+", "-", text.replace("D = ", "d").lower()).strip("-")


def as_text(table: Table) -> str:
    lines = [table.header, *table.rows, *table.foot]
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
    body = [line(table.header), rule, *map(line, [*table.rows, *table.foot])]
    return "\n".join([f"## {markdown_text(table.title)}", "", markdown_text(table.note), "", *body, ""])


def as_html(table: Table) -> str:
    def line(entries: Sequence[str], tag: str) -> str:
        marked = [
            f"<strong>{html.escape(entry)}</strong>" if isinstance(entry, Best) else html.escape(entry)
            for entry in entries
        ]
        return "<tr>" + "".join(f"<{tag}>{entry}</{tag}>" for entry in marked) + "</tr>"

    rows = [line(row, "td") for row in table.rows]
    groups = "".join(
        ("<tbody>" if row[0] else "") + text + "\n" for row, text in zip(table.rows, rows, strict=True)
    )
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
