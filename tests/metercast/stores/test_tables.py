"""Readings from the tables of PostgreSQL and SQLite."""

import sys
import uuid
from pathlib import Path

import pandas as pd
import pytest

import metercast as library
from metercast import InputError
from metercast.datamodules.preparation.inheritance import settings_under
from metercast.datamodules.readers.stores.scan import scan
from metercast.datamodules.settings import DataSettings, Trait
from tests.conftest import PASSWORD


def assert_read_alike(found, expected):
    pd.testing.assert_frame_equal(
        *(side.sort_values(["series", "timestamp"], ignore_index=True) for side in (found, expected))
    )
    assert (found.attrs["unit"], found.attrs["timezone"]) == (
        expected.attrs["unit"],
        expected.attrs["timezone"],
    )


@pytest.mark.parametrize(
    ("columns", "keys"),
    [
        ("meter text, timestamp timestamptz, kwh real", ["007", "7", "it's", "a\\b%:c"]),
        ("meter bigint, timestamp timestamp, kwh numeric(9, 3)", [2**60 + 1, 2**60, 7, 8]),
        ("meter numeric, timestamp timestamptz, kwh numeric", [871687120000000001, 871687120000000002, 3, 4]),
        ("meter uuid, timestamp timestamptz, kwh float8", [uuid.UUID(int=n) for n in range(4)]),
        ("meter site, timestamp timestamptz, kwh float8", ["a", "b", "c", "d"]),
    ],
    ids=["text", "bigint", "numeric", "uuid", "enum"],
)
def test_real_column_types_read_as_a_file_does(postgres, recent, fetched, columns, keys):
    names = dict(zip(recent["meter"].unique(), map(str, keys), strict=True))
    rows = recent.assign(meter=recent["meter"].map(names), kwh=recent["kwh"].mask(recent.index % 50 == 7))
    rows = rows if "timestamptz" in columns else rows.assign(timestamp=rows["timestamp"].dt.tz_localize(None))
    postgres.run("CREATE TYPE site AS ENUM ('a', 'b', 'c', 'd')")
    postgres.put("readings", rows.sample(frac=1, random_state=0), columns)
    assert_read_alike(library.read(postgres.url, table="readings"), library.read(rows))
    chosen = list(names.values())[::-2]
    assert_read_alike(
        library.read(postgres.url, table="readings", series=chosen), library.read(rows, series=chosen)
    )
    assert set(fetched()["meter"].astype(str)) == set(chosen)


def test_further_columns_of_any_type_do_no_harm(postgres, recent):
    postgres.put("readings", recent)
    postgres.run(
        "ALTER TABLE readings ADD id bigserial, ADD inserted_at timestamptz DEFAULT now(), ADD raw bytea, "
        "ADD valid_to timestamp DEFAULT 'infinity', ADD tags text[] DEFAULT '{a}', "
        "ADD extra jsonb DEFAULT '{}', ADD checked boolean DEFAULT true",
        "INSERT INTO readings VALUES ('007', 'infinity', 1)",
    )
    assert_read_alike(library.read(postgres.url, table="readings"), library.read(recent))


def test_names_stay_text(postgres, recent):
    odd = 'x"; DROP TABLE kept; -- 100% :a'
    postgres.run('CREATE SCHEMA "Metering"', "CREATE TABLE kept ()")
    postgres.put('"Metering"."Readings"', recent, '"Meter ID" text, "Time: %s" timestamptz, "kWh" float8')
    for name in ("plain", '"a.b"', '"' + odd.replace('"', '""') + '"'):
        postgres.run(f'CREATE VIEW {name} AS SELECT * FROM "Metering"."Readings"')
    expected = library.read(recent, start="2024-03-28")
    for table in ("Metering.Readings", '"Metering"."Readings"', "PLAIN", "public.plain", '"a.b"', odd):
        assert_read_alike(library.read(postgres.url, table=table, start="2024-03-28"), expected)
    with pytest.raises(InputError, match="no meter"):
        library.read(postgres.url, table="plain", series=["'); DROP TABLE kept; --", "\\'"])
    assert postgres.rows("SELECT * FROM kept").empty


