"""The meter or the total that is explained."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.prediction import Prediction, forecast_fleet
from metercast.forecasting.what_if import on_other_data
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.temperature import Temperature, mean_temperature
from metercast.scoring.group_load import total_load


@dataclass(frozen=True)
class Subject:
    name: str
    is_total: bool
    model: Forecaster
    """On only those meters that have a say in the forecast."""

    @classmethod
    def of(cls, model: Forecaster, name: str, is_total: bool | None = None) -> "Subject":
        """A name that a meter and a group share means the meter, unless `is_total` says otherwise."""
        data, panel = model.windowed_data, model.windowed_data.panel
        is_total = name not in panel.series if is_total is None else is_total
        if name not in (panel.groups if is_total else panel.series):
            remedy = suggest(name, [*panel.groups, *panel.series])
            raise InputError(
                Message("The data have no meter or group '{name}' ({option.series}). ", name=name) + remedy
            )
        groups = _overlapping(panel, name) if is_total else {}
        needed = {meter for members in groups.values() for meter in members} if is_total else {name}
        likes = {meter: likeness for meter, likeness in panel.likes.items() if meter in needed}
        for like in (likeness.like for likeness in likes.values()):
            needed |= {like, *panel.groups.get(like, ())}
            groups |= {like: panel.groups[like]} if like in panel.groups else {}
        if not data.preparation.grouping.as_channels:
            panel = panel.with_series(tuple(meter for meter in panel.series if meter in needed))
        if not panel.series:
            raise InputError(
                Message("The data have none of the meters of '{name}'. Check {data.path}.", name=name)
            )
        return cls(name, is_total, on_other_data(model, replace(panel, groups=groups, likes=likes)))

    @property
    def data(self) -> WindowedData:
        return self.model.windowed_data

    @property
    def horizon(self) -> range:
        origin = int(self.data.wanted.origins[0])
        return range(origin, origin + int(self.data.wanted.lengths[0]))

    @property
    def cutoff(self) -> int:
        return int(self.data.wanted.cutoffs[0])

    @cached_property
    def rows(self) -> np.ndarray:
        """The Panel's rows of the meter, or of the total's meters."""
        panel = self.data.panel
        rows = rows_of(panel.groups[self.name] if self.is_total else [self.name], panel.series)
        return rows[rows >= 0]

    @cached_property
    def prediction(self) -> Prediction:
        return forecast_fleet(self.model)

    @cached_property
    def forecast(self) -> np.ndarray:
        return self._values(self.prediction)

    @cached_property
    def readings(self) -> np.ndarray:
        """The load up to the cutoff."""
        panel = self.data.panel
        return total_load(panel, [panel.series[row] for row in self.rows], range(self.cutoff))

    @cached_property
    def temperature(self) -> Temperature | None:
        return mean_temperature(self.data, self.rows)

    def forecast_from(self, panel: Panel, settings: DataSettings | None = None) -> np.ndarray:
        """Return the forecast from other data. What screening found in the real ones stands."""
        model = on_other_data(self.model, panel, settings)
        return self._values(forecast_fleet(model, screening=self.prediction.screening))

    def _values(self, prediction: Prediction) -> np.ndarray:
        if self.is_total and prediction.groups:
            values = prediction.groups.forecast.values[0, list(self.data.panel.groups).index(self.name)]
        else:
            values = prediction.forecast.values[0, self.rows[0]]
        return values[: len(self.horizon)].double().numpy()


def _overlapping(panel: Panel, name: str) -> dict[str, tuple[str, ...]]:
    """Return the groups that are reconciled with this one, as shared meters link them to it."""
    meters, found = set(panel.groups[name]), dict[str, tuple[str, ...]]()
    while (groups := {g: members for g, members in panel.groups.items() if meters & {*members}}) != found:
        meters, found = meters.union(*groups.values()), groups
    return found
