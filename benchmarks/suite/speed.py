"""What the pretrained and the default model cost."""

import argparse
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pandas as pd
import torch

import metercast
from benchmarks.fleets import FLEETS, fleet_flags, run_metercast
from benchmarks.suite.forecasters import CONTEXT_STEPS
from benchmarks.suite.tasks import Task
from benchmarks.suite.trial import LEVELS
from metercast.lightning_modules.models.chronos import _load

EIGHT_WEEKS = 8 * 168


def best_of_three(forecast: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        forecast()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def beside_chronos(data: Path) -> None:
    """Both forecast the same buildings, a day ahead and without covariates."""
    buildings, settings = Task("buildings").open(data)
    model, pipeline = metercast.load("pretrained"), _load("amazon/chronos-2", None)
    for hours, context, copies in ((EIGHT_WEEKS, EIGHT_WEEKS, 16), (len(buildings), CONTEXT_STEPS, 4)):
        fleet = pd.concat([buildings[-hours:].add_suffix(f".{copy}") for copy in range(copies)], axis=1)
        some = torch.tensor(buildings.to_numpy("float32").T[:4, None, -context:])
        ours = best_of_three(partial(model.predict, fleet, **settings)) / fleet.shape[1]
        theirs = best_of_three(partial(pipeline.predict_quantiles, some, 24, list(LEVELS))) / len(some)
        times = f"{1000 * ours:.2f} ms a meter, Chronos-2 {1000 * theirs:.0f} ms: {theirs / ours:.0f} times"
        print(f"With {hours // 24} days: {times}", flush=True)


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


def main() -> None:
    parts = {"chronos": beside_chronos, "fit": beside_profile_mlp}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    for part in arguments.parts:
        parts[part](arguments.data.resolve())


if __name__ == "__main__":
    main()
