"""The base of every model: its networks, their forecasts in real units, and their scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions, Reach
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.loaders import ScoringLoader
from datamodules.windows import LocatedBatch, Windows
from evaluation.breakdown import LocalDays
from evaluation.forecast import Forecast
from evaluation.intervals import calibrated
from evaluation.metrics import ForecastErrors, Scores
from lightning_modules.networks.quantiles import restlessness

Network = Callable[[Batch], Tensor]


class Forecaster(LightningModule, ABC):
    """Holds one independent network per group of the strategy. A subclass builds one such network."""

    source: ClassVar[str] = ""
    """The paper, for `metercast models`."""
    fitted_by: ClassVar[str] = "closed form"
    reads_covariates: ClassVar[Literal["none", "past", "all"]] = "none"
    """Which of them the network itself reads."""
    mixes_channels: ClassVar[bool] = True
    """Whether a meter's forecast depends on the other meters under the multivariate strategy."""
    batch_size: ClassVar[int] = 256
    """Single-series windows per step, where --data.batch_size is not given."""
    fewest_calibration_windows: ClassVar[int] = 20_000
    """However long --data.stride is. Slow models take fewer."""
    ready: Tensor
    calibration: Tensor
    """[horizon, quantiles]: what validation showed each quantile to lack, in units of restlessness."""
    total_calibration: Tensor
    """[groups, horizon, quantiles]: the same for the totals, if there are any."""

    def __init__(self, quantiles: list[float] | None = None) -> None:
        """
        Args:
            quantiles: Also forecast these, such as [0.1,0.5,0.9], calibrated on the validation part.
        """
        super().__init__()
        require(
            all(0 < level < 1 for level in quantiles or ()), "quantiles", "between 0 and 1, as in [0.1,0.9]"
        )
        self.quantiles = tuple(sorted(set(quantiles or ())))
        self.networks = nn.ModuleList()
        self._errors: ForecastErrors | None = None

    def setup(self, stage: str) -> None:
        self._data.move_to(self.trainer.strategy.root_device)

    @abstractmethod
    def build_network(self, dimensions: Dimensions) -> nn.Module:
        """A module from a Batch to a standardised forecast [windows, channels, horizon]."""

    def assemble(self, dimensions: Dimensions) -> nn.Module:
        """The network in its options. It may add a last dimension: the forecast, then the quantiles."""
        return self.build_network(dimensions)

    @classmethod
    def uses_covariates(cls) -> bool:
        return cls.reads_covariates != "none"

    def reach(self, steps_per_day: int) -> Reach:
        return Reach()

    def solve(self, network: nn.Module, windows: Windows) -> None:
        """Fit one network without gradients. The default has nothing to fit."""

    def labels(self) -> dict[str, str]:
        """What a reader of its scores must know, with the reason."""
        return {}

    def build(self, data: LoadDataModule) -> None:
        self._data = data
        for model, seed in enumerate(data.seeds):
            torch.default_generator.manual_seed(seed)
            self.networks.append(self.assemble(data.dimensions(model)))
        # Until a network is fitted, the fallback rule forecasts its series.
        self.register_buffer("ready", torch.zeros(len(self.networks), dtype=torch.bool))
        if self.quantiles:
            self.register_buffer("calibration", torch.zeros(data.horizon, len(self.quantiles)))
        if self.quantiles and (groups := len(data.preparation.groups)):
            self.register_buffer("total_calibration", torch.zeros(groups, *self.calibration.shape))

    def forecasting_state(self) -> dict[str, Tensor]:
        """The part of the state that forecasts need."""
        return self.forecasting_part(self.state_dict())

    @staticmethod
    def forecasting_part(state: dict[str, Tensor]) -> dict[str, Tensor]:
        kept = ("networks", "ready", "calibration", "total_calibration")
        return {name: value.cpu() for name, value in state.items() if name.split(".")[0] in kept}

    def corrections_of_totals(self, groups: Sequence[str]) -> Tensor | None:
        known = list(self._data.preparation.groups)
        return by_group(self.state_dict(), known, groups) if self.quantiles else None

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.networks.parameters())

    def network_for(self, model: int) -> Network | None:
        return self.networks[model] if self.ready[model] else None

    def forecast(self, located: LocatedBatch) -> Forecast:
        """The network's forecast in real units, or last week repeated where it has nothing to go on."""
        batch, gatherer, timed = located.batch, located.gatherer, located.timed
        assert timed is not None
        offset, scale = located.scaling.offset.cpu(), located.scaling.scale.cpu()
        outputs = self._outputs(located) * scale[..., None] + offset[..., None]
        by_rule = (
            (batch.past_mask.view(torch.uint8).amax(dim=-1).cpu() == 0)  # Far faster than `any`.
            | ~(scale[..., 0] > 0)
            | ~outputs.flatten(2).sum(dim=-1).isfinite()
        )
        if by_rule.any():
            repeated = gatherer.repeat(located.rows, located.origins, gatherer.week)
            outputs = torch.where(by_rule[..., None, None], repeated[..., None], outputs)
        outputs = timed.trim(outputs)
        forecast = Forecast.of(gatherer, located.rows, timed, outputs[..., 0], by_rule)
        if self.quantiles:
            unit = restlessness(batch.past_load, gatherer.day).cpu() * scale.nan_to_num()
            forecast.intervals = calibrated(outputs, unit, self.quantiles, self.calibration.cpu())
        return forecast

    def _outputs(self, located: LocatedBatch) -> Tensor:
        """Standardised [windows, channels, horizon, 1 + quantiles]. NaN where no network serves."""
        shape = located.batch.target.shape
        outputs = torch.full((*shape, 1 + len(self.quantiles)), torch.nan)
        for model, windows, batch in self._data.share_out(located):
            if (network := self.network_for(model)) is not None:
                output = network(batch.to(self.device)).float().cpu()
                self.check_shape(output, batch.target.shape)
                outputs[windows] = output if output.dim() == 4 else output[..., None]
        return outputs

    def check_shape(self, output: Tensor, wanted: torch.Size) -> None:
        if output.shape not in (wanted, (*wanted, 1 + len(self.quantiles))):
            raise InputError(
                f"The network of {type(self).__name__} gave the shape {list(output.shape)}. It must give "
                f"[windows, channels, horizon], which here is {list(wanted)}."
            )

    def on_validation_start(self) -> None:
        self._start_scoring(self.trainer.val_dataloaders)

    def on_test_start(self) -> None:
        self._start_scoring(self.trainer.test_dataloaders)

    def validation_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        return self._score(located)

    def test_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        return self._score(located)

    def predict_step(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        return {"forecast": self.forecast(located) if located else None}

    def on_validation_epoch_end(self) -> None:
        self._finish_scoring()

    def on_test_epoch_end(self) -> None:
        self._finish_scoring()

    def transfer_batch_to_device(self, batch: object, device: torch.device, dataloader_idx: int) -> object:
        """Only what a network reads is moved, where it is read. Scores stay on the CPU, in float64."""
        return batch

    def _start_scoring(self, loader: object) -> None:
        assert isinstance(loader, ScoringLoader)
        data, schedule, days = self._data, loader.schedule, None
        if self.trainer.state.fn != "fit" and len(schedule):
            steps = range(schedule.origins[0], schedule.origins[-1] + schedule.horizon)
            days = LocalDays(data.panel.grid, schedule, data.is_holiday(steps))
        self._errors = ForecastErrors(
            data.deviation, schedule.origins, self.quantiles, data.naive_error, days
        )

    def _score(self, located: LocatedBatch | None) -> dict[str, Forecast | None]:
        assert self._errors is not None
        if forecast := self.forecast(located) if located else None:
            self._errors.update(forecast)
        return {"forecast": forecast}

    def _finish_scoring(self) -> None:
        assert self._errors is not None
        self.scores: Scores = self._errors.scores()
        self._errors = None


def by_group(state: dict[str, Tensor], known: Sequence[str], groups: Sequence[str]) -> Tensor:
    """The calibration of these totals, and NaN for one that the state has none for."""
    unknown = torch.full_like(state["calibration"], torch.nan)
    own = dict(zip(known, state.get("total_calibration", ()), strict=True))
    return torch.stack([own.get(name, unknown) for name in groups]).cpu()


def require(condition: bool, setting: str, wanted: str) -> None:
    """Refuse a model's argument that is out of range."""
    if not condition:
        raise InputError(f"--model.{setting} must be {wanted}.")


def require_sizes(**sizes: int) -> None:
    for setting, size in sizes.items():
        require(size >= 1, setting, "1 or more")


def require_rates(**rates: float) -> None:
    for setting, rate in rates.items():
        require(0 <= rate < 1, setting, "0 or more, and below 1")
