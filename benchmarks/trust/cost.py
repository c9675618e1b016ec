"""What screening adds to `predict`, on real homes that are repeated up to any number."""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS, ROOT, run

DAYS = 35
REPEATS = {64: 25, 100_000: 3}


def report(data: Path) -> None:
    homes = pd.read_parquet(data / "sgsc-households" / FLEETS["sgsc-households"]).set_index("timestamp")
    with tempfile.TemporaryDirectory() as folder:
        fitted = metercast.fit(homes, model="ProfileMLP", quantiles=[0.1, 0.5, 0.9], folder=folder, stride=97)
        model = metercast.load(fitted)

        def in_memory(export: Path, screen: bool) -> None:
            model.predict(export, screen=screen)

        def by_command(export: Path, screen: bool) -> None:
            flags = [f"--data.path={export}", f"--data.screen={screen}", f"--output={folder}/forecast.csv"]
            run(sys.executable, ROOT / "cli.py", "predict", "--ckpt_path", fitted.checkpoint, *flags)

        for meters, repeats in REPEATS.items():
            export = Path(folder) / "export.parquet"
            _export(homes, meters).to_parquet(export)
            _compare(f"{meters:,} meters, loaded", partial(in_memory, export), repeats)
            if meters < 1000:
                _compare(f"{meters:,} meters, the command", partial(by_command, export), 5)


def _export(homes: pd.DataFrame, meters: int) -> pd.DataFrame:
    """Return a long table in which each meter has other weeks of a home."""
    steps, values = DAYS * 24, homes.to_numpy("float32").T
    starts = np.random.default_rng(0).integers(0, (len(homes) - steps) // 168, meters) * 168
    load = np.stack([values[row % len(values), start : start + steps] for row, start in enumerate(starts)])
    times = homes.index.take(np.tile(np.arange(steps), meters))
    return pd.DataFrame({"meter": np.arange(meters).repeat(steps), "time": times, "load": load.ravel()})


def _compare(label: str, predict: Callable[[bool], None], repeats: int) -> None:
    """Print the best time from a file to a forecast, with screening and without."""
    seconds = {True: list[float](), False: list[float]()}
    for screen in (True, False) * repeats:
        started = time.perf_counter()
        predict(screen)
        seconds[screen].append(time.perf_counter() - started)
    screened, raw = min(seconds[True]), min(seconds[False])
    print(f"{label}: {screened:.3f} s, unscreened {raw:.3f} s: {screened / raw - 1:+.1%}")
