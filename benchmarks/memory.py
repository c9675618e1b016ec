"""Peak memory of `fit` as the windows and the data grow: `python -m benchmarks.memory`."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fleets import run_metercast

STEPS = 2 * 8760
CASES = ((250, 168, 1), (250, 1344, 1), (250, 168, 97), (1000, 168, 97))  # meters, lookback, stride
SHORT_TRAINING = ["--model", "ProfileMLP", "--trainer.max_steps", "10", "--model.validate_every", "10"]


def main() -> None:
    times = pd.date_range("2021-01-01", periods=STEPS, freq="h", name="time")
    print("meters  lookback  stride  data MB  as stored windows MB  peak MB  peak / first")
    peaks = []
    for meters, lookback, stride in CASES:
        load = np.random.default_rng(0).random((STEPS, meters), dtype=np.float32)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "synthetic.parquet"
            pd.DataFrame(load, index=times).add_prefix("meter_").to_parquet(path)
            flags = f"--data.lookback {lookback} --data.stride {stride}"
            metrics, _ = run_metercast("fit", "--data.path", path, *flags.split(), *SHORT_TRAINING)
        peaks.append(metrics["cost"]["peak_memory_mb"])
        size = load.nbytes / 2**20
        print(
            f"{meters:>6}{lookback:>10}{stride:>8}{size:>9.0f}{size * (lookback + 24):>22,.0f}"
            f"{peaks[-1]:>9.0f}{peaks[-1] / peaks[0]:>14.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
