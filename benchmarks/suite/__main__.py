"""Score the pretrained and the default model beside their peers on each task. It keeps their forecasts."""

import argparse
import logging
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import ROOT
from benchmarks.suite.forecasters import LEVELS, Trial
from benchmarks.suite.tasks import TASKS

CHRONOS, RESAMPLES = "Chronos-2", 2000
TRAINED_PEERS = {"LightGBM": "lightgbm_peer", "NHITS": "nhits_peer"}
PEERS = (CHRONOS, *TRAINED_PEERS, "operator")
FITTED = {"default": None, "GradientBoosting": "GradientBoosting"}
MODELS = (*PEERS, "pretrained", *FITTED, "last week")
RATIOS = ("error", "pinball", "over_best_peer")


def serves(model: str, trial: Trial) -> bool:
    if model == "operator":
        return trial.task.fleet == "germany"
    if model == "GradientBoosting":
        return trial.task.daily
    return not (trial.task.history and model in FITTED | TRAINED_PEERS)


def forecasts_of(model: str, trial: Trial, arguments: argparse.Namespace) -> np.ndarray:
    if model == "pretrained":
        return trial.by_metercast(metercast.load(arguments.weights))
    if model in FITTED:
        return trial.by_metercast(
            trial.fitted(FITTED[model], arguments.runs / "fits" / trial.task.name / model)
        )
    if model in TRAINED_PEERS:
        return trial.by_peer(TRAINED_PEERS[model], arguments.python)
    return {CHRONOS: trial.by_chronos, "last week": trial.by_last_week, "operator": trial.by_operator}[
        model
    ]()


def losses(forecasts: np.ndarray, trial: Trial) -> dict[str, np.ndarray]:
    """Return each window's scaled error and pinball loss, and its coverage."""
    errors = (trial.actual[..., None] - forecasts) / trial.scale[:, None, None]
    covered = np.where(np.isnan(errors[..., 0]), np.nan, (errors[..., 0] >= 0) & (errors[..., 2] <= 0))
    pinball = (errors * (np.array(LEVELS) - (errors < 0))).mean(axis=(1, 2))
    return {
        "error": np.abs(errors[..., 1]).mean(axis=1),
        "pinball": pinball,
        "coverage": covered.mean(axis=1),
    }


def over_the_peer(own: np.ndarray, peer: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the ratio of the losses, and then that of each resample of the days."""
    known = np.flatnonzero(~np.isnan(own))
    if not len(known):
        return np.full(1 + RESAMPLES, np.nan)
    days = np.vstack([known, random.choice(known, (RESAMPLES, len(known)))])
    return np.asarray(own[days].sum(axis=1) / peer[days].sum(axis=1))


def compared(
    scores: dict[str, dict[str, np.ndarray]], random: np.random.Generator
) -> Iterator[dict[str, Any]]:
    first = next(iter(scores.values()), {})
    peers = [scores[model] for model in PEERS if model in scores]
    best = min(peers, key=lambda peer: peer["error"].mean(), default=first)
    for model, own in scores.items():
        pairs = [
            (own["error"], first["error"]),
            (own["pinball"], first["pinball"]),
            (own["error"], best["error"]),
        ]
        ratios = {name: over_the_peer(*pair, random) for name, pair in zip(RATIOS, pairs, strict=True)}
        yield {
            "model": model,
            "mae_scaled": np.nanmean(own["error"]),
            "coverage": own["coverage"].mean(),
            **ratios,
        }


def with_interval(ratios: np.ndarray) -> str:
    low, high = np.quantile(ratios[1:], [0.05, 0.95])
    return "" if np.isnan(ratios[0]) else f"{ratios[0]:.2f} ({low:.2f} to {high:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "suite", help="Where all is kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument("--windows", type=int, default=40, help="Per task, each on another day.")
    parser.add_argument(
        "--models", nargs="+", choices=MODELS, default=MODELS, help="Ratios are to the first."
    )
    parser.add_argument("--tasks", nargs="+", type=int, default=range(len(TASKS)), help="Their positions.")
    parser.add_argument("--weights", default="pretrained", help="Their forecasts are never kept.")
    parser.add_argument("--python", default=sys.executable, help="That of the trained peers' environment.")
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    rows, random = [], np.random.default_rng(0)
    for task in (TASKS[at] for at in arguments.tasks):
        trial, scores = Trial(task, arguments.data, arguments.part, arguments.windows), {}
        for model in (model for model in arguments.models if serves(model, trial)):
            kept = arguments.runs / f"{arguments.part}-{arguments.windows}" / f"{task.name}, {model}.npy"
            if model == "pretrained" or not kept.exists():
                started = time.perf_counter()
                forecasts = forecasts_of(model, trial, arguments)
                kept.parent.mkdir(parents=True, exist_ok=True)
                np.save(kept, forecasts)
                print(f"{task.name}: {model} took {time.perf_counter() - started:.0f} s", flush=True)
            scores[model] = losses(np.load(kept), trial)
        rows += [{"task": task.name, **row} for row in compared(scores, random)]
    table = pd.DataFrame(rows)
    shown = table.assign(**{name: table[name].map(with_interval) for name in RATIOS})
    print(shown.round(3).to_string(index=False))
    for model, own in table.groupby("model", sort=False):
        means = {name: np.exp(np.log(np.stack(own[name])).mean(axis=0)) for name in RATIOS}
        print(
            f"{model}, {len(own)} tasks:", *(f"{name} {with_interval(mean)}" for name, mean in means.items())
        )


if __name__ == "__main__":
    main()
