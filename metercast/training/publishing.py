"""The end of a run: its report, its entries in W&B, and last its scores."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger

from metercast.config.run_config import RunConfig
from metercast.config.sweep_runs import current_sweep
from metercast.datamodules.notes import Note, log_notes
from metercast.datamodules.preparation.splits import Part
from metercast.lightning_modules.forecaster import Forecaster
from metercast.scoring.assessment import Assessment, per_series_table
from metercast.storage.files import write_text
from metercast.storage.run_folder import RunFolder
from metercast.storage.score_files import collect_metrics, write_scores
from metercast.training.cost import Cost
from metercast.training.tracking import shares_details

MARK_OF_A_REPORT = b'<link rel="icon" href="data:,">'
"""Every page that metercast has written holds this."""


def publish(
    config: RunConfig,
    model: Forecaster,
    folder: RunFolder,
    parts: Mapping[Part, Assessment],
    cost: Cost,
    loggers: Sequence[Logger],
    brief: bool = False,
) -> None:
    """Write what a run has found. With `brief`, as for a trial, that is only its scores."""
    data, metrics = model.windowed_data, collect_metrics(folder, model, parts, cost)
    if config.point == "mean":
        metrics["labels"] = [*metrics.get("labels", ()), "means"]
    if cost["fit_seconds"] is None and not config.checkpoint:
        metrics["zero_shot"] = True
    if sweep := current_sweep():
        metrics["sweep"] = asdict(sweep)
    runs = [logger.experiment for logger in loggers if isinstance(logger, WandbLogger)]
    runs = runs if shares_details(config.wandb, config.wandb_upload) else []
    if not brief and (config.report or runs):
        from metercast.reports.run_report import forecast_figures, run_page

        *_, (part, assessment) = parts.items()
        figures = forecast_figures(model, part, assessment.scores)
        if config.report:
            loggers[0].save()
            page = run_page(config, model, folder, part, assessment, metrics, figures)
            write_text(folder.path / "report.html", page.html())
        for run in runs:
            _log_to_wandb(run, folder, per_series_table(assessment.scores, data), figures, part)
    report = folder.path / "report.html"
    if not config.report and report.is_file() and MARK_OF_A_REPORT in report.read_bytes():
        report.unlink()  # An earlier one would seem to be about these scores.
    write_scores(folder, data, parts, metrics)


def _log_to_wandb(run: Any, folder: RunFolder, table: Any, figures: Mapping[str, Any], part: Part) -> None:
    import wandb

    try:
        pictures = [wandb.Image(figure, caption=caption) for caption, figure in figures.items()]
        run.log({f"{part}/per_series": wandb.Table(dataframe=table), f"{part}/forecasts": pictures})
        if folder.best.exists():
            artifact = wandb.Artifact(f"model-{run.id}", type="model")
            for path in filter(Path.exists, (folder.best, folder.final)):
                artifact.add_file(str(path))
            run.log_artifact(artifact, aliases=["best"])
    except (wandb.Error, OSError, ValueError) as error:
        text = f"W&B did not take the tables, plots and checkpoint ({error}). The run folder has them."
        log_notes([Note("wandb_refused", text)])
