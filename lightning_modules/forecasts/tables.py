"""The forecast of one origin as the table that users get."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast


def meters_table(
    forecast: Forecast, data: WindowedData, levels: Sequence[float], status: np.ndarray
) -> pd.DataFrame:
    """`status` has an entry per row of the Panel."""
    rows = forecast.rows.flatten().numpy()
    names = [data.panel.series[row] for row in rows.tolist()]
    return forecast_table("series", names, forecast, data, levels, {"status": status[rows]})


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


def quantile_columns(levels: Sequence[float]) -> list[str]:
    return [f"q{level}" for level in levels]
