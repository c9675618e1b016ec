"""Each day's energy and peak. Neither follows from the quantiles of single steps, as errors last for hours.

So the model forecasts the last four weeks too, and each of those days' errors, added to the forecast, is
one course that the day could take.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.datamodules.panel.units import is_energy
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.prediction import Prediction
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.lightning_modules.totals import Reconciler, calibrated_totals

COURSES, FEWEST_COURSES = 28, 7
LEAST_OBSERVED = 0.8
MOST_RESCALING = 3.0
ERROR_OF_A_MEDIAN = 1.858
"""Times the median absolute deviation and over the root of the count, for normal errors."""


@dataclass(frozen=True)
class DailyFigures:
    table: pd.DataFrame
    remarks: list[str]


def daily_figures(prediction: Prediction) -> DailyFigures:
    data, groups = prediction.data, prediction.groups
    panel, origin, length = data.panel, int(data.wanted.origins[0]), int(data.wanted.lengths[0])
    days, remarks = _whole_days(data)
    forecasts = [prediction.forecast, *([groups.forecast] if groups else [])]
    values = np.vstack([forecast.values[0, :, :length].numpy() for forecast in forecasts])
    errors = np.concatenate([_errors(past)[..., :length] for past in _past_forecasts(prediction)], axis=1)
    names, first = np.array([*panel.series, *panel.groups], dtype=object), days[0].start
    is_judged = np.count_nonzero(~np.isnan(errors[..., 0]), axis=0) >= FEWEST_COURSES
    errors[:, ~is_judged] = np.nan
    if len(unjudged := names[~is_judged & ~np.isnan(values[:, 0])]):
        remarks.append(
            f"Fewer than {FEWEST_COURSES} past days show the errors of {list_names(unjudged, 10)}, so their "
            "daily figures have no interval, and the peak is that of the curve, which is too low."
        )
    if not panel.unit:
        remarks.append("The daily energy takes the readings for power. If they are energy, give --data.unit.")
    values = np.hstack([_day_so_far(data, first), values])
    errors = np.pad(errors, ((0, 0), (0, 0), (origin - first, 0)))
    hours = 1 if is_energy(panel.unit) else panel.grid.resolution / HOUR
    tables = []
    for day in days:
        steps = slice(day.start - first, day.stop - first)
        figures = _figures(values[:, steps], errors[..., steps], hours, prediction)
        times = panel.grid.times(day.start + values[:, steps].argmax(axis=1))
        table = pd.DataFrame({"series": names, "day": f"{times[0]:%Y-%m-%d}", **figures})
        table.insert(4, "peak_time", times.where(table["peak"].notna()))
        tables.append(table.assign(kind=np.where(table.index < len(panel.series), "meter", "total")))
    return DailyFigures(pd.concat(tables).sort_index(kind="stable").reset_index(drop=True), remarks)


def _whole_days(data: WindowedData) -> tuple[list[range], list[str]]:
    """Return the steps of each local day that ends within the forecast."""
    grid, origin = data.panel.grid, int(data.wanted.origins[0])
    end, margin = origin + int(data.wanted.lengths[0]), 2 * grid.steps_per_day
    dates = grid.clock(np.arange(origin - margin, end + 1)).normalize()
    starts = (origin - margin + 1 + np.flatnonzero(dates[1:] > dates[:-1])).tolist()
    days = [range(start, stop) for start, stop in pairwise(starts) if stop > origin]
    if not days:
        remedy = "Forecast with a longer --data.horizon, or with --data.issue_time."
        raise InputError(
            f"--daily needs the end of a day, but the forecast stops at {grid.label(end)}. {remedy}"
        )
    remarks = []
    if days[0].start < origin:
        remarks.append(f"The daily figures take the time before {grid.label(origin)} from the readings.")
    if days[-1].stop < end:
        remarks.append(f"The daily figures leave out the unfinished day from {grid.label(days[-1].stop)} on.")
    return days, remarks


def _day_so_far(data: WindowedData, first: int) -> np.ndarray:
    """Return the readings from `first` to the origin. The week before stands in for unknown ones."""
    panel, cutoff, origin = data.panel, int(data.wanted.cutoffs[0]), int(data.wanted.origins[0])
    week = panel.grid.steps_per_week
    load = fill_from_past(take_steps(panel.load[:, :cutoff], first - week, origin), week)[:, week:]
    return np.vstack([load, Hierarchy(panel.groups, panel.series).membership.T @ np.nan_to_num(load)])


def _past_forecasts(prediction: Prediction) -> list[Forecast]:
    """Return the meters' forecasts, and any totals', for the last days that were over and lastly this one."""
    model, data = prediction.model, prediction.data
    schedule, with_means = _past_schedule(data), bool(prediction.groups) or prediction.point == "mean"
    meters = in_order(list(model.forecast_all(data.every_window(schedule).alone(), with_means=with_means)))
    meters.observed &= (meters.by_rule == meters.by_rule[-1])[..., None]  # A rule errs unlike the model.
    forecasts = [meters.as_means() if prediction.point == "mean" else meters]
    if prediction.groups:
        reconciler = Reconciler(
            model, data, apart=np.append(prediction.screening.broken, prediction.stood_in)
        )
        meters.observed[:, prediction.screening.broken] = False
        meters.observed[-1] = True  # So that this forecast's total has all its meters, whatever came after.
        totals = reconciler.add_up(meters, schedule, scored=True)
        forecasts.append(calibrated_totals(model, totals, data.panel.groups).forecast)
    return forecasts


def _past_schedule(data: WindowedData) -> Schedule:
    wanted, timing, day = data.wanted, data.timing, data.panel.grid.steps_per_day
    back = np.arange(COURSES + data.span // day + 1, -1, -1)
    if timing.issue_time is None:
        origins = wanted.origins[0] - back * day
        every = Schedule(
            origins, origins - timing.delay_steps, wanted.lengths.repeat(len(back)), wanted.horizon
        )
    else:
        every = timing.for_days(
            pd.DatetimeIndex(data.panel.grid.clock(wanted.origins)[0].normalize() - back * DAY)
        )
    is_over = (every.cutoffs >= day) & (every.origins + every.lengths <= wanted.cutoffs[0])
    return every[np.append(np.flatnonzero(is_over)[-COURSES:], len(back) - 1)]


def _errors(forecasts: Forecast) -> np.ndarray:
    """Return [past days, rows, steps], in the size that the last forecast's interval suggests, or NaN."""
    observed = (forecasts.observed & ~forecasts.values.isnan()).numpy()[:-1]
    errors = np.where(observed, (forecasts.actual - forecasts.values).numpy()[:-1], 0)
    errors[observed.mean(axis=-1) < LEAST_OBSERVED] = np.nan
    if forecasts.quantiles.shape[-1] > 1:
        widths = (forecasts.quantiles[..., -1] - forecasts.quantiles[..., 0]).mean(dim=-1, keepdim=True)
        errors *= (widths[-1] / widths[:-1]).nan_to_num(1.0).clamp(1 / MOST_RESCALING, MOST_RESCALING).numpy()
    return errors


