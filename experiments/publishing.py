"""The end of a run: its report, its entries in W&B, and last its scores."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger, WandbLogger

from datamodules.datamodule import LoadDataModule
from datamodules.splits import Part
from experiments.files import write_text
from experiments.lightning_cli import Job
from experiments.run_folder import RunFolder
from experiments.score_files import collect_metrics, per_series_table, write_scores
from experiments.scoring import Assessment
from experiments.terminal import say_notes


def publish(
    job: Job,
    data: LoadDataModule,
    folder: RunFolder,
    parts: Mapping[Part, Assessment],
    cost: Mapping[str, Any],
    loggers: Sequence[Logger],
    brief: bool = False,
) -> None:
    """`brief` is for a trial, which leaves only its scores."""
    metrics = collect_metrics(folder, job.model, data, parts, cost)
    runs = [logger.experiment for logger in loggers if isinstance(logger, WandbLogger)]
    if not brief and (job.options.report or runs):
        from experiments.run_report import forecast_figures, run_page  # matplotlib takes a second to import.

        *_, (part, assessment) = parts.items()
        figures = forecast_figures(job.model, data, part, assessment.scores)
        if job.options.report:
            loggers[0].save()
            write_text(
                folder.path / "report.html",
                run_page(job, data, folder, part, assessment, metrics, figures).html(),
            )
        for run in runs:
            _log_to_wandb(run, folder, per_series_table(assessment.scores, data), figures, part)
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
        say_notes([f"W&B did not take the tables, plots and checkpoint ({error}). The run folder has them."])
