"""`fit`: train a model, then score its best weights on the validation and test parts."""

import time
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.exclusions import describe_clusters, describe_exclusions
from datamodules.opening import open_for_training
from datamodules.quality import describe_doubts
from datamodules.splits import Part
from evaluation.metrics import Scores
from experiments.checkpoints import describe_run
from experiments.cost import measure_cost
from experiments.cross_validation import cross_validate
from experiments.labels import result_labels
from experiments.lightning_cli import Job, parse_job
from experiments.run_folder import RunFolder
from experiments.scoring import comparison_table, score
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import build_trainer, final_scoring_settings, quiet_lightning
from experiments.training import complete_trainer_settings, train
from lightning_modules.neural import NeuralForecaster
from lightning_modules.transfer import take_over_weights

SCORED_PARTS: tuple[Part, ...] = ("validation", "test")


def main(command: str, args: Sequence[str]) -> int:
    if job := parse_job(command, args):
        with quiet_lightning():
            if job.data.folds and job.data.fold is None:
                folder = RunFolder.choose(job.trainer.get("default_root_dir"), job.model_name)
                cross_validate(
                    folder, job.data.folds, partial(_fit_fold, args, job.config["seed_everything"])
                )
            else:
                fit(job)
    return 0


def _fit_fold(args: Sequence[str], seed: int, fold: int, folder: RunFolder) -> None:
    job = parse_job(
        "fit",
        [
            *args,
            f"--seed_everything={seed}",
            f"--data.fold={fold}",
            f"--trainer.default_root_dir={folder.path}",
        ],
    )
    assert job
    fit(job)


def fit(job: Job) -> RunFolder:
    model, folder = job.model, _choose_folder(job)
    build_trainer(job.trainer, [], [])  # Refuses bad flags before the data are read.
    if job.source and not isinstance(model, NeuralForecaster):
        raise InputError(f"{job.model_name} has no weights to fine-tune. Leave out --init_from.")
    # An interrupted fine-tuning holds what it inherited.
    source = job.source or (job.checkpoint if "init_from" in job.config else None)
    data = open_for_training(
        job.data, job.cutting(), model.batch_size, source.preparation if source else None
    )
    if job.checkpoint and not data.preparation.equals(job.checkpoint.preparation):
        raise InputError(
            "The data differ from those of the interrupted run. Restore them, or start a new run."
        )
    for part in SCORED_PARTS:
        data.scoring_loader(part)  # Refuses an empty part before the training, not after.
    completed = complete_trainer_settings(model, data, job.trainer, fine_tuning=source is not None)
    config = {**job.config, "data": asdict(data.settings.with_absolute_paths())}
    config["trainer"] = {**config["trainer"], **completed}
    model.build(data)
    if job.source:
        take_over_weights(model, data, job.source.preparation, job.source.state)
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
        folder.write_scores(data, scores, cost, result_labels(data.panel, model))
    print(f"\n{comparison_table(model, scores['test'], data, 'test')}\n")
    print(f"Wrote the run to {folder.path}. To forecast:")
    plugins = "".join(f" --plugin {plugin}" for plugin in config.get("plugin", ()))
    print(f"  metercast predict --ckpt_path {folder.best}{plugins} --output forecast.csv")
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
    if job.model.fitted_by == "pretraining" and job.data.stride is None:
        notes.append("A pretrained model scores slowly on a CPU. --data.stride 97 scores fewer origins.")
    if (
        data.preparation.covariates
        and not isinstance(job.model, NeuralForecaster)
        and job.model.reads_covariates == "none"
    ):
        notes.append(f"{job.model_name} reads no covariates.")
    say_notes([*notes, *describe_clusters(data.preparation)])
    say(
        f"Fitting {job.model_name} ({data.settings.strategy}, {job.model.parameter_count():,} parameters): "
        f"{data.lookback} steps in, {data.horizon} out"
    )
