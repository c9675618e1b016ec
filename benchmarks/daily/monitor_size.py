"""The memory and the time of `monitor` on ever larger fleets, each with a year of hourly forecasts.

python -m benchmarks.daily.monitor_size [--meters 2500 5000 10000] [--days 365]
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from scipy import sparse

from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata, IssuedForecast

ROOT = Path(__file__).parents[2]
START, HOUR, METERS_PER_GROUP = pd.Timestamp("2023-01-01"), pd.Timedelta(hours=1), 100
MEASURED = """
import json, resource, sys, cli
code, usage = cli.main(sys.argv[1:]), resource.getrusage(resource.RUSAGE_SELF)
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps({"peak MB": peak / 1024, "CPU seconds": usage.ru_utime + usage.ru_stime}))
sys.exit(code)
"""


def make_fleet(folder: Path, meters: int, days: int) -> None:
    """Write one long Parquet file of readings, which lacks one meter-day in 500, and their forecasts."""
    random, names = np.random.default_rng(0), [f"meter {number}" for number in range(meters)]
    curve = random.lognormal(0, 1, (meters, 1)) * (2 + np.sin(np.arange(24) / 24 * 2 * np.pi))
    members = sparse.csr_array((np.ones(meters), (np.arange(meters) // METERS_PER_GROUP, np.arange(meters))))
    every = pd.Index([*names, *(f"group {number}" for number in range(members.shape[0]))])
    scale = np.append(curve.std(axis=1), np.full(members.shape[0], np.nan))
    schema = pa.schema({"timestamp": pa.timestamp("us"), "meter": pa.string(), "load": pa.float32()})
    with pyarrow.parquet.ParquetWriter(folder / "load.parquet", schema) as readings:
        for day in range(days):
            origin = START + 24 * day * HOUR
            load, values = (curve * random.normal(1, noise, curve.shape) for noise in (0.1, 0.02))
            load[random.random(meters) < 0.002] = np.nan
            times = np.tile(pd.date_range(origin, periods=24, freq="h"), meters)
            readings.write_table(
                pa.table([times, np.repeat(names, 24), load.ravel().astype(np.float32)], schema=schema)
            )
            values = np.vstack([values, members @ values]).astype(np.float32)
            quantiles, status = (
                values[..., None] * np.array([0.87, 1.13], np.float32),
                np.full(len(every), "ok"),
            )
            issue = ForecastMetadata(
                "",
                pd.Timestamp.now("UTC"),
                "made-up",
                origin,
                origin,
                24,
                HOUR,
                None,
                None,
                [0.1, 0.9],
                {},
                None,
            )
            forecast = IssuedForecast(issue, every, values, quantiles, status, members, scale, scale * np.nan)
            Archive(folder / "archive").add(forecast)


def measure(folder: Path) -> dict[str, float]:
    flags = [
        "--archive",
        folder / "archive",
        "--data.path",
        folder / "load.parquet",
        "--output",
        folder / "out",
    ]
    command, started = (
        [sys.executable, "-c", MEASURED, "monitor", *flags, "--data.cache", folder / "cache"],
        time.perf_counter(),
    )
    finished = subprocess.run(list(map(str, command)), cwd=ROOT, capture_output=True, text=True)
    if finished.returncode:
        sys.exit(finished.stderr[-2000:])
    points = json.loads((folder / "out" / "metrics.json").read_text())["issued"]["points"]
    figures = json.loads(finished.stdout.splitlines()[-1]) | {"seconds": time.perf_counter() - started}
    return figures | {"CPU seconds per million points": figures["CPU seconds"] / points * 1e6}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, nargs="+", default=[2500, 5000, 10_000])
    parser.add_argument("--days", type=int, default=365)
    options = parser.parse_args()
    for meters in options.meters:
        with tempfile.TemporaryDirectory() as folder:
            make_fleet(Path(folder), meters, options.days)
            figures = ", ".join(f"{name} {value:.4g}" for name, value in measure(Path(folder)).items())
        print(f"{meters:,} meters: {figures}", flush=True)


if __name__ == "__main__":
    main()
