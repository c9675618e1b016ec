"""NOAA's station reports: Local Climatological Data, and the Integrated Surface Database."""

from dataclasses import replace

import pandas as pd

from metercast.datamodules.covariates.names import find_names
from metercast.datamodules.readers.table import Table, as_text

ROUTINE, SUMMARIES = "FM-15", ["SOD", "SOM"]
TENTHS = {"TMP": "°C", "DEW": "°C", "SLP": "hPa"}
"""The database's columns that are written like +0123,1: tenths, and a quality code."""


def are_station_reports(table: Table) -> bool:
    return {"DATE", "REPORT_TYPE"} <= set(table.header)


def routine_reports(table: Table, wanted: list[str]) -> Table:
    """Return the routine reports' hourly values as plain numbers: the `wanted` ones, if it has any."""
    source, kinds = table.source, as_text(table.cells["REPORT_TYPE"])
    cells = table.cells[kinds == ROUTINE if (kinds == ROUTINE).any() else ~kinds.isin(SUMMARIES)]
    numbers = {}
    for name in find_names(wanted, cells) or cells:
        text = as_text(cells[name])
        if name in TENTHS:
            numbers[name] = pd.to_numeric(text.str.extract(r"^(?!\+?9999)([-+]?\d+),[^37]$")[0]) / 10
        elif name.startswith("Hourly") and not name.endswith(("Conditions", "Type")):
            # T is a trace of rain, and a letter after a value marks it as suspect or variable.
            numbers[name] = pd.to_numeric(text.replace("T", "0").str.rstrip("sV"), errors="coerce")
    source.note("routine_reports", f"Read only the routine reports of {source.name}.")
    keys = ["STATION", "DATE"] if "STATION" in cells and cells["STATION"].nunique() > 1 else ["DATE"]
    return replace(table, cells=cells[keys].assign(**numbers), units=TENTHS)
