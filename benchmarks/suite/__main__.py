"""Score the pretrained model beside Chronos-2 and others on each task. It keeps their forecasts."""

import argparse
import logging
import time
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import ROOT
from benchmarks.suite.forecasters import LEVELS, Trial
from benchmarks.suite.tasks import TASKS

PEER, RESAMPLES = "Chronos-2", 2000
FITTED = {"fine-tuned": "DayTransformer", "ProfileMLP": "ProfileMLP", "trees": "GradientBoosting"}
MODELS = (PEER, "pretrained", *FITTED, "last week", "operator")


def serves(model: str, trial: Trial) -> bool:
    return (
        trial.task.fleet == "germany" if model == "operator" else not (model in FITTED and trial.task.history)
    )


def forecasts_of(model: str, trial: Trial, weights: str, runs: Path) -> np.ndarray:
    if model == "pretrained":
        return trial.by_metercast(metercast.load(weights))
    if model in FITTED:
        return trial.by_metercast(trial.fitted(FITTED[model], runs / "fits" / trial.task.name / model))
    return {PEER: trial.by_chronos, "last week": trial.by_last_week, "operator": trial.by_operator}[model]()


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


def with_interval(ratios: np.ndarray) -> str:
    low, high = np.quantile(ratios[1:], [0.05, 0.95])
    return "" if np.isnan(ratios[0]) else f"{ratios[0]:.2f} ({low:.2f} to {high:.2f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "suite", help="Where all is kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument("--windows", type=int, default=40, help="Per task, each on another day.")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS, help="The first is the peer.")
    parser.add_argument("--tasks", nargs="+", type=int, default=range(len(TASKS)), help="Their positions.")
    parser.add_argument("--weights", default="pretrained", help="Their forecasts are never kept.")
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    rows, random = [], np.random.default_rng(0)
    for task in (TASKS[at] for at in arguments.tasks):
        trial, scores = Trial(task, arguments.data, arguments.part, arguments.windows), {}
        for model in (model for model in arguments.models if serves(model, trial)):
            kept = arguments.runs / f"{arguments.part}-{arguments.windows}" / f"{task.name}, {model}.npy"
            if model == "pretrained" or not kept.exists():
                started = time.perf_counter()
                forecasts = forecasts_of(model, trial, arguments.weights, arguments.runs)
                kept.parent.mkdir(parents=True, exist_ok=True)
                np.save(kept, forecasts)
                print(f"{task.name}: {model} took {time.perf_counter() - started:.0f} s", flush=True)
            scores[model] = own = losses(np.load(kept), trial)
            peer = next(iter(scores.values()))
            ratios = {name: over_the_peer(own[name], peer[name], random) for name in ("error", "pinball")}
            figures = {"mae_scaled": np.nanmean(own["error"]), "coverage": own["coverage"].mean()}
            rows.append({"task": task.name, "model": model, **figures, **ratios})
    table = pd.DataFrame(rows)
    shown = table.assign(**{name: table[name].map(with_interval) for name in ("error", "pinball")})
    print(shown.round(3).to_string(index=False))
    for model, own in table.groupby("model", sort=False):
        means = {name: np.exp(np.log(np.stack(own[name])).mean(axis=0)) for name in ("error", "pinball")}
        print(
            f"{model}, {len(own)} tasks:", *(f"{name} {with_interval(mean)}" for name, mean in means.items())
        )


if __name__ == "__main__":
    main()
