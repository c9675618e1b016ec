"""What the user sees. Results go to standard output; notes and progress go to standard error."""

import io
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr

import numpy as np

from datamodules.panel import Panel
from datamodules.timegrid import describe_duration


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def say_notes(notes: Iterable[str]) -> None:
    for note in notes:
        say(f"note: {note}")


@contextmanager
def silenced() -> Iterator[None]:
    """For work that is repeated, and has given its notes once."""
    with redirect_stderr(io.StringIO()):
        yield


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def describe_panel(panel: Panel) -> str:
    kind = "synthetic meter" if panel.synthetic else "meter"
    step, first, last = describe_duration(panel.grid.resolution), *map(panel.grid.label, (0, panel.steps - 1))
    return f"{count(len(panel.series), kind)}, {panel.steps:,} steps of {step}, {first} to {last}"


def format_figure(value: float | None) -> str:
    """Four significant digits, and every digit before the point."""
    if value is None or np.isnan(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.95 else f"{value:#.4g}"


def format_share(value: float | None) -> str:
    return "-" if value is None or np.isnan(value) else f"{value:.1%}"


def format_table(rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """The first columns to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.ljust if column < text_columns else str.rjust for column in range(len(widths))]
    lines = (
        "  ".join(pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True))
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)
