"""A report as one HTML file that needs no network and runs no script."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

import jinja2
from matplotlib.figure import Figure

from evaluation.drawing import save_figure


@dataclass(frozen=True)
class Text:
    text: str
    stressed: bool = False


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""


@dataclass(frozen=True)
class Picture:
    svg: str
    """In base64."""
    caption: str

    @classmethod
    def of(cls, figure: Figure, caption: str) -> "Picture":
        buffer = io.BytesIO()
        save_figure(figure, buffer, "svg")
        return cls(base64.b64encode(buffer.getvalue()).decode(), caption)


Block = Text | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]


@dataclass(frozen=True)
class Page:
    title: str
    sections: Sequence[Section]

    def html(self) -> str:
        source = files("evaluation").joinpath("page.html").read_text(encoding="utf-8")
        return jinja2.Template(source, autoescape=True, trim_blocks=True).render(page=self)
