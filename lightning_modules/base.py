"""What every model is without a Trainer: a network per group, forecasts in real units, and checkpoints."""

import inspect
import os
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.parsing import collect_init_args
from torch import Tensor, nn

from metercast.datamodules import ranks
from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.covariates.coverage import covariate_labels
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.preparation import TrainedOn
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch, Windows
from metercast.lightning_modules.arguments import (
    changed_arguments,
    default_arguments,
    plain_arguments,
    require,
)
from metercast.lightning_modules.checkpoints import (
    FORMAT,
    Checkpoint,
    StoredConfig,
    forecasting_part,
    read_checkpoint,
)
from metercast.lightning_modules.forecasts.days import MOST_DAYS, Days
from metercast.lightning_modules.forecasts.finishing import RawForecast
from metercast.lightning_modules.forecasts.forecast import Forecast, Means
from metercast.lightning_modules.forecasts.intervals import GUIDES, Calibration
from metercast.lightning_modules.forecasts.means import roughness, skew, spikiness
from metercast.lightning_modules.migrations import CHECKPOINT_VERSION

Network = Callable[..., Tensor]
"""It takes a Batch. One that knows the distribution takes `return_mean` too."""


class ForecastingModule(LightningModule, ABC):
    """Holds one independent network per group of the strategy. A subclass builds one such network.

    The networks are built when a Trainer hands the model a `LoadDataModule`, or when a checkpoint is loaded.
    """

    source: ClassVar[str] = ""
    """The paper, for `metercast models`."""
    fitted_by: ClassVar[str] = "closed form"
    reads_covariates: ClassVar[Literal["none", "past", "all"]] = "none"
    """Which covariates the network itself reads."""
    mixes_channels: ClassVar[bool] = True
    """Whether a meter's forecast depends on the other meters under the multivariate strategy."""
    batch_size: ClassVar[int] = 256
    """Single-series windows per step, where --data.batch_size is not given."""
    fewest_calibration_windows: int = 20_000
    """The windows that calibrate the quantiles, however long --data.stride is. Slow models take fewer."""
    knows_distribution: bool = False
    """Whether its networks come with quantiles and means that hold for any length of history."""
    file_arguments: ClassVar[tuple[str, ...]] = ()
    """The arguments that may name a file, which no output may overwrite."""
    has_external_weights: bool = False
    """Whether it forecasts with weights that the checkpoint does not hold, and so cannot be exported."""
    ready: Tensor
    """[networks]: until a network is fitted, the fallback rule forecasts its series."""
    calibration: Tensor
    """[horizon, quantiles]: what validation showed each quantile to lack, in units of restlessness."""
    total_calibration: Tensor
    """[groups, horizon, quantiles]: the same for the totals, if there are any."""
    mixture: Tensor
    meter_factors: Tensor
    """The rest of a Calibration. The factors have a row per meter of the Preparation, and one for others."""
    trained_on: TrainedOn
    windowed_data: WindowedData

    def __init__(self, quantiles: list[float] | None = None) -> None:
        """
        Args:
            quantiles: Also forecast these, such as [0.1,0.5,0.9], calibrated on the validation part.
        """
        super().__init__()
        # For every subclass, so that none needs the call. An argument that a subclass fixes is left out.
        calls = collect_init_args(inspect.currentframe(), [], classes=(ForecastingModule,))  # type: ignore[arg-type]
        defaults, passed = default_arguments(type(self)), ChainMap(*calls)
        untouched = {name: value for name, value in defaults.items() if passed.get(name) is value}
        self.save_hyperparameters(untouched | calls[-1])
        self.quantiles = levels = tuple(sorted(set(map(float, quantiles or ()))))
        require(all(0 < level < 1 for level in levels), "quantiles", "between 0 and 1, as in [0.1,0.9]")
        self.networks = nn.ModuleList()

    @abstractmethod
    def build_network(self, dimensions: Dimensions) -> nn.Module:
        """Return a module from a Batch to a standardised forecast [windows, channels, horizon]."""

    def assemble(self, dimensions: Dimensions) -> nn.Module:
        """Return the network in its options. A last dimension may hold the forecast and the quantiles."""
        return self.build_network(dimensions)

    def input_spec(self, steps_per_day: int) -> InputSpec:
        """Return what the model reads. By default that is the whole lookback, with the usual calendar."""
        return InputSpec(batch_size=self.batch_size)

    def solve(self, network: nn.Module, windows: Windows) -> None:
        """Fit one network without gradients. The default has nothing to fit."""

    def share_of_median(self) -> float:
        """Return 1 if the networks forecast the median, and 0 if the mean."""
        return 0.0

    def can_be_fine_tuned(self) -> bool:
        return False

    def limitation(self, steps_per_day: int, span: int) -> str | None:
        """Return why the model cannot forecast `span` such steps, as a sentence without a full stop."""
        return None

    def remarks(self) -> list[Note]:
        """Return what the model has assumed about its data."""
        return []

    def labels(self) -> dict[str, str]:
        """Return what a reader of the model's scores must know, each with its reason."""
        return {}

    def result_labels(self, parts: Sequence[Part] = ("test",)) -> dict[str, str]:
        """Return the model's own labels, and those that follow from these parts of its data."""
        return self.labels() | (covariate_labels(self.windowed_data, parts) if self.uses_covariates() else {})

    @classmethod
    def uses_covariates(cls) -> bool:
        return cls.reads_covariates != "none"

    @property
    def network_quantiles(self) -> tuple[float, ...]:
        """The levels that the networks output after their forecast."""
        return self.quantiles

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.networks.parameters())

    def build(self, trained_on: TrainedOn) -> None:
        """Make new networks, each from its own seed."""
        self.trained_on, self.networks = trained_on, nn.ModuleList()
        spec = self.input_spec(trained_on.steps_per_day)
        with torch.random.fork_rng(devices=[]):
            for model, seed in enumerate(trained_on.seeds):
                torch.default_generator.manual_seed(seed)
                self.networks.append(self.assemble(trained_on.dimensions(model, spec)))
        self.register_buffer("ready", torch.zeros(len(self.networks), dtype=torch.bool))
        if self.quantiles:
            shape, groups = (trained_on.horizon, len(self.quantiles)), len(trained_on.preparation.groups)
            self.register_buffer("calibration", torch.zeros(shape))
            self.register_buffer("total_calibration", torch.zeros(groups, *shape) if groups else None)
            self.register_buffer("mixture", torch.eye(1, 1 + GUIDES).repeat(shape[1], 1))
            self.register_buffer(
                "meter_factors", torch.ones(len(trained_on.preparation.series) + 1, shape[1])
            )

    def attach(self, data: WindowedData) -> None:
        """Work on these data from now on. Data that were prepared anew get new networks."""
        if not self.networks or data.preparation is not self.trained_on.preparation:
            self.build(data.trained_on)
        self.windowed_data = data

    def forward(self, batch: Batch, model: int = 0) -> Tensor:
        """Return the standardised output of one group's network."""
        self.check_trained()
        return self.networks[model](batch)

    def forecast(
        self,
        located: IndexedBatch,
        with_means: bool = False,
        calibrated: bool = True,
        of_totals: bool = False,
    ) -> Forecast:
        """Return the forecast in real units, with last week repeated where there is nothing to go on."""
        batch, gatherer, timed = located.batch, located.gatherer, located.timed
        assert timed is not None
        offset, scale, observed = (
            located.batch.offset.cpu(),
            located.batch.scale.cpu(),
            batch.past_mask.cpu(),
        )
        has_means = with_means and self.knows_distribution
        outputs = self.standardised_outputs(located, has_means) * scale[..., None] + offset[..., None]
        by_rule = (
            (observed.view(torch.uint8).amax(dim=-1) == 0)  # Far faster than `any`.
            | ~(scale[..., 0] > 0)
            | ~outputs.flatten(2).sum(dim=-1).isfinite()
        )
        if by_rule.any():
            repeated = gatherer.repeat(located.rows, located.origins, gatherer.week)
            outputs = torch.where(by_rule[..., None, None], repeated[..., None], outputs)
        outputs, means = (outputs[..., :-1], outputs[..., -1]) if has_means else (outputs, None)
        floor = gatherer.floor(located.rows, located.origins)
        past = batch.past_load.cpu() if self.quantiles or with_means else batch.past_load
        draft = RawForecast(
            outputs, timed.trim, floor, past, observed, offset, scale, gatherer.day, self.knows_distribution
        )
        forecast = Forecast.of(gatherer, located.rows, timed, draft.values, by_rule)
        if self.quantiles and calibrated:
            calibration = self.calibration_for(gatherer.trained_rows[located.rows])
            forecast.intervals = draft.intervals(self.quantiles, calibration, self.is_guided)
        elif self.quantiles:
            forecast.intervals = draft.uncalibrated(self.quantiles)
        if with_means:
            forecast.means = self._means(located, draft, means, by_rule, of_totals)
        return forecast

    @torch.no_grad()
    def forecast_all(self, loader: ScoringLoader, **options: bool) -> Iterator[Forecast]:
        """Yield a loader's forecasts without a Trainer. Every rank gets all, in the order of one process."""
        self.networks.eval()
        for located in loader:
            forecast = self.forecast(located, **options) if located else None
            yield from filter(None, ranks.gathered(forecast) if loader.shared else [forecast])

    def calibration_for(self, trained_rows: Tensor) -> Calibration:
        """`trained_rows` are the meters' positions in the Preparation, or -1."""
        return Calibration(self.calibration.cpu(), self.mixture.cpu(), self.meter_factors.cpu()[trained_rows])

    @property
    def is_guided(self) -> bool:
        """Whether the lookback has a say in the intervals."""
        return bool((self.mixture[:, 0] != 1).any() or self.mixture[:, 1:].any())

    def _means(
        self, located: IndexedBatch, draft: RawForecast, own: Tensor | None, by_rule: Tensor, of_totals: bool
    ) -> Means:
        days = Days.of(located.recent_load(MOST_DAYS * draft.day), draft.day)
        values, rough = draft.outputs[..., 0], roughness(days)
        if not of_totals:  # A total has no spikes, but a network that has learned them forecasts it too low.
            rough = rough * spikiness(days)
        if own is not None:
            values = own
        elif share := self.share_of_median():
            covariates = self.trained_on.preparation.covariates if self.uses_covariates() else ()
            excess = skew(days, values, any(covariate.known_ahead for covariate in covariates))
            values = values + (share * rough * ~by_rule)[..., None] * excess
        values = torch.maximum(draft.trim(values), draft.floor[..., None])
        return Means(values, rough, draft.unit[..., 0], draft.floor)

    def network_for(self, model: int) -> Network | None:
        return self.networks[model] if self.ready[model] else None

    def check_shape(self, output: Tensor, batch: Batch, has_mean: bool = False) -> None:
        if output.shape not in (wanted := batch.target.shape, (*wanted, 1 + len(self.quantiles) + has_mean)):
            raise InputError(
                f"The network of {type(self).__name__} gave the shape {list(output.shape)}. It must give "
                f"[windows, channels, horizon], which here is {list(wanted)}."
            )

    def standardised_outputs(self, located: IndexedBatch, return_mean: bool = False) -> Tensor:
        """Return standardised [windows, channels, horizon, 1 + quantiles]; NaN where no network serves."""
        shape = (*located.batch.target.shape, 1 + len(self.quantiles) + return_mean)
        outputs, options = torch.full(shape, torch.nan), {"return_mean": True} if return_mean else {}
        for model, windows, batch in located.share_out(self.trained_on.preparation.grouping):
            if (network := self.network_for(model)) is not None:
                output = network(batch.to(self.device), **options).float().cpu()
                self.check_shape(output, batch, return_mean)
                outputs[windows] = output if output.dim() == 4 else output[..., None]
        return outputs

    @property
    def best_steps(self) -> list[int] | None:
        """The step at which each network was best, where they are trained in steps."""
        return None

    def checkpoint_content(self, config: StoredConfig | None = None) -> dict[str, Any]:
        """Return all that a forecast needs. A run passes its own, fuller `config`."""
        config = config or {
            "seed_everything": self.trained_on.seed,
            "data": self.trained_on.settings.with_absolute_paths().to_plain(),
            "model": {"class_path": type(self).__name__, "init_args": plain_arguments(self.hparams)},
            "trainer": {},
        }
        return {
            "format": FORMAT,
            "format_version": CHECKPOINT_VERSION,
            "pytorch-lightning_version": lightning.__version__,
            "config": config,
            "hyper_parameters": config["model"]["init_args"],
            "preparation": self.trained_on.preparation.to_plain(),
            "state_dict": forecasting_part(self.state_dict()),
            "best_steps": self.best_steps,
        }

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | os.PathLike[str],
        map_location: torch.device | str | None = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Load the file of a Trainer or of `fit`, always strictly and without running anything in it."""
        checkpoint = read_checkpoint(Path(checkpoint_path))
        stored = checkpoint.config["model"]
        if stored["class_path"] != cls.__name__:
            raise InputError(
                f"{checkpoint.path} holds a {stored['class_path']}, not a {cls.__name__}. Use that class."
            )
        model = cls(**changed_arguments(cls, stored["init_args"] | arguments))
        model.restore(checkpoint)
        return model.to(map_location or "cpu")

    def restore(self, checkpoint: Checkpoint) -> None:
        """Build the checkpoint's networks, with its weights."""
        checkpoint.check_quantiles(self.quantiles)
        self.build(checkpoint.trained_on)
        try:
            self.load_state_dict(checkpoint.weights)
        except RuntimeError:
            raise InputError(
                f"The weights in {checkpoint.path} do not fit the model's settings. Leave out those that "
                "change its size or its parts."
            ) from None
        self.eval()
        if not self.ready.any():
            log_notes([f"{checkpoint.path} has no trained weights yet. Resume its training."])
        elif self.quantiles and not self.calibration.any():
            log_notes([f"{checkpoint.path} has no calibrated quantiles, as its training did not finish."])

    def check_trained(self) -> None:
        if not self.networks:
            raise InputError(f"This {type(self).__name__} is not trained yet. Fit it, or load a checkpoint.")
