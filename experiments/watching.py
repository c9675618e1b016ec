"""A callback that sees each forecast as it is scored, in either part."""

from abc import ABC, abstractmethod
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from evaluation.forecast import Forecast


class ForecastWatcher(Callback, ABC):
    @abstractmethod
    def see(self, forecast: Forecast) -> None: ...

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        self.see(outputs["forecast"])

    def on_validation_batch_end(self, *arguments: Any, **keywords: Any) -> None:
        self.on_test_batch_end(*arguments, **keywords)
