"""Score a model on a part, and show the scores beside the simple rules."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from datamodules.datamodule import LoadDataModule
from datamodules.errors import list_names
from datamodules.splits import Part
from evaluation.baselines import score_repetition
from evaluation.forecast import Forecast
from evaluation.metrics import Scores
from experiments.labels import result_labels
from experiments.run_folder import seen_and_unseen
from experiments.terminal import count, format_figure, format_table, say_notes
from experiments.trainers import build_trainer
from experiments.watching import ForecastWatcher
from lightning_modules.forecaster import Forecaster


class FallbackCount(ForecastWatcher):
    """Per series, the scored windows that the fallback rule forecast."""

    def __init__(self, series: int) -> None:
        self.windows = np.zeros(series, dtype=np.int64)

    def see(self, forecast: Forecast) -> None:
        if forecast.by_rule.any():
            np.add.at(
                self.windows, forecast.rows[forecast.by_rule & forecast.observed.any(dim=-1)].numpy(), 1
            )


def score(
    model: Forecaster,
    data: LoadDataModule,
    part: Part,
    given: dict[str, Any],
    callbacks: Sequence[Callback] = (),
) -> Scores:
    fallbacks = FallbackCount(len(data.panel.series))
    # A limit of 0 switches validation off while training. The final scores are still wanted.
    given = {**given, "limit_val_batches": given.get("limit_val_batches") or None}
    trainer, loader = build_trainer(given, [], [fallbacks, *callbacks]), data.scoring_loader(part)
    run = trainer.test if part == "test" else trainer.validate
    run(model, loader, verbose=False)
    if sum(trainer.num_test_batches if part == "test" else trainer.num_val_batches) < len(loader):
        say_notes(
            [f"The {part} scores cover only the first batches. --data.stride thins them evenly instead."]
        )
    if total := int(fallbacks.windows.sum()):
        windows, names = (
            count(total, f"{part} window"),
            list_names(compress(data.panel.series, fallbacks.windows)),
        )
        say_notes([f"In {windows} the model had nothing to go on, so an earlier week was repeated: {names}."])
    return model.scores


def comparison_table(model: Forecaster, scores: Scores, data: LoadDataModule, part: Part) -> str:
    panel, overall = data.panel, scores.overall()
    day, loader = panel.grid.steps_per_day, data.scoring_loader(part)
    step = "day" if day == 1 else "hour"
    rules = {"Yesterday" if day == 1 else "Same hour yesterday": day, f"Same {step} last week": 7 * day}
    apart = {f"  {kind} meters": figures for kind, figures in seen_and_unseen(scores, data).items()}
    rows = (
        {type(model).__name__: overall}
        | apart
        | {rule: score_repetition(loader, data.deviation, lag).overall() for rule, lag in rules.items()}
    )
    unit = f" ({panel.unit})" if panel.unit else ""
    table = [["", f"MAE{unit}", f"RMSE{unit}", "MAPE", "mae_scaled"]]
    for label, figures in rows.items():
        if label in rules and figures["points"] != overall["points"]:
            continue  # The model was scored on fewer batches, so the rows would not compare.
        mape = "-" if figures["mape"] is None else f"{figures['mape']:.1%}"
        mae, rmse, scaled = (format_figure(figures[key]) for key in ("mae", "rmse", "mae_scaled"))
        table.append([label, mae, rmse, mape, scaled])
    steps = data.split.steps(part)
    lines = [
        f"{part.capitalize()} part{' of synthetic data' if panel.synthetic else ''}, "
        f"{panel.grid.label(steps[0])} to {panel.grid.label(steps[-1])}: {overall['points']:,} points",
        format_table(table),
    ]
    if overall["coverage"] is not None:
        low, high = model.quantiles[0], model.quantiles[-1]
        lines.append(
            f"The interval from {low:g} to {high:g} covers {overall['coverage']:.1%} of the points. "
            f"Pinball loss: {format_figure(overall['pinball'])}."
        )
    lines += [f"{label.capitalize()}: {why}" for label, why in result_labels(panel, model).items()]
    return "\n".join(lines)
