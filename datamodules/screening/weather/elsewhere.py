"""Temperatures that seem to be another place's. In each check, `degree` is 1 °C in their unit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.stats import month_of
from metercast.datamodules.panel.quantities import convert
from metercast.datamodules.panel.zones import latitude_of_zone
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, CovariateWindow
from metercast.datamodules.screening.weather.load_response import LoadResponse

SEAM_JUMP, LASTING_JUMP = 5, 8
"""The least jumps that tell of another place: where the forecast takes over, and at midnight."""
LEAST_SEASONAL_GAP, SEASONAL_GAP_SHARE = 4, 0.3
"""How far two weeks' mean may be from the season's: in degrees, and as a share of the season's range."""
COLDEST_SUMMER, WARMEST_WINTER = 8, 16
"""Bounds on two weeks' mean in degrees Celsius: in summer below 58° of latitude, and in winter above 43°."""
FEWEST_DAYS = 10
DAYS_AROUND_A_SEAM = 3
CHECK_THE_PLACE = "Check that all of its values are for one place, and in one time zone."


def jump_at_a_seam(window: CovariateWindow, degree: float) -> Iterator[CovariateAnomaly]:
    """Flag a jump where two sources meet: at a seam, or at a midnight near it if it moves the whole day.

    A jump at any other time is taken for a front, which can cool the air by ten degrees in an hour.
    """
    values, day, large = window.values, window.grid.steps_per_day, window.stats.large_change
    if not window.seams or day < 24:
        return
    changes = np.abs(np.diff(values, prepend=np.nan))
    jumps, seams = np.zeros(values.shape, bool), list(window.seams)
    jumps[:, seams] = changes[:, seams] > max(SEAM_JUMP * degree, 1.25 * large)
    near = np.arange(
        max(day, seams[0] - DAYS_AROUND_A_SEAM * day),
        min(values.shape[1], seams[1] + DAYS_AROUND_A_SEAM * day),
    )
    midnights = near[_is_midnight(window, near)]
    for row, column in np.argwhere(changes[:, midnights] > max(LASTING_JUMP * degree, 2 * large)):
        at = midnights[column]
        before, after = np.nanmean(values[row, at - day : at]), np.nanmean(values[row, at : at + day])
        jumps[row, at] |= abs(after - before) > 0.75 * changes[row, at]
    if jumps.any():
        row, at = np.argwhere(jumps)[0]
        problem = f"jumps from {values[row, at - 1]:.4g} to {values[row, at]:.4g} at {window.label(at)}"
        yield CovariateAnomaly("seam", np.asarray(jumps.any(axis=1)), problem, CHECK_THE_PLACE)


def off_season(window: CovariateWindow, degree: float, warmer: np.ndarray) -> Iterator[CovariateAnomaly]:
    """Flag weeks that are far warmer or colder than the same months were in training."""
    steps = window.first_step + np.arange(window.values.shape[1])
    gaps = window.values - window.stats.monthly[1, month_of(window.grid, steps)] - warmer[:, None]
    counts = np.count_nonzero(~np.isnan(gaps), axis=1)
    if not (is_long := counts >= FEWEST_DAYS * window.grid.steps_per_day).any():
        return
    gap, spread = (
        np.nansum(gaps, axis=1) / np.maximum(counts, 1),
        np.nanmean(window.season[2] - window.season[0]),
    )
    if (
        rows := is_long & (np.abs(gap) > max(LEAST_SEASONAL_GAP * degree, SEASONAL_GAP_SHARE * spread))
    ).any():
        side = "above" if gap[rows][0] > 0 else "below"
        problem = f"has been {abs(gap[rows][0]):.0f} degrees {side} the season's mean since {window.label(0)}"
        yield CovariateAnomaly("season", rows, problem, "Check that it is for the same place as before.")


def off_latitude(window: CovariateWindow, unit: str, load: LoadResponse) -> Iterator[CovariateAnomaly]:
    """Flag a winter's weather in the zone's summer, or the reverse. This needs no earlier year to compare."""
    if (latitude := latitude_of_zone(window.grid.timezone or "")) is None:
        return
    stop = window.seams[0] if window.seams else window.values.shape[1]
    start = max(0, stop - 14 * window.grid.steps_per_day)
    month = month_of(window.grid, np.array([window.first_step + (start + stop) // 2]))[0]
    from_midsummer = abs((month + 6 * (latitude >= 0) + 6) % 12 - 6)
    mean = convert(pd.DataFrame(window.values[:, start:stop]).mean(axis=1).to_numpy(), unit, "°C")
    rows = (mean < COLDEST_SUMMER) & (from_midsummer <= 1 and 20 < abs(latitude) < 58)
    rows |= (mean > WARMEST_WINTER) & (from_midsummer >= 5 and abs(latitude) > 43)
    if not rows.any():
        return
    problem = f"has a mean of {mean[rows][0]:.0f} °C, which does not fit the season in {window.grid.timezone}"
    if (rows := rows & (load.days >= FEWEST_DAYS) & (load.unexplained(window.values) > 0.6)).any():
        yield CovariateAnomaly("latitude", rows, problem, "Check that it is for the place of the meters.")


def _is_midnight(window: CovariateWindow, positions: np.ndarray) -> np.ndarray:
    """Tell which positions start a day, locally or in UTC."""
    steps = window.first_step + positions
    clocks = window.grid.clock(steps), replace(window.grid, timezone=None).clock(steps)
    return np.asarray(np.any([clock == clock.normalize() for clock in clocks], axis=0))
