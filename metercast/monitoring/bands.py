"""Alerts on a meter that has left its band: a day's error far beyond its usual one, and the fleet's."""

import numpy as np

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import take_rows, take_steps
from metercast.lightning_modules.forecasts.scores import ratio
from metercast.monitoring.alerts import Alert
from metercast.monitoring.scorecard import Scorecard
from metercast.reports.terminal import format_figure

REFERENCE_DAYS, FEWEST_DAYS = 56, 7
USUAL = 0.9
"""The quantile of a meter's daily errors that counts as its usual one."""
TIMES_THE_USUAL_APART = 3
"""How many usual errors a day's must exceed, once what the fleet shares is taken from both."""
UNEVENNESS = 0.5
"""A heat wave hits some meters harder than others, so this share of the fleet's error is allowed on top."""
LEAST_SHARE_OF_LOAD = 0.3
FEWEST_METERS_TO_SHARE = 5


def band_alerts(card: Scorecard) -> tuple[list[Alert], np.ndarray]:
    """Return an alert for each such day, and whether each meter's usual error is known on the last day.

    Only earlier days decide an alert, so later ones never change it.
    """
    sums = {name: values[card.meters] for name, values in card.by_day.items()}
    points = np.where(card.share_scored >= 0.5, sums["points"], 0)
    earlier_errors, earlier_load = _before_the_archive(card)
    errors = np.hstack([earlier_errors, ratio(sums["signed"], points)], dtype=np.float32)
    load = np.hstack([earlier_load, ratio(sums["actual"], points)], dtype=np.float32)
    usual = _trailing(np.abs(errors), USUAL)
    shared = _shared(errors, usual)
    apart = errors - shared
    is_out = (np.abs(errors) > usual) & (errors * apart > 0)
    is_out &= np.abs(apart) > TIMES_THE_USUAL_APART * _trailing(np.abs(apart), USUAL) + UNEVENNESS * np.abs(
        shared
    )
    is_out &= np.abs(errors) > LEAST_SHARE_OF_LOAD * _trailing(load, 0.5)
    errors, usual = errors[:, REFERENCE_DAYS:], usual[:, REFERENCE_DAYS:]
    outside = np.where(errors > 0, sums["below"], sums["above"])
    unit = f" {card.panel.unit}" if card.panel.unit else ""
    alerts = []
    for row, day in np.argwhere(is_out[:, REFERENCE_DAYS:] & (2 * outside >= sums["coverable"])).tolist():
        error, coverable = float(errors[row, day]), sums["coverable"][row, day]
        side = "below" if error > 0 else "above"
        share = f" {outside[row, day] / coverable:.0%} of them lie {side} the interval." if coverable else ""
        message = (
            f"On {card.days[day]:%Y-%m-%d} its readings are {format_figure(abs(error))}{unit} {side} the "
            f"forecast on average, where nine days in ten stay within {format_figure(usual[row, day])}{unit}."
            f"{share}"
        )
        first, stop = card.day_start(day), card.day_start(day + 1)
        alerts.append(Alert("out_of_band", card.roster.meters.index[row], first, stop, message))
    return alerts, ~np.isnan(usual[:, -1])


def _before_the_archive(card: Scorecard) -> np.ndarray:
    """Return the daily errors and loads, as [2, meters, days], with last week standing in for a forecast."""
    day, stop, parts = card.panel.grid.steps_per_day, card.steps.start, []
    start = stop - (REFERENCE_DAYS + 7) * day
    for chunk in row_chunks(len(card.panel_rows), stop - start):
        load = take_rows(card.panel.load[:, max(start, 0) : stop], card.panel_rows[chunk])
        load = take_steps(load, min(start, 0), stop - max(start, 0)).reshape(len(load), -1, day)
        both = np.stack([load[:, :-7] - load[:, 7:], np.abs(load[:, 7:])])
        known = np.count_nonzero(~np.isnan(both), axis=-1)
        parts.append(ratio(np.nansum(both, axis=-1), known * (known >= day / 2)))
    return np.concatenate(parts, axis=1)


def _shared(errors: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return each meter's part of the day's typical error, such as that of a cold snap."""
    typical = _quantile(ratio(errors, usual).T, 0.5, FEWEST_METERS_TO_SHARE)
    return np.asarray(np.nan_to_num(typical * usual))


def _trailing(values: np.ndarray, level: float) -> np.ndarray:
    """Return, for each of [meters, days], a quantile of the days before it."""
    quantiles = np.full(values.shape, np.nan, np.float32)
    for day in range(1, values.shape[1]):
        quantiles[:, day] = _quantile(values[:, max(0, day - REFERENCE_DAYS) : day], level, FEWEST_DAYS)
    return quantiles


def _quantile(values: np.ndarray, level: float, fewest: int) -> np.ndarray:
    """Return each row's quantile, or NaN for one with too few values. `np.nanquantile` loops over rows."""
    known = np.count_nonzero(~np.isnan(values), axis=1)
    ranks = np.ceil(np.maximum(known - 1, 0) * level).astype(int)
    return np.where(known >= fewest, np.sort(values, axis=1)[np.arange(len(values)), ranks], np.nan)
