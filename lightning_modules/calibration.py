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
    MOST_POINTS,
    best_mixture,
    conformal_corrections,
    factors_by_row,
    needed_factors,
)
from metercast.lightning_modules.forecasts.intervals import corrected_distances, sides, with_reference_widths
from metercast.lightning_modules.forecasts.levels import fit_tail_factors
from metercast.lightning_modules.totals import backtest_totals, corrections_of_totals

MOST_OVER_FEWEST_WINDOWS = 2.5
MOST_SCORES = 5 * 10**6
FEWEST_ORIGINS_FOR_TOTALS = 200
SHARE_FOR_UNSEEN, MOST_UNSEEN = 1 / 4, 250
SHARE_WITHOUT_QUANTILES = 1 / 4
"""A model that was asked for no quantiles is calibrated on fewer windows, as it may never need them."""


@dataclass(frozen=True)
class ValidationErrors:
    """Uncalibrated windows, in the unit of each and less its forecast. Each tensor starts with [windows]."""

    rows: Tensor
    errors: Tensor
    """[windows, horizon], NaN where there is nothing to learn from."""
    offsets: Tensor
    """[windows, horizon, levels]: how far the network's own quantiles lie from its forecast."""
    widths: Tensor
    """See `reference_widths`."""

    @classmethod
    def of(
        cls, model: ForecastingModule, loader: ScoringLoader, is_scored: np.ndarray
    ) -> "ValidationErrors | None":
        parts = []
        for forecast in model.forecast_all(loader.in_any_order(), calibrated=False):
            assert forecast.intervals
            assert forecast.intervals.reference_widths is not None
            unit, centre = forecast.intervals.unit, forecast.values
            kept = ~forecast.by_rule & (unit[..., 0] > 0) & torch.from_numpy(is_scored)[forecast.rows]
            errors = torch.where(forecast.observed, (forecast.actual - centre) / unit, torch.nan)
            offsets = (forecast.quantiles - centre[..., None]) / unit[..., None]
            widths = forecast.intervals.reference_widths / unit[..., None, None]
            parts.append([tensor[kept] for tensor in (forecast.rows, errors, offsets, widths)])
        sample = cls(*map(torch.cat, zip(*parts, strict=True))) if parts else None
        return sample if sample and sample.errors.isfinite().any() else None

    def candidates(self, model: ForecastingModule) -> tuple[Tensor, Tensor]:
        """Return each point's [levels, 1 + widths] of distances, and its error away from the median."""
        side, known = sides(model.quantiles), self.errors.isfinite()
        outputs = torch.nn.functional.pad(self.offsets, (1, 0))
        distances = corrected_distances(outputs, torch.ones(()), side, model.calibration.corrections.cpu())
        return with_reference_widths(distances[known], self.widths[known]), self.errors[known][:, None] * side

    def distances(self, model: ForecastingModule) -> tuple[Tensor, Tensor]:
        """Return each point's [levels] of mixed distances, and its error away from the median."""
        candidates, errors = self.candidates(model)
        return (candidates * model.calibration.mixture.cpu()).sum(dim=-1), errors

    def ratios(self, model: ForecastingModule) -> Tensor:
        distances, errors = self.distances(model)
        return errors / distances

    @property
    def rows_of_points(self) -> Tensor:
        known = self.errors.isfinite()
        return self.rows[:, None].expand_as(known)[known]


def trust_in_validation(model: ForecastingModule) -> float:
    """Return how far validation may move a model. A pretrained one knows more than a few days can tell."""
    days = len(model.windowed_data.split.steps("validation")) / model.trained_on.steps_per_day
    return days / (days + DAYS_FOR_HALF_TRUST) if model.knows_distribution else 1.0


