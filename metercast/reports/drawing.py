"""The look that all charts share."""

import threading
import warnings
from datetime import tzinfo
from pathlib import Path
from typing import IO, Any

import pandas as pd
from matplotlib import dates, rc_context
from matplotlib.figure import Figure

INK, ACCENT, SECOND, MUTED = "#1c2026", "#1f6fb2", "#d9730d", "#8a8f98"
WIDTH, HEIGHT = 4.8, 2.9
"""A chart's size in inches: small, so that the text stays legible on a phone."""
LONGEST_LABEL = 32
_saving = threading.Lock()
"""matplotlib's settings belong to the whole process, and the service draws on several threads."""


def chart(across: str, up: str, rows: int = 1, height: float = HEIGHT) -> tuple[Figure, Any]:
    """Return a styled figure and its first axes."""
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    for axes in figure.subplots(rows, squeeze=False)[:, 0]:
        style(axes, across, up)
    return figure, figure.axes[0]


def style(axes: Any, across: str, up: str) -> Any:
    axes.set(xlabel=across, ylabel=up, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e8eb", linewidth=0.6)
    return axes


def add_legend(figure: Figure, columns: int = 3) -> Figure:
    figure.legend(loc="outside upper center", ncols=columns, frameon=False, fontsize="small")
    return figure


def label_dates(axes: Any, zone: tzinfo | None = None) -> None:
    """Let each tick name its month. matplotlib's own label in the corner is that of the last tick alone."""
    is_wide = axes.figure.get_figwidth() / axes.get_gridspec().ncols > 2 * WIDTH
    locator = dates.AutoDateLocator(zone, minticks=5 if is_wide else 3, maxticks=14 if is_wide else 7)
    day = "%a %d %b" if is_wide else "%d %b"
    formatter = dates.ConciseDateFormatter(
        locator, zone, ["%Y", "%b", day, *["%H:%M"] * 3], show_offset=False
    )
    formatter.zero_formats = ["%Y", "%Y", day, day, "%H:%M", "%H:%M"]
    axes.xaxis.set(major_locator=locator, major_formatter=formatter)
    axes.tick_params(axis="x", labelsize="small")


def describe_period(first: pd.Timestamp, last: pd.Timestamp) -> str:
    start, end = (f"{time.day} {time:%B %Y}" for time in (first, last))
    return start if start == end else f"{start.removesuffix(f' {last.year}')} to {end}"


def plain(name: object) -> str:
    """Turn a user's name into a label that matplotlib will not take for a formula."""
    text = "".join(char if char.isprintable() else " " for char in str(name))
    if len(text) > LONGEST_LABEL:
        text = f"{text[: LONGEST_LABEL // 2 - 1]}…{text[-LONGEST_LABEL // 2 :]}"
    return text.replace("$", r"\$")


def save_figure(figure: Figure, file: Path | IO[bytes], kind: str) -> None:
    # In SVG text stays text, so the browser finds a font for any script.
    with (
        _saving,
        warnings.catch_warnings(),
        rc_context({"svg.fonttype": "none", "svg.hashsalt": "metercast"}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(file, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None)