def _figures(
    curve: np.ndarray, errors: np.ndarray, hours: float, prediction: Prediction
) -> dict[str, np.ndarray]:
    """Work out one day from its [rows, steps] and their [courses, rows, steps] of errors."""
    levels, floor = prediction.model.quantiles, np.where(curve.min(axis=1) < 0, -np.inf, 0)[:, None]
    courses = np.maximum(curve + errors, floor)
    energies, peaks = courses.sum(axis=-1) * hours, courses.max(axis=-1)
    energy, peak = curve.sum(axis=-1) * hours, np.fmax(curve.max(axis=-1), _quantiles(peaks, [0.5])[0])
    if prediction.point == "median":
        energy = energy + _clear_shift(energies - energy)
    figures = {"energy": energy, "peak": np.where(np.isnan(energy), np.nan, peak)}
    for name, drawn in (("energy", energies), ("peak", peaks)):
        for level, bound in zip(levels, _quantiles(drawn, levels), strict=True):
            if prediction.point == "median" or name == "peak":
                keep_to_its_side = np.minimum if level < 0.5 else np.maximum
                bound = figures[name] + 0 * bound if level == 0.5 else keep_to_its_side(bound, figures[name])
            figures[f"{name}_q{level}"] = bound
    return {name: values.astype(np.float32) for name, values in figures.items()}


def _clear_shift(shifts: np.ndarray) -> np.ndarray:
    """Return the median of [courses, rows], shrunk to nothing where chance would explain it."""
    median, courses = _quantiles(shifts, [0.5])[0], np.count_nonzero(~np.isnan(shifts), axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = ERROR_OF_A_MEDIAN * _quantiles(np.abs(shifts - median), [0.5])[0] / np.sqrt(courses)
        return np.asarray(np.nan_to_num(median * np.maximum(1 - (2 * error / median) ** 2, 0)))


def _quantiles(drawn: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Return [levels, rows] such that a further draw falls below each as often as its level says."""
    if not len(drawn) or not levels:
        return np.full((len(levels), drawn.shape[1]), np.nan)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A row may have no course.
        return np.nanquantile(drawn, levels, axis=0, method="weibull")
