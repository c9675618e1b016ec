"""A morning's `predict` gives the same from a file, a table and a bucket, and fetches what it needs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.datamodules.addresses import SECRETS_VARIABLE
from metercast.datamodules.buckets import BucketPath
from tests.conftest import PASSWORD

PIECES = pytest.mark.parametrize(
    "pieces", [[], ["--meters_per_piece", 2, "--workers", 1]], ids=["whole", "cut"]
)
TIMES = ("origin", "timestamp", "peak_time")
KINDS = {"": "", ".totals": "_totals", ".notes": "_notes", ".daily": "_daily"}


@pytest.fixture(scope="session")
def expected(model, readings, groups):
    forecast = model.predict(readings, meters=groups, daily=True)
    assert set(forecast["status"]) == {"ok", "stale", "fallback"}
    return {"": forecast} | {kind: pd.DataFrame(forecast.attrs[kind[1:]]) for kind in KINDS if kind}


def assert_same_rows(found, expected):
    def plain(table):
        times = {
            name: pd.to_datetime(table[name], utc=True).dt.as_unit("s") for name in TIMES if name in expected
        }
        return table.assign(**times)[list(expected)].sort_values(list(expected)[:3], ignore_index=True)

    pd.testing.assert_frame_equal(plain(found), plain(expected), rtol=1e-5, check_dtype=False)


@PIECES
def test_from_tables_to_tables(metercast, server, model, readings, groups, expected, pieces):
    server.put("readings", readings)
    server.put("meters", groups, 'meter text, "group" text')
    flags = ["--data.path", server.url, "--data.table", "readings", "--data.meters", f"{server.url}#meters"]
    flags += ["--ckpt_path", model.checkpoint, "--daily", "--output", server.url, "--output_table", "f"]
    for _ in ("a morning", "and its repetition"):
        assert "#f_totals" in metercast.ok("predict", *flags, *pieces).out
    for kind, suffix in KINDS.items():
        assert_same_rows(server.rows(f"SELECT * FROM f{suffix}"), expected[kind])


@PIECES
def test_from_a_lake_to_a_bucket(metercast, bucket, model, readings, groups, expected, write_lake, pieces):
    lake = write_lake(readings, f"{bucket}/lake", month=readings["timestamp"].dt.strftime("%Y-%m"))
    flags = ["--data.path", lake, "--data.meters", metercast.save(groups), "--ckpt_path", model.checkpoint]
    flags += ["--daily", "--output", f"{bucket}/f.parquet", "--archive", f"{bucket}/archive"]
    metercast.ok("predict", *flags, *pieces)
    for kind in KINDS:
        with BucketPath.of(f"{bucket}/f{kind}.parquet").open() as file:
            assert_same_rows(pd.read_parquet(file), expected[kind])
    assert_same_rows(pd.read_parquet(f"{bucket}/archive").query("kind == 'meter'"), expected[""])


def test_only_the_needed_months_are_fetched_unless_a_meter_is_silent(
    server, model, readings, fetched, assert_alike
):
    server.put("readings", readings)
    for when in ({}, {"day": "2024-02-01"}):
        assert_alike(model.predict(server.url, table="readings", **when), model.predict(readings, **when))
        days = fetched()["meter"].value_counts() / 24
        assert (days["007"] < 300, days["gone"]) == (True, 70)


@pytest.mark.parametrize(
    ("settings", "reads_all"),
    [
        ({"horizon": "2d", "resolution": "1h"}, False),
        ({"horizon": "1mo"}, True),
        ({"resolution": "3h"}, True),
    ],
)
def test_without_a_checkpoint_only_a_long_forecast_fetches_every_year(sqlite, fetched, settings, reads_all):
    times = pd.date_range("2020", "2024", freq="h")
    sqlite.put("readings", pd.DataFrame({"meter": "a", "timestamp": times, "kwh": 1.5 + times.hour}))
    library.predict("pretrained", sqlite.url, table="readings", **settings)
    assert (len(fetched()) == len(times)) == reads_all


def test_a_checkpoint_reads_its_tables_again_and_keeps_no_password(
    metercast, postgres, readings, fetched, monkeypatch
):
    times = pd.date_range("2021", "2024-04-10", freq="h", tz="UTC")
    weather = pd.DataFrame({"time": times, "temperature": np.random.default_rng(0).normal(10, 5, len(times))})
    load = readings.query("meter == '007'").merge(weather, left_on="timestamp", right_on="time")
    load = load.assign(kwh=load["kwh"] + load["temperature"] / 4 + 5)[list(readings)]
    postgres.put("readings", load[:-48])
    postgres.put("weather", weather[times < "2024-04-07"], "time timestamptz, temperature float8")
    flags = ["--data.path", postgres.url, "--data.table", "readings", "--data.stride", 97]
    flags += ["--data.covariates", f"{postgres.url}#weather", "--trainer.default_root_dir", "run"]
    results = [metercast.ok("fit", *flags, "--model", "LinearRegression", "--wandb", "offline")]

    postgres.run("DROP TABLE readings, weather")
    postgres.put("readings", load)
    postgres.put("weather", weather, "time timestamptz, temperature float8")
    monkeypatch.setenv(SECRETS_VARIABLE, "{}")  # The next morning is another process.
    morning = ["predict", "--ckpt_path", "run", "--output", "f.parquet", "--archive", "archive"]
    assert "PGPASSWORD" in metercast.refuses(*morning)
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    results.append(metercast.ok(*morning))
    assert fetched()["time"].min().year == 2023
    assert_same_rows(pd.read_parquet("f.parquet"), library.predict("run", load, covariates=[weather]))

    results.append(metercast.ok("fit", *flags, "--print_config"))
    assert not any(PASSWORD in result.out + result.err for result in results)
    files = [file for file in Path().rglob("*") if file.is_file()]
    assert {".wandb", ".ckpt", ".yaml", ".html", ".parquet"} <= {file.suffix for file in files}
    assert [file for file in files if PASSWORD.encode() in file.read_bytes()] == []
