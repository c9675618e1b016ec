"""The tables that `predict` and `test --output` write."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from metercast.datamodules import ranks
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.tables import quantile_columns
from metercast.storage.tables import name_column, table_writer, time_column


def beside(output: Path, kind: str) -> Path:
    """Return where the totals, the notes or the daily figures go."""
    return output.with_name(f"{output.stem}.{kind}{output.suffix}")


@contextmanager
def backtest_file(
    path: Path, key: str, names: Sequence[str], grid: TimeGrid, steps: range, levels: Sequence[float]
) -> Iterator[Callable[[Forecast], None]]:
    """Yield a function that appends a forecast's observed points. `key` heads the column of names."""
    if not ranks.is_first():
        yield lambda _: None
        return
    labels, times = name_column(names, path), time_column(grid.times(np.array(steps)), path)
    columns = [key, "origin", "timestamp", "actual", "forecast", *quantile_columns(levels)]
    with table_writer(path, columns, names) as append:

        def write(forecast: Forecast) -> None:
            window, channel, step = np.nonzero(forecast.observed.numpy())
            rows, origins = forecast.rows.numpy(), forecast.origins.numpy()[window] - steps.start
            keys = [labels.take(rows[window, channel]), times.take(origins), times.take(origins + step)]
            quantiles = forecast.quantiles.nan_to_num(0.0).unbind(-1)
            figures = [forecast.actual, forecast.scored_values, *quantiles]
            append([*keys, *(pa.array(figure.numpy()[window, channel, step]) for figure in figures)])

        yield write
