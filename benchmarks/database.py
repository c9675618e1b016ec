"""A fleet's forecast from PostgreSQL, beside `COPY` of its table plus the forecast from Parquet.

It needs `psql`, and makes and drops the schema metercast_benchmark. The rows are in the order of time.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset
from adbc_driver_postgresql import dbapi

from benchmarks.fleet.__main__ import measure, predict
from benchmarks.fleet.readings import fleet_file
from benchmarks.fleets import ROOT

SCHEMA = "metercast_benchmark"
TABLES = {kind: f"{SCHEMA}.readings_{kind}" for kind in ("real", "numeric")}
"""The same readings in each type of column that commonly holds them."""


def load(url: str, file: Path) -> None:
    with dbapi.connect(url, autocommit=True) as connection, connection.cursor() as cursor:
        rows = pyarrow.dataset.dataset(file).scanner().to_reader()
        cursor.adbc_ingest("readings_real", rows, db_schema_name=SCHEMA)
    as_numeric = f"SELECT meter, time, kwh::numeric(9, 3) FROM {TABLES['real']}"
    psql(url, f"CREATE TABLE {TABLES['numeric']} AS {as_numeric}")
    psql(url, f"VACUUM ANALYZE {', '.join(TABLES.values())}")


def psql(url: str, statement: str) -> float:
    """Return the seconds that a statement takes. Its rows are thrown away."""
    return measure("psql", url, "-o", os.devnull, "-c", statement).seconds


def compare(url: str, file: Path, meters: int, folder: Path) -> None:
    expected, found, cache = folder / "expected.parquet", folder / "found.parquet", ["--data.cache", folder]
    from_file = predict(file, meters, expected, *cache)
    print(f"{meters:,} meters from Parquet: {from_file.seconds:.1f} s, {from_file.megabytes:,.0f} MB")
    for kind, table in TABLES.items():
        copy = psql(url, f"COPY {table} TO STDOUT (FORMAT binary)")
        command = [sys.executable, ROOT / "cli.py", "predict", "--data.path", f"{url}#{table}", *cache]
        costs = {
            "to Parquet": measure(*command, "--output", found),
            "to a table": measure(*command, "--output", url, "--output_table", f"{SCHEMA}.forecasts_{kind}"),
        }
        ours, theirs = (
            pd.read_parquet(path).sort_values(["series", "timestamp"])["forecast"].to_numpy()
            for path in (found, expected)
        )
        print(
            f"{kind}: COPY takes {copy:.1f} s. The forecasts differ by {np.abs(ours / theirs - 1).max():.0e}."
        )
        for name, cost in costs.items():
            ratio = cost.seconds / (copy + from_file.seconds)
            print(f"  {name}: {cost.seconds:.1f} s, ratio {ratio:.2f}, {cost.megabytes:,.0f} MB", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("url", help="A database that may be written to, as postgresql://USER@HOST/DATABASE.")
    parser.add_argument("folder", type=Path, help="Where the fleets are kept.")
    parser.add_argument("--meters", type=int, default=10_000)
    options = parser.parse_args()
    psql(options.url, f"CREATE SCHEMA {SCHEMA}")
    try:
        load(options.url, file := fleet_file(options.folder, options.meters, by_time=True))
        with tempfile.TemporaryDirectory(dir=options.folder.resolve()) as folder:
            compare(options.url, file, options.meters, Path(folder))
    finally:
        psql(options.url, f"DROP SCHEMA {SCHEMA} CASCADE")


if __name__ == "__main__":
    main()
