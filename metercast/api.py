"""The public functions, which take and give DataFrames. They import torch only where they need it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeAlias, get_args

import numpy as np
import pandas as pd

from metercast.config.layers import Layer, layer_from
from metercast.config.options import Metric, Point
from metercast.config.run_config import RunConfig
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.loading.steps import read_and_assess
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.readers.formats.frames import ArrowStream, with_frames
from metercast.datamodules.settings import DataSettings
from metercast.reports.data_facts import facts
from metercast.storage.archive import Archive
from metercast.storage.run_folder import RunFolder, saved_inputs

if TYPE_CHECKING:
    from metercast.forecasting.predictor import Predictor
    from metercast.forecasting.request import ForecastRequest
    from metercast.lightning_modules.forecaster import Forecaster

Location: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = Location | pd.DataFrame | pd.Series | ArrowStream
Config: TypeAlias = Location | Mapping[str, Any]
Plugin: TypeAlias = "Location | type[Forecaster] | None"


@dataclass(frozen=True)
class Run:
    """A finished `fit`."""

    folder: Path
    model_class: "type[Forecaster] | None" = field(default=None, repr=False, compare=False)
    """The class of a model that was given as one, so that `load` needs no plugin for it."""

    @property
    def checkpoint(self) -> Path:
        return RunFolder(self.folder).best

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return RunFolder(self.folder).metrics


@dataclass(frozen=True)
class Model:
    """A checkpoint that `load` has read into memory."""

    checkpoint: Path
    name: str
    meters: tuple[str, ...] = field(repr=False)
    """The meters that it was trained on."""
    unit: str | None
    plugin: Plugin = field(default=None, repr=False)

    def predict(self, data: Data | None = None, **arguments: Any) -> pd.DataFrame:
        """Forecast as `metercast.predict` does."""
        return predict(self, data, **arguments)

    @cached_property
    def _predictor(self) -> "Predictor":
        return _open_predictor(self.checkpoint, self.plugin)

    def __getstate__(self) -> dict[str, object]:
        """Another process loads the checkpoint and the plugin for itself."""
        return {name: value for name, value in vars(self).items() if name != "_predictor"}


class Rows(list[dict[str, object]]):
    """A table for `attrs`, where a DataFrame would break `to_parquet` and `concat`."""

    def __deepcopy__(self, memo: object) -> Self:
        return self  # pandas copies `attrs` at every operation.


def read(data: Data, **settings: Any) -> pd.DataFrame:
    """Return the observed readings as `series`, `timestamp` and `load`.

    `settings` are the `--data.*` flags without their prefix. `attrs` has what `inspect --json` prints.
    """
    panel, qualities = read_and_assess(DataSettings().updated(with_frames({"path": data, **settings})))
    rows, steps = np.nonzero(panel.observed)
    columns = {"series": pd.Index(panel.series)[rows], "timestamp": panel.grid.times(steps)}
    readings = pd.DataFrame(columns | {"load": panel.load[rows, steps]})
    readings.attrs = {name: fact for name, fact in facts(panel, qualities).items() if name != "quality"}
    return readings


def fit(
    data: Data,
    *,
    model: "str | type[Forecaster] | Forecaster | None" = None,
    quantiles: Sequence[float] | None = None,
    config: Config | Sequence[Config] = (),
    folder: Location | None = None,
    plugin: Plugin = None,
    init_from: Run | Model | Location | None = None,
    refit: bool | None = None,
    **settings: Any,
) -> Run:
    """Train and score a model, and write its run folder.

    Args:
        data: The load. DataFrames are saved in the run's folder, so that its config repeats the run.
        model: A name, a class, or an instance, of which only the arguments are used.
        quantiles: Also forecast these, such as [0.1, 0.9].
        config: YAML files, or dictionaries of the same form. They stack, and the arguments win.
        refit: Then train again on all the data, for `load`. By default that is done if no model is named.
        settings: The `--data.*` flags without their prefix.
    """
    from metercast.config.python_arguments import layer_of_config, layer_of_model, resolve_python
    from metercast.training.processes import run_on_devices

    layer, (chosen, kind) = layer_of_config(config), layer_of_model(model)
    run = RunFolder.choose(None if folder is None else Path(folder), chosen.model or "run")
    run.refuse_if_used()
    layer.stack(chosen)
    source = init_from.checkpoint if isinstance(init_from, Run | Model) else init_from
    given = {"model.quantiles": quantiles, "init_from": source, "refit": refit}
    layer.values |= _given(given)
    kind = kind or (init_from.model_class if isinstance(init_from, Run) else None)
    with saved_inputs(run, with_frames({"path": data, **settings})) as saved:
        layer.stack(layer_from({"data": saved, "trainer.default_root_dir": run.path}))
        run_on_devices(resolve_python("fit", layer, [plugin, kind]), _fit)
    return Run(run.path, kind)


def load(source: Run | Model | Location, *, plugin: Plugin = None) -> Model:
    """Load a checkpoint, or a run's refitted model if it has one and else its best.

    "pretrained" loads the weights that come with metercast, which need no training.

    `plugin` is the file, the module or the class of a model that does not come with metercast.
    """
    path, plugin = _locate(source, plugin)
    predictor = _open_predictor(path, plugin)
    name = type(predictor.model).__name__
    if predictor.trained_on:
        preparation = predictor.trained_on.preparation
        model = Model(path.resolve(), name, preparation.trained_series, preparation.unit, plugin)
    else:
        model = Model(Path(predictor.model.hparams["weights"]), name, (), None)
    vars(model)["_predictor"] = predictor
    return model


def predict(
    model: Run | Model | Location,
    data: Data | None = None,
    *,
    origin: str | pd.Timestamp | None = None,
    day: str | date | None = None,
    max_age: str | None = None,
    point: Point = "median",
    quantiles: Sequence[float] | None = None,
    archive: Location | None = None,
    adapt: bool = True,
    what_if: str | None = None,
    daily: bool = False,
    monthly: bool = False,
    limit: float | None = None,
    temperature: Sequence[str] | None = None,
    plugin: Plugin = None,
    **settings: Any,
) -> pd.DataFrame:
    """Return the table that the command writes, from a Model or from whatever `load` takes.

    `attrs` has the rows of the groups' `totals`, a row of `notes` for each finding against a meter, and
    the `repairs` as sentences. If they are asked for, it also has the rows of `daily` and `monthly`.
    """
    from metercast.forecasting.issuing import add_to_archive

    predictor = predictor_of(model, plugin, temperature)
    request = request_of(
        predictor,
        data,
        origin=origin,
        day=day,
        max_age=max_age,
        point=point,
        quantiles=quantiles,
        archive=archive,
        adapt=adapt,
        what_if=what_if,
        daily=daily,
        monthly=monthly,
        limit=limit,
        **settings,
    )
    prediction = predictor.forecast(request)
    log_notes(prediction.notes + prediction.status_notes)
    if request.archive and not request.what_if:
        add_to_archive(request.archive, predictor, prediction, prediction.periods.chances)
    tables = {name: _rows(table) for name, table in prediction.side_tables.items()}
    prediction.table.attrs = {"totals": Rows(), **tables, "repairs": list(map(str, prediction.notes))}
    return prediction.table


def backtest(
    model: Run | Model | Location,
    data: Data | None = None,
    *,
    point: Point = "median",
    quantiles: Sequence[float] | None = None,
    temperature: Sequence[str] | None = None,
    plugin: Plugin = None,
    **settings: Any,
) -> pd.DataFrame:
    """Forecast the test part from each of its origins, and return the rows of `test --output`.

    `attrs` has the content of metrics.json as `metrics`, and the rows of the groups' `totals`. Of a run, the
    model that has not seen the test part is scored.
    """
    from metercast.config.python_arguments import resolve_python
    from metercast.training.evaluation import backtest_in_memory
    from metercast.training.trainers import quiet_lightning

    checkpoint, plugin = _locate(model, plugin, unseen_test_part=True)
    given = {"ckpt_path": checkpoint, "point": _checked_point(point)}
    given |= _given({"model.quantiles": quantiles, "model.temperature": temperature})
    given |= {f"data.{name}": value for name, value in _data_settings(data, settings).items()}
    with quiet_lightning():
        table, totals, metrics = backtest_in_memory(resolve_python("test", Layer(values=given), [plugin]))
    table.attrs = {"metrics": metrics, "totals": _rows(totals)}
    return table


def monitor(
    archive: Location, data: Data, *, since: str | date | None = None, **settings: Any
) -> pd.DataFrame:
    """Score an archive's forecasts against the readings, and return the rows of `monitor`'s per_series.csv.

    `attrs` has the content of metrics.json as `metrics`, and the rows of alerts.csv as `alerts`.
    """
    from metercast.monitoring.monitor import review
    from metercast.monitoring.results import metrics_content, per_series_table

    found = review(Archive.at(archive), _data_settings(data, settings), _text(since))
    log_notes(found.notes + found.unchecked)
    table = per_series_table(found)
    table.attrs = {"metrics": metrics_content(found), "alerts": _rows(found.alerts.drop(columns="open"))}
    return table


def explain(
    model: Run | Model | Location,
    data: Data | None = None,
    *,
    series: str,
    origin: str | pd.Timestamp | None = None,
    day: str | date | None = None,
    archive: Location | None = None,
    temperature: Sequence[str] | None = None,
    plugin: Plugin = None,
    **settings: Any,
) -> pd.DataFrame:
    """Return the rows of contributions.csv: the parts that add up to the forecast of a meter or a group.

    `attrs` has the `summary` in a sentence, and the `repairs`.
    """
    from metercast.datamodules.preparation.forecast_time import ForecastTime
    from metercast.explaining.explanation import Explanation
    from metercast.explaining.subject import Subject
    from metercast.forecasting.request import ForecastRequest

    predictor = predictor_of(model, plugin, temperature)
    request = ForecastRequest(
        predictor.settings_for(_data_settings(data, settings)),
        ForecastTime(_text(origin), _text(day)),
        archive=None if archive is None else Archive.at(archive),
    )
    explanation = Explanation.of(Subject.of(predictor.prepare(request, predictor.read(request)), str(series)))
    notes, table = explanation.notes + explanation.warnings, explanation.table
    log_notes(notes)
    table.attrs = {"summary": explanation.headline, "repairs": list(map(str, notes))}
    return table


def compare(
    *runs: Run | Location | Sequence[Run | Location],
    output: Location | None = None,
    metric: str = "mae_scaled",
    against: Data | None = None,
    plugin: Location | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Return the rows of comparison.csv for runs and grids, with the recommendation in `attrs["advice"]`.

    One of the runs may be "pretrained". `against` is a forecast from elsewhere, in any layout that readings
    may have, and `settings` say how to read it.
    """
    from metercast.comparing.comparison import Comparison
    from metercast.comparing.outside import OutsideForecast
    from metercast.comparing.summaries import advice

    given: list[Any] = [
        run for entry in runs for run in (entry if isinstance(entry, list | tuple) else [entry])
    ]
    if not given:
        raise InputError("compare needs runs. Give it what `fit` returned, or their folders.")
    if metric not in get_args(Metric):
        raise InputError(f"There is no metric '{metric}' to compare by. {suggest(metric, get_args(Metric))}")
    outside = None
    if against is not None:
        source = DataSettings().updated(with_frames({"path": against, **settings}))
        outside = OutsideForecast(source, [str(plugin)] if plugin else [])
    elif settings:
        raise InputError(
            f"`{next(iter(settings))}` would describe the forecast `against`, which is not given."
        )
    comparison = Comparison(
        [run.folder if isinstance(run, Run) else Path(run) for run in given], metric, outside
    )
    if output is not None:
        comparison.write(Path(output))
    comparison.runs.attrs = {"advice": "\n".join(line for task in comparison.tasks for line in advice(task))}
    return comparison.runs


