"""Calibrate a fitted model's quantiles, and those of its totals, on the validation part."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.panel.panel import rows_of
from metercast.datamodules.windows.loaders import ScoringLoader
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.checkpoints import Checkpoint
from metercast.lightning_modules.forecasts.conformal import (
    DAYS_FOR_HALF_TRUST,
    best_mixture,
    conformal_corrections,
    factors_by_row,
    needed_factors,
)
from metercast.lightning_modules.forecasts.intervals import corrected_distances, sides, with_guides
from metercast.lightning_modules.totals import backtest_totals, corrections_of_totals

MOST_OVER_FEWEST_WINDOWS = 2.5
MOST_SCORES = 5 * 10**6
FEWEST_ORIGINS_FOR_TOTALS = 200
SHARE_FOR_UNSEEN, MOST_STRANGERS = 1 / 4, 250


@dataclass(frozen=True)
class Sample:
    """Uncalibrated windows, in the unit of each and less its forecast. Each tensor starts with [windows]."""

    rows: Tensor
    errors: Tensor
    """[windows, horizon], NaN where there is nothing to learn from."""
    offsets: Tensor
    guides: Tensor

    @classmethod
    def of(cls, model: ForecastingModule, loader: ScoringLoader, is_scored: np.ndarray) -> "Sample | None":
        parts = []
        for forecast in model.forecast_all(loader.in_any_order(), calibrated=False):
            assert forecast.intervals
            assert forecast.intervals.guides is not None
            unit, centre = forecast.intervals.unit, forecast.values
            kept = ~forecast.by_rule & (unit[..., 0] > 0) & torch.from_numpy(is_scored)[forecast.rows]
            errors = torch.where(forecast.observed, (forecast.actual - centre) / unit, torch.nan)
            offsets = (forecast.quantiles - centre[..., None]) / unit[..., None]
            guides = forecast.intervals.guides / unit[..., None, None]
            parts.append([tensor[kept] for tensor in (forecast.rows, errors, offsets, guides)])
        sample = cls(*map(torch.cat, zip(*parts, strict=True))) if parts else None
        return sample if sample and sample.errors.isfinite().any() else None

    def candidates(self, model: ForecastingModule) -> tuple[Tensor, Tensor]:
        """Return each point's [levels, 1 + guides] of distances, and its error away from the median."""
        side, known = sides(model.quantiles), self.errors.isfinite()
        outputs = torch.nn.functional.pad(self.offsets, (1, 0))
        distances = corrected_distances(outputs, torch.ones(()), side, model.calibration.cpu())
        return with_guides(distances[known], self.guides[known]), self.errors[known][:, None] * side

    def ratios(self, model: ForecastingModule) -> Tensor:
        candidates, errors = self.candidates(model)
        return errors / (candidates * model.mixture.cpu()).sum(dim=-1)


def trust_in_validation(model: ForecastingModule) -> float:
    """Return how far validation may move a model. A pretrained one knows more than a few days can tell."""
    days = len(model.windowed_data.split.steps("validation")) / model.trained_on.steps_per_day
    return days / (days + DAYS_FOR_HALF_TRUST) if model.knows_distribution else 1.0


def calibrate_quantiles(model: ForecastingModule, data: WindowedData) -> None:
    """Calibrate by the step of the horizon, by the lookback and by the meter; and each total by itself."""
    levels, is_scored = model.quantiles, ~np.isnan(data.deviation_in("validation"))
    fewest, trust = model.fewest_calibration_windows, trust_in_validation(model)
    most = min(int(MOST_OVER_FEWEST_WINDOWS * fewest), MOST_SCORES // (data.horizon * len(levels)))
    loader = data.calibration_loader(fewest, most)
    if sample := Sample.of(model, loader, is_scored):
        model.calibration.copy_(
            trust * conformal_corrections(sample.errors[..., None] - sample.offsets, levels)
        )
        candidates, errors = sample.candidates(model)
        for number, level in enumerate(levels):
            mixture = trust * best_mixture(candidates[:, number], errors[:, number], level)
            mixture[0] += 1 - trust
            model.mixture[number] = mixture
        _calibrate_meters(model, data, sample, loader)
    if data.preparation.groups and trust < 0.5:
        model.total_calibration.fill_(torch.nan)  # So each total gets the interval of its own forecast.
    elif data.preparation.groups:
        origins = max(FEWEST_ORIGINS_FOR_TOTALS, len(loader.schedule))
        schedule = data.thin(data.schedule("validation", stride=1), origins)
        total = backtest_totals(model, data, schedule, "validation").totals.forecast
        assert total.intervals
        scores = torch.where(total.observed, (total.actual - total.values) / total.intervals.unit, torch.nan)
        scores = scores.nan_to_num(torch.nan, torch.nan, torch.nan)
        corrections = conformal_corrections(scores[..., None].expand(-1, -1, -1, len(levels)), levels)
        corrections[scores.isnan().all(dim=(0, 2))] = torch.nan
        model.total_calibration.copy_(corrections)


def take_over_calibration(model: ForecastingModule, best: Checkpoint) -> None:
    """Give a refitted model, which has no validation part, the calibration of the run's best."""
    preparation = model.trained_on.preparation
    model.calibration.copy_(best.weights["calibration"])
    model.mixture.copy_(best.weights["mixture"])
    rows = np.append(rows_of(preparation.series, best.preparation.series), -1)
    model.meter_factors.copy_(best.weights["meter_factors"][rows])
    if preparation.groups:
        model.total_calibration.copy_(
            corrections_of_totals(best.weights, best.preparation, preparation.groups)
        )


def _calibrate_meters(
    model: ForecastingModule, data: WindowedData, sample: Sample, loader: ScoringLoader
) -> None:
    known, day = sample.errors.isfinite(), data.panel.grid.steps_per_day
    rows = sample.rows[:, None].expand_as(known)[known]
    days = torch.bincount(rows, minlength=len(data.panel.series) + 1) / day
    days = days.clamp(max=len(data.split.steps("validation")) / day)
    factors = factors_by_row(sample.ratios(model), rows, days, model.quantiles)
    if data.preparation.grouping.serves_unseen:
        # A network knows less of a new meter. Its own, under other names, show how much less.
        some = sample.rows.unique().numpy()[:MOST_STRANGERS]
        strangers = data.of_rows(some, np.array(data.panel.load[some]), as_strangers=True)
        schedule = data.thin(loader.schedule, max(1, SHARE_FOR_UNSEEN * len(sample.rows) / len(some)))
        if unseen := Sample.of(model, strangers.every_window(schedule), np.ones(len(some), dtype=bool)):
            is_unseen = torch.from_numpy(np.append(~data.seen, True))
            factors[is_unseen] = needed_factors(unseen.ratios(model), model.quantiles)
    trained = np.append(rows_of(model.trained_on.preparation.series, data.panel.series), -1)
    model.meter_factors.copy_(factors[trained] ** trust_in_validation(model))
