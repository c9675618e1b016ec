"""Values of a covariate that are unlike its training: in another unit, far out of range, or stuck."""

from collections.abc import Iterator

import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.quantities import DEGREES, WEATHER_UNITS, air_limits, convert
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, CovariateWindow

# These are in degrees Celsius.
UNIT_JUMP, IMPOSSIBLE_JUMP = 12, 25
UNUSUAL_LEVEL = 10
"""How far a mean of many days is from its month's before another unit is considered."""
MEANS_OF_ANY_SEASON = (-10, 36)
MARGINS = (8, 15)
"""How far a heat wave or cold snap may exceed the season's range, in a steady and in a rough climate."""
MARGIN_OF_AN_UNSEEN_SEASON = 30

MOST_RANGES_AWAY = 10
"""A trend, a rare flag, a price or a downpour may exceed its training's range, but not so many times."""
FIX_THE_UNIT = "Convert the values, or state their unit in the column's name, in brackets."


def range_anomalies(window: CovariateWindow, is_weather: bool) -> Iterator[CovariateAnomaly]:
    """Judge a covariate that is no temperature of the air."""
    low, high, values = window.stats.low, window.stats.high, window.values[:, window.read :]
    span = high - low
    far = np.abs(values - (low + high) / 2) > (MOST_RANGES_AWAY + 0.5) * span
    # A fraction in place of a percentage, or a price per kWh in place of one per MWh.
    largest = np.fmax.reduce(window.values, axis=1, keepdims=True)
    far |= (largest > 0) & (largest < low / MOST_RANGES_AWAY) & ~np.isnan(values)
    if is_weather and not np.isnan(window.season).any():
        beyond = np.abs(values - (low + high) / 2) > span
        far |= beyond & (beyond.sum(axis=1, keepdims=True) >= window.grid.steps_per_day / 2)
    if far.any():
        yield _outside(window, far, low, high)


def temperature_anomalies(
    window: CovariateWindow, unit: str, warmer: np.ndarray
) -> Iterator[CovariateAnomaly]:
    """Judge temperatures that should be in `unit`. Each row was `warmer` in training than all together."""
    values, degree = window.values, 1 / WEATHER_UNITS[unit].size
    others = [other for other in DEGREES if other != unit]
    before = fill_from_past(values.copy(), 1)[:, :-1] if np.isnan(values).any() else values[:, :-1]
    changes = np.pad(np.abs(values[:, 1:] - before), ((0, 0), (1, 0)), constant_values=np.nan)
    jumps = changes > max(UNIT_JUMP * degree, 1.5 * window.stats.large_change)
    rows, steps = np.nonzero(jumps)
    earlier, later, sizes = before[rows, steps - 1], values[rows, steps], changes[rows, steps]
    causes = np.full(len(rows), "", object)
    for other in others:
        causes[np.abs(convert(later, other, unit) - earlier) < sizes / 3] = f", as if from {unit} to {other}"
        causes[np.abs(convert(earlier, other, unit) - later) < sizes / 3] = f", as if from {other} to {unit}"
    is_fault = (causes != "") | (sizes > max(IMPOSSIBLE_JUMP * degree, 2 * window.stats.large_change))
    jumps[rows, steps] = is_fault
    if len(read := np.flatnonzero(is_fault & (steps > window.read))):
        at, time = read[0], window.label(steps[read[0]])
        problem = f"has a jump such as from {earlier[at]:.4g} to {later[at]:.4g} at {time}{causes[at]}"
        remedy = FIX_THE_UNIT if causes[at] else "Correct the values."
        yield CovariateAnomaly("jump", np.asarray(jumps[:, window.read + 1 :].any(axis=1)), problem, remedy)
    yield from _level_anomalies(window, unit, warmer, jumps)
    yield from _extreme_anomalies(window, unit)
    yield from _flat_anomalies(window, changes == 0)


