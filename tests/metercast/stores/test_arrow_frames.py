"""Python takes the tables of any library that has Arrow's stream interface."""

import uuid
from functools import partial

import duckdb
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.dataset
import pytest

import metercast as library
from metercast import InputError

LIBRARIES = {
    "pyarrow": pa.Table.from_pandas,
    "reader": lambda rows: pa.Table.from_pandas(rows).to_reader(100),
    "polars": polars.from_pandas,
    "categories": lambda rows: polars.from_pandas(rows).cast({"meter": polars.Categorical}),
    "duckdb": lambda rows: duckdb.connect().from_df(rows),
}


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_a_table_of_another_library_gives_the_same_forecast(model, recent, groups, convert, assert_alike):
    assert_alike(model.predict(convert(recent), meters=convert(groups)), model.predict(recent, meters=groups))


def test_every_function_takes_a_stream_that_can_be_read_only_once(model, recent):
    model.predict(recent, day="2024-04-05", archive="archive")
    for function in (
        partial(library.backtest, model, stride=97),
        partial(library.explain, model, series="007"),
        partial(library.monitor, "archive"),
    ):
        pd.testing.assert_frame_equal(function(LIBRARIES["reader"](recent)), function(recent))


def test_decimals_uuids_and_dates_are_read():
    key = uuid.UUID(int=7)
    rows = duckdb.sql(
        f"SELECT '{key}'::uuid AS meter, DATE '2024-01-01' + range::int AS day, "
        "(range / 4)::decimal(9, 2) AS kwh FROM range(30)"
    )
    found = library.read(rows)
    assert (found.attrs["series"], found["load"].tolist()) == ([str(key)], [n / 4 for n in range(30)])
    assert found["timestamp"].tolist() == list(pd.date_range("2024-01-01", periods=30))


def test_a_run_on_a_stream_keeps_its_data(tmp_path, recent):
    settings = {"model": "Persistence", "config": {"report": False}, "lookback": 24}
    run = library.fit(LIBRARIES["reader"](recent), folder=tmp_path / "run", **settings)
    pd.testing.assert_frame_equal(library.predict(run), library.predict(run, recent))


def test_a_lazy_table_is_explained(recent):
    with pytest.raises(InputError, match=r"collect\(\)"):
        library.read(polars.from_pandas(recent).lazy())
    with pytest.raises(InputError, match=r"to_table\(\)"):
        library.read(pyarrow.dataset.dataset(pa.Table.from_pandas(recent)))
