"""`validate` and `test`: score a checkpoint on one part."""

from collections.abc import Sequence
from pathlib import Path

from datamodules.exclusions import describe_exclusions
from datamodules.opening import open_for_scoring
from datamodules.splits import Part
from experiments.cost import measure_cost
from experiments.files import check_output
from experiments.forecast_files import backtest_file
from experiments.labels import result_labels
from experiments.lightning_cli import Job, parse_job
from experiments.run_folder import RunFolder
from experiments.scoring import comparison_table, score
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import quiet_lightning


def main(command: str, args: Sequence[str]) -> int:
    if job := parse_job(command, args):
        with quiet_lightning():
            evaluate(job, "test" if command == "test" else "validation")
    return 0


def evaluate(job: Job, part: Part) -> RunFolder:
    assert job.checkpoint
    checkpoint, model = job.checkpoint, job.model
    output = Path(job.options.output) if job.options.output else None
    if output:
        check_output(output, [*job.data.files, str(checkpoint.path)])
    folder = RunFolder.choose(job.trainer.get("default_root_dir"), part)
    if folder.holds_a_model:
        folder = RunFolder(folder.path / part)  # A training's own scores stay as they are.
    own_split = job.data.split != checkpoint.config["data"]["split"]
    data = open_for_scoring(job.data, job.cutting(), checkpoint.preparation, part, own_split)
    checkpoint.restore(model, data)
    say(f"Read {describe_panel(data.panel)}")
    say_notes([*data.panel.repairs, *describe_exclusions(data.panel, data.preparation)])

    with backtest_file(output, data, data.split.steps(part), model.quantiles) as callbacks:
        scores = score(model, data, part, job.trainer, callbacks)
    folder.write_config(job.config)
    folder.write_scores(data, {part: scores}, measure_cost(model, None), result_labels(data.panel, model))
    with open_loggers(folder, job.config, job.options.wandb) as loggers:
        log_figures(loggers, part, scores.overall(), 0)
    print(f"\n{comparison_table(model, scores, data, part)}\n")
    print(f"Wrote the scores to {folder.path}" + (f" and the forecasts to {output}" if output else ""))
    return folder
