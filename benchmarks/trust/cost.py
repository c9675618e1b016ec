"""What screening adds to `predict`, on homes of a real fleet that are repeated up to any number."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from datamodules.panel.panel import Panel

DAYS, REPEATS = 35, 3


def time_with_and_without(checkpoint: Path, panel: Panel, meters: int) -> tuple[float, float]:
    """The best seconds from a file to a forecast, with the model loaded. Each meter has other weeks."""
    random, steps = np.random.default_rng(0), DAYS * 24
    starts = random.integers(0, (panel.steps - steps) // 168, meters) * 168
    rows = np.arange(meters) % len(panel.series)
    load = np.stack([panel.load[row, start : start + steps] for row, start in zip(rows, starts, strict=True)])
    times = panel.grid.times(np.arange(steps))
    readings = {"meter": np.arange(meters).repeat(steps), "time": times.take(np.tile(range(steps), meters))}
    model, seconds = metercast.load(checkpoint), {True: list[float](), False: list[float]()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "export.parquet"
        pd.DataFrame({**readings, "load": load.ravel()}).to_parquet(path)
        for screen in (True, False) * (REPEATS if meters > 10_000 else 5 * REPEATS):
            started = time.perf_counter()
            model.predict(path, screen=screen, meters=None)
            seconds[screen].append(time.perf_counter() - started)
    return min(seconds[True]), min(seconds[False])
