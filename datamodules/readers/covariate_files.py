"""Covariates from further files, joined to the load by time, and by meter where they name meters."""

from pathlib import Path

from datamodules.errors import InputError
from datamodules.panel import Covariate, Panel, rows_of, take_rows
from datamodules.readers import headers
from datamodules.readers.gridding import Clock, put_on_grid
from datamodules.readers.layouts import DAY_ROW_VALUE, recognise_layout
from datamodules.readers.numbers import is_numeric
from datamodules.readers.resampling import align
from datamodules.readers.table import read_table
from datamodules.settings import SourceSettings


def read_covariate_file(
    path: Path, panel: Panel, meter_column: str | None, settings: SourceSettings, clock: Clock
) -> tuple[list[Covariate], list[str]]:
    """The file's numeric columns on the Panel's grid, and the repairs that reading them took."""
    table = read_table(path, "--data.covariates")
    layout = recognise_layout(
        table,
        table.find(settings.time_column) if settings.time_column else None,
        table.find(meter_column) if meter_column else None,
        [column for name in settings.named_covariates if (column := table.find(name))],
    )
    columns = [
        name
        for name in layout.other_columns
        if name in settings.named_covariates
        or (is_numeric(table.cells[name]) and not headers.mentions(name, {"unnamed"}))
    ]
    if not columns and not layout.interval_columns:
        raise InputError(f"{path} has no column of numbers to use as a covariate. Check --data.covariates.")
    readings = layout.read(columns, settings.decimal)
    gridded = put_on_grid(readings, clock)
    repairs = layout.repairs + gridded.repairs
    if unused := [name for name in layout.other_columns if name not in readings.columns]:
        repairs.append(f"Left out columns of {path.name} that hold no covariate: {', '.join(unused)}.")

    labels = () if readings.series is None else tuple(readings.series.categories)
    # Stations 1 to 11 are not zones 1 to 20: labels are meters under the same column name, or if all match.
    same_column = meter_column is not None and layout.series_column == table.find(meter_column)
    by_meter = bool(labels) and (same_column or set(labels) == set(panel.series))
    covariates = []
    for column, values in zip(readings.columns, gridded.values, strict=True):
        aligned = align(values, gridded.grid, panel.grid)
        if by_meter:
            covariates.append(
                Covariate(column, take_rows(aligned, rows_of(panel.series, labels)), True, True)
            )
        elif labels:
            prefix = layout.series_column if column == DAY_ROW_VALUE else column
            covariates += [
                Covariate(f"{prefix}_{label}", row[None], True)
                for label, row in zip(labels, aligned, strict=True)
            ]
        else:
            covariates.append(Covariate(column, aligned, True))
    return covariates, repairs
