"""What every model is without a Trainer: a network per group, forecasts in real units, and checkpoints.

A forecast takes this way: `forecast_all` -> `forecast` -> `run_networks` -> the network's `forward`.
Forecaster adds the Trainer's hooks to this class, and NeuralForecaster adds training by gradients.
"""

import inspect
import math
import os
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import lightning
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.parsing import collect_init_args
from torch import Tensor, nn

from metercast.datamodules import ranks
from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.preparation import TrainedOn
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.datamodules.windows.weather_coverage import covariate_labels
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
from metercast.lightning_modules.forecasts.finishing import RawForecast
from metercast.lightning_modules.forecasts.forecast import Forecast, Means
from metercast.lightning_modules.forecasts.intervals import Calibration, IntervalRule
from metercast.lightning_modules.forecasts.levels import DEFAULT_LEVELS, calibrated_levels
from metercast.lightning_modules.forecasts.means import estimate_means
from metercast.lightning_modules.forecasts.recent_days import MOST_DAYS, RecentDays
from metercast.lightning_modules.migrations import CHECKPOINT_VERSION

MOST_QUANTILES = 999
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
    simulates: ClassVar[bool] = False
    """Whether it simulates each forecast anew. Then its past errors are neither needed nor cheap to get."""
    file_arguments: ClassVar[tuple[str, ...]] = ()
    """The arguments that may name a file, which no output may overwrite."""
    has_external_weights: bool = False
    """Whether it forecasts with weights that the checkpoint does not hold, and so cannot be exported."""
    ready: Tensor
    """[networks]: until a network is fitted, the fallback rule forecasts its series."""
    quantiles: tuple[float, ...]
    """The levels that its forecasts have. See `with_quantiles`."""
    fitted_quantiles: tuple[float, ...]
    """The levels that it was trained for."""
    calibration: Calibration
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
        self.quantiles = self.fitted_quantiles = _checked_levels(quantiles)
        self.networks = nn.ModuleList()

    # What a subclass defines or overrides.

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

    def notes(self) -> list[Note]:
        """Return what the model has assumed about its data."""
        return []

    def findings(self) -> list[Finding]:
        """Return the meters whose wanted forecast the model itself cannot vouch for."""
        return []

    def labels(self) -> dict[str, str]:
        """Return what a reader of the model's scores must know, each with its reason."""
        return {}

    @classmethod
    def uses_covariates(cls) -> bool:
        return cls.reads_covariates != "none"

    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.networks.parameters())

    # Building the networks.

    @property
    def network_quantiles(self) -> tuple[float, ...]:
        """The levels that the networks output after their forecast."""
        return self.fitted_quantiles or (DEFAULT_LEVELS if self.knows_distribution else ())

    def build(self, trained_on: TrainedOn) -> None:
        """Make new networks, each from its own seed."""
        self.trained_on, self.networks = trained_on, nn.ModuleList()
        spec = self.input_spec(trained_on.steps_per_day)
        with torch.random.fork_rng(devices=[]):
            for model, seed in enumerate(trained_on.seeds):
                torch.default_generator.manual_seed(seed)
                self.networks.append(self.assemble(trained_on.dimensions(model, spec)))
        self.register_buffer("ready", torch.zeros(len(self.networks), dtype=torch.bool))
        levels, preparation = calibrated_levels(self.fitted_quantiles), trained_on.preparation
        sizes = trained_on.horizon, len(preparation.series), len(preparation.groups)
        from_lookback = levels not in (self.fitted_quantiles, self.network_quantiles)
        self.calibration = Calibration(levels, *sizes, from_lookback)

    def attach(self, data: WindowedData) -> None:
        """Work on these data from now on. Data that were prepared anew get new networks."""
        if not self.networks or data.preparation is not self.trained_on.preparation:
            self.build(data.trained_on)
        self.windowed_data = data

    # Forecasting.

    @torch.no_grad()
    def forecast_all(self, loader: ScoringLoader, **options: bool) -> Iterator[Forecast]:
        """Yield a loader's forecasts without a Trainer. Every rank gets all, in the order of one process."""
        self.networks.eval()
        for indexed in loader:
            forecast = self.forecast(indexed, **options) if indexed else None
            yield from filter(None, ranks.gathered(forecast) if loader.shared else [forecast])

    def forecast(
        self,
        indexed: IndexedBatch,
        with_means: bool = False,
        calibrated: bool = True,
        of_totals: bool = False,
    ) -> Forecast:
        """Return the forecast of one batch in real units.

        Args:
            with_means: Also estimate the means, which add up over meters.
            calibrated: False gives the quantiles as the networks have them, for the calibration itself.
            of_totals: Whether the series are the totals of groups.
        """
        batch, gatherer, timed = indexed.batch, indexed.gatherer, indexed.timed
        assert timed is not None
        has_means = with_means and self.knows_distribution
        offset, scale, observed = batch.offset.cpu(), batch.scale.cpu(), batch.past_mask.cpu()
        outputs = self.run_networks(indexed, has_means) * scale[..., None] + offset[..., None]
        outputs, by_rule = _or_last_week(outputs, indexed)
        outputs, own_means = (outputs[..., :-1], outputs[..., -1]) if has_means else (outputs, None)
        floor = gatherer.floor(indexed.rows, indexed.origins)
        past = batch.past_load.cpu() if self.quantiles or with_means else batch.past_load
        raw = RawForecast(
            outputs, timed.trim, floor, past, observed, offset, scale, gatherer.day, self.knows_distribution
        )
        forecast = Forecast.of(gatherer, indexed.rows, timed, raw.values, by_rule)
        if self.quantiles and calibrated:
            forecast.intervals = raw.intervals(self.interval_rule(gatherer.trained_rows[indexed.rows]))
        elif self.quantiles:
            forecast.intervals = raw.uncalibrated(self.quantiles)
        if with_means:
            forecast.means = self._means(indexed, raw, own_means, by_rule, of_totals)
        return forecast

    def run_networks(self, indexed: IndexedBatch, return_mean: bool = False) -> Tensor:
        """Return standardised [windows, channels, horizon, outputs], with NaN where no network serves.

        The outputs are the forecast, the `network_quantiles`, and the mean if it is asked for.
        """
        shape = (*indexed.batch.target.shape, 1 + len(self.network_quantiles) + return_mean)
        outputs, options = torch.full(shape, torch.nan), {"return_mean": True} if return_mean else {}
        for model, windows, batch in indexed.share_out(self.trained_on.preparation.grouping):
            if (network := self.network_for(model)) is not None:
                output = network(batch.to(self.device), **options).float().cpu()
                self.check_shape(output, batch, return_mean)
                outputs[windows] = output if output.dim() == 4 else output[..., None]
        return outputs

    def network_for(self, model: int) -> Network | None:
        return self.networks[model] if self.ready[model] else None

    def check_shape(self, output: Tensor, batch: Batch, has_mean: bool = False) -> None:
        wanted = batch.target.shape
        if output.shape not in (wanted, (*wanted, 1 + len(self.network_quantiles) + has_mean)):
            raise InputError(
                f"The network of {type(self).__name__} gave the shape {list(output.shape)}. It must give "
                f"[windows, channels, horizon], which here is {list(wanted)}."
            )

    def interval_rule(self, trained_rows: Tensor) -> IntervalRule:
        """Return how these meters get their quantiles. The rows are positions in the Preparation, or -1."""
        return self.calibration.rule_for(self.quantiles, trained_rows)

    def _means(
        self, indexed: IndexedBatch, raw: RawForecast, own: Tensor | None, by_rule: Tensor, of_totals: bool
    ) -> Means:
        """Return the network's `own` means, or else those that follow from its forecast and the lookback."""
        covariates = self.trained_on.preparation.covariates if self.uses_covariates() else ()
        values, noisiness = estimate_means(
            RecentDays.of(indexed.recent_load(MOST_DAYS * raw.day), raw.day),
            raw.outputs[..., 0] if own is None else own,
            by_rule,
            share_of_median=self.share_of_median() if own is None else 0.0,
            knows_weather=any(covariate.known_ahead for covariate in covariates),
            of_totals=of_totals,
        )
        values = torch.maximum(raw.trim(values), raw.floor[..., None])
        return Means(values, noisiness, raw.unit[..., 0], raw.floor)

    def forward(self, batch: Batch, model: int = 0) -> Tensor:
        """Return the standardised output of one group's network, with any fitted quantiles."""
        self.check_trained()
        output = self.networks[model](batch)
        return output if self.network_quantiles == self.fitted_quantiles else output[..., 0]

    def with_quantiles(self, levels: Sequence[float] | None) -> Self:
        """Return the trained model with forecasts at these levels. The two share their weights and data."""
        self.check_trained()
        other = object.__new__(type(self))
        # A module lists its parts in dictionaries. With its own, the other can be rebuilt by itself.
        vars(other).update(
            {name: copy(part) if isinstance(part, dict) else part for name, part in vars(self).items()}
        )
        other.quantiles = _checked_levels(levels)
        return other

    @property
    def is_bound_to_its_timing(self) -> bool:
        """Whether its quantiles hold only for the issue time and the delay that they were calibrated for."""
        return bool(self.quantiles) and not self.knows_distribution

    def quantile_notes(self) -> list[Note]:
        """Return what a user must know before relying on the quantiles."""
        if not self.quantiles or self.calibration.is_fitted or self.knows_distribution:
            return []
        text = Message(
            "The checkpoint has no calibration, so its quantiles are estimates that were not checked on your "
            "data. To calibrate them, run {command.fit} again, and let it finish."
        )
        return [Note("uncalibrated_quantiles", text, level="warning")]

    def result_labels(self, parts: Sequence[Part] = ("test",)) -> dict[str, str]:
        """Return the model's own labels, and those that follow from these parts of its data."""
        return self.labels() | (covariate_labels(self.windowed_data, parts) if self.uses_covariates() else {})

    # Checkpoints.

    @property
    def best_steps(self) -> list[int] | None:
        """The step at which each network was best, where they are trained in steps."""
        return None

    def checkpoint_content(self, config: StoredConfig | None = None) -> dict[str, Any]:
        """Return all that a forecast needs. A run passes its own, fuller `config`."""
        arguments = plain_arguments(self.hparams)
        if "quantiles" in arguments:
            arguments["quantiles"] = list(self.fitted_quantiles) or None
        config = config or {
            "seed_everything": self.trained_on.seed,
            "data": self.trained_on.settings.with_absolute_paths().to_plain(),
            "model": {"class_path": type(self).__name__, "init_args": arguments},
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
        """Build the checkpoint's networks, with its weights. The model keeps the quantiles that it has."""
        self.fitted_quantiles = _checked_levels(checkpoint.quantiles)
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
            text = f"{checkpoint.path} has no trained weights yet. Resume its training."
            log_notes([Note("untrained_checkpoint", text, level="warning")])

    def check_trained(self) -> None:
        if not self.networks:
            raise InputError(f"This {type(self).__name__} is not trained yet. Fit it, or load a checkpoint.")


def _checked_levels(quantiles: Sequence[float] | None) -> tuple[float, ...]:
    try:
        levels = tuple(sorted(set(map(float, () if quantiles is None else quantiles))))
    except (TypeError, ValueError):
        levels = (math.nan,)
    require(
        all(0 < level < 1 for level in levels),
        "quantiles",
        "between 0 and 1, in a list like [0.1,0.9]",
    )
    require(len(levels) <= MOST_QUANTILES, "quantiles", f"at most {MOST_QUANTILES} levels")
    return levels


def _or_last_week(outputs: Tensor, indexed: IndexedBatch) -> tuple[Tensor, Tensor]:
    """Repeat the last week where a network had nothing to go on. Return the outputs, and where that was."""
    batch, gatherer = indexed.batch, indexed.gatherer
    by_rule = (
        (batch.past_mask.cpu().view(torch.uint8).amax(dim=-1) == 0)  # Far faster than `any`.
        | ~(batch.scale.cpu()[..., 0] > 0)
        | ~outputs.flatten(2).sum(dim=-1).isfinite()
    )
    if by_rule.any():
        repeated = gatherer.repeat(indexed.rows, indexed.origins, gatherer.week)
        outputs = torch.where(by_rule[..., None, None], repeated[..., None], outputs)
    return outputs, by_rule
