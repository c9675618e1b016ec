"""Partitioned Parquet is read only where it is needed. A file that must stay closed is spoilt."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import metercast as library
from metercast.datamodules.readers.stores.scan import scan
from metercast.datamodules.settings import DataSettings


def spoil(folder, pattern):
    files = list(Path(folder).glob(pattern))
    assert files
    for file in files:
        file.write_bytes(b"PAR1 spoilt")


def tidy(data, **settings):
    return library.read(data, **settings).sort_values(["series", "timestamp"], ignore_index=True)


@pytest.mark.parametrize("has_column", [True, False])
def test_only_the_chosen_meters_are_opened(tmp_path, recent, write_lake, has_column):
    lake = write_lake(recent, tmp_path / "lake", meter=recent["meter"])
    for file in Path(lake).rglob("*.parquet") if has_column else ():
        pd.read_parquet(file).assign(meter=file.parent.name.removeprefix("meter=")).to_parquet(file)
    spoil(lake, "meter=007/*")
    pd.testing.assert_frame_equal(tidy(lake, series=["010", "1e3"]), tidy(recent, series=["010", "1e3"]))


@pytest.mark.parametrize(
    ("keys", "old"),
    [
        ({"date": "%Y-%m-%d"}, "date=2024-03-2[0-4]/*"),
        ({"dt": "%Y%m%d"}, "dt=2024032[0-4]/*"),
        ({"year": "%Y", "month": "%m", "day": "%d"}, "*/month=03/day=2[0-4]/*"),
    ],
)
def test_only_the_chosen_period_is_opened(tmp_path, recent, write_lake, keys, old):
    values = {key: recent["timestamp"].dt.strftime(form) for key, form in keys.items()}
    spoil(lake := write_lake(recent, tmp_path / "lake", **values), old)
    pd.testing.assert_frame_equal(tidy(lake, start="2024-03-30"), tidy(recent, start="2024-03-30"))


def test_a_forecast_opens_only_the_months_that_its_model_reads(
    tmp_path, model, readings, write_lake, assert_alike
):
    live = readings.query("meter != 'gone'")
    lake = write_lake(live, tmp_path / "lake", month=live["timestamp"].dt.strftime("%Y-%m"))
    spoil(lake, "month=2023-0[3-6]/*")
    chosen = ["007", "late"]
    assert_alike(model.predict(lake, series=chosen), model.predict(live, series=chosen))


def test_a_key_that_is_not_the_time_of_the_readings_leaves_nothing_out(tmp_path, recent, write_lake):
    for key in ("date", "installed"):
        lake = write_lake(
            recent, tmp_path / key, **{key: recent["meter"].map({"007": "2010-01-01"}).fillna("2020-01-01")}
        )
        pd.testing.assert_frame_equal(tidy(lake, start="2024-03-30"), tidy(recent, start="2024-03-30"))


def test_a_scan_filters_the_rows_of_one_table(tmp_path, readings, write_lake):
    lake = write_lake(readings, tmp_path / "lake", month=readings["timestamp"].dt.strftime("%Y-%m"))
    spoil(lake, "month=2023-*/*")
    found = scan(DataSettings().updated({"path": lake, "start": "2024-03-03", "series": ["007"]}))
    rows = pa.Table.from_batches(found.batches()).to_pandas()
    pd.testing.assert_frame_equal(
        rows, readings.query("meter == '007' and timestamp >= '2024-03-01 00:00Z'").reset_index(drop=True)
    )
    assert (found.meter_column, found.is_ordered) == ("meter", True)
    assert len(rows) <= found.rows < len(readings) / 5


def test_files_that_are_not_one_table_are_not_scanned(tmp_path, recent):
    for folder, columns in (
        ("named", [["timestamp", "kwh"]] * 2),
        ("unlike", [list(recent), list(recent)[::-1]]),
    ):
        (tmp_path / folder).mkdir()
        for name, own in zip(("007", "010"), columns, strict=True):
            recent.loc[recent["meter"] == name, own].to_parquet(
                tmp_path / folder / f"{name}.parquet", index=False
            )
        assert scan(DataSettings(path=str(tmp_path / folder))) is None
