"""DataFrames as sources: they are read as a Parquet file of them would be, without that file."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import pandas as pd
import pyarrow as pa

from metercast.datamodules.errors import InputError
from metercast.datamodules.limits import check_nesting
from metercast.datamodules.messages import Setting
from metercast.datamodules.readers.formats.arrow import to_pandas
from metercast.datamodules.readers.table import column_names
from metercast.datamodules.settings import Frame, Trait, public, settings_with


@runtime_checkable
class ArrowStream(Protocol):
    """A table of any library with Arrow's stream interface, such as Polars, DuckDB or pyarrow."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


def with_frames(settings: Mapping[str, object]) -> dict[str, object]:
    """Return Python's data settings with a Frame in the place of each table, and without passwords."""

    def framed(value: object, name: str) -> object:
        if isinstance(value, list | tuple):
            return [framed(entry, f"{name}-{number}") for number, entry in enumerate(value, start=1)]
        if isinstance(value, ArrowStream):
            return as_frame(value, name)
        if method := next((method for method in ("collect", "to_table") if hasattr(value, method)), None):
            raise InputError(f"`{name}` is a lazy table. Give the result of its {method}().")
        return public(value)

    for name, value in settings.items():
        check_nesting(value, Setting(f"data.{name}"))
    given = dict(settings)
    if isinstance(days := given.get("holidays"), list | tuple | pd.Index):
        given["holidays"] = pd.DataFrame({"date": list(days)})
    places = [name for name in settings_with(Trait.PLACE) if name in given]
    return given | {name: framed(given[name], "data" if name == "path" else name) for name in places}


def as_frame(data: ArrowStream, name: str, kind: str = "DataFrame") -> Frame:
    """Give the table plain column names and one type per column. The caller's own stays as it is."""
    cells = _as_pandas(data, name)
    if isinstance(cells.index, pd.PeriodIndex):
        cells = cells.to_timestamp()
    names = ("/".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in cells.columns)
    cells = cells.set_axis(column_names(names), axis=1).infer_objects()
    for column, dtype in cells.dtypes.items():
        if isinstance(dtype, pd.PeriodDtype):
            cells[column] = cells[column].dt.to_timestamp()
        elif pd.api.types.is_object_dtype(dtype):
            cells[column] = cells[column].astype("str")
    if set(cells.index.names) & set(cells.columns):
        cells = cells.reset_index(drop=True)
    cells.attrs = {}
    return Frame.of(cells, name, kind)


def _as_pandas(data: ArrowStream, name: str) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        return data.to_frame("load" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        return data
    try:
        return to_pandas(
            data if isinstance(data, pa.Table) else pa.RecordBatchReader.from_stream(data).read_all()
        )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"`{name}` cannot be read as a table: {error}") from None
