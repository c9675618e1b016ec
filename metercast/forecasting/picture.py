"""A Prediction as charts: one meter's or total's for a page, and the largest ones' for `--plot`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.panel.panel import take_steps
from metercast.forecasting.periods.calendar import WHOLE_HORIZON
from metercast.forecasting.periods.figures import period_figures
from metercast.forecasting.periods.power import PowerAndEnergy
from metercast.forecasting.prediction import MOST_METERS_DRAWN, Prediction, with_a_total
from metercast.lightning_modules.forecasts.temperature import mean_temperature
from metercast.reports.drawing import HEIGHT, SECOND, WIDTH, label_dates, plain, style
from metercast.reports.load_picture import LONGEST_BY_STEP, LoadCurves, Peak, draw_load
from metercast.scoring.group_load import total_load

MOST_TOTALS_DRAWN = 3
DAYS_BEFORE = 3
MOST_UNKNOWN_DRAWN = 0.75
"""The share of the horizon that may lack a temperature which is drawn."""


@dataclass(frozen=True)
class SeriesForecast:
    """The part of a Prediction that is about one meter or total."""

    prediction: Prediction
    name: str
    is_total: bool

    @property
    def label(self) -> str:
        return f"The total of {self.name}" if self.is_total else self.name

    @property
    def meters(self) -> tuple[str, ...]:
        return self.prediction.data.panel.groups[self.name] if self.is_total else (self.name,)

    @cached_property
    def steps(self) -> pd.DataFrame:
        return self.steps_in(self.prediction.totals if self.is_total else self.prediction.table)

    def _readings(self, steps: range) -> np.ndarray:
        panel, groups = self.prediction.data.panel, self.prediction.groups
        if not (self.is_total and groups and panel.is_piece):
            return total_load(panel, self.meters, steps)
        row, averages = groups.names.index(self.name), groups.averages
        return take_steps(averages.load[[row]], steps.start, steps.stop)[0] * float(averages.sizes[row])

    def steps_in(self, forecasts: pd.DataFrame) -> pd.DataFrame:
        """Return this series' rows of a table of forecasts, by time and with the columns of a chart."""
        rows = forecasts[forecasts["group" if self.is_total else "series"] == self.name].set_index(
            "timestamp"
        )
        levels = self.prediction.model.quantiles
        band = {f"q{levels[0]}": "low", f"q{levels[-1]}": "high"} if len(levels) > 1 else {}
        return rows[["forecast", *band]].rename(columns=band)

    def periods_in(self, periods: pd.DataFrame) -> pd.DataFrame:
        """Return this series' rows of the daily or the monthly table."""
        return periods[(periods["series"] == self.name) & ((periods["kind"] == "total") == self.is_total)]

    def whole_horizon(self, periods: pd.DataFrame) -> pd.Series:
        """Return the figures of the whole horizon. Its peak gets the time of the highest of these periods."""
        whole, parts = (
            self.periods_in(self.prediction.periods.monthly).iloc[-1].copy(),
            self.periods_in(periods),
        )
        parts = parts[(parts.iloc[:, 1] != WHOLE_HORIZON) & (parts["peak_time"] >= self.steps.index[0])]
        if len(parts):
            whole["peak_time"] = parts["peak_time"][parts["peak"].idxmax()]
        return whole

    def bounds(self, period: pd.Series | pd.DataFrame, figure: str) -> tuple[Any, Any]:
        """Return the outermost quantiles of one or several periods' `energy` or `peak`, or NaN."""
        if len(levels := self.prediction.model.quantiles) < 2:
            return np.nan, np.nan
        return period[f"{figure}_q{levels[0]}"], period[f"{figure}_q{levels[-1]}"]

    def curves(
        self, steps_before: int, period: pd.Series | None = None, earlier: pd.DataFrame | None = None
    ) -> LoadCurves:
        """Return the forecast as power, after the last readings.

        Args:
            period: The row of the daily or the monthly table whose peak is to be marked.
            earlier: A table of past forecasts, to draw beside the readings.
        """
        panel, origin = self.prediction.data.panel, int(self.prediction.data.wanted.origins[0])
        past = range(max(0, origin - steps_before), origin)
        actual = pd.Series(self._readings(past), panel.grid.times(np.array(past)))
        before = self.steps[:0] if earlier is None else self.steps_in(earlier)
        table = pd.concat([before.reindex(actual.index).assign(actual=actual), self.steps])
        units, peak = PowerAndEnergy.of(panel.unit, panel.grid.resolution), None
        if period is not None and np.isfinite(period["peak"]):
            units = PowerAndEnergy.of_panel(panel)  # As the peak was worked out, also without a unit.
            peak = Peak(period["peak_time"], period["peak"], *self.bounds(period, "peak"))
        curves = LoadCurves(table * units.to_power, units.power_unit, self.steps.index[0], peak)
        return replace(curves, monthly_peaks=self._monthly_peaks()) if peak and curves.period else curves

    def _monthly_peaks(self) -> pd.DataFrame | None:
        if (monthly := self.prediction.periods.monthly) is None:
            return None
        months, times = self.periods_in(monthly).set_index("month"), self.steps.index
        starts = times[~times.month.to_series().diff().eq(0).to_numpy()]
        rows = months.reindex(starts.strftime("%Y-%m")).set_axis(starts)
        low, high = self.bounds(rows, "peak")
        return pd.DataFrame({"forecast": rows["peak"], "low": low, "high": high})


