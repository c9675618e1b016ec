"""What screening adds to `predict`, on real homes that are repeated up to any number."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS
from metercast.api import Model

DAYS = 35
REPEATS = {64: 25, 100_000: 3}


def report(data: Path) -> None:
    homes = pd.read_parquet(data / "sgsc-households" / FLEETS["sgsc-households"]).set_index("timestamp")
    with tempfile.TemporaryDirectory() as folder:
        run = metercast.fit(homes, quantiles=[0.1, 0.5, 0.9], folder=folder, stride=97)
        for meters, repeats in REPEATS.items():
            export = Path(folder) / "export.parquet"
            _export(homes, meters).to_parquet(export)
            screened, raw = _best_seconds(metercast.load(run), export, repeats)
            print(f"{meters:,} meters: {screened:.3f} s, unscreened {raw:.3f} s: {screened / raw - 1:+.1%}")


def _export(homes: pd.DataFrame, meters: int) -> pd.DataFrame:
    """Return a long table in which each meter has other weeks of a home."""
    steps, values = DAYS * 24, homes.to_numpy("float32").T
    starts = np.random.default_rng(0).integers(0, (len(homes) - steps) // 168, meters) * 168
    load = np.stack([values[row % len(values), start : start + steps] for row, start in enumerate(starts)])
    times = homes.index.take(np.tile(np.arange(steps), meters))
    return pd.DataFrame({"meter": np.arange(meters).repeat(steps), "time": times, "load": load.ravel()})


def _best_seconds(model: Model, export: Path, repeats: int) -> tuple[float, float]:
    """Time the way from a file to a forecast with the model loaded, with screening and without."""
    seconds = {True: list[float](), False: list[float]()}
    for screen in (True, False) * repeats:
        started = time.perf_counter()
        model.predict(export, screen=screen)
        seconds[screen].append(time.perf_counter() - started)
    return min(seconds[True]), min(seconds[False])
