"""The chart of readings and forecasts over time, which `--plot`, the reports and the service share."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure

from metercast.datamodules.panel.timegrid import DAY
from metercast.reports.drawing import ACCENT, INK, SECOND, add_legend, chart, label_dates, plain
from metercast.reports.pages import Picture, encode_svg
from metercast.reports.terminal import format_amount

COLUMNS = ["actual", "forecast", "low", "high"]
LONGEST_BY_STEP, LONGEST_BY_DAY = 45 * DAY, 150 * DAY
WIDE, NARROW = (11.0, 3.5), (4.0, 3.1)
"""In inches, for a desktop and for a phone."""
MOST_READOUTS = 1000


@dataclass(frozen=True)
class Peak:
    """The highest load of a period. `low` and `high` are NaN if it has no range."""

    time: pd.Timestamp
    value: float
    low: float = np.nan
    high: float = np.nan


@dataclass(frozen=True)
class LoadCurves:
    table: pd.DataFrame
    """A row per step, by its time, with any of the COLUMNS. `low` and `high` bound the interval."""
    unit: str | None
    origin: pd.Timestamp | None = None
    """Where the forecast in question starts. The forecasts before it are drawn as past ones."""
    peak: Peak | None = None
    limit: float | None = None
    monthly_peaks: pd.DataFrame | None = None
    """The `forecast`, `low` and `high` of each month's peak, by the month's first step in the horizon."""

    @property
    def period(self) -> str | None:
        """The `day` or `week` whose highest value each point shows, if the steps are too many to draw."""
        span = self.table.index[-1] - self.table.index[0]
        return None if span <= LONGEST_BY_STEP else "day" if span <= LONGEST_BY_DAY else "week"

    @property
    def points(self) -> pd.DataFrame:
        table = self.table.reindex(columns=COLUMNS).astype(float)
        if not self.period:
            return table
        # Periods count from the origin, so that none mixes readings with the forecast.
        start, length = self.origin or table.index[0], DAY * (7 if self.period == "week" else 1)
        periods = table.groupby(start + (table.index - start) // length * length)
        return periods.max()[periods.size() == periods.size().max()]


def draw_load(axes: Any, curves: LoadCurves) -> None:
    """Draw the curves. Their time axis is real time, so a clock change neither folds nor breaks it."""
    points, origin = curves.points, curves.origin
    suffix = f", highest of each {curves.period}" if curves.period else ""
    is_past = points.index < origin if origin is not None else np.zeros(len(points), dtype=bool)
    past, ahead = points[is_past], points[~is_past]

    def line(values: pd.Series, label: str, **style: Any) -> None:
        if known := values.count():
            axes.plot(values.index, values, label=label, marker="o" * bool(known < 3), markersize=4, **style)

    line(points["actual"], f"readings{suffix}", color=INK, linewidth=1)
    line(past["forecast"], "past forecasts", color=ACCENT, linewidth=1, linestyle=(0, (3, 1.5)))
    line(ahead["forecast"], f"forecast{suffix}", color=ACCENT, linewidth=1.8 if len(ahead) < 200 else 1.1)
    for part, alpha, label in ((past, 0.12, None), (ahead, 0.22, "interval")):
        if part["low"].notna().any():
            axes.fill_between(
                part.index, part["low"], part["high"], color=ACCENT, alpha=alpha, lw=0, label=label
            )
    if curves.monthly_peaks is not None:
        _draw_monthly_peaks(axes, curves.monthly_peaks, curves.table.index[-1])
    if len(past) and len(ahead):
        axes.axvspan(origin, curves.table.index[-1], color="#f3f7fb", zorder=0, linewidth=0)
    # A limit far above the load would flatten the curves.
    if curves.limit is not None and curves.limit < 2 * points.max(axis=None):
        axes.axhline(curves.limit, color="#b23a48", linewidth=1, label="limit")
    if curves.peak:
        _mark_peak(axes, curves.peak, curves.unit, ahead["high"].max())
    axes.margins(x=0.01)
    axes.set_ylabel(plain(curves.unit or "Load"))
    label_dates(axes, points.index.tz)


def load_figure(curves: LoadCurves, size: tuple[float, float] | None = None) -> Figure:
    figure, axes = chart("", "")
    if size:
        figure.set_size_inches(size)
    draw_load(axes, curves)
    add_legend(figure, columns=5 if size == WIDE else 3)
    return figure


def load_picture(curves: LoadCurves, caption: str) -> Picture:
    """Draw the curves across a page. A phone gets less of the past, so that the forecast stays legible."""
    recent, wide = curves, load_figure(curves, WIDE)
    if curves.origin is not None:
        ahead = curves.table.index[-1] - curves.origin
        recent = replace(curves, table=curves.table[curves.origin - max(DAY, ahead / 2) :])
    picture = Picture(encode_svg(wide), caption, encode_svg(load_figure(recent, NARROW)))
    return replace(picture, readout=_readout(wide, curves))


def _draw_monthly_peaks(axes: Any, peaks: pd.DataFrame, end: pd.Timestamp) -> None:
    """These continue the highest readings. The forecast is each step's median, and lies well below them."""
    steps = peaks.reindex([*peaks.index, end], method="ffill")
    axes.fill_between(steps.index, steps["low"], steps["high"], step="post", color=SECOND, alpha=0.18, lw=0)
    axes.step(steps.index, steps["forecast"], where="post", color=SECOND, label="peak of each month")


def _mark_peak(axes: Any, peak: Peak, unit: str | None, top_of_band: float) -> None:
    if np.isfinite(peak.low):
        axes.plot([peak.time] * 2, [peak.low, peak.high], color=SECOND, linewidth=1.5, marker="_")
    axes.plot(peak.time, peak.value, "o", color=SECOND, markeredgecolor="white", markersize=7)
    first, last = axes.get_xlim()
    share = (dates.date2num(peak.time) - first) / (last - first)
    room = 0.6 * axes.figure.dpi / axes.bbox.width  # Half of the label is about 0.6 inches wide.
    axes.annotate(
        plain(f"peak {format_amount(peak.value, unit)}"),
        (peak.time, np.nanmax([peak.value, peak.high, top_of_band])),
        (0, 7),
        textcoords="offset points",
        ha="right" if share > 1 - room else "left" if share < room else "center",
        color="#a85400",
        fontweight="bold",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},  # A limit may cross it.
    )
    axes.margins(y=0.16)


def _readout(figure: Figure, curves: LoadCurves) -> list[tuple[float, str]]:
    """Return each point's position, as a share of the figure's width, and its values in words."""
    points, axes = curves.points, figure.axes[0]
    points = points.iloc[:: -(-len(points) // MOST_READOUTS)]
    box, form = axes.get_position(), "%a %d %b %Y" if curves.period else "%a %d %b, %H:%M"
    positions = np.interp(dates.date2num(points.index), axes.get_xlim(), (box.x0, box.x1)).round(4).tolist()

    def describe(time: pd.Timestamp, actual: float, forecast: float, low: float, high: float) -> str:
        lines = [f"{time:{form}}"]
        lines += [f"reading {format_amount(actual, curves.unit)}"] * bool(np.isfinite(actual))
        lines += [f"forecast {format_amount(forecast, curves.unit)}"] * bool(np.isfinite(forecast))
        lines += [f"interval {format_amount(low)} to {format_amount(high)}"] * bool(np.isfinite(low))
        return "\n".join(lines)

    return [(position, describe(*row)) for position, row in zip(positions, points.itertuples(), strict=True)]
