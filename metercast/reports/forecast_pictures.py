"""A backtest's forecasts beside the readings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.panel.panel import Panel, take_steps
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.reports.drawing import (
    describe_period,
)
from metercast.reports.load_picture import LoadCurves, load_figure


def draw_backtest(panel: Panel, row: int, forecasts: Sequence[Forecast], steps: range) -> Figure:
    """Draw one meter over these steps, which the forecasts cover one after another."""
    lines = np.full((3, len(steps)), np.nan)
    for forecast in forecasts:
        for window, channel in (forecast.rows == row).nonzero().tolist():
            first = int(forecast.origins[window]) - steps.start
            piece = _lines(forecast, window, channel)[:, : len(steps) - first]
            lines[:, first : first + piece.shape[1]] = piece
    actual = take_steps(panel.load[row : row + 1], steps.start, steps.stop)[0]
    table = pd.DataFrame(lines.T, panel.grid.times(np.array(steps)), ["forecast", "low", "high"])
    figure = load_figure(LoadCurves(table.assign(actual=actual), panel.unit))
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


def _lines(forecast: Forecast, window: int, channel: int) -> np.ndarray:
    """Return the forecast and its lowest and highest quantile, as [3, horizon]."""
    values = forecast.values[window, channel].numpy()
    if not forecast.intervals:
        return np.stack([values, values * np.nan, values * np.nan])
    return np.stack([values, *forecast.intervals.values[window, channel][:, [0, -1]].T.numpy()])
