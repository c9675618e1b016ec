"""Forecasts beside the readings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.temperature import mean_temperature
from metercast.reports.drawing import (
    ACCENT,
    HEIGHT,
    SECOND,
    WIDTH,
    describe_period,
    label_dates,
    plain,
    style,
)
from metercast.reports.load_picture import LoadCurves, draw_load, load_figure
from metercast.scoring.group_load import total_load

MOST_METERS_DRAWN, MOST_TOTALS_DRAWN = 12, 3
DAYS_BEFORE = 3
Totals = tuple[Mapping[str, Sequence[str]], Forecast]
"""The meters of some groups, and a forecast with a channel for each group."""


def draw_backtest(panel: Panel, row: int, forecasts: Sequence[Forecast], steps: range) -> Figure:
    """Draw one meter over these steps, which the forecasts cover one after another."""
    lines = np.full((3, len(steps)), np.nan)
    for forecast in forecasts:
        for window, channel in (forecast.rows == row).nonzero().tolist():
            first = int(forecast.origins[window]) - steps.start
            piece = _lines(forecast, window, channel)[:, : len(steps) - first]
            lines[:, first : first + piece.shape[1]] = piece
    actual = take_steps(panel.load[row : row + 1], steps.start, steps.stop)[0]
    figure = load_figure(_curves(panel, actual, steps, lines))
    figure.axes[0].set_xlabel(describe_period(*panel.grid.clock(np.array([steps[0], steps[-1]]))))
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


def draw_forecast(data: WindowedData, meters: Forecast, status: np.ndarray, totals: Totals | None) -> Figure:
    """Draw the largest totals, the temperature and the largest meters of one forecast."""
    panel, origin, length = data.panel, int(data.wanted.origins[0]), int(data.wanted.lengths[0])
    ahead = range(origin, origin + length)
    shown = range(
        min(max(0, origin - max(length, DAYS_BEFORE * panel.grid.steps_per_day)), origin), ahead.stop
    )
    rows, temperature = _largest(meters, MOST_METERS_DRAWN), mean_temperature(data)
    groups = _largest(totals[1], MOST_TOTALS_DRAWN) if totals else []
    charts = len(groups) + bool(temperature) + len(rows)
    columns = min(3, charts)
    lines = -(-charts // columns)
    figure = Figure(figsize=(max(7, WIDTH * columns), 0.8 * HEIGHT * lines + 0.8), layout="constrained")

    def next_chart(title: str, unit: str | None) -> Any:
        axes = style(figure.add_subplot(lines, columns, len(figure.axes) + 1), "", plain(unit or "Load"))
        axes.set_title(title, loc="left")
        return axes

    for group in groups:
        assert totals
        (name, members), forecast = list(totals[0].items())[group], _lines(totals[1], 0, group)[:, :length]
        axes = next_chart(f"Total: {plain(name)}", panel.unit)
        draw_load(axes, _curves(panel, total_load(panel, members, shown), shown, forecast))
    if temperature:
        axes, values = next_chart("Temperature", temperature.unit), temperature.values[None]
        axes.plot(
            panel.grid.clock(np.array(shown)), take_steps(values, shown.start, shown.stop)[0], color=SECOND
        )
        axes.axvspan(
            *panel.grid.clock(np.array([ahead[0], ahead[-1]])), color=ACCENT, alpha=0.08, linewidth=0
        )
        label_dates(axes)
    for row in rows:
        axes = next_chart(plain(panel.series[row]) + f" ({status[row]})" * (status[row] != "ok"), panel.unit)
        actual = take_steps(panel.load[row : row + 1], shown.start, shown.stop)[0]
        draw_load(axes, _curves(panel, actual, shown, _lines(meters, 0, row)[:, :length]))
    handles, labels = figure.axes[-1].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    some = f": the {len(rows)} largest of {len(status):,} meters" if len(rows) < len(status) else ""
    figure.suptitle(f"Forecast from {panel.grid.label(origin)}{some}")
    return figure


def _largest(forecast: Forecast, most: int) -> list[int]:
    sizes = forecast.values[0].abs().mean(dim=1).nan_to_num(-1)
    return sorted(sizes.argsort(descending=True, stable=True)[:most].tolist())


def _lines(forecast: Forecast, window: int, channel: int) -> np.ndarray:
    """Return the forecast and its lowest and highest quantile, as [3, horizon]."""
    values = forecast.values[window, channel].numpy()
    if not forecast.intervals:
        return np.stack([values, values * np.nan, values * np.nan])
    return np.stack([values, *forecast.intervals.values[window, channel][:, [0, -1]].T.numpy()])


def _curves(panel: Panel, actual: np.ndarray, shown: range, lines: np.ndarray) -> LoadCurves:
    """`lines` cover the last of the steps that are shown."""
    times, first = panel.grid.times(np.array(shown)), len(shown) - lines.shape[1]
    table = pd.DataFrame(lines.T, times[first:], ["forecast", "low", "high"]).reindex(times)
    return LoadCurves(table.assign(actual=actual), panel.unit, times[first])
