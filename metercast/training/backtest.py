"""Score a model on a part by `Trainer.test` or `Trainer.validate`, beside the simple rules."""

import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from lightning.pytorch import Callback

from metercast.config.options import Point
from metercast.config.run_config import TrainerArguments
from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.totals import backtest_totals, calibrated_totals
from metercast.scoring.assessment import Assessment, score_repetition
from metercast.training.trainers import build_trainer, device_of


def assess(
    model: Forecaster,
    part: Part,
    given: TrainerArguments,
    callbacks: Sequence[Callback] = (),
    loader: ScoringLoader | None = None,
    brief: bool = False,
    point: Point = "median",
) -> Assessment:
    """Score a model on its data, and unless `brief` the rules and totals. `loader` may pick the windows."""
    data = model.windowed_data
    # A limit of 0 switches validation off while training. The final scores are still wanted.
    limits = {"limit_val_batches": given.get("limit_val_batches") or None}
    trainer, loader = build_trainer({**given, **limits}, callbacks), loader or data.scoring_loader(part)
    groups, backtest = data.panel.groups, None
    if groups and not brief:
        backtest = backtest_totals(model.to(device_of(given)), data, loader.schedule, part)
    if point == "mean":
        model.as_means = backtest.as_means if backtest else Forecast.as_means
    is_whole = not (callbacks or given.get("limit_test_batches") or limits["limit_val_batches"])
    started, in_turn = time.perf_counter(), loader.in_any_order() if is_whole else loader
    (trainer.test if part == "test" else trainer.validate)(model, in_turn, verbose=False)
    model.as_means = None
    alone = Assessment(model.scores, time.perf_counter() - started)
    if sum(trainer.num_test_batches if part == "test" else trainer.num_val_batches) < len(loader):
        text = "The {part} scores cover only the first batches. {data.stride} thins them evenly instead."
        log_notes([Note("scores_partial", Message(text, part=part))])
    meters, fallbacks = data.panel.series, model.scores.series_sums["fallbacks"]
    if total := int(fallbacks.sum()):
        windows, names = count(total, f"{part} window"), list_names(compress(meters, fallbacks), 30)
        text = f"In {windows} the model had nothing to go on, so an earlier week was repeated: {names}."
        log_notes([Note("fallback_windows", text, tuple(compress(meters, fallbacks)))])
    if (is_outgrown := np.isnan(data.deviation_for(loader.schedule)) & ~np.isnan(data.deviation)).any():
        outgrown = tuple(compress(meters, is_outgrown))
        text = (
            f"Left out of the {part} part's mae_scaled and mse_scaled, as they vary far more there than "
            f"in training: {list_names(outgrown, 30)}."
        )
        log_notes([Note("left_out_of_scaled_scores", text, outgrown)])
    if brief:
        return alone
    day = data.panel.grid.steps_per_day
    lags = {"day": day, "week": 7 * day} if part == "test" or callbacks else {"week": 7 * day}
    rules = {name: score_repetition(data, loader, lag) for name, lag in lags.items()}
    if rules["week"].overall()["points"] != alone.scores.overall()["points"]:
        return alone  # The model was scored on fewer batches, so nothing else would compare.
    totals = (calibrated_totals(model, backtest.totals, groups),) if backtest else ()
    return replace(alone, rules=rules, totals=totals)
