"""The commands as functions that take and give DataFrames. Each builds its command's flags."""

import json
import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from datamodules.errors import InputError
from datamodules.readers.table import Origin, column_names
from experiments.commands import inspect
from experiments.data_facts import facts
from experiments.files import replacing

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
    init_from: Run | Location | None = None,
    **settings: Any,
) -> Run:
    """Train and score a model. `config` is YAML files or the like as dictionaries, stacked.

    DataFrames are saved in the run's folder, so that its config repeats the run.
    """
    from experiments.commands.fit import show_result
    from experiments.fitting import fit as fit_job
    from experiments.lightning_cli import parse_job
    from experiments.run_folder import RunFolder
    from experiments.trainers import quiet_lightning

    run = RunFolder.choose(None if folder is None else Path(folder), model or "run")
    run.refuse_if_used()
    inputs = run.path / "inputs"
    earlier = set(inputs.glob("*"))
    try:
        with _scratch() as scratch, quiet_lightning():
            flags = [*_config_flags(config, scratch), *_data_flags({"path": data, **settings}, inputs)]
            flags += _flags(
                model=model, plugin=plugin, init_from=init_from, **{"trainer.default_root_dir": run.path}
            )
            job = parse_job("fit", flags)
            assert job
            fitted = fit_job(job)
            show_result(job, fitted)
            return Run(fitted.folder.path)
    finally:
        if not run.holds_a_model:
            for file in set(inputs.glob("*")) - earlier:
                file.unlink()
            with suppress(OSError):
                inputs.rmdir()
                run.path.rmdir()


def predict(
    model: Run | Location,
    data: Data | None = None,
    *,
    origin: str | pd.Timestamp | None = None,
    plugin: Location | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """The table that the command writes, from a run or a checkpoint's path."""
    from experiments.commands.predict import predict as predict_job
    from experiments.lightning_cli import parse_job
    from experiments.trainers import quiet_lightning

    with _scratch() as folder, quiet_lightning():
        output = folder / "forecast.parquet"
        flags = _flags(ckpt_path=model, output=output, origin=origin, plugin=plugin)
        flags += _data_flags(settings if data is None else {"path": data, **settings}, folder)
        job = parse_job("predict", flags)
        assert job
        predict_job(job)
        return pd.read_parquet(output)


@contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(f"{folder}{os.sep}", "")) from None


def _flags(**values: Any) -> list[str]:
    paths = {name: value.checkpoint if isinstance(value, Run) else value for name, value in values.items()}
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
