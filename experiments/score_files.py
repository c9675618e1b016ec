"""A run's scores as files: errors.parquet, per_series.csv and metrics.json."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from datamodules.datamodule import LoadDataModule
from datamodules.panel import Panel
from datamodules.splits import Part
from evaluation.metrics import Scores
from experiments.files import replacing, write_text
from experiments.labels import result_labels
from experiments.run_folder import RunFolder
from experiments.scoring import Assessment
from experiments.sweep_runs import current_sweep
from experiments.tables import write_frame
from lightning_modules.forecaster import Forecaster

FORMAT_VERSION = 1
PARTS = ("validation", "test")
BY_PART = ("persistence", "breakdown", "totals", "checksums")
SCORES_OF_TOTALS = ["points", "mae", "rmse", "mape", "bias", "pinball", "coverage"]


def collect_metrics(
    folder: RunFolder,
    model: Forecaster,
    data: LoadDataModule,
    parts: Mapping[Part, Assessment],
    cost: Mapping[str, Any],
) -> dict[str, Any]:
    """The content of metrics.json. A part that was not scored keeps what the folder has of it."""
    try:
        earlier = folder.metrics
    except (FileNotFoundError, ValueError):
        earlier = {}
    kept = [part for part in PARTS if part in earlier and part not in parts]
    content: dict[str, Any] = {"format_version": FORMAT_VERSION, **{part: earlier[part] for part in kept}}
    extras = {
        name: {part: earlier[name][part] for part in kept if part in earlier.get(name, ())}
        for name in BY_PART
    }
    for part, each in parts.items():
        content[part] = each.scores.overall()
        extras["checksums"][part] = float(each.scores.series_sums["actual"].sum())
        if each.scores.breakdown:
            extras["breakdown"][part] = each.scores.breakdown.figures()
        if "week" in each.rules:
            extras["persistence"][part] = each.rules["week"].overall()
        if each.totals:
            table = each.scores_of_totals(model.quantiles).per_series().filter(SCORES_OF_TOTALS)
            extras["totals"][part] = json.loads(
                table.set_axis(list(data.panel.groups)).to_json(orient="index")
            )
    content["cost"] = dict(cost)
    if "test" in parts:
        content |= {
            f"test_{kind}": each for kind, each in seen_and_unseen(parts["test"].scores, data).items()
        }
    content |= {name: each for name, each in extras.items() if each}
    content["data"] = {"unit": data.panel.unit, "repairs": list(data.panel.repairs)}
    if sweep := current_sweep():
        content["sweep"] = asdict(sweep)
    if labels := result_labels(data.panel, model):
        content["labels"] = list(labels)
    return content


def write_scores(
    folder: RunFolder, data: LoadDataModule, parts: Mapping[Part, Assessment], metrics: dict[str, Any]
) -> None:
    errors_file = folder.path / "errors.parquet"
    errors = [_error_rows(data.panel, part, each.scores) for part, each in parts.items()]
    if kept := [part for part in PARTS if part in metrics and part not in parts and errors_file.exists()]:
        errors.append(pd.read_parquet(errors_file, filters=[("part", "in", kept)]))
    table = pd.concat(errors, ignore_index=True)
    table.attrs = {"format_version": FORMAT_VERSION}
    with replacing(errors_file) as draft:
        table.to_parquet(draft, index=False)
    if "test" in parts or "test" not in metrics:
        scores = (parts.get("test") or parts["validation"]).scores
        write_frame(folder.path / "per_series.csv", per_series_table(scores, data))
    # Last, so that a folder with metrics.json is a finished one.
    write_text(folder.path / "metrics.json", json.dumps(metrics, indent=2, default=str) + "\n")


def per_series_table(scores: Scores, data: LoadDataModule) -> pd.DataFrame:
    rows = scores.per_series().assign(deviation=data.deviation, naive_error=data.naive_error)
    rows.insert(0, "series", data.panel.series)
    if not data.seen.all():
        rows["seen"] = data.seen
    if data.preparation.grouping.centres is not None:
        clusters = {
            row: number for number, group in enumerate(data.groups[:-1], 1) for row in group.rows.flat
        }
        rows["cluster"] = pd.Series(clusters, dtype="Int64")
    return rows


def seen_and_unseen(scores: Scores, data: LoadDataModule) -> dict[str, dict[str, float | None]]:
    """The scores of the meters that the model was and was not trained on, if both kinds have any."""
    if (seen := data.seen).all():
        return {}
    kinds = {"seen": scores.of_series(seen).overall(), "unseen": scores.of_series(~seen).overall()}
    return kinds if all(figures["points"] for figures in kinds.values()) else {}


def _error_rows(panel: Panel, part: Part, scores: Scores) -> pd.DataFrame:
    per_origin, per_series = scores.per_origin(), scores.per_series()
    by_origin = per_origin.assign(origin=panel.grid.times(per_origin.index.to_numpy()))
    rows = pd.concat([by_origin, per_series.assign(series=panel.series)]).assign(part=part)
    return rows[["part", "series", "origin", *per_origin.columns, "mape"]]
