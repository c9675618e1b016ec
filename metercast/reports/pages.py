"""Reports as one HTML file without network or scripts, and their tables as escaped Markdown and LaTeX."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from metercast.reports.drawing import save_figure

IN_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # After a line's end they would be read as its option.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}


@dataclass(frozen=True)
class Text:
    text: str
    stressed: bool = False


@dataclass(frozen=True)
class TextTable:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


@dataclass(frozen=True)
class Picture:
    svg: str
    """The SVG document in base64."""
    caption: str

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        buffer = io.BytesIO()
        save_figure(figure, buffer, "svg")
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption)


PageElement = Text | TextTable | Picture


@dataclass(frozen=True)
class Section:
    title: str
    elements: Sequence[PageElement]


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]

    def html(self) -> str:
        source = files("metercast.reports").joinpath("page.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True, trim_blocks=True).render(page=self)


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def markdown(table: TextTable) -> str:
    header, *rows = ([markdown_text(cell) for cell in row] for row in (table.header, *table.rows))
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows)]
    return "\n".join([*lines, "", markdown_text(table.caption)]).rstrip()


def latex_text(text: str) -> str:
    return "".join(IN_LATEX.get(mark, mark) for mark in " ".join(text.split()))


def latex(table: TextTable, title: str) -> str:
    """Return a table as LaTeX that needs no package."""
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in (table.header, *table.rows))
    caption = rf"\caption{{{latex_text(f'{title}. {table.caption}')}}}"
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    tabular = [opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join([r"\begin{table}", caption, *tabular, r"\end{table}"])


def markdown_section(section: Section) -> str:
    shown = [element for element in section.elements if not isinstance(element, Picture)]
    texts = [markdown(item) if isinstance(item, TextTable) else markdown_text(item.text) for item in shown]
    return "\n\n".join([f"## {markdown_text(section.title)}", *texts])


def latex_section(section: Section) -> str:
    tables = [element for element in section.elements if isinstance(element, TextTable)]
    return "\n\n".join(latex(table, section.title) for table in tables)
