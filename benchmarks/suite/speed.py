"""Time the pretrained model and Chronos-2 on the same homes, a day ahead and without covariates."""

import argparse
import logging
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch

import metercast
from benchmarks.suite.forecasters import CONTEXT_HOURS, LEVELS
from benchmarks.suite.tasks import Task
from lightning_modules.models.chronos import _load

COPIES = 16


def best_of_three(forecast: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        forecast()
        seconds.append(time.perf_counter() - started)
    return min(seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    logging.getLogger("metercast").setLevel(logging.ERROR)
    homes = Task("homes").open(parser.parse_args().data)[0].iloc[-CONTEXT_HOURS:]
    fleet = pd.concat([homes.add_suffix(f".{copy}") for copy in range(COPIES)], axis=1)
    model, pipeline = metercast.load("pretrained"), _load("amazon/chronos-2", None)
    some = torch.tensor(homes.to_numpy("float32").T[:COPIES, None])
    ours = best_of_three(lambda: model.predict(fleet)) / fleet.shape[1]
    theirs = best_of_three(lambda: pipeline.predict_quantiles(some, 24, list(LEVELS))) / len(some)
    print(f"{1000 * ours:.2f} ms a meter, Chronos-2 {1000 * theirs:.0f} ms: {theirs / ours:.0f} times")


if __name__ == "__main__":
    main()