def forecast_figure(prediction: Prediction, limit: float | None = None, meters: int | None = None) -> Figure:
    """Draw the largest totals, the temperature and the largest meters. `limit` is the request's.

    `meters` is the size of the fleet, if the Prediction has only some of it.
    """
    prediction = _with_months(prediction)
    data, grouped = prediction.data, _with_months(with_a_total(prediction))
    panel, origin, length = data.panel, int(data.wanted.origins[0]), int(data.wanted.lengths[0])
    before = min(origin, max(length, DAYS_BEFORE * panel.grid.steps_per_day))
    rows, temperature = prediction.forecast.largest(MOST_METERS_DRAWN), mean_temperature(data)
    totals = grouped.groups.forecast.largest(MOST_TOTALS_DRAWN) if grouped.groups else []
    if temperature and np.isnan(temperature.values[origin : origin + length]).mean() > MOST_UNKNOWN_DRAWN:
        temperature = None
    charts = len(totals) + bool(temperature) + len(rows)
    columns = min(3, charts)
    lines = -(-charts // columns)
    figure = Figure(figsize=(max(10, WIDTH * columns), 0.8 * HEIGHT * lines + 1.2), layout="constrained")

    def next_chart(title: str) -> Any:
        axes = style(figure.add_subplot(lines, columns, len(figure.axes) + 1), "", "")
        axes.set_title(title, loc="left")
        return axes

    def draw(series: SeriesForecast, title: str, limit: float | None) -> None:
        curves = series.curves(before, _highest_period(series))
        draw_load(next_chart(title), replace(curves, limit=panel.limits.get(series.name, limit)))

    for name in (grouped.groups.names[total] for total in totals if grouped.groups):
        draw(
            SeriesForecast(grouped, name, True), f"Total: {plain(name)}", limit if prediction.groups else None
        )
    if temperature:
        axes, times = next_chart("Temperature"), panel.grid.times(np.arange(origin - before, origin + length))
        axes.plot(
            times, take_steps(temperature.values[None], origin - before, origin + length)[0], color=SECOND
        )
        axes.set_ylabel(plain(temperature.unit))
        label_dates(axes, times.tz)
    for name, status in ((panel.series[row], prediction.status[row]) for row in rows):
        draw(SeriesForecast(prediction, name, False), plain(name) + f" ({status})" * (status != "ok"), limit)
    keys = {
        label: key
        for axes in figure.axes
        for key, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=4, frameon=False)
    meters = meters or len(panel.series)
    some = f": the {len(rows)} largest of {meters:,} meters" * (len(rows) < meters)
    figure.suptitle(f"Forecast from {panel.grid.label(origin)}{some}")
    return figure


def _with_months(prediction: Prediction) -> Prediction:
    """Add the months' figures to a long forecast. Without its peaks, the load would seem to fall."""
    data, periods = prediction.data, prediction.periods
    is_long = int(data.wanted.lengths[0]) * data.panel.grid.resolution > LONGEST_BY_STEP
    if not is_long or periods.monthly is not None or data.panel.is_piece:
        return prediction
    return replace(
        prediction, periods=replace(periods, monthly=period_figures(prediction, monthly=True).monthly)
    )


def _highest_period(series: SeriesForecast) -> pd.Series | None:
    """Return the whole horizon's figures, or else those of the day with the highest peak, if asked for."""
    periods = series.prediction.periods
    if periods.monthly is not None:
        return series.whole_horizon(periods.monthly)
    if periods.daily is not None:
        return series.periods_in(periods.daily).sort_values("peak", na_position="first").iloc[-1]
    return None
