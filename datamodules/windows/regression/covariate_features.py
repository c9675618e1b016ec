"""What the regression knows of the covariates at each hour. All thresholds follow the meter's own climate."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from metercast.datamodules.windows.regression.day_features import DAYS_FOR_SEASONS
from metercast.datamodules.windows.regression.hours import HOURS

LAG_HOURS = (3, 10, 30)
"""Buildings follow the weather with these delays."""
KNOTS = ((0.1, 0.3, 0.5, 0.7, 0.9), (0.25, 0.75), (0.1, 0.3, 0.5, 0.7, 0.9), (0.3, 0.7))
"""The quantiles at which the response to the temperature may bend: without a delay, and with each."""
MOST_EXTRAPOLATION = 0.5
"""A value is read up to this share of the range of the fit beyond that range."""


def with_delays(values: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """Turn [..., hours] into [1 + delays, ..., hours]: the values, and their running mean for each delay.

    `before` is the result for the hour before the first, if the running means go on from there.
    """
    forms = [values]
    for number, hours in enumerate(LAG_HOURS, start=1):
        keep, start = np.float32(np.exp(-1 / hours)), values[..., :1] if before is None else before[number]
        forms.append(
            lfilter(
                np.array([1 - keep], np.float32), np.array([1, -keep], np.float32), values, zi=keep * start
            )[0]
        )
    return np.stack(forms)


@dataclass(frozen=True)
class CovariateFeatures:
    """The scales and thresholds of some covariates. The first is the temperature, if there is one."""

    mean: np.ndarray
    deviation: np.ndarray
    """Infinite for a covariate that did not vary, which therefore has no effect."""
    lowest: np.ndarray
    highest: np.ndarray
    knots: list[np.ndarray]
    """Empty without a temperature."""
    has_seasons: bool

    @classmethod
    def fit(cls, values: np.ndarray, has_temperature: bool) -> "CovariateFeatures":
        """`values` are [covariates, hours], NaN before a covariate begins."""
        known = [row[~np.isnan(row)] for row in values]
        figures = [
            (row.mean(), row.std(), row.min(), row.max()) if len(row) else (0, 0, 0, 0) for row in known
        ]
        mean, deviation, lowest, highest = np.array(figures, np.float32).reshape(-1, 4).T
        deviation = np.where(highest > lowest, deviation, np.inf)
        knots = []
        if has_temperature:
            forms = with_delays((np.append(known[0], mean[0]) - mean[0]) / deviation[0])
            knots = [np.quantile(form[::5], levels) for form, levels in zip(forms, KNOTS, strict=True)]
        has_seasons = has_temperature and len(known[0]) > DAYS_FOR_SEASONS * HOURS
        return cls(mean, deviation, lowest, highest, [row.astype(np.float32) for row in knots], has_seasons)

    def standardised(self, values: np.ndarray) -> np.ndarray:
        """Scale [covariates, ...]. An unknown value becomes the mean."""
        margin = MOST_EXTRAPOLATION * (self.highest - self.lowest)
        within = values.T.clip(self.lowest - margin, self.highest + margin)
        return np.asarray(np.nan_to_num((within - self.mean) / self.deviation).T)

    def novelty(self, standardised: np.ndarray) -> np.ndarray:
        """Return by how many deviations any of [covariates, ...] lies outside the range of the fit."""
        low, high = ((bound - self.mean) / self.deviation for bound in (self.lowest, self.highest))
        return np.asarray(np.maximum(low - standardised.T, standardised.T - high).max(axis=-1, initial=0).T)

    def columns(
        self, forms: np.ndarray, is_workday: np.ndarray, day: np.ndarray
    ) -> list[tuple[np.ndarray, float, int]]:
        """Return each feature with its ridge penalty and its covariate, for the result of `with_delays`.

        `is_workday` and `day`, the local day since 1970, belong to each hour.
        """
        columns, extremes = [], []
        if self.knots:
            for form, knots, levels in zip(forms[:, 0], self.knots, KNOTS, strict=True):
                columns.append((form, 0.5, 0))
                for knot, level in zip(knots, levels, strict=True):
                    columns.append(((form - knot if level >= 0.5 else knot - form).clip(0), 1, 0))
            felt = (forms[1, 0] + forms[2, 0]) / 2 - self.knots[2][2]
            extremes = [felt.clip(0), (-felt).clip(0)]
            columns += [(extreme * (is_workday - np.float32(0.7)), 3, 0) for extreme in extremes]
            turn = (day % 365.25 * (2 * np.pi / 365.25)).astype(np.float32)
            columns += [(felt * wave(turn), 3, 0) for wave in (np.sin, np.cos) if self.has_seasons]
        for number in range(bool(self.knots), forms.shape[1]):
            now, lately, earlier = forms[:3, number]
            columns += [(now, 0.5, number), (now.clip(0), 4, number), (earlier, 2, number)]
            columns += [(lately * extreme, 4, number) for extreme in extremes]
        return columns