def calibrate_quantiles(model: ForecastingModule, data: WindowedData) -> None:
    """Calibrate by the step of the horizon, by the lookback and by the meter; and each total by itself."""
    calibration = model.calibration
    model, levels = model.with_quantiles(calibration.levels), calibration.levels
    fewest = int(
        model.fewest_calibration_windows * (1 if model.fitted_quantiles else SHARE_WITHOUT_QUANTILES)
    )
    most = min(int(MOST_OVER_FEWEST_WINDOWS * fewest), MOST_SCORES // (data.horizon * len(levels)))
    loader, trust = data.calibration_loader(fewest, most), trust_in_validation(model)
    if not (sample := ValidationErrors.of(model, loader, ~np.isnan(data.deviation_in("validation")))):
        return
    corrections = conformal_corrections(sample.errors[..., None] - sample.offsets, levels)
    calibration.corrections.copy_(trust * corrections)
    candidates, errors = sample.candidates(model)
    for number, level in enumerate(levels):
        mixture = trust * best_mixture(candidates[:, number], errors[:, number], level)
        mixture[0] += 1 - trust
        calibration.mixture[number] = mixture
    _calibrate_meters(model, data, sample, loader)
    _calibrate_tails(model, data, sample)
    if data.preparation.groups and trust >= 0.5:  # Or else each total gets the interval of its own forecast.
        _calibrate_totals(model, data, max(FEWEST_ORIGINS_FOR_TOTALS, len(loader.schedule)))
    calibration.is_fitted.fill_(True)


def take_over_calibration(model: ForecastingModule, best: Checkpoint) -> None:
    """Give a refitted model, which has no validation part, the calibration of the run's best."""
    preparation, prefix = model.trained_on.preparation, "calibration."
    state = {
        name.removeprefix(prefix): best.weights[name] for name in best.weights if name.startswith(prefix)
    }
    if "meter_factors" in state:
        rows = np.append(rows_of(preparation.series, best.preparation.series), -1)
        state["meter_factors"] = state["meter_factors"][rows]
    if "totals" in state:
        state["totals"] = corrections_of_totals(state["totals"], best.preparation, preparation.groups)
    model.calibration.load_state_dict(state)


def _calibrate_meters(
    model: ForecastingModule, data: WindowedData, sample: ValidationErrors, loader: ScoringLoader
) -> None:
    rows, day = sample.rows_of_points, data.panel.grid.steps_per_day
    days = torch.bincount(rows, minlength=len(data.panel.series) + 1) / day
    days = days.clamp(max=len(data.split.steps("validation")) / day)
    factors = factors_by_row(sample.ratios(model), rows, days, model.quantiles)
    if data.preparation.grouping.serves_unseen:
        # A network knows less of a new meter. Its own, under other names, show how much less.
        some = sample.rows.unique().numpy()[:MOST_UNSEEN]
        renamed = data.of_rows(some, np.array(data.panel.load[some]), True)
        schedule = data.thin(loader.schedule, max(1, SHARE_FOR_UNSEEN * len(sample.rows) / len(some)))
        if unseen := ValidationErrors.of(
            model, renamed.every_window(schedule), np.ones(len(some), dtype=bool)
        ):
            is_unseen = torch.from_numpy(np.append(~data.seen, True))
            factors[is_unseen] = needed_factors(unseen.ratios(model), model.quantiles)
    trained = np.append(rows_of(model.trained_on.preparation.series, data.panel.series), -1)
    model.calibration.meter_factors.copy_(factors[trained] ** trust_in_validation(model))


def _calibrate_tails(model: ForecastingModule, data: WindowedData, sample: ValidationErrors) -> None:
    """Measure where the errors lie beside the calibrated quantiles, so that other levels hold too."""
    trained_rows = torch.from_numpy(data.trained_rows)[sample.rows_of_points]
    distances = sample.distances(model)[0] * model.calibration.meter_factors.cpu()[trained_rows]
    errors = sample.errors[sample.errors.isfinite()]
    chosen = np.random.default_rng(0).permutation(len(errors))[:MOST_POINTS]
    offsets = (distances[chosen] * sides(model.quantiles)).sort(dim=-1).values
    factors = fit_tail_factors(errors[chosen], offsets, model.quantiles)
    model.calibration.tail_factors.copy_(factors ** trust_in_validation(model))


def _calibrate_totals(model: ForecastingModule, data: WindowedData, origins: int) -> None:
    levels, schedule = model.quantiles, data.thin(data.schedule("validation", stride=1), origins)
    total = backtest_totals(model, data, schedule, "validation").totals.forecast
    assert total.intervals
    scores = torch.where(total.observed, (total.actual - total.values) / total.intervals.unit, torch.nan)
    scores = scores.nan_to_num(torch.nan, torch.nan, torch.nan)
    corrections = conformal_corrections(scores[..., None].expand(-1, -1, -1, len(levels)), levels)
    corrections[scores.isnan().all(dim=(0, 2))] = torch.nan
    model.calibration.totals.copy_(corrections)
