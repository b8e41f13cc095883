"""Tables as text, Markdown, HTML and CSV. Whatever a name holds, it stays text."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence

from jaxcc.reports.table import Best, Table


def as_text(table: Table) -> str:
    first_width, *widths = table.widths
    lines = [
        "  ".join([first.ljust(first_width), *map(str.rjust, entries, widths)])
        for first, *entries in (table.header, *table.rows, *table.foot)
    ]
    return "\n".join(filter(None, [table.title, *lines, table.note]))


def markdown_text(text: str) -> str:
    one_line = html.escape(" ".join(text.split()), quote=False)
    escaped = re.sub(r"([\\`*_~^\[\]|$#])", r"\\\1", one_line)
    return f"**{escaped}**" if isinstance(text, Best) else escaped


def as_markdown(table: Table) -> str:
    def line(entries: Sequence[str]) -> str:
        return f"| {' | '.join(map(markdown_text, entries))} |"

    rule = "|---|" + "---:|" * (len(table.header) - 1)
    body = [line(table.header), rule, *map(line, [*table.rows, *table.foot])]
    return "\n".join([f"## {markdown_text(table.title)}", "", markdown_text(table.note), "", *body, ""])


def _html_text(text: str) -> str:
    return f"<strong>{html.escape(text)}</strong>" if isinstance(text, Best) else html.escape(text)


def as_html(table: Table) -> str:
    def line(entries: Sequence[str], tag: str = "td") -> str:
        return "<tr>" + "".join(f"<{tag}>{_html_text(entry)}</{tag}>" for entry in entries) + "</tr>"

    head = "<thead>" + line(table.header, "th")
    # Rows that belong together share a body, and so a shade.
    body = "".join(f"<tbody>{line(row)}\n" if row[0] else f"{line(row)}\n" for row in table.rows)
    foot = "<tfoot>" + "".join(map(line, table.foot)) if table.foot else ""
    return (
        f"<h3>{html.escape(table.title)}</h3>\n"
        f"<div><table>\n{head}\n{body}{foot}\n</table></div>\n"
        f"<p>{html.escape(table.note)}</p>"
    )


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def inert(entry: object) -> object:
        # A spreadsheet would run such text as a formula.
        is_formula = isinstance(entry, str) and entry.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{entry}" if is_formula else entry

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(inert, row) for row in [header, *rows]])
    return text.getvalue()
