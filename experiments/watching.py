"""A callback that sees each forecast as it is made."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules import ranks
from datamodules.loaders import ScoringLoader
from evaluation.forecast import Forecast
from experiments.trainers import build_trainer, machine_settings
from lightning_modules.forecaster import Forecaster


class Watcher(Callback):
    """Every rank sees those of all ranks, in the order that one process would make them."""

    def __init__(self, see: Callable[[Forecast], object]) -> None:
        self._see = see

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        for forecast in filter(None, ranks.gathered(outputs["forecast"])):
            self._see(forecast)

    on_validation_batch_end = on_predict_batch_end = on_test_batch_end


def watch_forecasts(
    model: Forecaster, loader: ScoringLoader, given: dict[str, Any], see: Callable[[Forecast], object]
) -> None:
    """Without scoring them."""
    trainer = build_trainer(machine_settings(given), [], [Watcher(see)])
    trainer.predict(model, loader, return_predictions=False)
