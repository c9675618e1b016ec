"""Figures and tables as text for the terminal."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.messages import count
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration


def describe_panel(panel: Panel) -> str:
    kind = "synthetic meter" if panel.synthetic else "meter"
    step, first, last = describe_duration(panel.grid.resolution), *map(panel.grid.label, (0, panel.steps - 1))
    return f"{count(len(panel.series), kind)}, {panel.steps:,} steps of {step}, {first} to {last}"


def format_figure(value: float | None) -> str:
    """Format a figure with four significant digits, but with every digit before the point."""
    if value is None or np.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value:#.4g}"


def format_amount(value: float, unit: str | None = None) -> str:
    """Format a load or an energy for a sentence: with three significant digits, and its unit."""
    if np.isnan(value):
        return "-"
    number = (
        f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}" if abs(value) >= 0.001 else f"{value:.2g}"
    )
    return f"{number} {unit}" if unit else number


def format_day(day: pd.Timestamp) -> str:
    return f"{day:%A} {day.day} {day:%B %Y}"


def format_time(time: pd.Timestamp) -> str:
    return f"{time:%a} {time.day} {time:%b, %H:%M}"


def format_span(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Name the time from `start` to before `end`, by its days if they are whole."""
    if (start.hour, start.minute, end.hour, end.minute) != (0, 0, 0, 0):
        return " to ".join(f"{time:%a} {time.day} {time:%b %Y, %H:%M}" for time in (start, end))
    first, last = format_day(start), format_day(end - pd.Timedelta(seconds=1))
    return first if first == last else f"{first} to {last}"


def format_share(value: float | None) -> str:
    return "-" if value is None or np.isnan(value) else f"{value:.1%}"


def format_table(cells: Sequence[Sequence[object]], text_columns: int = 1) -> str:
    """Align the first `text_columns` to the left, and the other columns to the right."""
    rows = [list(map(str, row)) for row in cells]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.ljust if column < text_columns else str.rjust for column in range(len(widths))]
    padded = ([pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)] for row in rows)
    return "\n".join("  ".join(row).rstrip() for row in padded)
