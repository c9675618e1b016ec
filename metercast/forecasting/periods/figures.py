"""Each day's and month's energy, peak and lowest load, and the chance of exceeding a limit."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from metercast.config.options import Point
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.timegrid import HOUR, describe_duration
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.past_forecasts import forecast_again, past_schedule
from metercast.forecasting.periods.calendar import Periods, months, whole_days
from metercast.forecasting.periods.curves import Curves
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
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast

CHANCE_DECIMALS = 4
CENTRAL_LEVELS = (0.25, 0.75)
"""A quantile outside these is kept on its side of the figure that it bounds."""


@dataclass(frozen=True)
class WantedFigures:
    model: Forecaster
    point: Point
    periods: list[Periods]
    limit: float | None
    """A power, for the rows without one of their own."""
    has_limits: bool

    @classmethod
    def of(
        cls, model: Forecaster, point: Point, daily: bool, monthly: bool, limit: float | None
    ) -> "WantedFigures":
        data, panel = model.windowed_data, model.windowed_data.panel
        periods = [make(data) for make, is_asked in ((whole_days, daily), (months, monthly)) if is_asked]
        has_limits = limit is not None or any(name in panel.limits for name in (*panel.series, *panel.groups))
        return cls(model, point, periods, limit, has_limits)

    @property
    def needs_past(self) -> bool:
        """Whether the last weeks must be forecast too, for their errors."""
        return self._needs_paths and not self.model.simulates

    def work_out(self, *subjects: tuple[Curves, Forecast | None]) -> PeriodFigures:
        """Return the figures of these curves, one after the other. Each comes with its past, if needed."""
        tables: dict[str, list[pd.DataFrame]] = {periods.key: [] for periods in self.periods}
        every_chance, without_paths = [], list[str]()
        for curves, past in subjects:
            limits, chances = self._limits(curves), np.full(curves.point.shape, np.nan)
            if limits is not None and self._from_intervals:
                known = dict(zip(self.model.quantiles, np.moveaxis(curves.quantiles, -1, 0), strict=True))
                bounds = np.stack([known.get(level, curves.point) for level in self._levels])
                chances = chance_from_quantiles(bounds, self._levels, limits)
            for paths in sample_paths(self.model, curves, past) if self._needs_paths else ():
                is_bare = np.isnan(paths.samples[..., 0]).all(axis=0) & ~np.isnan(curves.point[paths.rows, 0])
                without_paths += curves.names[paths.rows[is_bare]].tolist()
                if limits is not None and not self._from_intervals:
                    chances[paths.rows] = chance_from_samples(paths.samples, limits[paths.rows])
                for periods in self.periods:
                    tables[periods.key].append(_table(self.model, curves, paths, periods, limits, chances))
            every_chance.append(chances.round(CHANCE_DECIMALS).astype(np.float32))
        joined = {key: pd.concat(parts, ignore_index=True) for key, parts in tables.items()}
        notes = [note for periods in self.periods for note in periods.notes]
        notes += _assumptions(self.model.windowed_data, without_paths)
        all_chances = np.vstack(every_chance) if self.has_limits else None
        return PeriodFigures(joined.get("day"), joined.get("month"), all_chances, tuple(notes))

    def __bool__(self) -> bool:
        return bool(self.periods) or self.has_limits

    @property
    def _levels(self) -> list[float]:
        """The levels that the intervals and the forecast give together."""
        return sorted({*self.model.quantiles, *([0.5] if self.point == "median" else [])})

    @property
    def _from_intervals(self) -> bool:
        return len(self._levels) > 1 and not self.model.simulates

    @property
    def _needs_paths(self) -> bool:
        return bool(self.periods) or (self.has_limits and not self._from_intervals)

    def _limits(self, curves: Curves) -> np.ndarray | None:
        """Return [rows, 1] in the unit of the readings, with NaN for a row without a limit."""
        panel = self.model.windowed_data.panel
        if not self.has_limits:
            return None
        limits = np.array([[panel.limits.get(name, self.limit)] for name in curves.names], dtype=float)
        return limits / PowerAndEnergy.of_panel(panel).to_power


def period_figures(
    prediction: Prediction, daily: bool = False, monthly: bool = False, limit: float | None = None
) -> PeriodFigures:
    """Work out the figures that are asked for. `limit` is a power, for the rows without one of their own."""
    if not (wanted := WantedFigures.of(prediction.model, prediction.point, daily, monthly, limit)):
        return PeriodFigures()
    past, totals = (
        forecast_again(prediction, past_schedule(prediction.data)) if wanted.needs_past else (None, None)
    )
    meters = Curves.of_meters(prediction)
    if not prediction.groups:
        return wanted.work_out((meters, past))
    groups = Curves.of_totals(prediction.groups, meters.steps)
    return wanted.work_out((meters, past), (groups, totals.forecast if totals else None))


def _table(
    model: Forecaster,
    curves: Curves,
    paths: Paths,
    periods: Periods,
    limits: np.ndarray | None,
    chances: np.ndarray,
) -> pd.DataFrame:
    """Return a row per period for each row of the paths."""
    data, levels = model.windowed_data, model.quantiles
    panel, rows, spans = data.panel, paths.rows, list(periods.steps.values())
    units, first = PowerAndEnergy.of_panel(panel), spans[0].start
    so_far = curves.last_days[rows, curves.last_days.shape[1] - (int(data.wanted.origins[0]) - first) :]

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
    if periods.key == "month":  # The whole horizon peaks when its highest month does.
        peak_steps[:, -1] = peak_steps[np.arange(len(rows)), peak[:, :-1].argmax(axis=1)]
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
    if limits is not None:
        at_worst_step = by_period(np.max, chances[rows], before=0)
        chance = np.fmax(chance_from_samples(peaks, limits[rows]), at_worst_step)
        columns["p_above"] = _column(
            np.where(np.isnan(_median(peaks)), np.nan, chance).round(CHANCE_DECIMALS)
        )
    if periods.key == "month":
        columns["days"] = np.tile(
            [round(len(span) / panel.grid.steps_per_day, 1) for span in spans], len(rows)
        )
    return pd.DataFrame(columns | {"kind": curves.kind})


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


def _assumptions(data: WindowedData, without_paths: list[str]) -> Iterator[Note]:
    if without_paths:
        text = (
            f"Fewer than {FEWEST_PATHS} past days show the errors of {list_names(without_paths, 10)}. "
            "Their energy and peak have no interval, and the peak is that of the curve, which is too low."
        )
        yield Note("too_few_past_errors", text, tuple(without_paths))
    if (step := data.panel.grid.resolution) > HOUR:
        text = f"A peak or a limit is the mean power of a step of {describe_duration(step)}."
        yield Note("peak_of_long_steps", text)
