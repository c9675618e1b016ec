"""Each day's and month's energy, peak and lowest load, and the chance of exceeding a limit."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.timegrid import HOUR, describe_duration
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.periods.calendar import Periods, months, whole_days
from metercast.forecasting.periods.paths import (
    FEWEST_PATHS,
    PATHS_TO_COUNT,
    Paths,
    chance_from_quantiles,
    chance_from_samples,
    quantiles_of,
    sample_paths,
)
from metercast.forecasting.periods.power import PowerAndEnergy
from metercast.forecasting.prediction import PeriodFigures, Prediction
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy

CHANCE_DECIMALS = 4
CENTRAL_LEVELS = (0.25, 0.75)
"""A quantile outside these is kept on its side of the figure that it bounds."""


@dataclass(frozen=True)
class Curves:
    """A forecast with a row per meter and then per total, in the unit of the readings."""

    data: WindowedData
    names: np.ndarray
    point: np.ndarray
    """[rows, steps]"""
    mean: np.ndarray
    quantiles: dict[float, np.ndarray]
    limits: np.ndarray
    """[rows, 1], NaN for a row without a limit."""

    @classmethod
    def of(cls, prediction: Prediction, limit: float | None) -> "Curves":
        data, meters = prediction.data, prediction.forecast
        panel, totals = data.panel, [prediction.groups.forecast] if prediction.groups else []

        def stacked(of_meters: Tensor, of_totals: Iterable[Tensor]) -> np.ndarray:
            return torch.cat([of_meters, *of_totals], dim=1)[0, :, : data.wanted.lengths[0]].numpy()

        assert meters.means
        point = stacked(meters.values, (total.values for total in totals))
        mean = stacked(meters.means.values, (total.values for total in totals))
        bounds = stacked(meters.quantiles, (total.quantiles for total in totals))
        quantiles = dict(zip(prediction.model.quantiles, np.moveaxis(bounds, -1, 0), strict=True))
        if prediction.point == "median" and quantiles:
            quantiles = dict(sorted(({0.5: point} | quantiles).items()))
        names = np.array([*panel.series, *panel.groups], dtype=object)
        limits = np.array([[panel.limits.get(name, limit)] for name in names], dtype=float)
        to_power = PowerAndEnergy.of_panel(panel).to_power
        return cls(data, names, point, mean, quantiles, limits / to_power)

    @property
    def has_limits(self) -> bool:
        return not np.isnan(self.limits).all()


def period_figures(
    prediction: Prediction, daily: bool = False, monthly: bool = False, limit: float | None = None
) -> PeriodFigures:
    """Work out the figures that are asked for. `limit` is a power, for the rows without one of their own."""
    data = prediction.data
    wanted = [make(data) for make, is_asked in ((whole_days, daily), (months, monthly)) if is_asked]
    if not (wanted or data.panel.limits or limit is not None):
        return PeriodFigures()
    curves = Curves.of(prediction, limit)
    chances = np.full(curves.point.shape, np.nan)
    if from_intervals := curves.has_limits and len(curves.quantiles) > 1 and not prediction.model.simulates:
        bounds = np.stack(list(curves.quantiles.values()))
        chances = chance_from_quantiles(bounds, list(curves.quantiles), curves.limits)
    tables: dict[str, list[pd.DataFrame]] = {periods.key: [] for periods in wanted}
    without_paths = np.zeros(len(curves.names), dtype=bool)
    for paths in sample_paths(prediction) if wanted or not from_intervals else ():
        without_paths[paths.rows] = np.isnan(paths.samples[..., 0]).all(axis=0)
        if curves.has_limits and not from_intervals:
            chances[paths.rows] = chance_from_samples(paths.samples, curves.limits[paths.rows])
        for periods in wanted:
            tables[periods.key].append(_table(curves, paths, periods, prediction.model.quantiles, chances))
    joined = {
        key: pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
        for key, parts in tables.items()
    }
    notes = [note for periods in wanted for note in periods.notes]
    notes += _assumptions(data, curves.names[without_paths & ~np.isnan(curves.point[:, 0])])
    rounded = chances.round(CHANCE_DECIMALS).astype(np.float32) if curves.has_limits else None
    return PeriodFigures(joined.get("day"), joined.get("month"), rounded, tuple(notes))


def _table(
    curves: Curves, paths: Paths, periods: Periods, levels: Sequence[float], chances: np.ndarray
) -> pd.DataFrame:
    """Return a row per period for each row of the paths, which is also its index."""
    panel, rows, spans = curves.data.panel, paths.rows, list(periods.steps.values())
    units, first = PowerAndEnergy.of_panel(panel), spans[0].start
    so_far = _readings_from(curves.data, first)[rows]

    def by_period(reduce: Callable[..., np.ndarray], values: np.ndarray, before: Any = so_far) -> np.ndarray:
        """Reduce [..., rows, steps from the origin] to [..., rows, periods]."""
        before = np.broadcast_to(before, (*values.shape[:-1], so_far.shape[1]))
        values = np.concatenate([before, values], axis=-1)
        return np.stack(
            [reduce(values[..., span.start - first : span.stop - first], -1) for span in spans], -1
        )

    energies, peaks, lows = (by_period(reduce, paths.samples) for reduce in (np.sum, np.max, np.min))
    point, energy = curves.point[rows], by_period(np.sum, curves.mean[rows].astype(float))
    peak = np.maximum(by_period(np.max, point), np.nan_to_num(_median(peaks), nan=-np.inf))
    lowest = np.minimum(by_period(np.min, point), np.nan_to_num(_median(lows), nan=np.inf))
    likeliest = point
    if periods.key == "month" and len(paths.samples) >= PATHS_TO_COUNT:
        # A season whose weather varies much may hold the peak, though another's usual load is higher.
        likeliest = point + 2 * np.nan_to_num(paths.samples.std(axis=0))
    peak_steps = by_period(np.argmax, likeliest) + [span.start for span in spans]
    columns: dict[str, Any] = {
        "series": curves.names[rows].repeat(len(spans)),
        periods.key: np.tile(list(periods.steps), len(rows)),
        "energy": _column(energy * units.to_energy),
        "peak": _column(peak * units.to_power),
        "peak_time": panel.grid.times(peak_steps.ravel()).where(~np.isnan(peak.ravel())),
    }
    for level, bound in _bounds(energy, energies, levels):
        columns[f"energy_q{level}"] = _column(bound * units.to_energy)
    for level, bound in _bounds(peak, peaks, levels, is_median=True):
        columns[f"peak_q{level}"] = _column(bound * units.to_power)
    columns["lowest"] = _column(lowest * units.to_power)
    columns |= {"energy_unit": units.energy_unit or "", "peak_unit": units.power_unit or ""}
    if curves.has_limits:
        at_worst_step = by_period(np.max, chances[rows], before=0)
        chance = np.fmax(chance_from_samples(peaks, curves.limits[rows]), at_worst_step)
        columns["p_above"] = _column(
            np.where(np.isnan(_median(peaks)), np.nan, chance).round(CHANCE_DECIMALS)
        )
    if periods.key == "month":
        columns["days"] = np.tile(
            [round(len(span) / panel.grid.steps_per_day, 1) for span in spans], len(rows)
        )
    index = rows.repeat(len(spans))
    return pd.DataFrame(columns | {"kind": np.where(index < len(panel.series), "meter", "total")}, index)


def _bounds(
    figure: np.ndarray, samples: np.ndarray, levels: Sequence[float], is_median: bool = False
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield each level with that quantile of the samples, in a sensible order around the figure."""
    below, above = (0.5, 0.5) if is_median else CENTRAL_LEVELS
    for level, bound in zip(levels, quantiles_of(samples, levels), strict=True):
        if level >= above:
            bound = np.maximum(bound, figure)
        yield level, np.minimum(bound, figure) if level <= below else bound


