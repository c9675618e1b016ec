"""Temperatures that seem to be another place's. In each check, `degree` is 1 °C in their unit."""

from collections.abc import Iterator

import numpy as np

from metercast.datamodules.covariates.stats import month_of
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, CovariateWindow

SEAM_JUMP, LASTING_JUMP = 5, 8
"""The least jumps that tell of another place: where the forecast takes over, and in the days around it."""
LEAST_SEASONAL_GAP, SEASONAL_GAP_SHARE = 4, 0.3
"""How far two weeks' mean may be from the season's: in degrees, and as a share of the season's range."""
DAYS_BEFORE_A_SEAM = 3
CHECK_THE_PLACE = "Check that all of its values are for one place, and in one time zone."


def jump_at_a_seam(window: CovariateWindow, degree: float) -> Iterator[CovariateAnomaly]:
    """Flag a jump where two sources meet. Away from the seams, only one that moves a whole day counts."""
    values, day, large = window.values, window.grid.steps_per_day, window.stats.large_change
    if not window.seams or day < 24:
        return
    changes = np.abs(np.diff(values, prepend=np.nan))
    jumps, seams = np.zeros(values.shape, bool), list(window.seams)
    jumps[:, seams] = changes[:, seams] > max(SEAM_JUMP * degree, 1.25 * large)
    first = max(day, seams[0] - DAYS_BEFORE_A_SEAM * day)
    for row, at in np.argwhere(changes[:, first:] > max(LASTING_JUMP * degree, 2 * large)) + np.array(
        [0, first]
    ):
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
    if not (is_long := counts >= 10 * window.grid.steps_per_day).any():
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
