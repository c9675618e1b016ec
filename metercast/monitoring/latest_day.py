"""The scores of the latest day, which a morning's review opens with."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.lightning_modules.forecasts.scores import ratio
from metercast.monitoring.scorecard import Scorecard

LEAST_SHARE_OF_THE_HOURS, LEAST_SHARE_OF_THE_FLEET = 0.95, 0.9
DAYS_TO_LOOK_BACK = 3


def whole_days(card: Scorecard) -> np.ndarray:
    """Tell which days were scored for all their hours, and for about as many meters as the days around."""
    of_the_fleet = pd.Series(card.share_scored.mean(axis=0))
    around = of_the_fleet.rolling(15, center=True, min_periods=1).max()
    has_its_meters = (of_the_fleet >= LEAST_SHARE_OF_THE_FLEET * around).to_numpy()
    return np.asarray(has_its_meters & (card.share_scored.max(axis=0) >= LEAST_SHARE_OF_THE_HOURS))


@dataclass(frozen=True)
class LatestDay:
    """The last whole day among the last few that were scored, or else the very last."""

    date: pd.Timestamp
    is_whole: bool
    meters: int
    """How many meters were scored on it."""
    share_scored: float
    """The share of those meters' steps that were scored."""
    error: float
    error_of_week: float
    bias: float
    """The errors and the bias are shares of the load."""
    coverage: float
    rows: pd.DataFrame
    """For each of the roster's meters and totals: `mae`, `error`, and `usual`, the earlier days' median."""

    @classmethod
    def of(cls, card: Scorecard) -> "LatestDay":
        is_whole, sums = whole_days(card), card.by_day
        recent = np.flatnonzero(card.share_scored.any(axis=0))[-DAYS_TO_LOOK_BACK:]
        day = int(recent[is_whole[recent]][-1] if is_whole[recent].any() else recent[-1])
        total = {name: values[card.meters, day].sum(dtype=np.float64) for name, values in sums.items()}
        errors, shares = ratio(sums["absolute"], sums["actual"]), card.share_scored[:, day]
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # There may be no such day.
            usual = np.nanmedian(errors[:, :day], axis=1)
        mae = ratio(sums["absolute"][:, day], sums["points"][:, day])
        error = float(ratio(total["absolute"], total["actual"]))
        return cls(
            card.days[day],
            bool(is_whole[day]),
            meters=int(np.count_nonzero(shares)),
            share_scored=min(1.0, float(shares[shares > 0].mean())),
            error=error,
            error_of_week=error * float(ratio(total["week_absolute"], total["week_own"])),
            bias=float(ratio(total["signed"], total["actual"])),
            coverage=1 - float(ratio(total["above"] + total["below"], total["coverable"])),
            rows=pd.DataFrame({"mae": mae, "error": errors[:, day], "usual": usual}),
        )
