"""`fit`: train a model, then score its best weights on the validation and test parts."""

import time
from collections.abc import Sequence
from dataclasses import asdict

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.exclusions import describe_exclusions
from datamodules.opening import open_for_training
from datamodules.quality import describe_doubts
from datamodules.splits import Part
from evaluation.metrics import Scores
from experiments.checkpoints import describe_run
from experiments.cost import measure_cost
from experiments.lightning_cli import Job, parse_job
from experiments.run_folder import RunFolder
from experiments.scoring import comparison_table, score
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import build_trainer, final_scoring_settings, quiet_lightning
from experiments.training import complete_trainer_settings, train

SCORED_PARTS: tuple[Part, ...] = ("validation", "test")


def main(command: str, args: Sequence[str]) -> int:
    if job := parse_job(command, args):
        with quiet_lightning():
            fit(job)
    return 0


def fit(job: Job) -> RunFolder:
    model, folder = job.model, _choose_folder(job)
    build_trainer(job.trainer, [], [])  # Refuses bad flags before the data are read.
    data = open_for_training(job.data, job.cutting(), model.batch_size)
    if job.checkpoint and not data.preparation.equals(job.checkpoint.preparation):
        raise InputError(
            "The data differ from those of the interrupted run. Restore them, or start a new run."
        )
    for part in SCORED_PARTS:
        data.scoring_loader(part)  # Refuses an empty part before the training, not after.
    completed = complete_trainer_settings(model, data, job.trainer)
    config = {**job.config, "data": asdict(data.settings.with_absolute_paths())}
    config["trainer"] = {**config["trainer"], **completed}
    model.build(data)
    _announce(job, data)

    folder.write_config(config)
    with open_loggers(folder, config, job.options.wandb) as loggers:
        started = time.perf_counter()
        description = describe_run(config, data.preparation)
        resume_from = job.checkpoint.path if job.checkpoint else None
        steps = train(model, data, {**job.trainer, **completed}, folder, loggers, description, resume_from)
        fit_seconds = time.perf_counter() - started
        scores: dict[Part, Scores] = {}
        for part in SCORED_PARTS:
            scores[part] = score(model, data, part, final_scoring_settings(job.trainer))
            # After the training's own entries, so that W&B's summary holds the best weights' scores.
            log_figures(loggers, part, scores[part].overall(), steps)
        cost = measure_cost(model, fit_seconds)
        log_figures(loggers, "cost", cost, steps)
        folder.write_scores(data.panel, scores, cost)
    print(f"\n{comparison_table(job.model_name, scores['test'], data, 'test')}\n")
    print(f"Wrote the run to {folder.path}. To forecast:")
    print(f"  metercast predict --ckpt_path {folder.best} --output forecast.csv")
    return folder


def _choose_folder(job: Job) -> RunFolder:
    given, checkpoint = job.trainer.get("default_root_dir"), job.checkpoint
    if checkpoint is None:
        folder = RunFolder.choose(given, job.model_name)
    elif checkpoint.finished:
        raise InputError(f"The training in {checkpoint.path} has finished. Use it with test or predict.")
    elif not checkpoint.resumable:
        raise InputError(f"{checkpoint.path} holds only weights. Resume from the last.ckpt beside it.")
    else:
        home = checkpoint.path.absolute().parent
        folder = RunFolder.choose(
            given or (home.parent if home.name == "checkpoints" else None), job.model_name
        )
    resumes_here = checkpoint is not None and folder.last.exists() and folder.last.samefile(checkpoint.path)
    if not resumes_here:
        folder.refuse_if_used()
    return folder


def _announce(job: Job, data: LoadDataModule) -> None:
    say(f"Read {describe_panel(data.panel)}")
    notes = [
        *data.panel.repairs,
        *describe_doubts(data.panel),
        *describe_exclusions(data.panel, data.preparation),
    ]
    if data.stride > 1 and job.data.stride is None:
        notes.append(
            f"To keep the test below 10^8 points, origins are scored with --data.stride {data.stride}."
        )
    say_notes(notes)
    say(
        f"Fitting {job.model_name} ({data.settings.strategy}, {job.model.parameter_count():,} parameters): "
        f"{data.lookback} steps in, {data.horizon} out"
    )
