"""The commands as functions that take and give DataFrames. Each builds its command's flags."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any, TypeAlias, get_args

import pandas as pd

from datamodules.errors import InputError, suggest
from datamodules.readers.table import Origin, column_names
from datamodules.settings import NO_CACHE
from experiments.commands import inspect
from experiments.config import Layer
from experiments.data_facts import facts
from experiments.files import replacing
from experiments.run_folder import RunFolder

Location = str | os.PathLike[str]
Data: TypeAlias = Location | pd.DataFrame | pd.Series
Config = Location | Mapping[str, Any]


@dataclass(frozen=True)
class Run:
    """A finished `fit`."""

    folder: Path

    @property
    def checkpoint(self) -> Path:
        return self.folder / "checkpoints" / "best.ckpt"

    @property
    def metrics(self) -> dict[str, Any]:
        """The content of metrics.json."""
        return json.loads((self.folder / "metrics.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Model:
    """A checkpoint that `load` has checked."""

    checkpoint: Path
    name: str
    meters: tuple[str, ...] = field(repr=False)
    """Those that it was trained on."""
    unit: str | None
    plugin: Location | None = field(default=None, repr=False)

    def predict(self, data: Data | None = None, **arguments: Any) -> pd.DataFrame:
        """As `metercast.predict`."""
        return predict(self, data, **arguments)


def read(data: Data, **settings: Any) -> pd.DataFrame:
    """The observed readings as `series`, `timestamp` and `load`.

    `settings` are the `--data.*` flags without their prefix. `attrs` has what `inspect --json` prints.
    """
    with _scratch() as folder:
        output = folder / "readings.parquet"
        flags = _data_flags({"path": data, **settings}, folder)
        panel, qualities = inspect.inspect(inspect.parse_options([*flags, f"--output={output}"]))
        readings = pd.read_parquet(output)
    readings.attrs = {name: fact for name, fact in facts(panel, qualities).items() if name != "quality"}
    return readings


def fit(
    data: Data,
    *,
    model: str | None = None,
    config: Config | Sequence[Config] = (),
    folder: Location | None = None,
    plugin: Location | None = None,
    init_from: Run | Model | Location | None = None,
    refit: bool = False,
    **settings: Any,
) -> Run:
    """Train and score a model. `config` is YAML files or the like as dictionaries, stacked.

    DataFrames are saved in the run's folder, so that its config repeats the run.
    """
    from experiments.commands.fit import show_result
    from experiments.fitting import fit as fit_job
    from experiments.lightning_cli import parse_job
    from experiments.trainers import quiet_lightning

    run = RunFolder.choose(None if folder is None else Path(folder), model or "run")
    run.refuse_if_used()
    inputs = run.path / "inputs"
    earlier = set(inputs.glob("*"))
    try:
        with _scratch() as scratch, quiet_lightning():
            flags = [*_config_flags(config, scratch), *_data_flags({"path": data, **settings}, inputs)]
            flags += _flags(
                model=model,
                plugin=plugin,
                init_from=init_from,
                refit=refit or None,
                **{"trainer.default_root_dir": run.path},
            )
            job = parse_job("fit", flags)
            assert job
            _on_devices(["fit", *flags], job.trainer, lambda: show_result(job, fit_job(job)))
            return Run(run.path)
    finally:
        if not run.holds_a_model:
            for file in set(inputs.glob("*")) - earlier:
                file.unlink()
            with suppress(OSError):
                inputs.rmdir()
                run.path.rmdir()


def load(source: Run | Location, *, plugin: Location | None = None) -> Model:
    """From a checkpoint, or from a run or its folder: the refitted model if it has one, else the best."""
    from experiments.lightning_cli import make_job

    job = make_job(
        "predict", Layer(values={"ckpt_path": str(_for_daily_use(source)), "plugin": plugin and str(plugin)})
    )
    assert job.checkpoint
    preparation = job.checkpoint.preparation
    return Model(
        job.checkpoint.path.resolve(), job.model_name, preparation.trained_series, preparation.unit, plugin
    )


def predict(
    model: Run | Model | Location,
    data: Data | None = None,
    *,
    origin: str | pd.Timestamp | None = None,
    day: str | date | None = None,
    max_age: str | None = None,
    plugin: Location | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """The table that the command writes, from a Model or whatever `load` takes."""
    from experiments.commands.predict import predict as predict_job
    from experiments.lightning_cli import parse_job
    from experiments.trainers import quiet_lightning

    with _scratch() as folder, quiet_lightning():
        output = folder / "forecast.parquet"
        flags = _flags(
            ckpt_path=_for_daily_use(model), output=output, origin=origin, day=day, max_age=max_age
        )
        flags += _flags(plugin=plugin or (model.plugin if isinstance(model, Model) else None))
        flags += _data_flags(settings if data is None else {"path": data, **settings}, folder)
        job = parse_job("predict", flags)
        assert job
        predict_job(job)
        return pd.read_parquet(output)


def compare(
    *runs: Run | Location | Sequence[Run | Location],
    output: Location | None = None,
    metric: str = "mae_scaled",
) -> pd.DataFrame:
    """The rows of comparison.csv for runs and grids, with the recommendation in `attrs["advice"]`."""
    from experiments.commands.compare import Metric
    from experiments.comparing.comparison import Comparison
    from experiments.comparing.summaries import advice

    given: list[Any] = [run for each in runs for run in (each if isinstance(each, list | tuple) else [each])]
    if not given:
        raise InputError("compare needs runs. Give it what `fit` returned, or their folders.")
    if metric not in get_args(Metric):
        raise InputError(f"There is no metric '{metric}' to compare by. {suggest(metric, get_args(Metric))}")
    comparison = Comparison([each.folder if isinstance(each, Run) else Path(each) for each in given], metric)
    if output is not None:
        comparison.write(Path(output))
    comparison.runs.attrs = {"advice": "\n".join(line for task in comparison.tasks for line in advice(task))}
    return comparison.runs


def _for_daily_use(source: Run | Model | Location) -> Path:
    if isinstance(source, Model):
        return source.checkpoint
    path = source.folder if isinstance(source, Run) else Path(source)
    inside = RunFolder(path).for_daily_use
    return inside if inside.is_file() else path


def _on_devices(args: Sequence[str], trainer: dict[str, Any], work: Callable[[], None]) -> None:
    from experiments.processes import run_on_devices

    if code := run_on_devices(args, trainer, work):
        raise InputError(f"The processes of the devices ended with code {code}. Their message is above.")


@contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}{os.sep}", "")) from None


def _flags(**values: Any) -> list[str]:
    paths = {
        name: value.checkpoint if isinstance(value, Run | Model) else value for name, value in values.items()
    }
    return [f"--{name}={value}" for name, value in paths.items() if value is not None]


def _config_flags(config: Config | Sequence[Config], folder: Path) -> list[str]:
    layers = [config] if isinstance(config, str | os.PathLike | Mapping) else list(config)
    for number, layer in enumerate(layers):
        if isinstance(layer, Mapping):
            layers[number] = file = folder / f"config {number + 1}"
            file.write_text(json.dumps(dict(layer), default=str, ensure_ascii=False), encoding="utf-8")
    return [f"--config={layer}" for layer in layers]


def _data_flags(settings: dict[str, Any], folder: Path) -> list[str]:
    def text(value: Any, name: str) -> str:
        if isinstance(value, pd.DataFrame | pd.Series):
            return str(_save(value, folder / f"{name}.parquet"))
        return "null" if value is None else str(value)

    if isinstance(settings.get("path"), pd.DataFrame | pd.Series):
        settings = {
            "cache": NO_CACHE,
            **settings,
        }  # It is in memory already, and its file may be a passing one.
    flags = []
    for key, value in settings.items():
        name = "data" if key == "path" else key
        if key == "holidays" and isinstance(value, list | tuple | pd.Index):
            value = pd.DataFrame({"date": list(value)})
        if isinstance(value, list | tuple | pd.Index):
            entries = [text(entry, f"{name}-{number}") for number, entry in enumerate(value, start=1)]
            flags.append(f"--data.{key}={json.dumps(entries, ensure_ascii=False)}")
        else:
            flags.append(f"--data.{key}={text(value, name)}")
    return flags


def _save(data: pd.DataFrame | pd.Series, path: Path) -> Path:
    """As Parquet, which needs plain names and one type per column."""
    frame = data.to_frame("load" if data.name is None else data.name) if isinstance(data, pd.Series) else data
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
    frame = frame.set_axis(column_names(Origin("The DataFrame", ""), names), axis=1).infer_objects()
    for name, kind in frame.dtypes.items():
        if isinstance(kind, pd.PeriodDtype):
            frame[name] = frame[name].dt.to_timestamp()
        elif pd.api.types.is_object_dtype(kind):
            frame[name] = frame[name].astype("str")
    if set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index(drop=True)
    frame.attrs = {}
    with replacing(path) as draft:
        frame.to_parquet(draft)
    return path
