"""Fit the default model on each real fleet, and measure whether its intervals and totals hold."""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS, ROOT, fleet_flags, run
from metercast.datamodules.preparation.splits import Part
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.storage.run_folder import RunFolder

HISTORY_HOURS = {"whole": None, "7 days": 168, "2 days": 48, "6 hours": 6}


def report(data: Path, runs: Path, part: Part) -> None:
    for fleet in FLEETS:
        folder = RunFolder(runs / fleet)
        _fit(data, fleet, folder)
        predictor = metercast.load(folder.best)._predictor
        unseen = {
            f"coverage, unseen, {name}": _unseen_coverage(predictor, part, hours)
            for name, hours in HISTORY_HOURS.items()
        }
        print(fleet, json.dumps(_scores(folder, part) | unseen, indent=1), flush=True)


def _fit(data: Path, fleet: str, folder: RunFolder) -> None:
    """Fit with all meters in one group. A finished run is kept."""
    if folder.finished:
        return
    table = folder.path.with_suffix(".csv")
    table.parent.mkdir(parents=True, exist_ok=True)
    meters = metercast.read(data / fleet / FLEETS[fleet], timezone="UTC").attrs["series"]
    pd.DataFrame({"meter": meters, "group": "all"}).to_csv(table, index=False)
    flags = ["--model.quantiles=[0.1,0.5,0.9]", "--data.stride=5", f"--data.meters={table}"]
    command = [sys.executable, ROOT / "cli.py", "fit", *fleet_flags(data, fleet), *flags]
    run(*command, "--trainer.default_root_dir", folder.path)


def _scores(folder: RunFolder, part: Part) -> dict[str, float]:
    errors, total = folder.metrics[part], folder.metrics["totals"][part]["all"]
    coverage = pd.read_csv(folder.path / "per_series.csv")["coverage"].dropna()
    return {
        "coverage": errors["coverage"],
        "test meters with 73 to 87%": coverage.between(0.73, 0.87).mean(),
        "total's mae over that of the mean of 7 days": total["mae"] / total["mae_of_mean"],
        "total's bias": total["bias"] / total["mae"] * total["nmae"],
        "total's coverage": total["coverage"],
    }


def _unseen_coverage(predictor: Predictor, part: Part, hours: int | None) -> float:
    """Return the coverage for meters that the model has never seen, and that have only so much history."""
    settings = predictor.settings_for({})
    data, covered = predictor.for_scoring(settings, part).windowed_data, []
    panel = replace(data.panel, groups={}, series=tuple(f"new {name}" for name in data.panel.series))
    for origin in data.split.steps(part)[:-24:72]:
        known = panel.between(origin - hours if hours else 0, origin)
        prediction = predictor.forecast(ForecastRequest(settings), known)
        actual, quantiles = panel.load[:, origin : origin + 24], prediction.forecast.quantiles[0].numpy()
        counts = ~np.isnan(actual) & np.isin(prediction.status, ("ok", "short"))[:, None]
        covered.append(((quantiles[..., 0] <= actual) & (actual <= quantiles[..., -1]))[counts])
    return float(np.concatenate(covered).mean())
