"""Many small local networks as stacked weights, against a separate fit for each, over the same windows.

Both sides run `fit`'s own training, with its validations and checkpoints. Reading the data and the final
scores are left out of both. Each side is a process of its own, for its peak memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from benchmarks.reading import memory_mb
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.models.feedforward import MLP, LTSFLinear
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.reports.terminal import format_table
from metercast.storage.run_folder import RunFolder
from metercast.training.trainers import quiet_lightning
from metercast.training.training import Training, train

MODELS: dict[str, Callable[[], NeuralForecaster]] = {"LTSFLinear": LTSFLinear, "MLP": lambda: MLP(width=64)}
HOURS, LOOKBACK, STEPS = 8760, 168, 300


def write_fleet(path: Path, meters: int) -> None:
    times = pd.date_range("2021", periods=HOURS, freq="h", name="time")
    random = np.random.default_rng(0)
    shapes = np.sin(2 * np.pi * (times.hour.to_numpy()[:, None] / 24 + random.random(meters)))
    pd.DataFrame(3 + shapes + random.normal(0, 0.3, shapes.shape), times).add_prefix("m").to_parquet(path)


def run(name: str, side: str, folder: Path) -> dict[str, float]:
    settings = DataSettings(path=str(folder / "load.parquet"), strategy="local", lookback=LOOKBACK)
    whole = open_for_training(read_panel(settings), settings, MODELS[name]().input_spec(24))
    seconds, weights = 0.0, []
    for series in [whole.panel.series] if side == "stacked" else [(meter,) for meter in whole.panel.series]:
        panel, model = whole.panel.with_series(series), MODELS[name]()
        preparation = Preparation.fit(panel, whole.split, whole.settings)
        data = WindowedData(
            panel, whole.split, replace(whole.trained_on, preparation=preparation), whole.spec
        )
        started = time.perf_counter()
        model.attach(data)
        with quiet_lightning():
            config = model.checkpoint_content()["config"]
            train(model, Training({"max_steps": STEPS}, RunFolder(folder / side), config))
        seconds += time.perf_counter() - started
        weights.append(torch.nn.utils.parameters_to_vector(model.networks.parameters()).detach())
    figures = {"seconds": seconds, "mb": memory_mb("VmHWM")}
    torch.save(torch.cat(weights), folder / f"{side}.pt")
    return figures


def in_a_new_process(name: str, side: str, folder: Path) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.local_models", "--one", name, side, str(folder)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=300)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(json.dumps(run(options.one[0], options.one[1], Path(options.one[2]))))
        return
    table = [["model", "stacked s", "separate s", "ratio", "stacked MB", "separate MB", "largest difference"]]
    for name in MODELS:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            write_fleet(folder / "load.parquet", options.meters)
            stacked, separate = (in_a_new_process(name, side, folder) for side in ("stacked", "separate"))
            difference = (torch.load(folder / "stacked.pt") - torch.load(folder / "separate.pt")).abs().max()
        figures = (stacked["seconds"], separate["seconds"], separate["seconds"] / stacked["seconds"])
        peaks = (f"{side['mb']:,.0f}" for side in (stacked, separate))
        table.append([name, *(f"{figure:.1f}" for figure in figures), *peaks, f"{difference:.1e}"])
    print(format_table(table))


if __name__ == "__main__":
    main()
