"""The time and the private memory of `fit` as a fleet grows: `python -m benchmarks.scale FOLDER`.

It needs Linux and 20 GB of disk. Private memory is the largest RssAnon seen: the pages of the mapped cache
are the system's to take back.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fleets import ROOT

METERS_PER_FILE = 500
MODEL = "--model=ProfileMLP"


def write_fleet(folder: Path, meters: int, steps: int, step: str) -> None:
    """Synthetic: a noisy daily wave of each meter's own size and phase, and a gap in one of twenty."""
    times, random = (
        pd.date_range("2021-01-04", periods=steps, freq=step, name="time"),
        np.random.default_rng(0),
    )
    turn = np.float32(2 * np.pi) * ((times - times[0]) / pd.Timedelta("1D") % 1).to_numpy(np.float32)
    folder.mkdir(parents=True)
    for first in range(0, meters, METERS_PER_FILE):
        size, phase = random.random((2, METERS_PER_FILE, 1), dtype=np.float32)
        load = (1 + 9 * size) * (
            2 + np.sin(turn + 6 * phase) + random.random((METERS_PER_FILE, steps), dtype=np.float32)
        )
        for row in load[::20]:
            row[random.integers(steps) :][:24] = np.nan
        names = [f"m{first + number}" for number in range(METERS_PER_FILE)]
        pd.DataFrame(load.T, times, names).to_parquet(
            folder / f"part-{first}.parquet", compression=None, use_dictionary=False
        )


def watch(*args: object) -> tuple[float, float]:
    """A command's seconds and private MB."""
    started, peak = time.perf_counter(), 0
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([sys.executable, ROOT / "cli.py", *map(str, args)], stdout=log, stderr=log)
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text().partition("RssAnon:")[2].split()
            peak = max(peak, int(status[0]) if status else 0)
            time.sleep(0.02)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return time.perf_counter() - started, peak / 1024


def grow(folder: Path, meters: int) -> None:
    write_fleet(folder / "data", meters, 8760, "h")
    run, data = folder / "run", ["--data.path", folder / "data", "--data.cache", folder / "cache"]
    fit = watch("fit", *data, MODEL, "--data.stride", 24, "--trainer.default_root_dir", run)
    cost = pd.read_json(run / "metrics.json", typ="series")["cost"]
    disk = sum(file.stat().st_size for file in (folder / "cache").rglob("*")) / 2**20
    figures = (meters, fit[0], cost["fit_seconds"], cost["score_seconds"], fit[1], disk)
    print("".join(f"{each:>12,.0f}" for each in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="Where the fleets may lie for a while.")
    parser.add_argument("--meters", type=int, nargs="*", default=[1000, 10_000, 100_000])
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print(
        "".join(f"{name:>12}" for name in ("meters", "fit s", "training s", "test s", "fit MB", "cache MB"))
    )
    for meters in options.meters:
        with tempfile.TemporaryDirectory(dir=options.folder) as folder:
            grow(Path(folder), meters)


if __name__ == "__main__":
    main()