def _level_anomalies(
    window: CovariateWindow, unit: str, warmer: np.ndarray, jumps: np.ndarray
) -> Iterator[CovariateAnomaly]:
    """Ask whether another unit explains the mean since the last jump, which a short spell hardly moves."""
    values, stats, jumped = window.values, window.stats, jumps.any(axis=1)
    counted = ~np.isnan(values)
    counted[jumped] &= jumps[jumped].cumsum(axis=1) == jumps[jumped].sum(axis=1, keepdims=True)
    counts = counted.sum(axis=1)
    mean = values.sum(axis=1, where=counted) / np.where(counts, counts, np.nan)
    seasonal = window.season[1][~np.isnan(window.season[1])]
    usual = warmer + (seasonal.mean() if len(seasonal) else stats.mean)
    if len(seasonal):
        is_unusual = np.abs(mean - usual) > UNUSUAL_LEVEL / WEATHER_UNITS[unit].size
    else:
        low, high = convert(np.array(MEANS_OF_ANY_SEASON), "°C", unit)
        is_unusual = (mean < min(low, stats.low)) | (mean > max(high, stats.high))
    misses = {other: np.abs(convert(mean, other, unit) - usual) for other in DEGREES if other != unit}
    could_be = counted[:, window.read :].any(axis=1)
    for other, miss in misses.items():
        share = miss / np.maximum(np.abs(mean - usual), 1e-6)
        fits_best = could_be & (miss == np.min(list(misses.values()), axis=0))
        rows = fits_best & np.where(jumped, share < 1, is_unusual & (share < 0.5))
        if rows.any():
            problem = (
                f"looks like {other}, and the training's like {unit}: its mean is about "
                f"{mean[rows][0]:.0f} where {usual[rows][0]:.0f} is usual"
            )
            yield CovariateAnomaly(other, rows, problem, FIX_THE_UNIT)


def _extreme_anomalies(window: CovariateWindow, unit: str) -> Iterator[CovariateAnomaly]:
    stats, values, degree = window.stats, window.values[:, window.read :], 1 / WEATHER_UNITS[unit].size
    low, _, high = window.season[:, window.read :]
    unseen = np.isnan(low)
    low, high = np.where(unseen, stats.low, low), np.where(unseen, stats.high, high)
    margin = degree * np.where(
        unseen, MARGIN_OF_AN_UNSEEN_SEASON, np.clip((high - low) / degree / 2, *MARGINS)
    )
    coldest, hottest = air_limits(unit)
    far = (values < np.maximum(low - margin, coldest)) | (values > np.minimum(high + margin, hottest))
    if far.any():
        row, at = window.first_flagged(far)
        lowest, highest = low[at - window.read], high[at - window.read]
        value = window.values[row, at : at + 1]
        fitting = [other for other in DEGREES if lowest <= convert(value, other, unit)[0] <= highest]
        yield _outside(window, far, lowest, highest, f", as if in {fitting[0]}" if fitting else "")


def _flat_anomalies(window: CovariateWindow, unchanged: np.ndarray) -> Iterator[CovariateAnomaly]:
    """A feed that fails writes zeros, or repeats its last value."""
    day, usual = window.grid.steps_per_day, max(2 * window.stats.long_flat, 6)
    most_zeros, most = max(usual, day * 5 // 6), max(usual, 2 * day)
    rows = np.flatnonzero(unchanged.sum(axis=1) >= most_zeros)
    steps = np.arange(unchanged.shape[1])
    lengths = steps + 1 - np.maximum.accumulate(np.where(unchanged[rows], 0, steps), axis=1)
    stuck = np.zeros(unchanged.shape, bool)
    stuck[rows] = lengths > np.where(window.values[rows] == 0, most_zeros, most)
    if (stuck := stuck[:, window.read :]).any():
        row, at = window.first_flagged(stuck)
        problem = f"is stuck at one value, such as {window.values[row, at]:.4g} around {window.label(at)}"
        yield CovariateAnomaly("stuck", np.asarray(stuck.any(axis=1)), problem, "Correct the values.")


def _outside(
    window: CovariateWindow, flags: np.ndarray, low: float, high: float, cause: str = ""
) -> CovariateAnomaly:
    row, at = window.first_flagged(flags)
    example = f"{window.values[row, at]:.4g} at {window.label(at)}"
    problem = f"has values far outside the training's {low:.4g} to {high:.4g}, such as {example}{cause}"
    remedy = FIX_THE_UNIT if cause else "Check the values and their unit. If they are true, fit again."
    return CovariateAnomaly("range", np.asarray(flags.any(axis=1)), problem, remedy)