def test_a_query_is_sent_as_it_is_written_and_changes_nothing(server, recent):
    server.put("readings", recent)
    query = "SELECT * FROM readings WHERE meter LIKE '0%' AND meter <> '12:30 :a' ; -- the north\n"
    expected = library.read(recent, series=["007"])
    assert_read_alike(library.read(server.url, query=query, series=["007"]), expected)
    assert_read_alike(library.read(f"{server.url}#{query}", series=["007"]), expected)
    for change in (
        "DELETE FROM readings RETURNING *",
        "SELECT 1) a; COMMIT; DELETE FROM readings; SELECT * FROM (SELECT 1",
    ):
        with pytest.raises(InputError, match="Cannot read"):
            library.read(server.url, query=change)
    assert len(server.rows("SELECT * FROM readings")) == len(recent)


def test_a_wide_table_sends_only_the_chosen_meters(server, recent, fetched):
    load = recent.query("meter == '007'").set_index("timestamp")["kwh"]
    wide = pd.DataFrame({f"m{n}": n * load for n in range(1, 21)}).reset_index()
    server.put(
        "wide", wide, ", ".join(["timestamp timestamptz", *(f"{name} float8" for name in list(wide)[1:])])
    )
    assert_read_alike(library.read(server.url, table="wide"), library.read(wide))
    assert_read_alike(
        library.read(server.url, table="wide", series=["m2", "m5"]), library.read(wide, series=["m2", "m5"])
    )
    assert list(fetched()) == ["timestamp", "m2", "m5"]


def test_a_chosen_period_is_fetched_with_the_meters_that_it_lacks(server, readings, fetched):
    server.put("readings", readings)
    period = {"start": "2024-01-01", "end": "2024-02-01", "timezone": "Pacific/Auckland"}
    found, expected = library.read(server.url, table="readings", **period), library.read(readings, **period)
    assert_read_alike(found, expected)
    assert set(found.attrs["series"]) == set(expected.attrs["series"]) > set(found["series"])
    assert len(fetched().query("meter != 'gone'")) == 4 * 35 * 24


def test_stamps_that_end_their_intervals_are_recognised_in_a_chosen_period(sqlite):
    times = pd.date_range("2024-01-01 00:15", "2024-02-01", freq="15min")
    rows = pd.DataFrame({"meter": "a", "timestamp": times, "kwh": times.hour + 0.5})
    sqlite.put("readings", rows)
    assert_read_alike(
        library.read(sqlite.url, table="readings", start="2024-01-10"), library.read(rows, start="2024-01-10")
    )


def test_sqlite_may_hold_anything_in_a_column_of_numbers(sqlite, recent):
    sqlite.put("readings", recent)
    sqlite.run(
        "UPDATE readings SET kwh = '' WHERE rowid = 100", "UPDATE readings SET kwh = 'n/a' WHERE rowid = 200"
    )
    assert_read_alike(library.read(sqlite.url, table="readings"), library.read(recent.drop([99, 199])))


def test_a_scan_gives_batches_of_one_type(server, readings):
    rows = readings.sort_values("timestamp")
    rows = rows.assign(kwh=rows["kwh"].where(rows["timestamp"] > "2024", 1))
    server.put("readings", rows, "meter text, timestamp timestamptz, kwh numeric")
    server.run("UPDATE readings SET kwh = 1 WHERE kwh = 1", "ANALYZE")
    found = scan(DataSettings().updated({"path": server.url, "table": "readings"}))
    batches = list(found.batches())
    assert (found.meter_column, found.rows) == ("meter", pytest.approx(len(rows), rel=0.1))
    assert {batch.schema for batch in batches} == {found.schema}
    assert sum(batch["kwh"].to_numpy().sum() for batch in batches) == pytest.approx(rows["kwh"].sum())


def test_the_meters_of_a_large_fleet_are_found_in_the_rows_of_one_time(sqlite, fetched, monkeypatch):
    monkeypatch.setattr("metercast.datamodules.readers.stores.sql_table.HEAD_ROWS", 50)
    index = pd.MultiIndex.from_product([pd.date_range("2024", periods=48, freq="h"), range(60)])
    rows = index.to_frame(index=False, name=["time", "meter_id"]).reset_index(names="id")
    sqlite.put("readings", rows.assign(kwh=rows["id"] % 7 + 0.5))
    assert library.read(sqlite.url, table="readings", series=["59"])["series"].tolist() == ["59"] * 48
    assert len(fetched()) == 48


