"""Sample paths: courses that the load could take over the horizon.

A period's energy and peak do not follow from the quantiles of single steps, as errors last for hours. The
long-range model simulates paths. Any other also forecasts the last four weeks, and each of those days'
errors, added to the forecast, is one path.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from metercast.forecasting.past_forecasts import forecast_again, past_schedule
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.stand_ins import DEVIATION_FROM_REFERENCE
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.long_range.model import NEAR_DAYS, LongRange
from metercast.long_range.simulation import PATHS

FEWEST_PATHS = 7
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


def sample_paths(prediction: Prediction) -> Iterator[Paths]:
    """Yield the paths of all meters and totals, some rows at a time."""
    model, panel, length = prediction.model, prediction.data.panel, int(prediction.data.wanted.lengths[0])
    every = _simulated(prediction, model) if isinstance(model, LongRange) else [_from_past_errors(prediction)]
    # A new customer may differ from its reference for good, which no past error shows.
    membership = Hierarchy(panel.groups, panel.series).membership.tocsr()[prediction.stood_in]
    of_customers = (
        DEVIATION_FROM_REFERENCE * prediction.forecast.values[0, prediction.stood_in, :length].numpy()
    )
    of_totals = np.sqrt(membership.T @ np.nan_to_num(of_customers) ** 2)
    for paths in every:
        count, is_total = len(paths.samples), paths.rows >= len(panel.series)
        normals = np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))
        paths.samples[:, is_total] += (
            normals[:, None, None] * of_totals[paths.rows[is_total] - len(panel.series)]
        )
        yield paths


def _simulated(prediction: Prediction, model: LongRange) -> Iterator[Paths]:
    """A total is simulated as its average meter. The paths then follow the forecast's mean and interval."""
    data, meters, totals = prediction.data, prediction.forecast, prediction.groups
    assert meters.means
    parts = [(data, meters.as_means(), np.ones(len(data.panel.series)))]
    if totals:
        hierarchy = Hierarchy(data.panel.groups, data.panel.series)
        parts.append((data.of_averages(hierarchy.membership), totals.forecast, totals.counts["meters"]))
    lead, length = int(data.wanted.origins[0] - data.wanted.cutoffs[0]), int(data.wanted.lengths[0])
    floors, position = np.where(_was_negative(prediction), -np.inf, 0).tolist(), 0
    for simulated, forecast, sizes in parts:
        origin = model.origin_of(simulated)
        for row, size in enumerate(sizes.tolist()):
            samples = np.full((PATHS, length), np.nan, dtype=np.float32)
            if not forecast.by_rule[0, row] and (simulation := origin.simulate(row)):
                departures = (simulation.paths - simulation.mean)[:, lead : lead + length] * size
                bounds = forecast.quantiles[0, row, :length].numpy()
                near = NEAR_DAYS * data.panel.grid.steps_per_day
                departures[:, :near] *= _narrowing(departures[:, :near], bounds[:near], model.quantiles)
                samples = np.maximum(forecast.values[0, row, :length].numpy() + departures, floors[position])
            yield Paths(np.array([position]), samples[:, None])
            position += 1


def _narrowing(samples: np.ndarray, bounds: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return for each step the factor that narrows [paths, steps] to the interval of [steps, levels]."""
    if len(levels) < 2:
        return np.ones(len(bounds), dtype=np.float32)
    low, high = quantiles_of(samples, (levels[0], levels[-1]))
    wanted, own = (
        ndimage.uniform_filter1d(width, len(bounds) // NEAR_DAYS + 1)
        for width in (np.ptp(bounds, axis=1), high - low)
    )
    ratio = np.divide(wanted, own, out=np.ones_like(wanted), where=(own > 0) & np.isfinite(wanted))
    return np.asarray(ratio.clip(1 / MOST_RESCALING, 1))


def _from_past_errors(prediction: Prediction) -> Paths:
    """Return the paths of all meters and totals. A row with fewer than FEWEST_PATHS gets none."""
    length = int(prediction.data.wanted.lengths[0])
    forecasts = [prediction.forecast, *([prediction.groups.forecast] if prediction.groups else [])]
    curves = np.vstack([forecast.values[0, :, :length].numpy() for forecast in forecasts])
    meters, totals = forecast_again(prediction, past_schedule(prediction.data))
    pasts = [meters, *([totals.forecast] if totals else [])]
    errors = np.concatenate([_errors(past)[..., :length] for past in pasts], axis=1)
    errors[:, np.count_nonzero(~np.isnan(errors[..., 0]), axis=0) < FEWEST_PATHS] = np.nan
    floor = np.where((curves.min(axis=1) < 0) | _was_negative(prediction), -np.inf, 0)
    # Another day's errors would take a spiky load below its base load.
    lowest = curves.min(axis=1) + np.concatenate([_errors_of_lowest(past, length) for past in pasts], axis=1)
    return Paths(np.arange(len(curves)), np.maximum(curves + errors, np.fmax(lowest, floor)[..., None]))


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


def _errors_of_lowest(forecasts: Forecast, length: int) -> np.ndarray:
    """Return [past days, rows]: how far the lowest reading was from the lowest point of its forecast."""
    unobserved = ~forecasts.observed[:-1, :, :length]
    actual, forecast = (
        values[:-1, :, :length].masked_fill(unobserved, np.inf).amin(dim=-1)
        for values in (forecasts.actual, forecasts.values)
    )
    return (actual - forecast).numpy()


def _errors(forecasts: Forecast) -> np.ndarray:
    """Return [past days, rows, steps], in the size that the last forecast's interval suggests, or NaN."""
    observed = (forecasts.observed & ~forecasts.values.isnan()).numpy()[:-1]
    errors = np.where(observed, (forecasts.actual - forecasts.values).numpy()[:-1], 0)
    errors[observed.mean(axis=-1) < LEAST_OBSERVED] = np.nan
    if forecasts.quantiles.shape[-1] > 1:
        widths = (forecasts.quantiles[..., -1] - forecasts.quantiles[..., 0]).mean(dim=-1, keepdim=True)
        errors *= (widths[-1] / widths[:-1]).nan_to_num(1.0).clamp(1 / MOST_RESCALING, MOST_RESCALING).numpy()
    return errors