def _fit(config: RunConfig) -> None:
    from metercast.training import fitting

    log.info(fitting.fit(config))


def _locate(
    source: Run | Model | Location, plugin: Plugin, unseen_test_part: bool = False
) -> tuple[Path, Plugin]:
    """Return the checkpoint or the weights that a source stands for, and the plugin that they need."""
    if isinstance(source, Model):
        return source.checkpoint, plugin or source.plugin
    folder = RunFolder(source.folder if isinstance(source, Run) else Path(source))
    inside = folder.best if unseen_test_part else folder.for_daily_use
    model_class = source.model_class if isinstance(source, Run) else None
    return inside if inside.is_file() else folder.path, plugin or model_class


def predictor_of(
    model: Run | Model | Location, plugin: Plugin, temperature: Sequence[str] | None
) -> "Predictor":
    if isinstance(model, Model) and temperature is None:
        return model._predictor
    return _open_predictor(*_locate(model, plugin), temperature)


def request_of(
    predictor: "Predictor",
    data: Data | None,
    *,
    origin: str | pd.Timestamp | None = None,
    day: str | date | None = None,
    max_age: str | None = None,
    point: Point = "median",
    quantiles: Sequence[float] | None = None,
    archive: Location | None = None,
    adapt: bool = True,
    what_if: str | None = None,
    daily: bool = False,
    monthly: bool = False,
    limit: float | None = None,
    **settings: Any,
) -> "ForecastRequest":
    """Return what the arguments of `predict` ask for, here or on Spark."""
    from metercast.datamodules.preparation.forecast_time import ForecastTime
    from metercast.forecasting.request import ForecastRequest
    from metercast.forecasting.what_if import parse_changes

    request = ForecastRequest(
        predictor.settings_for(_data_settings(data, settings), quantiles),
        ForecastTime(_text(origin), _text(day), max_age),
        point=_checked_point(point),
        quantiles=quantiles,
        what_if=parse_changes(what_if),
        daily=daily,
        monthly=monthly,
        limit=limit,
        archive=None if archive is None else Archive.at(archive),
        adapt=adapt,
    )
    if request.archive:
        request.archive.check_usable(request.data.files, [])
    return request


def _data_settings(data: Data | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    return with_frames({**settings} if data is None else {"path": data, **settings})


def _checked_point(point: Point) -> Point:
    if point not in get_args(Point):
        raise InputError(f"`point` is '{point}'. Give 'median', or 'mean' for forecasts that add up.")
    return point


def _text(time: object) -> str | None:
    return None if time is None else str(time)


def _open_predictor(path: Path, plugin: Plugin, temperature: Sequence[str] | None = None) -> "Predictor":
    from metercast.config.python_arguments import resolve_python
    from metercast.forecasting.predictor import Predictor
    from metercast.training.trainers import device_of, quiet_lightning

    given = _given({"ckpt_path": path, "model.temperature": temperature})
    with quiet_lightning():
        return Predictor(resolve_python("predict", Layer(values=given), [plugin]), device_of({}))


def _given(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _rows(table: pd.DataFrame | None) -> Rows:
    def plain(cell: Any) -> object:
        return cell.isoformat() if isinstance(cell, pd.Timestamp) else None if cell != cell else cell

    columns = {} if table is None else {name: map(plain, table[name].tolist()) for name in table}
    return Rows(dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True))
