"""The time and memory that reading a clean CSV takes, beside pandas.read_csv, in several shapes."""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import NO_CACHE, SourceSettings
from metercast.reports.terminal import format_table

METERS, HOURS = 321, 26_304
SHAPES = [
    ("wide", METERS, HOURS),
    ("wide", METERS, 10 * HOURS),
    ("wide", 10 * METERS, HOURS),
    ("long", METERS, HOURS),
    ("long", 3_000, 8_760),
    ("wide", 10_000, 4),
]
READERS = {
    "metercast": lambda path: read_panel(SourceSettings(path=path, cache=NO_CACHE)),
    "pandas": pd.read_csv,
}


def write_fleet(path: Path, layout: str, meters: int, hours: int) -> None:
    times = pa.array(pd.date_range("1990", periods=hours, freq="h").strftime("%Y-%m-%d %H:%M:%S"))
    load = np.random.default_rng(0).gamma(2, 300, (meters, hours)).round(2)
    names = [f"MT_{meter:03d}" for meter in range(meters)]
    if layout == "wide":
        columns = {"time": times, **dict(zip(names, load, strict=True))}
    else:
        meter, hour = np.divmod(np.arange(load.size), hours)
        columns = {"meter": pa.array(names).take(meter), "time": times.take(hour), "load": load.ravel()}
    pyarrow.csv.write_csv(pa.table(columns), path, pyarrow.csv.WriteOptions(quoting_style="none"))


def memory_mb(field: str) -> float:
    """From Linux's own account, as `getrusage` inherits the parent's peak."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def measure(reader: str, path: str) -> dict[str, float]:
    before, started = memory_mb("VmRSS"), time.perf_counter()
    READERS[reader](path)
    return {"seconds": time.perf_counter() - started, "mb": memory_mb("VmHWM") - before}


def in_a_new_process(reader: str, path: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.reading", "--one", reader, str(path)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--shapes", type=int, nargs="+", default=range(len(SHAPES)), help="Their numbers from 0."
    )
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(measure(*options.one)))
        return
    table = [["file", "MB", "seconds", "pandas", "ratio", "peak MB", "pandas"]]
    for layout, meters, hours in (SHAPES[number] for number in options.shapes):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "load.csv"
            write_fleet(path, layout, meters, hours)
            rounds = [[in_a_new_process(reader, path) for reader in READERS] for _ in range(options.rounds)]
            seconds, peaks = (
                np.median([[each[key] for each in pair] for pair in rounds], axis=0)
                for key in ("seconds", "mb")
            )
            ratio = statistics.median(ours["seconds"] / theirs["seconds"] for ours, theirs in rounds)
            figures = [*(f"{each:.2f}" for each in (*seconds, ratio)), *(f"{each:,.0f}" for each in peaks)]
            table.append(
                [f"{layout}, {meters:,} by {hours:,}", f"{path.stat().st_size / 2**20:,.0f}", *figures]
            )
    print(format_table(table))


if __name__ == "__main__":
    main()
