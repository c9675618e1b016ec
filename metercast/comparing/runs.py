"""Finished runs, as far as a comparison reads them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from metercast.config.layers import FlatSettings
from metercast.config.yaml_files import read_config
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.notes import Note, log_notes
from metercast.storage.files import read_json
from metercast.storage.run_folder import PARTS, RunFolder, RunMetrics

NEWEST_SCORES = 1
CELL_FILE = "cell.json"
LOSSES = ["points", "mae", "rmse", "mae_scaled", "mse_scaled", "mape", "pinball"]


@dataclass(frozen=True, eq=False)
class ScoredRun:
    path: Path
    model: str
    settings: FlatSettings
    metrics: RunMetrics
    by_origin: dict[str, pd.DataFrame]
    by_series: dict[str, pd.DataFrame]
    """Like `by_origin`, this holds a table of losses for each part."""
    labels: dict[str, str]
    """If the run is a grid's cell, the label of its entry on each axis."""
    names: dict[str, str]
    """The labels that the grid's author chose."""

    @property
    def is_zero_shot(self) -> bool:
        """Whether these are the scores of pretrained weights as they are, without a training."""
        return bool(self.metrics.get("zero_shot"))

    @property
    def seconds(self) -> float:
        """The run's cost: its training time, and for a pretrained model also the time of its forecasts."""
        cost = self.metrics["cost"]
        pretrained = "pretrained" in self.metrics.get("labels", ())
        return float((cost["fit_seconds"] or 0) + (cost.get("score_seconds") or 0 if pretrained else 0))

    def has_windows_of(self, other: "ScoredRun", part: str) -> bool:
        """Return whether both runs were scored on the same origins and meters, with the same readings."""
        sums = [run.metrics.get("checksums", {}).get(part) for run in (self, other)]
        return (
            self.by_origin[part]["points"].equals(other.by_origin[part]["points"])
            and self.by_series[part]["points"].equals(other.by_series[part]["points"])
            and (None in sums or math.isclose(*sums, rel_tol=1e-7))
        )


def find_runs(given: Sequence[Path]) -> list[ScoredRun]:
    found: dict[Path, Path] = {}
    for path in given:
        if not path.is_dir():
            raise InputError(f"There is no folder {path}. Name the folders of runs or of grids.")
        folders = list(_run_folders(path))
        if unfinished := [folder.path for folder in folders if not folder.finished]:
            log_notes(
                [Note("run_unfinished", f"Left out, as they did not finish: {list_names(unfinished, 10)}.")]
            )
        if len(unfinished) == len(folders):
            raise InputError(f"{path} holds no finished run. Name a folder that `fit` or `grid` wrote.")
        found |= {folder.path.resolve(): folder.path for folder in folders if folder.finished}
    return [_read_run(path) for path in found.values()]


def _run_folders(path: Path) -> Iterator[RunFolder]:
    folder = RunFolder(path)
    if folder.finished or folder.holds_a_model or (path / CELL_FILE).exists():
        yield folder
        return
    for inner in sorted(path.iterdir()):
        is_loop = inner.is_symlink() and inner.is_dir() and inner.resolve() in path.resolve().parents
        if inner.is_dir() and not inner.name.startswith(".") and not is_loop:
            yield from _run_folders(inner)


def _read_run(path: Path) -> ScoredRun:
    try:
        metrics, errors = RunFolder(path).metrics, pd.read_parquet(path / "errors.parquet")
        cell = read_json(path / CELL_FILE) if (path / CELL_FILE).exists() else {}
        if max(stored.get("format_version", 1) for stored in (metrics, errors.attrs, cell)) > NEWEST_SCORES:
            raise InputError(f"{path} comes from a newer metercast. Upgrade it to compare this run.")
        tables = {part: loss_tables(errors[errors["part"] == part]) for part in PARTS if part in metrics}
        by_origin, by_series = ({part: pair[at] for part, pair in tables.items()} for at in (0, 1))
        metrics["cost"]["fit_seconds"]
    except (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError):
        remedy = "Run it again, or leave it out."
        raise InputError(f"The scores in {path} are damaged or incomplete. {remedy}") from None
    config, labels, names = read_config(path / "config.yaml"), cell.get("labels", {}), cell.get("names", {})
    if not isinstance(config.values.get("data.horizon"), int):
        # A test of the pretrained model may have recorded no horizon, or a duration.
        config.values["data.horizon"] = _scored_steps(metrics, next(iter(by_origin)))
    return ScoredRun(path, str(config.model), config.values, metrics, by_origin, by_series, labels, names)


def _scored_steps(metrics: RunMetrics, part: str) -> int:
    by_step = metrics.get("breakdown", {}).get(part, {}).get("by_step", {})
    return max(map(len, by_step.values()), default=0) or math.ceil(
        metrics[part]["points"] / metrics[part]["windows"]
    )


def loss_tables(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Split rows like those of errors.parquet into the losses by origin and by meter."""
    rows = rows[rows["points"] > 0].astype({"points": float})
    by_origin, by_series = (
        rows.dropna(subset=key).set_index(key).reindex(columns=LOSSES).sort_index()
        for key in ("origin", "series")
    )
    return by_origin, by_series
