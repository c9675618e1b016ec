"""A run's scores as files: errors.parquet, per_series.csv and metrics.json."""

import json
from collections.abc import Mapping

import pandas as pd

from metercast.datamodules.messages import as_flag
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.metrics import Scores
from metercast.scoring.assessment import Assessment, per_series_table, seen_and_unseen
from metercast.storage.files import replacing, write_json
from metercast.storage.run_folder import PARTS, RunFolder, RunMetrics
from metercast.storage.tables import write_frame

FORMAT_VERSION = 1
EXTRAS = ("persistence", "breakdown", "totals", "checksums")
SCORES_OF_TOTALS = ["points", "mae", "rmse", "mape", "nmae", "bias", "pinball", "coverage"]
SCORES_OF_TOTALS += ["mae_of_day", "mae_of_week", "mae_of_mean"]


def collect_metrics(
    folder: RunFolder | None,
    model: Forecaster,
    parts: Mapping[Part, Assessment],
    cost: Mapping[str, float | None],
) -> RunMetrics:
    """Return the content of metrics.json. A part that was not scored keeps what the folder has of it."""
    data = model.windowed_data
    try:
        earlier = folder.metrics if folder else {}
    except (FileNotFoundError, ValueError):
        earlier = {}
    kept = [part for part in PARTS if part in earlier and part not in parts]
    content: RunMetrics = {"format_version": FORMAT_VERSION, **{part: earlier[part] for part in kept}}
    by_part = {key: earlier.get(key, {}) for key in EXTRAS}
    extras = {key: {part: by_part[key][part] for part in kept if part in by_part[key]} for key in EXTRAS}
    for part, assessment in parts.items():
        content[part] = assessment.scores.overall()
        extras["checksums"][part] = float(assessment.scores.series_sums["actual"].sum())
        if assessment.scores.breakdown:
            extras["breakdown"][part] = assessment.scores.breakdown.figures()
        if "week" in assessment.rules:
            extras["persistence"][part] = assessment.rules["week"].overall()
        if assessment.totals:
            scores = assessment.scores_of_totals(model.quantiles)
            table = assessment.totals_beside_rules(scores).filter(SCORES_OF_TOTALS)
            table.index = list(data.panel.groups)
            extras["totals"][part] = json.loads(table.to_json(orient="index"))
    content["cost"] = dict(cost)
    if "test" in parts:
        for kind, figures in seen_and_unseen(parts["test"].scores, data).items():
            content[f"test_{kind}"] = figures
    content |= {key: figures for key, figures in extras.items() if figures}
    content["data"] = {
        "unit": data.panel.unit,
        "repairs": [note.worded(as_flag) for note in data.panel.notes],
    }
    if labels := model.result_labels(list(parts)):
        content["labels"] = list(labels)
    return content


def write_scores(
    folder: RunFolder, data: WindowedData, parts: Mapping[Part, Assessment], metrics: RunMetrics
) -> None:
    errors_file = folder.path / "errors.parquet"
    errors = [_error_rows(data.panel, part, assessment.scores) for part, assessment in parts.items()]
    if kept := [part for part in PARTS if part in metrics and part not in parts and errors_file.exists()]:
        errors.append(pd.read_parquet(errors_file, filters=[("part", "in", kept)]))
    table = pd.concat(errors, ignore_index=True)
    table.attrs = {"format_version": FORMAT_VERSION}
    with replacing(errors_file) as draft:
        table.to_parquet(draft, index=False)
    if "test" in parts or "test" not in metrics:
        scores = (parts.get("test") or parts["validation"]).scores
        write_frame(folder.path / "per_series.csv", per_series_table(scores, data))
    write_json(folder.path / "metrics.json", metrics)  # It comes last, as it marks a finished run.


def _error_rows(panel: Panel, part: Part, scores: Scores) -> pd.DataFrame:
    per_origin, per_series = scores.per_origin(), scores.per_series()
    by_origin = per_origin.assign(origin=panel.grid.times(per_origin.index.to_numpy()))
    rows = pd.concat([by_origin, per_series.assign(series=panel.series)]).assign(part=part)
    return rows[["part", "series", "origin", *per_origin.columns, "mape"]]