def test_mistakes_name_their_cause(metercast, server, recent):
    server.put("readings", recent)

    def refusal(*flags):
        return metercast.refuses("inspect", "--data.path", server.url, *flags)

    assert "add --data.table NAME or --data.query" in refusal()
    assert "Did you mean readings?" in refusal("--data.table", "reading")
    assert "Give only one" in refusal("--data.table", "readings", "--data.query", "SELECT 1")
    assert "kw" in refusal("--data.query", "SELECT kw FROM readings")
    assert "has no rows" in refusal("--data.query", "SELECT * FROM readings WHERE kwh < 0")
    assert "Did you mean late?" in refusal("--data.table", "readings", "--data.series", "lates")
    assert "takes a path or an s3://" in refusal("--data.table", "readings", "--output", server.url)


def test_a_connection_that_drops_in_a_read_gives_no_part_of_the_table(postgres, readings):
    postgres.put("readings", readings)
    query = "SELECT * FROM readings WHERE meter <> 'gone' OR pg_terminate_backend(pg_backend_pid())"
    with pytest.raises(InputError, match="Cannot read"):
        library.read(postgres.url, query=query)


def test_an_address_that_leads_nowhere_is_explained(metercast, monkeypatch, closed_port):
    def refusal(path):
        return metercast.refuses("inspect", "--data.path", path, "--data.table", "readings")

    assert "There is no file" in refusal("sqlite:///absent.db")
    assert not Path("absent.db").exists()
    assert "needs a URL" in refusal("load.csv")
    for mistyped in ("sqlite://meters.db", "sqlite://", f"postgresql:/me:{PASSWORD}@127.0.0.1/meters"):
        assert "Write it like" in (message := refusal(mistyped))
        assert PASSWORD not in message
    assert "knows no database 'gs'" in refusal("gs://bucket/load.csv")
    assert "Write it like" in refusal("jdbc:postgresql://127.0.0.1/meters")
    assert "refused" in refusal(f"postgres://127.0.0.1:{closed_port}/meters")
    assert PASSWORD not in metercast.refuses("fit", "--config", f"postgresql://me:{PASSWORD}@127.0.0.1/m")
    for driver in ("pymysql", "psycopg"):
        monkeypatch.setitem(sys.modules, driver, None)
    assert "needs the driver pymysql" in refusal(f"mysql+pymysql://127.0.0.1:{closed_port}/meters")
    assert ".[postgresql]" in refusal(f"postgresql://127.0.0.1:{closed_port}/meters")


def test_an_sqlite_file_is_told_from_an_export(metercast, sqlite, recent):
    sqlite.put("readings", recent)
    assert "as in sqlite:///" in metercast.refuses("inspect", "--data.path", sqlite.url.partition("///")[2])


def test_monitor_fetches_only_the_months_before_its_archive(server, model, readings, fetched):
    server.put("readings", readings)
    for day in ("2024-04-01", "2024-04-06"):
        model.predict(readings, day=day, archive="archive")
    found, expected = (library.monitor("archive", data) for data in (server.url + "#readings", readings))
    pd.testing.assert_frame_equal(found, expected)
    assert found.attrs["alerts"] == expected.attrs["alerts"] != []
    assert 0.6 < len(fetched().query("meter == '007'")) / (400 * 24) < 0.75


def test_another_table_is_another_source():
    stored = DataSettings().updated({"path": "s3://lake/2023/load.csv", "end": "2024"})
    in_database = stored.updated({"path": "postgresql://db/meters", "table": "old"})

    def end(settings, **given):
        return settings_under(settings, given, Trait.SHAPE, Trait.EXTENT).end

    assert end(stored, path=stored.path) == end(in_database, path=in_database.path, table="old") == "2024"
    assert end(stored, path="s3://lake/2024/load.csv") is end(in_database, table="new") is None
