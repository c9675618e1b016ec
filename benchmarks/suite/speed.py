"""What the pretrained and the default model cost."""

import argparse
import logging
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch

import metercast
from benchmarks.fleets import FLEETS, fleet_flags, run_metercast
from benchmarks.scale import watch, write_fleet
from benchmarks.suite.forecasters import CONTEXT_HOURS, LEVELS
from benchmarks.suite.tasks import Task
from metercast.lightning_modules.models.chronos import _load

COPIES, LARGE_FLEET = 16, 100_000


def best_of_three(forecast: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        forecast()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def beside_chronos(data: Path) -> None:
    """Both forecast the same homes, a day ahead and without covariates."""
    homes = Task("homes").open(data)[0].iloc[-CONTEXT_HOURS:]
    fleet = pd.concat([homes.add_suffix(f".{copy}") for copy in range(COPIES)], axis=1)
    model, pipeline = metercast.load("pretrained"), _load("amazon/chronos-2", None)
    some = torch.tensor(homes.to_numpy("float32").T[:COPIES, None])
    ours = best_of_three(lambda: model.predict(fleet)) / fleet.shape[1]
    theirs = best_of_three(lambda: pipeline.predict_quantiles(some, 24, list(LEVELS))) / len(some)
    print(f"{1000 * ours:.2f} ms a meter, Chronos-2 {1000 * theirs:.0f} ms: {theirs / ours:.0f} times")


def beside_profile_mlp(data: Path) -> None:
    """Time the whole command, with its backtest of every origin and its report."""
    for fleet in FLEETS:
        flags = "fit", *fleet_flags(data, fleet)
        (default, whole), (alone, least) = (
            run_metercast(*flags, *more) for more in ([], ["--model=ProfileMLP"])
        )
        errors = " and ".join(f"{run['test']['mae_scaled']:.3f}" for run in (default, alone))
        training = " and ".join(f"{run['cost']['fit_seconds']:.0f}" for run in (default, alone))
        times = f"the default fit {whole:.0f} s, ProfileMLP's {least:.0f} s: {whole / least:.1f} times"
        print(f"{fleet}: {times}. They train for {training} s, and err {errors}", flush=True)


def large_fleet(_: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_fleet(Path(folder, "data"), LARGE_FLEET, CONTEXT_HOURS, "h")
        flags = [f"--data.{name}={folder}/{place}" for name, place in (("path", "data"), ("cache", "cache"))]
        seconds, memory = watch("predict", *flags, f"--output={folder}/forecast.parquet")
    print(f"{LARGE_FLEET:,} meters are forecast in {seconds:.0f} s and {memory:,.0f} MB")


def main() -> None:
    parts = {"chronos": beside_chronos, "fit": beside_profile_mlp, "memory": large_fleet}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    for part in arguments.parts:
        parts[part](arguments.data.resolve())


if __name__ == "__main__":
    main()
