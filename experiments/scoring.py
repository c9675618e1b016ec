"""Score a model on a part, beside the simple rules."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
from lightning.pytorch import Callback

from datamodules.datamodule import LoadDataModule
from datamodules.errors import list_names
from datamodules.loaders import ScoringLoader
from datamodules.splits import Part
from evaluation.baselines import score_repetition
from evaluation.forecast import Forecast
from evaluation.metrics import ForecastErrors, Scores
from experiments.calibration import add_up
from experiments.terminal import count, say_notes
from experiments.trainers import build_trainer
from lightning_modules.forecaster import Forecaster


@dataclass(frozen=True)
class Assessment:
    scores: Scores
    seconds: float
    rules: dict[str, Scores] = field(default_factory=dict)
    """`week` and `day` repeated, on the same windows."""
    totals: tuple[Forecast, ...] = ()
    """With the groups as channels."""

    def __add__(self, later: "Assessment") -> "Assessment":
        rules = {name: self.rules[name] + later.rules[name] for name in self.rules if name in later.rules}
        return Assessment(
            self.scores + later.scores, self.seconds + later.seconds, rules, self.totals + later.totals
        )

    def scores_of_totals(self, quantiles: tuple[float, ...]) -> Scores:
        origins = np.concatenate([each.origins.numpy() for each in self.totals])
        errors = ForecastErrors(
            np.full(self.totals[0].rows.shape[1], np.nan), origins, quantiles, shared=False
        )
        for forecast in self.totals:
            errors.update(forecast)
        return errors.scores()


def score(
    model: Forecaster,
    data: LoadDataModule,
    part: Part,
    given: dict[str, Any],
    callbacks: Sequence[Callback] = (),
    loader: ScoringLoader | None = None,
) -> Assessment:
    """The model alone. `loader` has some of the part's windows."""
    # A limit of 0 switches validation off while training. The final scores are still wanted.
    given = {**given, "limit_val_batches": given.get("limit_val_batches") or None}
    trainer, loader = build_trainer(given, [], callbacks), loader or data.scoring_loader(part)
    started = time.perf_counter()
    (trainer.test if part == "test" else trainer.validate)(model, loader, verbose=False)
    seconds = time.perf_counter() - started
    if sum(trainer.num_test_batches if part == "test" else trainer.num_val_batches) < len(loader):
        say_notes(
            [f"The {part} scores cover only the first batches. --data.stride thins them evenly instead."]
        )
    fallbacks = model.scores.series_sums["fallbacks"]
    if total := int(fallbacks.sum()):
        windows, names = (
            count(total, f"{part} window"),
            list_names(compress(data.panel.series, fallbacks), 30),
        )
        say_notes([f"In {windows} the model had nothing to go on, so an earlier week was repeated: {names}."])
    return Assessment(model.scores, seconds)


def assess(
    model: Forecaster,
    data: LoadDataModule,
    part: Part,
    given: dict[str, Any],
    callbacks: Sequence[Callback] = (),
    loader: ScoringLoader | None = None,
) -> Assessment:
    """With the rules and the totals."""
    loader = loader or data.scoring_loader(part)
    own, day = score(model, data, part, given, callbacks, loader), data.panel.grid.steps_per_day
    lags = {"day": day, "week": 7 * day} if part == "test" or callbacks else {"week": 7 * day}
    rules = {name: score_repetition(data, loader, lag) for name, lag in lags.items()}
    if rules["week"].overall()["points"] != own.scores.overall()["points"]:
        return own  # The model was scored on fewer batches, so nothing else would compare.
    if not (groups := list(data.panel.groups)):
        return replace(own, rules=rules)
    totals = add_up(model, data, loader.schedule, part, given)
    return replace(
        own, rules=rules, totals=(totals.forecast(model.quantiles, model.corrections_of_totals(groups)),)
    )
