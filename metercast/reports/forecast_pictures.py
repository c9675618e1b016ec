"""Forecasts beside the readings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from datamodules.panel.panel import Panel, take_steps
from lightning_modules.forecasts.forecast import Forecast
from metercast.reports.drawing import ACCENT, HEIGHT, WIDTH, chart, plain, style

MOST_METERS_DRAWN = 12
DAYS_BEFORE = 3


def draw_backtest(panel: Panel, row: int, forecasts: Sequence[Forecast], steps: range) -> Figure:
    """Draw one meter over these steps, which the forecasts cover one after another."""
    figure, axes = chart("", plain(panel.unit or "Load"))
    lines = np.full((3, len(steps)), np.nan)
    for forecast in forecasts:
        for window, channel in (forecast.rows == row).nonzero().tolist():
            first = int(forecast.origins[window]) - steps.start
            piece = _lines(forecast, window, channel)[:, : len(steps) - first]
            lines[:, first : first + piece.shape[1]] = piece
    _draw(axes, panel, row, steps, steps, lines)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def draw_total(panel: Panel, group: int, totals: Forecast) -> Figure:
    """Draw one group of `totals`, whose windows follow each other."""
    first, horizon = int(totals.origins[0]), totals.values.shape[-1]
    steps = range(first, int(totals.origins[-1]) + horizon)
    actual = np.full((group + 1, steps.stop), np.nan, dtype=np.float32)
    for window, origin in enumerate(totals.origins.tolist()):
        known = totals.observed[window, group].numpy()
        actual[group, origin : origin + horizon][known] = totals.actual[window, group].numpy()[known]
    return draw_backtest(replace(panel, load=actual), group, [totals], steps)


def draw_forecast(panel: Panel, forecast: Forecast, length: int, status: np.ndarray) -> Figure:
    """Draw a forecast that has a channel per meter. Of many meters, only the largest are drawn."""
    sizes = forecast.values[0].abs().mean(dim=1).nan_to_num(-1)
    rows = sorted(sizes.argsort(descending=True, stable=True)[:MOST_METERS_DRAWN].tolist())
    columns, origin = min(3, len(rows)), int(forecast.origins[0])
    lines = -(-len(rows) // columns)
    figure = Figure(figsize=(max(7, WIDTH * columns), 0.8 * HEIGHT * lines + 0.8), layout="constrained")
    ahead = range(origin, origin + length)
    shown = range(origin - max(length, DAYS_BEFORE * panel.grid.steps_per_day), ahead.stop)
    for number, row in enumerate(rows, start=1):
        axes = style(figure.add_subplot(lines, columns, number), "", plain(panel.unit or "Load"))
        _draw(axes, panel, row, shown, ahead, _lines(forecast, 0, row)[:, :length])
        remark = "" if status[row] == "ok" else f" ({status[row]})"
        axes.set_title(plain(panel.series[row]) + remark, loc="left")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    some = f": the {len(rows)} largest of {len(sizes):,} meters" if len(rows) < len(sizes) else ""
    figure.suptitle(f"Forecast from {panel.grid.label(origin)}{some}")
    return figure


def _lines(forecast: Forecast, window: int, channel: int) -> np.ndarray:
    """Return the forecast and its lowest and highest quantile, as [3, horizon]."""
    values = forecast.values[window, channel].numpy()
    if not forecast.intervals:
        return np.stack([values, values * np.nan, values * np.nan])
    return np.stack([values, *forecast.intervals.values[window, channel][:, [0, -1]].T.numpy()])


def _draw(axes: Any, panel: Panel, row: int, shown: range, ahead: range, lines: np.ndarray) -> None:
    times, later = (panel.grid.clock(np.array(steps)) for steps in (shown, ahead))
    actual = take_steps(panel.load[row : row + 1], shown.start, shown.stop)[0]
    axes.plot(times, actual, color="#1c2026", linewidth=1, label="actual")
    axes.plot(later, lines[0], color=ACCENT, linewidth=1.3, label="forecast", marker="o" * (len(ahead) < 3))
    if not np.isnan(lines[1]).all():
        axes.fill_between(later, lines[1], lines[2], color=ACCENT, alpha=0.2, linewidth=0, label="interval")
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
