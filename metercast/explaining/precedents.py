"""What the past says of a day like the forecast's: the most similar days, and the load by temperature."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.panel.calendar import FEATURES
from metercast.datamodules.windows.weather_findings import covariate_checks
from metercast.explaining.contributions import calendar_of
from metercast.explaining.subject import Subject
from metercast.forecasting.what_if import covariates_as_read, with_covariates
from metercast.lightning_modules.forecasts.temperature import temperature_units

MOST_DAYS_BACK, SIMILAR_DAYS = 730, 5
SHIFTS_IN_CELSIUS = (-9, -6, -3, 0, 3, 6, 9)
LEAST_OBSERVED = 0.9


@dataclass(frozen=True)
class PastDays:
    """Each past day, from the origin's time of day and for as long as the forecast's first day."""

    load: pd.DataFrame
    """A row per day, by its start, and a column per step."""
    facts: pd.DataFrame
    """Its `mean`, `peak`, `temperature` and `distance`, and whether it `is_alike` in being a workday."""

    @classmethod
    def of(cls, subject: Subject) -> "PastDays":
        data, origin = subject.data, subject.horizon.start
        grid, length = data.panel.grid, min(len(subject.horizon), data.panel.grid.steps_per_day)
        steps = np.arange(max(0, origin - MOST_DAYS_BACK * grid.steps_per_day), origin + 1)
        times_of_day = grid.clock(steps) - grid.clock(steps).normalize()
        starts = steps[(times_of_day == times_of_day[-1]) & (steps + length <= subject.cutoff)]
        starts = starts[~np.isnan(subject.readings[starts[:, None] + np.arange(length)]).all(axis=1)]
        windows = starts[:, None] + np.arange(length)
        load = pd.DataFrame(subject.readings[windows], grid.clock(starts))
        calendar = calendar_of(subject, np.append(starts, origin) + length // 2)
        *workdays, wanted = calendar.features[:, FEATURES.index("workday")]
        facts = pd.DataFrame({"mean": load.mean(axis=1), "peak": load.max(axis=1), "temperature": np.nan})
        gaps = load - subject.forecast[:length]
        if temperature := subject.temperature:
            weather = pd.DataFrame(temperature.values[windows], load.index)
            facts["temperature"], gaps = (
                weather.mean(axis=1),
                weather - temperature.values[origin : origin + length],
            )
        facts = facts.assign(
            is_alike=np.array(workdays) == wanted, distance=np.sqrt(gaps.pow(2).mean(axis=1))
        )
        is_whole = load.notna().mean(axis=1) >= LEAST_OBSERVED
        return cls(load[is_whole], facts[is_whole])

    @property
    def most_similar(self) -> pd.DataFrame:
        """The days of the same kind that are nearest in temperature, or without one to the forecast."""
        return (
            self.facts[self.facts["is_alike"]]
            .dropna(subset="distance")
            .nsmallest(SIMILAR_DAYS, "distance", "last")
        )


def temperature_response(subject: Subject) -> pd.Series | None:
    """Return the first day's mean forecast by its mean temperature, as far as the model has seen such."""
    data, temperature, covariates = subject.data, subject.temperature, covariates_as_read(subject.model)
    units = {name: unit for name, unit in temperature_units(data).items() if name in covariates}
    if not temperature or not units or subject.model.reads_covariates != "all":
        return None
    day = slice(
        subject.horizon.start,
        min(subject.horizon.stop, subject.horizon.start + data.panel.grid.steps_per_day),
    )
    seen = {check.covariate.name: check.stats for check in covariate_checks(data.panel, data.preparation)}
    response = {}
    for shift in SHIFTS_IN_CELSIUS:
        changed = [replace(covariates[name], values=covariates[name].values.copy()) for name in units]
        for covariate in changed:
            covariate.values[:, subject.cutoff :] += shift * _degrees_per_kelvin(units[covariate.name])
        is_seen = [
            seen[one.name].low <= np.nanmean(one.values[:, day]) <= seen[one.name].high for one in changed
        ]
        if all(is_seen) or not shift:
            forecast = (
                subject.forecast_from(with_covariates(data.panel, changed)) if shift else subject.forecast
            )
            mean = np.nanmean(temperature.values[day]) + shift * _degrees_per_kelvin(temperature.unit)
            response[float(mean)] = forecast[: day.stop - day.start].mean()
    return pd.Series(response) if len(response) > 1 else None


def _degrees_per_kelvin(unit: str) -> float:
    return 1.8 if unit == "°F" else 1.0
