"""The files of a run."""

import json
from collections.abc import Collection
from dataclasses import asdict, dataclass
from datetime import datetime
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.panel import Panel
from datamodules.splits import Part
from evaluation.metrics import Scores
from experiments.config import dump_config
from experiments.files import replacing, write_text
from experiments.sweep_runs import current_sweep

FORMAT_VERSION = 1
RUNS = Path("runs")


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def choose(cls, given: str | Path | None, label: str) -> "RunFolder":
        """The given folder, or the name of a new one. Nothing is created yet."""
        if given is not None:
            if Path(given).is_file():
                raise InputError(f"{given} is a file. Give --trainer.default_root_dir a folder.")
            return cls(Path(given))
        return cls.numbered(RUNS / f"{datetime.now():%Y%m%d-%H%M%S}-{label}")

    @classmethod
    def numbered(cls, path: Path) -> "RunFolder":
        """This path, or the first free one with a number after it."""
        paths = (path if number == 1 else path.with_name(f"{path.name}-{number}") for number in count(1))
        return cls(next(each for each in paths if not each.exists()))

    @property
    def best(self) -> Path:
        return self.path / "checkpoints" / "best.ckpt"

    @property
    def last(self) -> Path:
        return self.path / "checkpoints" / "last.ckpt"

    @property
    def holds_a_model(self) -> bool:
        return self.best.exists() or self.last.exists()

    @property
    def finished(self) -> bool:
        return (self.path / "metrics.json").exists()

    @property
    def metrics(self) -> dict[str, Any]:
        return json.loads((self.path / "metrics.json").read_text(encoding="utf-8"))

    def refuse_if_used(self, flag: str = "--trainer.default_root_dir") -> None:
        if self.holds_a_model:
            raise InputError(f"{self.path} already holds a run. Delete it, or choose another {flag}.")

    def write_config(self, config: dict[str, Any]) -> None:
        write_text(self.path / "config.yaml", dump_config(config))

    def write_scores(
        self,
        data: LoadDataModule,
        scores: dict[Part, Scores],
        cost: dict[str, float | None],
        labels: Collection[str],
    ) -> None:
        """A part that is not in `scores` keeps what the folder has of it."""
        panel = data.panel
        metrics_file, errors_file = self.path / "metrics.json", self.path / "errors.parquet"
        metrics = self._earlier_metrics(metrics_file)
        metrics.update({part: each.overall() for part, each in scores.items()})
        errors = [_error_rows(panel, part, each) for part, each in scores.items()]
        if kept := [part for part in metrics if part not in scores and errors_file.exists()]:
            errors.append(pd.read_parquet(errors_file, filters=[("part", "in", kept)]))
        table = pd.concat(errors, ignore_index=True)
        table.attrs = {"format_version": FORMAT_VERSION}
        with replacing(errors_file) as draft:
            table.to_parquet(draft, index=False)
        if "test" in scores or "test" not in metrics:
            per_series = scores.get("test") or scores["validation"]
            rows = per_series.per_series().set_axis(pd.Index(panel.series, name="series"))
            if not data.seen.all():
                rows["seen"] = data.seen
            if data.preparation.grouping.centres is not None:
                clusters = {
                    panel.series[row]: number
                    for number, group in enumerate(data.groups[:-1], 1)
                    for row in group.rows.flat
                }
                rows["cluster"] = pd.Series(clusters, dtype="Int64")
            write_text(self.path / "per_series.csv", rows.to_csv(lineterminator="\n"))
        # Last, so that a folder with metrics.json is a finished one.
        content = {"format_version": FORMAT_VERSION, **metrics, "cost": cost}
        if "test" in scores:
            content |= {
                f"test_{kind}": figures for kind, figures in seen_and_unseen(scores["test"], data).items()
            }
        if sweep := current_sweep():
            content["sweep"] = asdict(sweep)
        if labels:
            content["labels"] = list(labels)
        write_text(metrics_file, json.dumps(content, indent=2) + "\n")

    @staticmethod
    def _earlier_metrics(path: Path) -> dict[str, Any]:
        try:
            earlier = json.loads(path.read_text(encoding="utf-8"))
        except (FileNotFoundError, ValueError):
            return {}
        return {part: earlier[part] for part in ("validation", "test") if part in earlier}


def seen_and_unseen(scores: Scores, data: LoadDataModule) -> dict[str, dict[str, float | None]]:
    """The scores of the meters that the model was and was not trained on, if both kinds have any."""
    kinds = {"seen": scores.of_series(data.seen).overall(), "unseen": scores.of_series(~data.seen).overall()}
    return kinds if all(figures["points"] for figures in kinds.values()) else {}


def _error_rows(panel: Panel, part: Part, scores: Scores) -> pd.DataFrame:
    per_origin, per_series = scores.per_origin(), scores.per_series()
    by_origin = per_origin.assign(origin=panel.grid.times(per_origin.index.to_numpy()))
    rows = pd.concat([by_origin, per_series.assign(series=panel.series)]).assign(part=part)
    return rows[["part", "series", "origin", *per_origin.columns]]
