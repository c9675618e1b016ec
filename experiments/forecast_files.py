"""The tables that `predict` and `test --output` write."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from lightning.pytorch import Callback

from datamodules.datamodule import LoadDataModule
from evaluation.forecast import Forecast
from experiments.tables import Append, TimeColumn, table_writer
from experiments.watching import ForecastWatcher


class BacktestRows(ForecastWatcher):
    """Appends each batch's observed points as they are scored."""

    def __init__(self, append: Append, series: Sequence[str], times: TimeColumn) -> None:
        self._append, self._series, self._times = append, pa.array(series), times

    def see(self, forecast: Forecast) -> None:
        window, channel, step = np.nonzero(forecast.observed.numpy())
        origins = forecast.origins.numpy()[window]
        self._append(
            [
                self._series.take(forecast.rows.numpy()[window, channel]),
                self._times(origins),
                self._times(origins + step),
                pa.array(forecast.actual.numpy()[window, channel, step]),
                pa.array(forecast.scored_values.numpy()[window, channel, step]),
                *map(pa.array, _quantiles(forecast).nan_to_num(0.0).numpy()[window, channel, step].T),
            ]
        )


@contextmanager
def backtest_file(
    path: Path | None, data: LoadDataModule, steps: range, levels: Sequence[float]
) -> Iterator[list[Callback]]:
    if path is None:
        yield []
        return
    with table_writer(
        path,
        ["series", "origin", "timestamp", "actual", "forecast", *_quantile_columns(levels)],
        data.panel.series,
    ) as append:
        yield [BacktestRows(append, data.panel.series, TimeColumn(data.panel.grid, steps, path))]


def write_forecast(
    path: Path, data: LoadDataModule, forecasts: Sequence[Forecast], levels: Sequence[float]
) -> np.ndarray:
    """Writes a row per meter and step, and returns each meter's status."""
    panel, origin, horizon = data.panel, data.origin, data.horizon
    order = torch.cat([each.rows.flatten() for each in forecasts]).argsort()
    values = torch.cat([each.values.flatten(0, 1) for each in forecasts])[order].numpy()
    quantiles = torch.cat([_quantiles(each).flatten(0, 1) for each in forecasts])[order].flatten(0, 1).numpy()
    by_rule = torch.cat([each.by_rule.flatten() for each in forecasts])[order].numpy()
    up_to_date = panel.observed[:, origin - 1 : origin].any(axis=1)
    status = np.select(
        [np.isnan(values).any(axis=1), by_rule, ~up_to_date], ["none", "fallback", "stale"], "ok"
    )

    rows, steps = np.divmod(np.arange(values.size), horizon)
    times = TimeColumn(panel.grid, range(origin, origin + horizon), path)
    with table_writer(
        path,
        ["series", "origin", "timestamp", "forecast", *_quantile_columns(levels), "status"],
        panel.series,
    ) as append:
        append(
            [
                pa.array(panel.series).take(rows),
                times(np.full_like(steps, origin)),
                times(origin + steps),
                pa.array(values.ravel(), from_pandas=True),
                *(pa.array(column, from_pandas=True) for column in quantiles.T),
                pa.array(status).take(rows),
            ]
        )
    return status


def _quantile_columns(levels: Sequence[float]) -> list[str]:
    return [f"q{level}" for level in levels]


def _quantiles(forecast: Forecast) -> torch.Tensor:
    return (
        forecast.intervals.values
        if forecast.intervals
        else forecast.values.new_empty(*forecast.values.shape, 0)
    )
