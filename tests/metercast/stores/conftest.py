"""A fleet in a long table, and ways to put it where readings live."""

import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
import sqlalchemy

import metercast as library
from metercast.datamodules.readers.stores.sql_table import SqlTable

END, ZONE = pd.Timestamp("2024-04-08", tz="UTC"), "Europe/Berlin"
SILENT_DAYS = {"007": 0, "010": 0, "1e3": 0, "late": 3, "gone": 330}


class Server:
    """A database of the test's own."""

    def __init__(self, url):
        self.url = url
        self.engine = sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool)

    def run(self, *statements):
        with self.engine.begin() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement, execution_options={"no_parameters": True})

    def rows(self, query):
        with self.engine.connect() as connection:
            result = connection.exec_driver_sql(query, execution_options={"no_parameters": True})
            return pd.DataFrame(result.all(), columns=list(result.keys()))

    def put(self, name, rows, columns=None):
        """Make a table of a DataFrame. PostgreSQL's has the `columns`, as SQL declares them."""
        if self.engine.name == "sqlite":
            times = rows.select_dtypes(["datetime", "datetimetz"])
            rows.assign(**{name: times[name].astype(str) for name in times}).to_sql(
                name, self.engine, index=False
            )
            return
        self.run(f"CREATE TABLE {name} ({columns or 'meter text, timestamp timestamptz, kwh float8'})")
        rows.to_csv(text := io.StringIO(), index=False, header=False)
        with self.engine.begin() as connection:
            cursor = connection.connection.driver_connection.cursor()
            with cursor.copy(f"COPY {name} FROM STDIN (FORMAT csv)") as copy:
                copy.write(text.getvalue())


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def postgres(postgresql):
    return Server(postgresql)


@pytest.fixture
def sqlite(tmp_path):
    return Server(f"sqlite:///{tmp_path}/meters.db")


@pytest.fixture(params=["postgres", "sqlite"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session")
def readings():
    """400 days. One meter is some days late, and one stopped before the period that a forecast fetches."""
    times, random = pd.date_range(end=END, periods=400 * 24 + 1, freq="h")[:-1], np.random.default_rng(0)
    shape = 3 + np.sin(2 * np.pi * times.hour / 24) + (times.day_of_week < 5)
    parts = [
        pd.DataFrame(
            {"meter": name, "timestamp": times, "kwh": size * (shape + random.normal(0, 0.2, len(times)))}
        )[times < END - pd.Timedelta(days=silent)]
        for size, (name, silent) in enumerate(SILENT_DAYS.items(), start=1)
    ]
    return pd.concat(parts, ignore_index=True).round({"kwh": 3})


@pytest.fixture(scope="session")
def recent(readings):
    return readings[readings["timestamp"] >= END - pd.Timedelta(days=21)].reset_index(drop=True)


@pytest.fixture(scope="session")
def groups():
    return pd.DataFrame({"meter": list(SILENT_DAYS), "group": ["north"] * 2 + ["south"] * 3})


@pytest.fixture(scope="session")
def model(readings, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores") / "run"
    settings = {"timezone": ZONE, "lookback": 168, "stride": 97, "config": {"report": False}}
    return library.load(
        library.fit(readings, model="LinearRegression", quantiles=[0.1, 0.9], folder=folder, **settings)
    )


@pytest.fixture
def write_lake():
    def write(rows, folder, **keys):
        """Write Parquet that is partitioned by the keys, which are columns, or their values."""
        table = pa.Table.from_pandas(rows.assign(**keys), preserve_index=False)
        options = {"format": "parquet", "partitioning": list(keys), "partitioning_flavor": "hive"}
        pyarrow.dataset.write_dataset(table, folder, preserve_order=True, **options)
        return str(folder)

    return write


@pytest.fixture
def fetched(monkeypatch):
    """The tables of readings that databases have sent, without heads and lists of meters."""
    parts, tables = [], SqlTable.tables

    def recording(table, selection, columns=None):
        parts.append(rows := list(tables(table, selection, columns)))
        return iter(rows)

    monkeypatch.setattr(SqlTable, "tables", recording)
    return lambda: pa.concat_tables(parts[-1]).to_pandas()


@pytest.fixture
def assert_alike():
    def check(found, expected):
        """Compare two forecasts, with their statuses, notes and totals, whatever the order of the meters."""
        sides = [
            [pd.DataFrame(side.attrs[name]) for side in (found, expected)] for name in ("totals", "notes")
        ]
        for pair in ([found, expected], *sides):
            first, second = (table.sort_values(list(table)[:3], ignore_index=True) for table in pair)
            pd.testing.assert_frame_equal(first, second, rtol=1e-5)

    return check
