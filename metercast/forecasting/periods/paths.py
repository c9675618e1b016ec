"""Sample paths: courses that the load could take over the horizon.

A period's energy and peak do not follow from the quantiles of single steps, as errors last for hours. So the
model also forecasts the last four weeks, and each of those days' errors, added to the forecast, is one path.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.prediction import Prediction
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.lightning_modules.totals import Reconciler, calibrated_totals

PAST_DAYS, FEWEST_PATHS = 28, 7
LEAST_OBSERVED = 0.8
MOST_RESCALING = 3.0
PATHS_TO_COUNT = 100
"""From this many paths on, a chance is the share of them. Fewer are smoothed."""
SMOOTHING_LEVELS = (0.1, 0.3, 0.5, 0.7, 0.9)
DEGREES_OF_FREEDOM = 3
"""Beyond the known quantiles, errors are taken to fall off like Student's t, as load has heavy tails."""


@dataclass(frozen=True)
class Paths:
    rows: np.ndarray
    """Positions among the Panel's meters, which its totals follow."""
    samples: np.ndarray
    """[paths, rows, steps]. A path that a row lacks is NaN."""


def paths_from_past_errors(prediction: Prediction) -> Paths:
    """Return the paths of all meters and totals. A row with fewer than FEWEST_PATHS gets none."""
    length = int(prediction.data.wanted.lengths[0])
    forecasts = [prediction.forecast, *([prediction.groups.forecast] if prediction.groups else [])]
    curves = np.vstack([forecast.values[0, :, :length].numpy() for forecast in forecasts])
    errors = np.concatenate([_errors(past)[..., :length] for past in _past_forecasts(prediction)], axis=1)
    errors[:, np.count_nonzero(~np.isnan(errors[..., 0]), axis=0) < FEWEST_PATHS] = np.nan
    floor = np.where((curves.min(axis=1) < 0) | _was_negative(prediction), -np.inf, 0)
    return Paths(np.arange(len(curves)), np.maximum(curves + errors, floor[:, None]))


def quantiles_of(samples: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return [levels, ...] such that a further path falls below each as often as its level says."""
    if not len(samples) or not levels:
        return np.full((len(levels), *samples.shape[1:]), np.nan)
    if not np.isnan(samples).any():
        return np.quantile(samples, levels, axis=0, method="weibull")  # Far faster.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A row may have no path.
        return np.nanquantile(samples, levels, axis=0, method="weibull")


def chance_from_samples(samples: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return the chance that a further one of [paths, ...] lies above the limit."""
    if len(samples) < PATHS_TO_COUNT:
        return chance_from_quantiles(quantiles_of(samples, SMOOTHING_LEVELS), SMOOTHING_LEVELS, limit)
    return np.where(np.isnan(samples[0] + limit), np.nan, (samples > limit).mean(axis=0))


def chance_from_quantiles(quantiles: np.ndarray, levels: Sequence[float], limit: np.ndarray) -> np.ndarray:
    """Return the chance of exceeding the limit, given the [levels, ...] of two or more rising quantiles."""
    scores = special.stdtrit(DEGREES_OF_FREEDOM, levels)
    upper = np.clip((quantiles <= limit).sum(axis=0), 1, len(levels) - 1)
    low, high = (np.take_along_axis(quantiles, index[None], axis=0)[0] for index in (upper - 1, upper))
    with np.errstate(divide="ignore", invalid="ignore"):
        position = np.where((low == high) & (low == limit), np.inf, (limit - low) / (high - low))
    score = scores[upper - 1] + position * (scores[upper] - scores[upper - 1])
    return np.asarray(special.stdtr(DEGREES_OF_FREEDOM, -score))


def _was_negative(prediction: Prediction) -> np.ndarray:
    """Tell which meters have fed into the grid, and which totals have such a meter."""
    panel, meters = prediction.data.panel, prediction.data.floors() < 0
    return np.append(meters, Hierarchy(panel.groups, panel.series).membership.T @ meters > 0)


def _past_forecasts(prediction: Prediction) -> list[Forecast]:
    """Return the meters' forecasts, and any totals', for the last days that were over and lastly this one."""
    model, data = prediction.model, prediction.data
    schedule, with_means = _past_schedule(data), bool(prediction.groups) or prediction.point == "mean"
    meters = in_order(list(model.forecast_all(data.every_window(schedule).alone(), with_means=with_means)))
    meters.observed &= (meters.by_rule == meters.by_rule[-1])[..., None]  # A rule errs unlike the model.
    forecasts = [meters.as_means() if prediction.point == "mean" else meters]
    if prediction.groups:
        reconciler = Reconciler(
            model, data, apart=np.append(prediction.screening.broken, prediction.stood_in)
        )
        meters.observed[:, prediction.screening.broken] = False
        meters.observed[-1] = True  # So that this forecast's total has all its meters, whatever came after.
        totals = reconciler.add_up(meters, schedule, scored=True)
        forecasts.append(calibrated_totals(model, totals, data.panel.groups).forecast)
    return forecasts


def _past_schedule(data: WindowedData) -> Schedule:
    wanted, timing, day = data.wanted, data.timing, data.panel.grid.steps_per_day
    back = np.arange(PAST_DAYS + data.span // day + 1, -1, -1)
    if timing.issue_time is None:
        origins = wanted.origins[0] - back * day
        every = Schedule(
            origins, origins - timing.delay_steps, wanted.lengths.repeat(len(back)), wanted.horizon
        )
    else:
        every = timing.for_days(
            pd.DatetimeIndex(data.panel.grid.clock(wanted.origins)[0].normalize() - back * DAY)
        )
    is_over = (every.cutoffs >= day) & (every.origins + every.lengths <= wanted.cutoffs[0])
    return every[np.append(np.flatnonzero(is_over)[-PAST_DAYS:], len(back) - 1)]


def _errors(forecasts: Forecast) -> np.ndarray:
    """Return [past days, rows, steps], in the size that the last forecast's interval suggests, or NaN."""
    observed = (forecasts.observed & ~forecasts.values.isnan()).numpy()[:-1]
    errors = np.where(observed, (forecasts.actual - forecasts.values).numpy()[:-1], 0)
    errors[observed.mean(axis=-1) < LEAST_OBSERVED] = np.nan
    if forecasts.quantiles.shape[-1] > 1:
        widths = (forecasts.quantiles[..., -1] - forecasts.quantiles[..., 0]).mean(dim=-1, keepdim=True)
        errors *= (widths[-1] / widths[:-1]).nan_to_num(1.0).clamp(1 / MOST_RESCALING, MOST_RESCALING).numpy()
    return errors