def _median(samples: np.ndarray) -> np.ndarray:
    return np.asarray(quantiles_of(samples, [0.5])[0])


def _column(figures: np.ndarray) -> np.ndarray:
    return figures.astype(np.float32).ravel()


def _readings_from(data: WindowedData, first: int) -> np.ndarray:
    """Return each meter's and total's readings up to the origin. The week before fills their gaps."""
    panel, cutoff, origin = data.panel, int(data.wanted.cutoffs[0]), int(data.wanted.origins[0])
    if first == origin:
        return np.zeros((len(panel.series) + len(panel.groups), 0), dtype=np.float32)
    week = panel.grid.steps_per_week
    load = fill_from_past(take_steps(panel.load[:, :cutoff], first - week, origin), week)[:, week:]
    totals = Hierarchy(panel.groups, panel.series).membership.T @ np.nan_to_num(load)
    return np.vstack([load, totals], dtype=np.float32)


def _assumptions(data: WindowedData, without_paths: np.ndarray) -> Iterator[Note]:
    if len(without_paths):
        text = (
            f"Fewer than {FEWEST_PATHS} past days show the errors of {list_names(without_paths, 10)}. "
            "Their energy and peak have no interval, and the peak is that of the curve, which is too low."
        )
        yield Note("too_few_past_errors", text, tuple(without_paths))
    if (step := data.panel.grid.resolution) > HOUR:
        text = f"A peak or a limit is the mean power of a step of {describe_duration(step)}."
        yield Note("peak_of_long_steps", text)
