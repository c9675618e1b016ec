"""Alerts on a fleet that has drifted from its model, with what a refit would gain."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.panel.gaps import runs
from metercast.forecasting.outcomes import outcomes
from metercast.lightning_modules.forecasts.scores import ratio
from metercast.monitoring.alerts import WHOLE_FLEET, Alert
from metercast.monitoring.scorecard import Scorecard, in_service

WINDOW_DAYS, FEWEST_DAYS = 7, 3
TIMES_THE_ERROR, TIMES_THE_SHARE_OF_THE_RULE = 1.5, 1.5
"""A hard season raises the rule's error too. Drift raises the model's, and also its share of the rule's."""
TIMES_THE_ERROR_ALONE = 3
MOST_DAYS_FOR_THE_GAIN = 14
WORTH_A_REFIT = 0.1


def drift_alerts(card: Scorecard, faults: Sequence[Alert]) -> Iterator[Alert]:
    """Hold the typical meter's last week against its backtest, or else against its earlier weeks."""
    is_sound = _days_without(faults, card)

    def lately_and_before(by_day: np.ndarray) -> np.ndarray:
        """Return [2, meters, days]: the sums over the week up to each day, and over the days before."""
        sums = np.cumsum(by_day[card.meters] * is_sound, axis=1, dtype=np.float32)
        before = np.pad(sums, ((0, 0), (WINDOW_DAYS, 0)))[:, :-WINDOW_DAYS]
        return np.stack([sums - before, before])

    def mean(above: str, below: str) -> np.ndarray:
        return np.asarray(ratio(*(lately_and_before(card.by_day[name]) for name in (above, below))))

    day, (days, days_before) = card.panel.grid.steps_per_day, lately_and_before(card.share_scored)
    (error, error_before), tested = (
        mean("absolute", "points"),
        mean("backtest_absolute", "backtest_points")[0],
    )
    expected = np.where(np.isnan(tested), np.where(days_before >= WINDOW_DAYS, error_before, np.nan), tested)
    growth = _typical(np.where(days >= FEWEST_DAYS, ratio(error, expected), np.nan))
    share, share_before = map(_typical, mean("week_own", "week_absolute"))
    usual_share = _tested_share(card).fillna(pd.Series(share_before)).to_numpy()
    is_behind = (share > TIMES_THE_SHARE_OF_THE_RULE * usual_share) & (growth > TIMES_THE_ERROR)
    for first, stop in runs(is_behind | (growth > TIMES_THE_ERROR_ALONE)).tolist():
        last, span = stop - 1, range(card.day_start(max(0, first - WINDOW_DAYS + 1)), card.day_start(stop))
        reference = "in its backtest" if np.isfinite(tested[:, last]).any() else "before"
        message = f"In the week to {card.days[last]:%Y-%m-%d} the typical meter's error is "
        message += f"{growth[last]:.1f} times that {reference}"
        if np.isfinite(share[last] + usual_share[last]):
            message += f", and {share[last]:.0%} of that of repeating last week, "
            message += f"where {usual_share[last]:.0%} is usual"
        gain = refit_gain(card, range(max(span.start, span.stop - MOST_DAYS_FOR_THE_GAIN * day), span.stop))
        yield Alert("drift", WHOLE_FLEET, card.day_start(first), span.stop, f"{message}. {_advice(gain)}")


def refit_gain(card: Scorecard, steps: range) -> float:
    """Estimate the share of the error in these steps that a refit would remove.

    That is the part which repeats. Each day's forecasts are corrected by the meter's mean error at that time
    on the other days, so a chance error gains nothing.
    """
    panel, day, meters = card.panel, card.panel.grid.steps_per_day, len(card.roster.meters)
    sums, counts = np.zeros((2, meters, -(-len(steps) // day) * day), dtype=np.float32)
    start, stop = (panel.grid.start + step * panel.grid.resolution for step in (steps.start, steps.stop))
    issues = [issue for issue in card.issues if issue.origin < stop and issue.end > start]
    for outcome, serves, _ in in_service(outcomes(card.archive, issues, panel)):
        rows = card.roster.rows_of(outcome)
        at = outcome.origin - steps.start + np.arange(outcome.actual.shape[1])
        chosen, inside = serves & (rows < meters), (at >= 0) & (at < len(steps))
        errors = (outcome.forecast.values - outcome.actual)[np.ix_(chosen, inside)]
        sums[np.ix_(rows[chosen], at[inside])] += np.nan_to_num(errors)
        counts[np.ix_(rows[chosen], at[inside])] += ~np.isnan(errors)
    errors = ratio(sums, counts).reshape(meters, -1, day)
    others = np.nansum(errors, axis=1, keepdims=True) - errors
    corrected = errors - np.nan_to_num(
        ratio(others, np.count_nonzero(~np.isnan(errors), axis=1, keepdims=True) - 1)
    )
    remaining = ratio(np.nansum(np.abs(corrected), axis=(1, 2)), np.nansum(np.abs(errors), axis=(1, 2)))
    return float(1 - _typical(remaining[:, None])[0])


def _advice(gain: float) -> str:
    if gain < WORTH_A_REFIT:
        reason = "the errors do not repeat from day to day"
        return f"A refit would gain little so far, as {reason}. Check the weather and the export."
    return f"A refit would gain about {gain:.0%}, if it learns the errors that repeat from day to day."


def _typical(ratios: np.ndarray) -> np.ndarray:
    return np.asarray(pd.DataFrame(ratios).median())


def _days_without(faults: Sequence[Alert], card: Scorecard) -> np.ndarray:
    """Return [meters, days]: whether a day is free of faults, and the week that its forecast has read."""
    is_sound, names = np.ones((len(card.roster.meters), len(card.days)), dtype=bool), card.roster.meters.index
    starts = np.array([card.day_start(day) for day in range(len(card.days))])
    for fault in (fault for fault in faults if fault.series in names):
        first, stop = np.searchsorted(starts, [fault.first + 1, fault.stop])
        is_sound[names.get_loc(fault.series), max(first - 1, 0) : stop + 7] = False
    return is_sound


def _tested_share(card: Scorecard) -> pd.Series:
    """Return, by day, the share of the rule's error that the model in service had in its backtest."""
    shares = {}
    for issue in reversed(card.issues):
        own, rule = issue.backtest or {}, (issue.backtest or {}).get("week") or {}
        is_known = own.get("mae_scaled") and rule.get("mae_scaled")
        day = issue.grid.clock(np.zeros(1, int))[0].normalize()
        shares[day] = own["mae_scaled"] / rule["mae_scaled"] if is_known else np.nan
    return pd.Series(shares).sort_index().reindex(card.days, method="ffill").reset_index(drop=True)
