"""Score models during a comparison: the pretrained one beside a run, and runs beside an outside forecast."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from metercast.comparing.runs import ScoredRun, loss_tables
from metercast.config.layers import Layer
from metercast.config.lightning_cli import resolve
from metercast.config.run_config import RunConfig
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log, silenced
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.metrics import Scores
from metercast.lightning_modules.pretrained.weights import LATEST
from metercast.storage.run_folder import RunFolder
from metercast.training.backtest import assess
from metercast.training.evaluation import open_part
from metercast.training.trainers import quiet_lightning

OF_A_TRAINING = ("strategy", "clusters", "scaler", "folds", "fold", "training_days", "batch_size")
"""The data's settings that say how a model is trained, not what it is scored on."""


def pretrained_like(run: ScoredRun) -> ScoredRun:
    """Return the pretrained model with the data's settings and the quantiles of a run, yet unscored."""
    dropped = {f"data.{name}" for name in OF_A_TRAINING}
    kept = [key for key in run.settings if key.startswith("data.") and key not in dropped]
    settings = {key: run.settings[key] for key in kept} | {"model.weights": LATEST}
    if quantiles := run.settings.get("model.quantiles"):
        settings["model.quantiles"] = quantiles
    metrics = {"zero_shot": True, "labels": ["pretrained"], "data": run.metrics.get("data", {})}
    metrics["cost"] = dict.fromkeys(run.metrics["cost"])
    return ScoredRun(Path(LATEST), LATEST, settings, metrics, {}, {}, {}, {})


def with_part_scored(run: ScoredRun, part: Part) -> ScoredRun:
    """Return a run of pretrained weights with its scores on one more part."""
    log.info(f"Scoring the pretrained model on the {part} part")
    with quiet_lightning(), silenced():
        config, model = open_model(run, part)
        assessment = assess(model, part, config.trainer, point=config.point)
    run = with_scores(run, part, assessment.scores, model.windowed_data)
    run.metrics["cost"] = run.metrics["cost"] | {"score_seconds": assessment.seconds}
    if rule := assessment.rules.get("week"):
        run.metrics["persistence"][part] = rule.overall()
    return run


def open_model(run: ScoredRun, part: Part, plugins: Sequence[str] = ()) -> tuple[RunConfig, Forecaster]:
    """Return the model that a run scored, on a part of the run's data."""
    checkpoint = RunFolder(run.path).best
    if run.is_zero_shot:
        values = {key: value for key, value in run.settings.items() if key.startswith(("data.", "model."))}
        values["point"] = "mean" if "means" in run.metrics.get("labels", ()) else "median"
    elif checkpoint.exists():
        values = {"ckpt_path": str(checkpoint), "plugin": list(plugins)}
    else:
        raise InputError(f"{run.path} holds scores but no model. Name the folder that `fit` wrote instead.")
    config = resolve("test", Layer(values=values))
    return config, open_part(config, part)


def with_scores(run: ScoredRun, part: Part, scores: Scores, data: WindowedData) -> ScoredRun:
    """Return the run with these scores in place of any that it has of this part."""
    by_origin, by_series = scores.per_origin(), scores.per_series()
    origins = data.panel.grid.times(by_origin.index.to_numpy())
    rows = pd.concat([by_origin.assign(origin=origins), by_series.assign(series=data.panel.series)])
    origin_losses, series_losses = loss_tables(rows)
    metrics = {key: value for key, value in run.metrics.items() if not key.startswith(f"{part}_")}
    for key in ("persistence", "breakdown", "checksums"):
        metrics[key] = {name: value for name, value in metrics.get(key, {}).items() if name != part}
    metrics["checksums"][part] = float(np.sum(scores.series_sums["actual"]))
    if scores.breakdown:
        metrics["breakdown"][part] = scores.breakdown.figures()
    return replace(
        run,
        metrics=metrics | {part: scores.overall()},
        by_origin=run.by_origin | {part: origin_losses},
        by_series=run.by_series | {part: series_losses},
    )
