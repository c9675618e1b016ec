"""The forecast of one origin as the table that users get."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from datamodules.windows.windowed import WindowedData
from lightning_modules.forecasts.forecast import Forecast


def statuses(forecast: Forecast, data: WindowedData) -> np.ndarray:
    """Return the status of each meter, in the order of the forecast's flattened rows."""
    cutoff = int(data.wanted.cutoffs[0])
    up_to_date = data.panel.observed[forecast.rows.flatten().numpy(), cutoff - 1 : cutoff].any(axis=1)
    is_empty, by_rule = forecast.values.isnan().any(dim=-1).flatten(), forecast.by_rule.flatten()
    return np.select([is_empty.numpy(), by_rule.numpy(), ~up_to_date], ["none", "fallback", "stale"], "ok")


def meters_table(forecast: Forecast, data: WindowedData, levels: Sequence[float]) -> pd.DataFrame:
    names = [data.panel.series[row] for row in forecast.rows.flatten().tolist()]
    return forecast_table("series", names, forecast, data, levels, {"status": statuses(forecast, data)})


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
