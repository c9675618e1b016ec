"""A fleet's covariates, read once: for one meter of each set that gets the same values."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.files import CovariateReader
from metercast.datamodules.covariates.place.geocoding import GridPoint
from metercast.datamodules.covariates.stations import meters_named
from metercast.datamodules.loading.joining import ChosenLoad, Layers, gone_files
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest


@dataclass(frozen=True)
class FleetWeather:
    layers: Layers
    rows: np.ndarray
    """The row in the layers of each of the fleet's meters."""

    @classmethod
    def read(
        cls, predictor: Predictor, request: ForecastRequest, outline: ChosenLoad, sample: Panel
    ) -> "FleetWeather":
        """`sample` has the fleet's grid, and the covariates that lie in the load's own table."""
        fleet = outline.panel
        names = (
            fleet.series
            if len(outline.fleet) == len(fleet.series)
            else tuple(dict.fromkeys([*fleet.series, *outline.fleet]))
        )
        kinds = _kinds(predictor, request, replace(outline, fleet=names), sample)
        firsts = np.unique(kinds, return_index=True)[1].tolist()
        series = tuple(names[row] for row in firsts if row < len(fleet.series))
        panel = replace(
            fleet,
            load=np.broadcast_to(np.float32("nan"), (len(series), sample.steps)),
            series=series,
            grid=sample.grid,
            covariates=tuple(own.for_rows(np.zeros(len(series), int)) for own in sample.covariates),
            coordinates={name: fleet.coordinates[name] for name in series if name in fleet.coordinates},
        )
        load = ChosenLoad(panel, tuple(names[row] for row in firsts), outline.site)
        return cls(predictor.covering_layers(request, load)[0], kinds[: len(fleet.series)].astype(np.int32))

    def best_covered(self) -> set[str]:
        """Return for each covariate a meter that has the most of its values."""
        layers = (layer for layer in (*self.layers.own, *self.layers.weather) if layer.per_series)
        return {self.layers.series[np.isnan(layer.values).sum(axis=1).argmin()] for layer in layers}


def _kinds(predictor: Predictor, request: ForecastRequest, outline: ChosenLoad, sample: Panel) -> np.ndarray:
    """Give meters one number if their station, place and copied values agree, and no file names them."""
    names, fleet, schema = outline.fleet, outline.panel, predictor.schema
    settings = outline.site.applied_to(predictor.reading_settings(request))
    reader = CovariateReader(replace(sample, stations={}), settings, (*(schema.covariates or ()),))
    gone = gone_files(settings)
    reader.read(path for path in settings.covariates or () if path not in gone)
    named = meters_named([*reader.labels, *(own.name for own in sample.covariates)], names) | {names[0]}
    keys: list[object] = [
        [name if name in named else None for name in names],
        [fleet.stations.get(name) for name in names],
        np.arange(len(names)) < len(fleet.series),
    ]
    if fleet.coordinates:
        places = map(fleet.coordinates.get, names)
        keys.append([place and str(GridPoint.around(*place)) for place in places])
    for covariate, rows in schema.copy.covariates:
        if covariate.per_series and not covariate.by_station:
            keys.append(np.append(rows, -1)[rows_of(names, schema.copy.series)])
    kinds = np.zeros(len(names), dtype=np.int64)
    for key in keys:
        codes, distinct = pd.factorize(np.asarray(key), use_na_sentinel=False)
        kinds = pd.factorize(kinds * len(distinct) + codes)[0]
    return kinds
