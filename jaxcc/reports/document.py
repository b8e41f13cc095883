"""A report's contents, and their layout as an HTML page, as Markdown and as LaTeX."""

import base64
import html
from pathlib import Path
from typing import NamedTuple

from jaxcc.reports import latex, markup
from jaxcc.reports.markup import markdown_text
from jaxcc.reports.table import Table
from jaxcc.reports.words import slug

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h3 { font-size: 1.05rem; margin: 2rem 0 .4rem } p, figcaption { margin: .4rem 0; color: #333 }
figure { margin: 2rem 0 } img { max-width: 100% } nav a { margin-right: 1.2rem }
div { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .1rem .7rem; text-align: right; white-space: nowrap } th { border-bottom: 1px solid #555 }
th:first-child, td:first-child { text-align: left } tbody:nth-child(odd) { background: #f3f4f6 }
tfoot { border-top: 1px solid #555 } section, footer { border-top: 2px solid #888; margin-top: 2rem }
.outcome { font-size: 1.1rem; border-left: 4px solid #555; padding-left: .8rem; color: #000 }
"""


class Picture(NamedTuple):
    file: Path  # The PNG. A PDF of the same name lies beside it.
    caption: str


Exhibit = Table | Picture


class Document(NamedTuple):
    title: str
    outcomes: list[str]  # A paragraph for each section.
    status: str
    sections: dict[str, list[Exhibit]]
    environments: list[str]  # A sentence on each.

    @property
    def exhibits(self) -> list[Exhibit]:
        return [exhibit for exhibits in self.sections.values() for exhibit in exhibits]


def html_page(document: Document) -> str:
    title = html.escape(document.title)
    links = [f'<a href="#{slug(section)}">{section}</a>' for section in document.sections]
    navigation = "".join(links) if len(links) > 1 else ""
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        *(f'<p class="outcome">{html.escape(outcome)}</p>' for outcome in document.outcomes),
        f"<p>{html.escape(document.status)}</p><nav>{navigation}</nav>",
    ]
    for section, exhibits in document.sections.items():
        page += [f'<section id="{slug(section)}"><h2>{section}</h2>', *map(_in_html, exhibits), "</section>"]
    footer = "".join(f"<p>{html.escape(line)}</p>" for line in document.environments)
    return "\n".join([*page, f"<footer>{footer}</footer></html>\n"])


def _in_html(exhibit: Exhibit) -> str:
    if isinstance(exhibit, Table):
        return markup.as_html(exhibit)
    caption = html.escape(exhibit.caption)
    data = base64.b64encode(exhibit.file.read_bytes()).decode()
    image = f'<img alt="{caption}" src="data:image/png;base64,{data}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def markdown_page(document: Document) -> str:
    blocks = [
        f"# {markdown_text(document.title)}\n",
        *(f"{markdown_text(paragraph)}\n" for paragraph in [*document.outcomes, document.status]),
        *map(_in_markdown, document.exhibits),
        *(f"{markdown_text(line)}\n" for line in document.environments),
    ]
    return "\n".join(blocks)


def _in_markdown(exhibit: Exhibit) -> str:
    if isinstance(exhibit, Table):
        return markup.as_markdown(exhibit)
    return f"![{exhibit.file.stem}]({exhibit.file.name})\n\n{markdown_text(exhibit.caption)}\n"


def latex_tables(document: Document) -> str:
    labelled: dict[str, Table] = {}
    for table in document.exhibits:
        if isinstance(table, Table):
            label = slug(table.title)
            if label in labelled:  # Names may differ only in what a label cannot hold.
                label += f"-{len(labelled)}"
            labelled[label] = table
    floats = [each for label, table in labelled.items() for each in latex.table_floats(table, label)]
    return latex.as_document_part(floats)


def latex_figures(document: Document) -> str:
    pictures = (exhibit for exhibit in document.exhibits if isinstance(exhibit, Picture))
    return latex.as_document_part([latex.figure_float(each.file.stem, each.caption) for each in pictures])
