"""The one way to run a config: for `fit`, a trial of a search, a sweep's run and a grid's cell."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from lightning.pytorch import Callback

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.exclusions import describe_clusters, describe_exclusions
from datamodules.opening import Reader, open_for_training
from datamodules.quality import describe_doubts
from datamodules.readers.source import read_panel
from datamodules.splits import Part
from evaluation.metrics import Scores
from experiments.checkpoints import describe_run
from experiments.cost import measure_cost
from experiments.labels import result_labels
from experiments.lightning_cli import Job
from experiments.run_folder import RunFolder
from experiments.scoring import score
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import build_trainer, final_scoring_settings
from experiments.training import complete_trainer_settings, train
from lightning_modules.neural import NeuralForecaster
from lightning_modules.transfer import take_over_weights


@dataclass(frozen=True)
class Occasion:
    """What a run is part of."""

    trial: bool = False
    """A trial never scores the test part."""
    read: Reader = read_panel
    callbacks: Sequence[Callback] = ()
    """For its training."""
    group: str | None = None
    """Of runs in W&B."""


@dataclass(frozen=True)
class Fitted:
    folder: RunFolder
    data: LoadDataModule
    scores: dict[Part, Scores]


def open_data(job: Job, read: Reader = read_panel) -> LoadDataModule:
    """Refuses all that can be known to fail before a training."""
    build_trainer(job.trainer, [], [])
    if job.source and not isinstance(job.model, NeuralForecaster):
        raise InputError(f"{job.model_name} has no weights to fine-tune. Leave out --init_from.")
    # An interrupted fine-tuning holds what it inherited.
    source = job.source or (job.checkpoint if "init_from" in job.config else None)
    data = open_for_training(
        job.data, job.cutting(), job.model.batch_size, source.preparation if source else None, read
    )
    if job.checkpoint and not data.preparation.equals(job.checkpoint.preparation):
        raise InputError(
            "The data differ from those of the interrupted run. Restore them, or start a new run."
        )
    return data


def fit(job: Job, occasion: Occasion | None = None) -> Fitted:
    """Train a model, and score its best weights."""
    occasion = occasion or Occasion()
    parts: tuple[Part, ...] = ("validation",) if occasion.trial else ("validation", "test")
    model, folder = job.model, _choose_folder(job)
    data = open_data(job, occasion.read)
    for part in parts:
        data.scoring_loader(part)  # Refuses an empty part before the training, not after.
    completed = complete_trainer_settings(model, data, job.trainer, fine_tuning="init_from" in job.config)
    config = {**job.config, "data": asdict(data.settings.with_absolute_paths())}
    config["trainer"] = {**config["trainer"], **completed}
    model.build(data)
    if job.source:
        take_over_weights(model, data, job.source.preparation, job.source.state)
    _announce(job, data)

    folder.write_config(config)
    with open_loggers(folder, config, job.options.wandb, occasion.group) as loggers:
        started = time.perf_counter()
        steps = train(
            model,
            data,
            {**job.trainer, **completed},
            folder,
            loggers,
            describe_run(config, data.preparation),
            job.checkpoint.path if job.checkpoint else None,
            occasion.callbacks,
        )
        fit_seconds = time.perf_counter() - started
        scores: dict[Part, Scores] = {}
        for part in parts:
            scores[part] = score(model, data, part, final_scoring_settings(job.trainer))
            # After the training's own entries, so that W&B's summary holds the best weights' scores.
            log_figures(loggers, part, scores[part].overall(), steps)
        cost = measure_cost(model, fit_seconds)
        log_figures(loggers, "cost", cost, steps)
        folder.write_scores(data, scores, cost, result_labels(data.panel, model))
    return Fitted(folder, data, scores)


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
    if data.preparation.covariates and not job.model.uses_covariates():
        notes.append(f"{job.model_name} reads no covariates.")
    say_notes([*notes, *describe_clusters(data.preparation)])
    say(
        f"Fitting {job.model_name} ({data.settings.strategy}, {job.model.parameter_count():,} parameters): "
        f"{data.lookback} steps in, {data.horizon} out"
    )
