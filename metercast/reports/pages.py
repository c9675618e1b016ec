"""What reports and the service's pages are made of, and how it becomes HTML, Markdown or LaTeX."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import jinja2
from matplotlib.figure import Figure

from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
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
class Link:
    text: str
    href: str
    download: str | None = None
    """The name of the file that the link saves."""
    is_current: bool = False

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Badge:
    text: str
    is_urgent: bool = False

    def __str__(self) -> str:
        return self.text


Cell = str | Link | Badge


@dataclass(frozen=True)
class Text:
    text: str
    stressed: bool = False
    is_warning: bool = False
    link: Link | None = None
    """It follows the text."""

    @classmethod
    def of(cls, note: Note, word: Callable[[Message], str] = str) -> "Text":
        """Return a Note as a paragraph. `word` spells the settings that it names."""
        link = Link("open-meteo.com", "https://open-meteo.com/") if note.kind == "weather_credit" else None
        return cls(word(note.message), is_warning=note.level == "warning", link=link)


@dataclass(frozen=True)
class Tile:
    label: str
    value: str
    remark: str = ""


@dataclass(frozen=True)
class Tiles:
    tiles: Sequence[Tile]


@dataclass(frozen=True)
class Links:
    links: Sequence[Link]


@dataclass(frozen=True)
class TextTable:
    header: Sequence[Cell]
    rows: Sequence[Sequence[Cell]]
    caption: str = ""
    text_columns: Sequence[int] = (0,)
    """The positions of the columns that hold words. The others are aligned as numbers."""


@dataclass(frozen=True)
class Picture:
    svg: str
    """The SVG document in base64."""
    caption: str
    narrow_svg: str | None = None
    """What a phone shows instead. A picture that has it spans the page."""
    readout: Sequence[tuple[float, str]] = ()
    """What the service shows under the pointer, by its position as a share of the width."""

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        return cls(encode_svg(figure), caption)


PageElement = Text | Tiles | Links | TextTable | Picture


@dataclass(frozen=True)
class Section:
    title: str
    elements: Sequence[PageElement]
    """A section without any is left out."""


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]

    def html(self) -> str:
        """Return the page as one file that needs no network and no script."""
        return templates().get_template("page.html").render(page=self)


@cache
def templates(*packages: str) -> jinja2.Environment:
    """Return the reports' templates, with those of any further packages."""
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(name) for name in (*packages, "metercast.reports")])
    return jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )


def encode_svg(figure: Figure) -> str:
    buffer = io.BytesIO()
    save_figure(figure, buffer, "svg")
    return base64.b64encode(buffer.getvalue()).decode()


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<!\w)_|_(?!\w)", r"\\\g<0>", " ".join(text.split()))


def markdown(table: TextTable) -> str:
    header, *rows = ([markdown_text(str(cell)) for cell in row] for row in (table.header, *table.rows))
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * (len(header) - 1)], *rows)]
    return "\n".join([*lines, "", markdown_text(table.caption)]).rstrip()


def latex_text(text: str) -> str:
    return "".join(IN_LATEX.get(mark, mark) for mark in " ".join(text.split()))


def latex(table: TextTable, title: str) -> str:
    """Return a table as LaTeX that needs no package."""
    header, *rows = (
        " & ".join(latex_text(str(cell)) for cell in row) + r" \\" for row in (table.header, *table.rows)
    )
    caption = rf"\caption{{{latex_text(f'{title}. {table.caption}')}}}"
    opening = rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}"
    tabular = [opening, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join([r"\begin{table}", caption, *tabular, r"\end{table}"])


def markdown_section(section: Section) -> str:
    shown = [element for element in section.elements if isinstance(element, Text | TextTable)]
    texts = [markdown(item) if isinstance(item, TextTable) else markdown_text(item.text) for item in shown]
    return "\n\n".join([f"## {markdown_text(section.title)}", *texts])


def latex_section(section: Section) -> str:
    tables = [element for element in section.elements if isinstance(element, TextTable)]
    return "\n\n".join(latex(table, section.title) for table in tables)
