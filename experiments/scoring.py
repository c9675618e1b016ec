"""Score a model on a part, and show the scores beside the simple rules."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules.datamodule import LoadDataModule
from datamodules.errors import list_names
from datamodules.splits import Part
from evaluation.baselines import score_repetition
from evaluation.metrics import Scores
from experiments.terminal import count, format_figure, format_table, say_notes
from experiments.trainers import build_trainer
from lightning_modules.forecaster import Forecaster


class NameFallbacks(Callback):
    """Says which meters had windows that the fallback rule forecast."""

    def __init__(self, series: Sequence[str], part: Part) -> None:
        self._series, self._part = series, part
        self._windows = np.zeros(len(series), dtype=np.int64)

    def _count(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any, **__: Any) -> None:
        forecast = outputs["forecast"]
        if forecast.by_rule.any():
            np.add.at(
                self._windows, forecast.rows[forecast.by_rule & forecast.observed.any(dim=-1)].numpy(), 1
            )

    def _report(self, *_: Any, **__: Any) -> None:
        if total := int(self._windows.sum()):
            names = list_names(self._series[row] for row in np.flatnonzero(self._windows))
            windows = count(total, f"{self._part} window")
            say_notes(
                [
                    f"In {windows} the model had nothing to go on, and the last known week was repeated: {names}."
                ]
            )

    on_validation_batch_end = on_test_batch_end = _count
    on_validation_end = on_test_end = _report


def score(
    model: Forecaster,
    data: LoadDataModule,
    part: Part,
    given: dict[str, Any],
    callbacks: Sequence[Callback] = (),
) -> Scores:
    trainer = build_trainer(given, [], [NameFallbacks(data.panel.series, part), *callbacks])
    run = trainer.test if part == "test" else trainer.validate
    run(model, data.scoring_loader(part), verbose=False)
    return model.scores


def comparison_table(name: str, scores: Scores, data: LoadDataModule, part: Part) -> str:
    panel, overall = data.panel, scores.overall()
    day, loader = panel.grid.steps_per_day, data.scoring_loader(part)
    step = "day" if day == 1 else "hour"
    rules = {"Yesterday" if day == 1 else "Same hour yesterday": day, f"Same {step} last week": 7 * day}
    rows = {name: overall} | {
        rule: score_repetition(loader, data.deviation, lag).overall() for rule, lag in rules.items()
    }
    unit = f" ({panel.unit})" if panel.unit else ""
    table = [["", f"MAE{unit}", f"RMSE{unit}", "MAPE", "mae_scaled"]]
    for label, figures in rows.items():
        mape = "-" if figures["mape"] is None else f"{figures['mape']:.1%}"
        mae, rmse, scaled = (format_figure(figures[key]) for key in ("mae", "rmse", "mae_scaled"))
        table.append([label, mae, rmse, mape, scaled])
    steps = data.split.steps(part)
    lines = [
        f"{part.capitalize()} part{' of synthetic data' if panel.synthetic else ''}, "
        f"{panel.grid.label(steps[0])} to {panel.grid.label(steps[-1])}: {overall['points']:,} points",
        format_table(table),
    ]
    if any(covariate.known_ahead for covariate in data.preparation.covariates):
        lines.append("The model saw its covariates' values over the horizon. Observed weather flatters it.")
    return "\n".join(lines)
