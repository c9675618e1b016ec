"""Pictures of errors and of training."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from metercast.reports.drawing import (
    ACCENT,
    HEIGHT,
    MUTED,
    SECOND,
    add_legend,
    chart,
    describe_period,
    label_dates,
    plain,
)
from metercast.reports.pages import Picture

MOST_NAMED_METERS = 40
MOST_BANDS = 300
MOST_POINTS = 400
MOST_DAYS_DRAWN = 200
"""A longer time is drawn by weeks."""


def breakdown_pictures(breakdowns: Mapping[str, Mapping[str, Any]], by_step: bool = True) -> list[Picture]:
    """Draw the error by horizon step and by hour of the day, with a line for each name."""
    pictures, kinds = [], [("by_step", "Step of the horizon", 1), ("by_hour", "Local hour of the day", 0)]
    for key, label, first in kinds if by_step else kinds[1:]:
        figure, axes = chart(label, "mae_scaled")
        scaled = {name: breakdown[key]["mae_scaled"] for name, breakdown in breakdowns.items()}
        lines = {name: pd.Series(values, dtype=float).dropna() for name, values in scaled.items()}
        if max(map(len, lines.values()), default=0) > 1:
            for name, errors in lines.items():
                axes.plot(errors.index + first, errors, label=plain(name))
            axes.set_ylim(bottom=0)
            axes.xaxis.get_major_locator().set_params(integer=True)
            if len(lines) > 1:
                axes.legend(fontsize="small")
            pictures.append(Picture.of(figure, f"Error by {label.lower()}."))
    return pictures


def error_over_time(errors: pd.DataFrame, label: str) -> Figure:
    """Draw each column over the days of the index. The first is the model's, and the others are muted."""
    figure, axes = chart(describe_period(errors.index[0], errors.index[-1]), label)
    days = -(-len(errors) // MOST_DAYS_DRAWN)
    errors = errors.resample(f"{7 * -(-days // 7) if days > 1 else 1}D").mean().dropna(how="all")
    for (name, values), colour in zip(errors.items(), (ACCENT, MUTED, SECOND), strict=False):
        on_top, marker = 3 if colour == ACCENT else 2, "." * (len(errors) < 40)
        axes.plot(
            errors.index, values, color=colour, linewidth=1.2, marker=marker, label=plain(name), zorder=on_top
        )
    axes.set_ylim(bottom=0)
    label_dates(axes)
    return add_legend(figure)


def error_against_temperature(errors: pd.Series, temperatures: pd.Series, label: str, unit: str) -> Figure:
    """Draw a dot per day, and the mean of each run of days with like temperatures."""
    figure, axes = chart(f"Mean temperature ({unit})", label)
    days = pd.DataFrame({"temperature": temperatures, "error": errors}).dropna().sort_values("temperature")
    axes.plot(days["temperature"], days["error"], ".", color=ACCENT, alpha=0.4, markeredgewidth=0)
    means = days.groupby(np.arange(len(days)) * min(10, len(days) // 7) // max(len(days), 1)).mean()
    axes.plot(means["temperature"], means["error"], color=SECOND)
    axes.set_ylim(bottom=0)
    return figure


def learning_curves(log: pd.DataFrame) -> Figure:
    figure, axes = chart("Training step", "Loss")
    for column, colour in (("train/loss", MUTED), ("validation/loss", ACCENT)):
        if column in log:
            losses = log.dropna(subset=column).groupby("step")[column].last()
            losses = losses.iloc[:: max(1, len(losses) // MOST_POINTS)]
            axes.plot(losses.index + 1, losses, ".-", color=colour, label=column.partition("/")[0])
    axes.legend()
    return figure


def spread_over_meters(errors: pd.Series) -> Figure:
    figure, axes = chart("mae_scaled", "Meters")
    # One wild meter would squeeze the others into a bar, so it joins the last one.
    axes.hist(errors.clip(upper=5 * errors.median() or None), bins=min(30, 2 * len(errors)), color=ACCENT)
    axes.yaxis.get_major_locator().set_params(integer=True)
    return figure


def heat_map(errors: pd.DataFrame) -> Figure:
    """Draw meters down and settings across, against each meter's best. Many are averaged into bands."""
    ratios = errors.div(errors.min(axis=1).where(lambda least: least > 0), axis=0).fillna(1)
    named = len(ratios) <= MOST_NAMED_METERS
    if not named:
        ratios = ratios.sort_values(ratios.columns[0])
        ratios = ratios.groupby(np.arange(len(ratios)) * MOST_BANDS // len(ratios)).mean()
    height = max(HEIGHT, 0.9 + 0.17 * min(len(ratios), 25 + 15 * named))
    figure, axes = chart("Rank in the table", "" if named else f"{len(errors):,} meters", height=height)
    shades = LogNorm(1, max(1.05, min(3, ratios.to_numpy().max())))
    image = axes.imshow(ratios, aspect="auto", cmap="YlOrRd", norm=shades, interpolation="none")
    axes.grid(False)
    axes.set_xticks(range(ratios.shape[1]), range(1, ratios.shape[1] + 1), fontsize="small")
    labels = [plain(name) for name in ratios.index] if named else []
    axes.set_yticks(range(len(labels)), labels, fontsize="small")
    bar = figure.colorbar(image, label="Error over the meter's lowest", format="%.3g")
    bar.ax.yaxis.set_minor_formatter("{x:.3g}")
    return figure


def accuracy_against_cost(
    seconds: Sequence[float], errors: Sequence[float], chosen: int | None, metric: str
) -> Figure:
    figure, axes = chart("Seconds of training", metric)
    for number, (cost, error) in enumerate(zip(seconds, errors, strict=True)):
        place = (max(cost, 0.01), error)
        axes.plot(*place, "o", color=SECOND if number == chosen else ACCENT)
        axes.annotate(str(number + 1), place, (5, 3), textcoords="offset points")
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(0.1)
    return figure
