"""The tables that `predict` and `test --output` write."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from operator import attrgetter
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.timegrid import TimeGrid
from evaluation.forecast import Forecast, Intervals
from experiments.tables import TimeColumn, name_column, table_writer


def totals_path(output: Path) -> Path:
    return output.with_name(f"{output.stem}.totals{output.suffix}")


@contextmanager
def backtest_file(
    path: Path, key: str, names: Sequence[str], grid: TimeGrid, steps: range, levels: Sequence[float]
) -> Iterator[Callable[[Forecast], None]]:
    """Yields a function that appends a forecast's observed points. `key` heads the column of names."""
    if not ranks.is_first():
        yield lambda _: None
        return
    labels, times = name_column(names, path), TimeColumn(grid, steps, path)
    columns = [key, "origin", "timestamp", "actual", "forecast", *_quantile_columns(levels)]
    with table_writer(path, columns, names) as append:

        def write(forecast: Forecast) -> None:
            window, channel, step = np.nonzero(forecast.observed.numpy())
            origins = forecast.origins.numpy()[window]
            figures = [
                forecast.actual,
                forecast.scored_values,
                *_quantiles(forecast).nan_to_num(0.0).unbind(-1),
            ]
            append(
                [
                    labels.take(forecast.rows.numpy()[window, channel]),
                    times(origins),
                    times(origins + step),
                    *(pa.array(each.numpy()[window, channel, step]) for each in figures),
                ]
            )

        yield write


def in_order(forecasts: Sequence[Forecast]) -> Forecast:
    """Those of one origin as one, with a channel for each row of the Panel."""
    order = torch.cat([each.rows.flatten() for each in forecasts]).argsort()

    def joined(part: Callable[[Forecast], torch.Tensor]) -> torch.Tensor:
        return torch.cat([part(each).flatten(0, 1) for each in forecasts])[order][None]

    fields = {name: joined(attrgetter(name)) for name in ("rows", "values", "by_rule", "actual", "observed")}
    whole = Forecast(origins=forecasts[0].origins[:1], intervals=None, **fields)
    if forecasts[0].intervals:
        whole.intervals = Intervals(joined(_quantiles), joined(attrgetter("intervals.unit")))
    return whole


def statuses(forecast: Forecast, data: LoadDataModule) -> np.ndarray:
    cutoff = int(data.wanted.cutoffs[0])
    up_to_date = data.panel.observed[:, cutoff - 1 : cutoff].any(axis=1)
    cases = [forecast.values[0].isnan().any(dim=1).numpy(), forecast.by_rule[0].numpy(), ~up_to_date]
    return np.select(cases, ["none", "fallback", "stale"], "ok")


def write_forecast(
    path: Path,
    key: str,
    names: Sequence[str],
    forecast: Forecast,
    data: LoadDataModule,
    levels: Sequence[float],
    facts: Mapping[str, np.ndarray],
) -> None:
    """A row per name and step. `facts` are the last columns, with a value per name."""
    origin, length = int(data.wanted.origins[0]), int(data.wanted.lengths[0])
    rows, steps = np.divmod(np.arange(len(names) * length), length)
    times = TimeColumn(data.panel.grid, range(origin, origin + length), path)
    figures = [forecast.values, *_quantiles(forecast).unbind(dim=-1)]
    columns = [key, "origin", "timestamp", "forecast", *_quantile_columns(levels), *facts]
    with table_writer(path, columns, names) as append:
        append(
            [
                name_column(names, path).take(rows),
                times(np.full_like(steps, origin)),
                times(origin + steps),
                *(pa.array(each[0, :, :length].numpy().ravel(), from_pandas=True) for each in figures),
                *(pa.array(each).take(rows) for each in facts.values()),
            ]
        )


def _quantile_columns(levels: Sequence[float]) -> list[str]:
    return [f"q{level}" for level in levels]


def _quantiles(forecast: Forecast) -> torch.Tensor:
    return (
        forecast.intervals.values
        if forecast.intervals
        else forecast.values.new_empty(*forecast.values.shape, 0)
    )
