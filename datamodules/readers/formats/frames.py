"""DataFrames as sources: they are read as a Parquet file of them would be, without that file."""

from collections.abc import Mapping

import pandas as pd

from metercast.datamodules.limits import check_nesting
from metercast.datamodules.messages import Setting
from metercast.datamodules.readers.table import column_names
from metercast.datamodules.settings import Frame, Trait, settings_with


def with_frames(settings: Mapping[str, object]) -> dict[str, object]:
    """Return Python's data settings with a Frame in the place of each DataFrame or Series."""

    def framed(value: object, name: str) -> object:
        if isinstance(value, list | tuple):
            return [framed(entry, f"{name}-{number}") for number, entry in enumerate(value, start=1)]
        return as_frame(value, name) if isinstance(value, pd.DataFrame | pd.Series) else value

    for name, value in settings.items():
        check_nesting(value, Setting(f"data.{name}"))
    given = dict(settings)
    if isinstance(days := given.get("holidays"), list | tuple | pd.Index):
        given["holidays"] = pd.DataFrame({"date": list(days)})
    places = [name for name in settings_with(Trait.PLACE) if name in given]
    return given | {name: framed(given[name], "data" if name == "path" else name) for name in places}


def as_frame(data: pd.DataFrame | pd.Series, name: str) -> Frame:
    """Give the table plain column names and one type per column. The caller's own stays as it is."""
    cells = data.to_frame("load" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    if isinstance(cells.index, pd.PeriodIndex):
        cells = cells.to_timestamp()
    names = ("/".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in cells.columns)
    cells = cells.set_axis(column_names(names), axis=1).infer_objects()
    for column, kind in cells.dtypes.items():
        if isinstance(kind, pd.PeriodDtype):
            cells[column] = cells[column].dt.to_timestamp()
        elif pd.api.types.is_object_dtype(kind):
            cells[column] = cells[column].astype("str")
    if set(cells.index.names) & set(cells.columns):
        cells = cells.reset_index(drop=True)
    cells.attrs = {}
    return Frame.of(cells, name)
