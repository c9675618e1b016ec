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

from metercast.forecasting.periods.curves import Curves
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast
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
    samples: np.ndarray
    """[paths, rows, steps]. A path that a row lacks is NaN."""


def sample_paths(model: Forecaster, curves: Curves, past: Forecast | None) -> Iterator[Paths]:
    """Yield the paths of all rows, some at a time. `past` are their earlier forecasts, unless simulated."""
    for paths in [_from_past_errors(curves, past)] if past else _simulated(model, curves):
        if curves.deviation_of_customers is not None:
            count = len(paths.samples)
            normals = np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))
            paths.samples[:] += normals[:, None, None] * curves.deviation_of_customers[paths.rows]
        yield paths


def _simulated(model: Forecaster, curves: Curves) -> Iterator[Paths]:
    """The paths follow the forecast's mean and interval."""
    assert isinstance(model, LongRange)
    assert curves.simulated
    data, origin, means, bounds = (
        model.windowed_data,
        model.origin_of(curves.simulated),
        curves.mean,
        curves.quantiles,
    )
    lead, near = (
        int(data.wanted.origins[0] - data.wanted.cutoffs[0]),
        NEAR_DAYS * data.panel.grid.steps_per_day,
    )
    for row, size in enumerate(curves.sizes.tolist()):
        samples = np.full((PATHS, curves.steps), np.nan, dtype=np.float32)
        if not curves.forecast.by_rule[0, row] and (simulation := origin.simulate(row)):
            own, own_mean = (
                size * values[..., lead : lead + curves.steps]
                for values in (simulation.paths, simulation.mean)
            )
            departures = own - own_mean
            departures[:, :near] *= _narrowing(departures[:, :near], bounds[row, :near], model.quantiles)
            samples = np.maximum(means[row] + departures, -np.inf if curves.exports[row] else 0)
            samples[:, :near] = samples[:, :near].clip(*_extremes(own[:, :near], means[row, :near]))
        yield Paths(np.array([row]), samples[:, None])


def _extremes(paths: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each path's lowest and highest value, all moved out until each range holds the forecast's mean.

    The network's curve plus the departures from another curve would pass a home's base load and its peak.
    """
    lowest, highest = paths.min(axis=1, keepdims=True), paths.max(axis=1, keepdims=True)
    return lowest - max(lowest.max() - mean.min(), 0), highest + max(mean.max() - highest.min(), 0)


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


def _from_past_errors(curves: Curves, past: Forecast) -> Paths:
    """Return the paths of all rows. One with fewer than FEWEST_PATHS gets none."""
    point, errors = curves.point, _errors(past)[..., : curves.steps]
    errors[:, np.count_nonzero(~np.isnan(errors[..., 0]), axis=0) < FEWEST_PATHS] = np.nan
    floor = np.where((point.min(axis=1) < 0) | curves.exports, -np.inf, 0)
    # Another day's errors would take a spiky load below its base load.
    lowest = point.min(axis=1) + _errors_of_lowest(past, curves.steps)
    return Paths(np.arange(len(point)), np.maximum(point + errors, np.fmax(lowest, floor)[..., None]))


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
