"""The base of every model: its networks, their forecasts in real units, and their scores."""

from abc import ABC, abstractmethod
from typing import ClassVar

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from datamodules.batch import Dimensions, Reach
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.loaders import ScoringLoader
from datamodules.windows import LocatedBatch, Windows
from evaluation.forecast import Forecast
from evaluation.metrics import ForecastErrors, Scores


class Forecaster(LightningModule, ABC):
    """Holds one independent network per group of the strategy. A subclass builds one such network."""

    batch_size: ClassVar[int] = 256
    """Single-series windows per step, where --data.batch_size is not given."""
    ready: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.networks = nn.ModuleList()
        self._errors: ForecastErrors | None = None

    @abstractmethod
    def build_network(self, dimensions: Dimensions) -> nn.Module:
        """A module from a Batch to a standardised forecast [windows, channels, horizon]."""

    def reach(self, steps_per_day: int) -> Reach:
        return Reach()

    def solve(self, network: nn.Module, windows: Windows) -> None:
        """Fit one network without gradients. The default has nothing to fit."""

    def build(self, data: LoadDataModule) -> None:
        self._data = data
        for model, seed in enumerate(data.seeds):
            torch.default_generator.manual_seed(seed)
            self.networks.append(self.build_network(data.dimensions(model)))
        # Until a network is fitted, the fallback rule forecasts its series.
        self.register_buffer("ready", torch.zeros(len(self.networks), dtype=torch.bool))

    def forecasting_state(self) -> dict[str, Tensor]:
        """The part of the state that forecasts need."""
        return self.forecasting_part(self.state_dict())

    @staticmethod
    def forecasting_part(state: dict[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: value.cpu() for name, value in state.items() if name.split(".")[0] in ("networks", "ready")
        }

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.networks.parameters())

    def network_for(self, model: int) -> nn.Module | None:
        return self.networks[model] if self.ready[model] else None

    def forecast(self, located: LocatedBatch) -> Forecast:
        """The network's forecast in real units, or last week repeated where it has nothing to go on."""
        batch, scaling, gatherer = located.batch, located.scaling, located.gatherer
        network = None if located.model is None else self.network_for(located.model)
        if network is None:
            values = torch.full_like(batch.target, torch.nan)
        else:
            values = network(batch.to(self.device)).float().cpu() * scaling.scale + scaling.offset
        by_rule = ~batch.past_mask.any(dim=-1) | ~(scaling.scale[..., 0] > 0) | ~values.isfinite().all(dim=-1)
        if by_rule.any():
            repeated = gatherer.repeat(located.rows, located.origins, gatherer.week)
            values = torch.where(by_rule[..., None], repeated, values)
        actual, observed = gatherer.actuals(located.rows, located.origins)
        return Forecast(located.rows, located.origins, values, by_rule, actual, observed)

    def on_validation_start(self) -> None:
        self._start_scoring(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)

    def validation_step(self, located: LocatedBatch) -> dict[str, Forecast]:
        return self._score(located)

    def test_step(self, located: LocatedBatch) -> dict[str, Forecast]:
        return self._score(located)

    def predict_step(self, located: LocatedBatch) -> Forecast:
        return self.forecast(located)

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring()

    def on_test_epoch_end(self) -> None:
        self._finish_scoring()

    def transfer_batch_to_device(self, batch: object, device: torch.device, dataloader_idx: int) -> object:
        """Only what a network reads is moved, where it is read. Scores stay on the CPU, in float64."""
        return batch

    def _start_scoring(self, loader: object) -> None:
        assert isinstance(loader, ScoringLoader)
        self._errors = ForecastErrors(self._data.deviation, loader.origins)

    def _score(self, located: LocatedBatch) -> dict[str, Forecast]:
        assert self._errors is not None
        forecast = self.forecast(located)
        self._errors.update(forecast)
        return {"forecast": forecast}

    def _finish_scoring(self) -> None:
        assert self._errors is not None
        self.scores: Scores = self._errors.scores()
        self._errors = None


def require(condition: bool, setting: str, wanted: str) -> None:
    """Refuse a model's argument that is out of range."""
    if not condition:
        raise InputError(f"--model.{setting} must be {wanted}.")
