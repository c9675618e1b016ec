"""The time and the memory of a large fleet's forecast, each from the start of its command to its end.

`size` runs `predict` on fleets of several sizes. `spark` runs `predict` and then the example for
`spark-submit` on the same cores. Memory is the largest sum seen of the resident sizes of all processes, which
counts shared libraries once for each. `data` only writes the fleets: a million meters take 6 GB.
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
import pyarrow.dataset

from benchmarks.fleet.readings import fleet_file, side_files
from benchmarks.fleets import ROOT

HORIZON = 24


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*command: object, **environment: str) -> Cost:
    started, peak, cpu = time.perf_counter(), 0, dict[int, float]()
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log, env=os.environ | environment)
        while process.poll() is None:
            sizes, members = [], [process]
            with suppress(psutil.NoSuchProcess):
                members += process.children(recursive=True)
            for member in members:
                with suppress(psutil.NoSuchProcess):
                    sizes.append(member.memory_info().rss)
                    cpu[member.pid] = sum(member.cpu_times()[:2])
            peak = max(peak, sum(sizes))
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read()[-4000:])
    return Cost(time.perf_counter() - started, sum(cpu.values()), peak / 1e6)


def predict(data: Path, meters: int, output: Path, *flags: object) -> Cost:
    cost = measure(
        sys.executable, ROOT / "cli.py", "predict", "--data.path", data, "--output", output, *flags
    )
    assert pyarrow.dataset.dataset(output).count_rows() == HORIZON * meters
    return cost


def sizes(options: argparse.Namespace, folder: Path) -> None:
    print("   meters  seconds  CPU seconds  ms per meter  of the first  peak MB")
    first = None
    for meters in options.meters:
        flags = ["--data.cache", folder, *(["--workers", options.workers] if options.workers else [])]
        if options.totals:
            weather, table = side_files(folder, meters)
            flags += ["--data.covariates", f"[{weather}]", "--data.meters", table]
        cost = predict(
            fleet_file(options.folder, meters, options.by_time), meters, folder / "forecast.parquet", *flags
        )
        each = 1000 * cost.seconds / meters
        first = first or each
        times = f"{cost.seconds:>9.1f}{cost.cpu_seconds:>13.1f}{each:>14.3f}{each / first:>14.2f}"
        print(f"{meters:>9,}{times}{cost.megabytes:>9,.0f}", flush=True)


def spark(options: argparse.Namespace, folder: Path) -> None:
    meters, cores = options.meters[-1], options.workers or os.cpu_count()
    data, output = fleet_file(options.folder, meters, options.by_time), folder / "forecast.parquet"
    alone = predict(
        data, meters, output, "--data.cache", folder, "--archive", folder / "archive", "--workers", cores
    )
    settings = {
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.local.dir": folder,
        "spark.sql.session.timeZone": "UTC",
    }
    submit = [Path(sys.executable).with_name("spark-submit"), "--master", f"local[{cores}]"]
    submit += [f"--conf={name}={value}" for name, value in settings.items()]
    submit += [f"--conf={setting}" for setting in options.conf]
    morning = [ROOT / "examples" / "spark_morning.py", data, folder / "other", "--output", folder / "spark"]
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    spread = measure(*submit, *morning, PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1", PATH=path)
    ours, theirs = (
        pyarrow.dataset.dataset(place)
        .to_table(["series", "timestamp", "forecast"])
        .sort_by([("series", "ascending"), ("timestamp", "ascending")])["forecast"]
        .to_numpy()
        for place in (output, folder / "spark" / "forecast")
    )
    for name, cost in {"predict": alone, "Spark": spread}.items():
        print(f"{name:<8}{cost.seconds:>7.1f} s{cost.cpu_seconds:>7.1f} CPU s{cost.megabytes:>7,.0f} MB")
    print(
        f"{meters:,} meters on {cores} cores: Spark takes {spread.seconds / alone.seconds:.2f} times as long."
    )
    print(f"The forecasts differ by at most {np.abs(theirs / ours - 1).max():.1e} of their size.")


def data(options: argparse.Namespace, _: Path) -> None:
    for meters in options.meters:
        print(fleet_file(options.folder, meters, options.by_time))


def main() -> None:
    tasks = {"size": sizes, "spark": spark, "data": data}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("folder", type=Path, help="Where the fleets are kept.")
    parser.add_argument("--meters", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--by_time", action="store_true", help="Sort the rows by time, not by meter.")
    parser.add_argument("--totals", action="store_true", help="For `size`, add weather stations and feeders.")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--conf", action="append", default=[], help="For `spark`, a further NAME=VALUE.")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=options.folder.resolve()) as folder:
        tasks[options.task](options, Path(folder))


if __name__ == "__main__":
    main()
