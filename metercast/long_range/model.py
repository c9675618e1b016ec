"""The model for horizons and steps that the pretrained network does not serve."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from metercast.config.run_config import ModelConfig
from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.notes import Note, silenced
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.scaling import STRAY_SHARE, Scaler
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.windows.opening import open_for_forecast
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.finishing import RawForecast
from metercast.lightning_modules.forecasts.forecast import Means, in_order
from metercast.long_range.notes import unseen_season_findings, unseen_season_notes, weather_notes
from metercast.long_range.origin import Origin, temperature_units
from metercast.long_range.simulation import Simulation

NEAR_DAYS = 9
FULL_WEIGHT_SHARE = 1 / 3
"""The network alone forecasts this share of the near days. Over the rest it hands over to the regression."""
FEWEST_DAYS_OF_WEATHER = 2
STALEST_DAYS = 365
"""A meter without a reading in this many days falls back on the simple rule."""
STEPS_PER_BATCH_AND_DAY = 64 * 24


class LongRange(Forecaster):
    """The pretrained network for the near days, and then each meter's own response to calendar and weather.

    It has no weights of its own: each meter's regression is fitted when it is forecast.
    """

    reads_covariates = "all"
    mixes_channels = False
    knows_distribution = True
    simulates = True
    near_model: ModelConfig | None = None
    """The pretrained model, unless the steps are too long for it."""
    temperature: tuple[str, ...] = ()
    """The covariates that the user has named as the air's temperature."""

    @property
    def reaches_far(self) -> bool:
        """Whether the horizon goes beyond the near days."""
        return self.windowed_data.span > NEAR_DAYS * self.windowed_data.panel.grid.steps_per_day

    def input_spec(self, steps_per_day: int) -> InputSpec:
        windows = max(1, min(256, STEPS_PER_BATCH_AND_DAY // steps_per_day))
        history = STALEST_DAYS * steps_per_day
        return InputSpec(
            history,
            covariates=1,
            wants_repairs=False,
            batch_size=windows,
            scoring_batches=1,
            needs_horizon_covariates=False,
        )

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return nn.Identity()

    def labels(self) -> dict[str, str]:
        return self.near_model.build().labels() if self.near_model else {}

    def notes(self) -> list[Note]:
        data = self.windowed_data
        is_backtest = data.split.test_start < min(data.split.steps("test").stop, data.wanted.cutoffs[0])
        if is_backtest:
            return []
        origin = self.origin_of(data)
        return [*weather_notes(origin), *unseen_season_notes(origin)]

    def findings(self) -> list[Finding]:
        return unseen_season_findings(self.origin_of(self.windowed_data))

    def origin_of(self, data: WindowedData) -> Origin:
        """Return what simulates the meters of these data for their wanted forecast."""
        return self._origin(data.panel, int(data.wanted.cutoffs[0]))

    def run_networks(self, indexed: IndexedBatch, return_mean: bool = False) -> Tensor:
        panel, batch, levels = indexed.gatherer.panel, indexed.batch, self.network_quantiles
        outputs = np.full((*batch.target.shape, 2 + len(levels)), np.nan, dtype=np.float32)
        for cutoff in indexed.origins.unique().tolist():
            windows = np.flatnonzero(indexed.origins == cutoff)
            rows, origin = indexed.rows.numpy()[windows], self._origin(panel, cutoff)
            far = np.stack([self._summary(origin.simulate(row)) for row in rows.ravel().tolist()])
            varies = np.isfinite(Scaler.fit(panel.load[rows.ravel(), :cutoff], STRAY_SHARE).deviation)
            if self.near_model and (varies & np.isfinite(far[:, 0, 0])).any():
                _hand_over(self._near_days(self.near_model, panel, rows.ravel(), cutoff), far)
            outputs[windows] = far.reshape(*rows.shape, *far.shape[1:])
        real = torch.from_numpy(outputs if return_mean else outputs[..., :-1])
        return (real - batch.offset.cpu()[..., None]) / batch.scale.cpu()[..., None]

    def _means(
        self, indexed: IndexedBatch, raw: RawForecast, own: Tensor | None, by_rule: Tensor, of_totals: bool
    ) -> Means:
        """Keep the simulated means. The last two weeks say nothing of the months ahead."""
        assert own is not None
        values = torch.maximum(raw.trim(own), raw.floor[..., None])
        return Means(values, torch.zeros_like(raw.floor), raw.unit[..., 0], raw.floor)

    def _origin(self, panel: Panel, cutoff: int) -> Origin:
        data = self.windowed_data
        return Origin(
            panel, cutoff, data.span, data.settings.country, data.timing.delay_steps, self.temperature
        )

    def _summary(self, simulation: Simulation | None) -> np.ndarray:
        """Return [steps, outputs]: the median, the quantiles and the mean."""
        if not simulation:
            return np.full((self.windowed_data.span, 2 + len(self.network_quantiles)), np.nan, np.float32)
        ranks = np.round(np.array(self.network_quantiles) * (len(simulation.paths) + 1) - 1).astype(int)
        quantiles = np.sort(simulation.paths, axis=0)[ranks.clip(0, len(simulation.paths) - 1)]
        return np.vstack([simulation.median, quantiles, simulation.mean]).T

    def _near_days(self, config: ModelConfig, panel: Panel, rows: np.ndarray, cutoff: int) -> np.ndarray:
        """Return the pretrained model's outputs, as far as it reaches and the weather is given."""
        day, panel = panel.grid.steps_per_day, panel.with_series(tuple(panel.series[row] for row in rows))
        steps, units = NEAR_DAYS * day, temperature_units(panel, self.temperature)
        given = [covariate for covariate in panel.covariates if covariate.known_ahead]
        known = {
            covariate.name: _steps_known(covariate.over_horizon(cutoff, steps, 0)) for covariate in given
        }
        with_temperature = max((known.get(name, 0) for name in units), default=0)
        if has_weather := with_temperature >= FEWEST_DAYS_OF_WEATHER * day:
            steps = with_temperature
        kept = tuple(covariate for covariate in given if has_weather and known[covariate.name] >= steps)
        settings = replace(
            self.windowed_data.settings, horizon=steps, delay=None, issue_time=None, days_ahead=1
        )
        panel, when = replace(panel, covariates=kept, groups={}), ForecastTime(panel.grid.label(cutoff))
        named = [covariate.name for covariate in kept if self.temperature and covariate.name in units]
        model = replace(config, arguments={**config.arguments, "temperature": named or None}).build()
        with silenced():
            model.attach(data := open_for_forecast(panel, settings, model.input_spec(day), None, when))
            model = model.eval().with_quantiles(self.network_quantiles)
            near = in_order(list(model.forecast_all(data.predict_dataloader().alone(), with_means=True)))
        assert near.means
        outputs = torch.cat([near.values[..., None], near.quantiles, near.means.values[..., None]], dim=-1)
        return outputs.masked_fill(near.by_rule[..., None, None], torch.nan)[0].numpy()


def _steps_known(values: np.ndarray) -> int:
    """Return the number of steps up to the last one that has a value."""
    return int(np.flatnonzero(np.isfinite(values).any(axis=0)).max(initial=-1) + 1)


def _hand_over(near: np.ndarray, far: np.ndarray) -> None:
    """Blend the near days into the start of `far`. Both are [meters, steps, outputs]."""
    steps = near.shape[1]
    weights = np.minimum((1 - np.arange(steps) / steps) / (1 - FULL_WEIGHT_SHARE), 1)[:, None]
    far[:, :steps] += np.nan_to_num(weights * (near - far[:, :steps]))
