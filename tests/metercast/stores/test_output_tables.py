"""A forecast in a database: one transaction, which replaces its own rows and no others."""

import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import sqlalchemy

from metercast import InputError
from metercast.datamodules.settings import DataSettings
from metercast.storage.forecast_tables import TableOutput
from metercast.storage.outputs import open_output

MONDAY, TUESDAY = pd.date_range("2024-04-08", periods=2, tz="Europe/Berlin")


def forecast(names, origin=MONDAY, value=1.5):
    index = pd.MultiIndex.from_product([names, [origin], pd.date_range(origin, periods=24, freq="h")])
    rows = index.to_frame(index=False, name=["series", "origin", "timestamp"])
    return rows.assign(forecast=value, status="ok", **{"q0.1": float("nan")})


def notes(name):
    return pd.DataFrame({"series": [name], "status": "stale", "reason": 'It says "no", 100%.\n'})


def write(server, *pieces, table="forecasts", **data):
    output = open_output(server.url, table, [], DataSettings().updated(data))
    output.check()
    with output.writing() as add:
        for kind, rows in pieces:
            add(kind, rows)
    return output.places


def summary(server):
    query = "SELECT series, count(*), max(forecast) FROM forecasts GROUP BY origin, 1 ORDER BY origin, 1"
    return server.rows(query).to_numpy().tolist()


def test_a_repeated_morning_replaces_its_own_rows_and_no_others(server):
    totals = ("totals", forecast(["north"]).rename(columns={"series": "group"}))
    pieces = ("forecast", forecast(["a"])), ("notes", notes("a")), ("forecast", forecast(["b"])), totals
    assert write(server, *pieces, ("notes", notes("b")))["totals"].endswith("#forecasts_totals")
    write(server, ("forecast", forecast(["a"], TUESDAY)), ("notes", notes("a")))
    write(server, ("forecast", forecast(["a"], MONDAY.tz_convert("UTC"), 2.5)), totals)
    assert summary(server) == [["a", 24, 2.5], ["b", 24, 1.5], ["a", 24, 1.5]]
    kept = server.rows("SELECT * FROM forecasts_notes ORDER BY origin")
    assert kept["series"].tolist() == ["b", "a"]
    assert pd.to_datetime(kept["origin"], utc=True).tolist() == [MONDAY, TUESDAY]
    assert kept["reason"][0] == notes("b")["reason"][0]
    assert server.rows('SELECT count(*) AS n, count("q0.1") AS q FROM forecasts_totals').iloc[0].tolist() == [
        24,
        0,
    ]


@pytest.mark.parametrize(("kind", "key"), [("bigint", 7), ("text", "007"), ("uuid", uuid.UUID(int=7))])
def test_keys_keep_their_type(postgres, recent, kind, key):
    rows = recent.query("meter == '007'").assign(meter=key)
    postgres.put("readings", rows, f"meter {kind}, timestamp timestamptz, kwh float8")
    for _ in range(2):
        write(postgres, ("forecast", forecast([str(key)])), path=postgres.url + "#readings")
    joined = "SELECT series FROM forecasts WHERE series IN (SELECT meter FROM readings)"
    assert postgres.rows(joined)["series"].tolist() == [key] * 24


def test_a_table_of_the_users_keeps_its_columns_and_its_rows(postgres):
    postgres.run(
        'CREATE SCHEMA "Plan"',
        'CREATE TABLE "Plan"."F; %s" (id serial, status varchar(9), series int, origin timestamptz, '
        'timestamp timestamptz, forecast numeric(9, 2), "q0.1" real, made timestamp DEFAULT now())',
        """INSERT INTO "Plan"."F; %s" (series, origin) VALUES (8, '2024-04-07 22:00Z')""",
        """CREATE TABLE "Plan"."F; %s_notes" AS SELECT 7 AS series""",
    )
    for _ in range(2):
        write(postgres, ("forecast", forecast(["7"])), table="Plan.F; %s")
    naive = forecast(["7"], MONDAY.tz_localize(None))
    for rows, problem in [
        (forecast(["007"]), "cannot hold '007'"),
        (forecast(["7"]).assign(mean=1.0), "lacks the columns mean"),
        (naive, "no time zone"),
    ]:
        with pytest.raises(InputError, match=problem):
            write(postgres, ("forecast", rows), table="Plan.F; %s")
    assert postgres.rows('SELECT series FROM "Plan"."F; %s" ORDER BY id')["series"].tolist() == [8] + [7] * 24
    assert len(postgres.rows('SELECT * FROM "Plan"."F; %s_notes"')) == 1


def test_a_column_of_times_without_a_zone_gets_utc(sqlite):
    sqlite.run(
        'CREATE TABLE forecasts (series, origin datetime, timestamp datetime, forecast, status, "q0.1")'
    )
    for _ in range(2):
        write(sqlite, ("forecast", forecast(["a"])))
    assert sqlite.rows("SELECT * FROM forecasts")["origin"].str[:16].tolist() == ["2024-04-07 22:00"] * 24


def test_a_table_of_something_else_is_refused_before_the_work(server, recent):
    server.put("readings", recent)
    with pytest.raises(InputError, match="lacks the columns series, origin, forecast"):
        open_output(server.url, "readings", [], DataSettings()).check()
    with pytest.raises(InputError, match="no schema 'plan'"):
        open_output(server.url, "plan.forecasts", [], DataSettings()).check()
    with pytest.raises(InputError, match="Add `output_table`"):
        open_output(server.url, None, [], DataSettings())
    with pytest.raises(InputError, match="needs a database's URL"):
        open_output("forecast.csv", "forecasts", [], DataSettings())


def test_a_connection_that_drops_in_a_write_loses_and_doubles_nothing(server, monkeypatch):
    write(server, ("forecast", forecast(["a", "b"])))
    insert, pieces = TableOutput._insert, [("forecast", forecast([name], value=2.5)) for name in "ab"]

    def drop(output, connection, *args):
        insert(output, connection, *args)
        if server.engine.name == "sqlite":
            connection.connection.driver_connection.close()
        else:
            backend = connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()
            server.run(f"SELECT pg_terminate_backend({backend}, 5000)")

    with monkeypatch.context() as patch:
        patch.setattr(TableOutput, "_insert", drop)
        with pytest.raises(InputError, match=r"Cannot write forecasts.*run the command again"):
            write(server, *pieces, ("notes", notes("a")))
    assert summary(server) == [["a", 24, 1.5], ["b", 24, 1.5]]
    assert not sqlalchemy.inspect(server.engine).has_table("forecasts_notes")
    write(server, *pieces)
    assert summary(server) == [["a", 24, 2.5], ["b", 24, 2.5]]


def test_jobs_that_write_at_once_leave_each_row_once(server):
    together = threading.Barrier(4)

    def job(names):
        together.wait()
        write(server, ("forecast", forecast(names)))

    for _ in ("to create the table", "to replace its rows"):
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(job, [["a", "b"]] * 3 + [["c"]]))
        assert summary(server) == [[name, 24, 1.5] for name in "abc"]
