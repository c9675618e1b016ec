"""Which values of a covariate cannot be values: codes for "missing", and impossible weather."""

import numpy as np
import pandas as pd

from metercast.datamodules.panel.quantities import DEGREES, Measure, air_limits

NINES = [10**digits - rest for digits in range(2, 10) for rest in (1, 0.1, 0.01)]
CODES = np.array([*NINES, 6999, 7777, 8888, 32766, 32767, 32768, 65535], np.float32)
FILL_VALUE = 1e19
"""NetCDF and GRIB write a number above this where there is none."""
CODE_RATIO = 5
"""A code is at least so many times as large as any value before it."""
CODE_JUMP = 25
"""As 99.9 °F may be true, it is a code only so many degrees from the temperature before it."""
FIRST_DAYS = pd.Timedelta(days=7)
"""The start of a file has no past, so it is judged as a whole."""
MOST_IMPOSSIBLE = 0.1
"""A column with a greater share of impossible values is in another unit, or is no weather."""
HUMIDITY_LIMITS = (0, 110)


def find_sentinels(
    values: np.ndarray, times: pd.DatetimeIndex, series: np.ndarray, measure: Measure
) -> np.ndarray:
    """Tell for each row of a file, in any order, whether its value stands for a gap."""
    sizes = np.abs(values)
    is_code, void = np.isin(sizes, CODES), (sizes > FILL_VALUE) & np.isfinite(values)
    others = np.where(is_code | (sizes > FILL_VALUE), np.nan, values)
    if np.isnan(others).all():
        return void
    limits = _limits(others[~np.isnan(others)], measure)
    if limits:
        void |= ((values < limits[0]) | (values > limits[1])) & np.isfinite(values)
    if not is_code.any():
        return void
    believed = pd.Series(np.where(void, np.nan, others)).iloc[times.argsort(kind="stable")]
    if limits and measure.quantity == "temperature":
        before = believed.groupby(series[believed.index]).ffill().bfill().sort_index().to_numpy()
        return void | (is_code & (np.abs(values - before) > CODE_JUMP))
    at_first = believed[times[believed.index] < times.min() + FIRST_DAYS].abs().max()
    largest = np.fmax(believed.abs().cummax().ffill().bfill().sort_index().to_numpy(), at_first)
    stands_out = (sizes > CODE_RATIO * largest) & ((largest > 0) | bool(measure.quantity))
    if measure.quantity not in (None, "temperature", "wind"):
        stands_out |= values < 0
    # A cloud cover or a price of 99 is nothing odd.
    is_ordinary = (values > 0) & (values < 100) & (measure.quantity != "wind")
    return void | (is_code & stands_out & ~is_ordinary)


def _limits(values: np.ndarray, measure: Measure) -> tuple[float, float] | None:
    """Return the physical limits of the quantity, if nearly all values keep to them."""
    if measure.quantity == "humidity":
        low, high = HUMIDITY_LIMITS
    elif measure.quantity != "temperature":
        return None
    elif measure.unit in DEGREES:
        low, high = air_limits(measure.unit)
    elif np.median(values) > air_limits("K")[0]:
        low, high = air_limits("K")
    else:
        low, high = air_limits("°C")[0], air_limits("°F")[1]
    return (low, high) if np.mean((values < low) | (values > high)) <= MOST_IMPOSSIBLE else None
