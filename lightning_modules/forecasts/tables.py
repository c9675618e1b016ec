"""Forecasts as the tables that users get."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast


def meters_table(
    forecast: Forecast, data: WindowedData, levels: Sequence[float], status: np.ndarray
) -> pd.DataFrame:
    """Return the rows of `predict`. `status` has an entry per row of the Panel."""
    rows = forecast.rows.flatten().numpy()
    names = [data.panel.series[row] for row in rows.tolist()]
    table = forecast_table("series", names, forecast, data, levels, {"status": status[rows]})
    if forecast.means:
        table["mean"] = forecast.means.values[..., : int(data.wanted.lengths[0])].numpy().ravel()
    return table


def forecast_table(
    key: str,
    names: Sequence[str],
    forecast: Forecast,
    data: WindowedData,
    levels: Sequence[float],
    facts: Mapping[str, np.ndarray],
) -> pd.DataFrame:
    """Return a row per name and step. `facts` are the last columns, with a value per name."""
    origin, length = int(data.wanted.origins[0]), int(data.wanted.lengths[0])
    rows, steps = np.divmod(np.arange(len(names) * length), length)
    times = data.panel.grid.times(np.arange(origin, origin + length))
    columns = ["forecast", *quantile_columns(levels)]
    figures = zip(columns, [forecast.values, *forecast.quantiles.unbind(-1)], strict=True)
    return pd.DataFrame(
        {key: pd.Index(names)[rows], "origin": times[0], "timestamp": times[steps]}
        | {column: values[..., :length].numpy().ravel() for column, values in figures}
        | {column: pd.Index(values)[rows] for column, values in facts.items()},
        copy=False,
    )


def observed_points(forecast: Forecast, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """Return the columns of a backtest for each observed point. Names are rows, and times are steps."""
    window, channel, step = np.nonzero(forecast.observed.numpy())
    origins = forecast.origins.numpy()[window]
    keys = {"row": forecast.rows.numpy()[window, channel], "origin": origins, "timestamp": origins + step}
    figures = [forecast.actual, forecast.scored_values, *forecast.quantiles.nan_to_num(0.0).unbind(-1)]
    columns = zip(["actual", "forecast", *quantile_columns(levels)], figures, strict=True)
    return keys | {name: figure.numpy()[window, channel, step] for name, figure in columns}


def backtest_table(
    key: str, names: Sequence[str], forecasts: Sequence[Forecast], grid: TimeGrid, levels: Sequence[float]
) -> pd.DataFrame:
    """Return the rows of `test --output`. `key` heads the column of names."""
    table = pd.concat([pd.DataFrame(observed_points(part, levels)) for part in forecasts], ignore_index=True)
    table.insert(0, key, pd.Index(names)[table.pop("row")])
    return table.assign(**{time: grid.times(table[time].to_numpy()) for time in ("origin", "timestamp")})


def quantile_columns(levels: Sequence[float]) -> list[str]:
    return [f"q{level}" for level in levels]
