"""The tables that `predict` and `test` write: the output, and the side files that belong to it."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from metercast.datamodules import ranks
from metercast.datamodules.buckets import AnyPath
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.tables import observed_points, quantile_columns
from metercast.storage.files import check_output, is_stream
from metercast.storage.side_files import SideFiles
from metercast.storage.tables import frame_writer, name_column, read_columns, table_writer, time_column

FORECAST_HEADER = r"series,origin,timestamp,(actual,)?forecast\b.*"
SIDE_HEADERS = {
    "totals": r"group,origin,timestamp,(actual,)?forecast(,q[\d.e-]+)*(,meters,missing,not_ok.*)?",
    "notes": r"series,status,reason",
    "daily": r"series,day,energy,peak,peak_time,.*kind",
    "monthly": r"series,month,energy,peak,peak_time,.*kind",
}
"""The kinds of side file, each with a pattern of its columns."""
ON_REQUEST = ("daily", "monthly")
FORECAST = "forecast"
Write = Callable[[str, pd.DataFrame], None]
"""Appends rows to the `FORECAST`, or to a kind of side table."""


def beside(output: AnyPath, kind: str) -> AnyPath:
    """Return the path of a side file, such as forecast.notes.csv."""
    return output.with_name(f"{output.stem}.{kind}{output.suffix or '.csv'}")


def check_forecast_output(output: AnyPath, inputs: Sequence[str], kinds: Collection[str] = ()) -> None:
    """Refuse an output, or one of these kinds of side file, before the work starts."""
    check_output(output, inputs)
    if not is_stream(output):
        _side_files(output, inputs).check(kinds)
    elif asked := [kind for kind in kinds if kind in ON_REQUEST]:
        problem = "The {kind} figures go in a second file, which cannot lie beside {output}. "
        raise InputError(Message(problem + "Give {option.output} a file.", kind=asked[0], output=output))


@dataclass(frozen=True)
class FileOutput:
    """A forecast's file and its side files, on this machine or in a bucket."""

    path: AnyPath
    inputs: Sequence[str] = ()
    places: dict[str, str] = field(default_factory=dict)
    """Where each kind of table went."""

    def check(self, kinds: Collection[str] = ()) -> None:
        check_forecast_output(self.path, self.inputs, kinds)

    @contextmanager
    def writing(self) -> Iterator[Write]:
        """Yield a function that appends rows to a kind of table. Files change only if the block succeeds."""
        writers: dict[str, Callable[[pd.DataFrame], None]] = {}
        self.check()
        with ExitStack() as files:

            def write(kind: str, rows: pd.DataFrame) -> None:
                if len(rows) and kind not in writers:
                    writers[kind] = self._open(kind, list(rows), files)
                if len(rows):
                    writers[kind](rows)

            yield write
            with writing_beside(
                self.path, self.inputs, [kind for kind in writers if kind != FORECAST]
            ) as paths:
                files.close()
        self.places.clear()
        self.places.update({kind: str(path) for kind, path in {FORECAST: self.path, **paths}.items()})

    def _open(self, kind: str, columns: list[str], files: ExitStack) -> Callable[[pd.DataFrame], None]:
        if kind == FORECAST:
            return files.enter_context(frame_writer(self.path, columns))
        self.check([kind])
        if is_stream(self.path):
            return lambda _: None
        return files.enter_context(frame_writer(beside(self.path, kind), columns))


@contextmanager
def writing_beside(
    output: AnyPath, inputs: Sequence[str], kinds: Collection[str]
) -> Iterator[dict[str, AnyPath]]:
    """Yield the paths of these kinds of side file. When the block has succeeded, no earlier one is left."""
    check_forecast_output(output, inputs, kinds)
    if is_stream(output):
        if "totals" in kinds:
            text = Message("The totals are not written, as {option.output} is no file.")
            log_notes([Note("totals_not_written", text, level="warning")])
        yield {}
    elif ranks.is_first():
        with _side_files(output, inputs).updating(kinds):
            yield {kind: beside(output, kind) for kind in kinds}
    else:
        yield {}


def _side_files(output: AnyPath, inputs: Sequence[str]) -> SideFiles:
    def has_header(path: AnyPath, pattern: str) -> bool:
        return bool(re.fullmatch(pattern, ",".join(read_columns(path))))

    def looks_written(kind: str) -> bool:
        return has_header(output, FORECAST_HEADER) and has_header(beside(output, kind), SIDE_HEADERS[kind])

    return SideFiles(output, {kind: beside(output, kind) for kind in SIDE_HEADERS}, inputs, looks_written)


@contextmanager
def backtest_file(
    path: AnyPath, key: str, names: Sequence[str], grid: TimeGrid, steps: range, levels: Sequence[float]
) -> Iterator[Callable[[Forecast], None]]:
    """Yield a function that appends a forecast's observed points. `key` heads the column of names."""
    if not ranks.is_first():
        yield lambda _: None
        return
    labels, times = name_column(names, path), time_column(grid.times(np.array(steps)), path)
    columns = [key, "origin", "timestamp", "actual", "forecast", *quantile_columns(levels)]
    with table_writer(path, columns, names) as append:

        def write(forecast: Forecast) -> None:
            rows, origins, timestamps, *figures = observed_points(forecast, levels).values()
            keys = [
                labels.take(rows),
                times.take(origins - steps.start),
                times.take(timestamps - steps.start),
            ]
            append([*keys, *map(pa.array, figures)])

        yield write
