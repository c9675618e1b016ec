"""The one way to run a config: for `fit`, a trial of a search, a sweep's run and a grid's cell."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from lightning.pytorch import Callback

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.exclusions import describe_clusters, describe_exclusions
from datamodules.opening import Reader, open_for_training
from datamodules.quality import describe_doubts
from datamodules.readers.source import read_panel
from datamodules.splits import Part
from experiments.blending import train_blend
from experiments.checkpoints import describe_run, read_for_all_ranks, write_checkpoint
from experiments.cost import CostMeter
from experiments.lightning_cli import Job
from experiments.publishing import publish
from experiments.refitting import refit
from experiments.run_folder import RunFolder
from experiments.scoring import Assessment, assess, score
from experiments.terminal import describe_panel, say, say_notes
from experiments.tracking import log_figures, open_loggers
from experiments.trainers import build_trainer, final_scoring_settings
from experiments.training import Training, complete_trainer_settings, train
from lightning_modules.blend import Blend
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
    parts: dict[Part, Assessment]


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
    occasion, folder = occasion or Occasion(), _choose_folder(job)
    if not ranks.from_first(folder.finished):
        return _train_and_score(job, occasion, folder)
    data = open_data(job, occasion.read)
    _refit(job, data, folder)
    return Fitted(folder, data, {})


def _train_and_score(job: Job, occasion: Occasion, folder: RunFolder) -> Fitted:
    model = job.model
    with CostMeter(energy=job.options.report and not occasion.trial) as meter:
        data = open_data(job, occasion.read)
        parts: tuple[Part, ...] = ("validation",) if occasion.trial else ("validation", "test")
        for part in parts:
            data.scoring_loader(part)  # Refuses an empty part before the training, not after.
        completed = complete_trainer_settings(model, data, job.trainer, fine_tuning="init_from" in job.config)
        config = {**job.config, "data": asdict(data.settings.with_absolute_paths())}
        config["trainer"] = {**config["trainer"], **completed}
        model.build(data)
        if job.source:
            take_over_weights(model, data, job.source.preparation, job.source.state)
        _announce(job, data)

        if ranks.is_first():
            folder.write_config(config)
        with open_loggers(folder, config, job.options.wandb, occasion.group) as loggers:
            description, given = describe_run(config, data.preparation), {**job.trainer, **completed}
            training = Training(data, given, folder, description, job.checkpoint, loggers, occasion.callbacks)
            steps, seconds = (
                train_blend(model, training) if isinstance(model, Blend) else train(model, training)
            )
            results = {}
            for part in parts:
                results[part] = (score if occasion.trial else assess)(
                    model, data, part, final_scoring_settings(given)
                )
                # After the training's own entries, so that W&B's summary holds the best weights' scores.
                log_figures(loggers, part, results[part].scores.overall(), steps)
            if job.options.refit and not occasion.trial:
                _refit(job, data, folder)
            cost = meter.stop(model, seconds, results[parts[-1]].seconds)
            log_figures(loggers, "cost", cost, steps)
            if ranks.is_first():
                publish(job, data, folder, results, cost, loggers, brief=occasion.trial)
    return Fitted(folder, data, results)


def _refit(job: Job, data: LoadDataModule, folder: RunFolder) -> None:
    best = read_for_all_ranks(folder.best)
    say(f"Refitting on all data, up to {data.panel.grid.label(data.panel.steps - 1)}")
    final = refit(job.with_source(), data, best, data.panel.steps)
    if ranks.is_first():
        content = describe_run({**best.config, "refit": True}, final.data.preparation)
        content |= {
            "state_dict": final.model.forecasting_state(),
            "finished": True,
            "best_steps": final.steps,
        }
        write_checkpoint(content, folder.final)


def _choose_folder(job: Job) -> RunFolder:
    """The first rank chooses, before any writes to it."""
    given, checkpoint = job.trainer.get("default_root_dir"), job.checkpoint
    if checkpoint is not None and checkpoint.path.parent.absolute().name == "checkpoints":
        given = given or checkpoint.path.absolute().parents[1]
    folder = ranks.from_first(RunFolder.choose(given, job.model_name))
    resumes_here = checkpoint is not None and folder.last.exists() and folder.last.samefile(checkpoint.path)
    lacks_work = not folder.finished or (job.options.refit and not folder.final.exists())
    if checkpoint and checkpoint.finished and not (resumes_here and lacks_work):
        raise InputError(f"The training in {checkpoint.path} has finished. Use it with test or predict.")
    if checkpoint and not checkpoint.has_optimizer and not resumes_here:
        raise InputError(f"{checkpoint.path} holds only weights. Resume from the last.ckpt beside it.")
    if not resumes_here:
        folder.refuse_if_used()
    ranks.gathered(None)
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
    if "pretrained" in job.model.labels() and job.data.stride is None:
        notes.append("A pretrained model scores slowly on a CPU. --data.stride 97 scores fewer origins.")
    if data.preparation.covariates and not job.model.uses_covariates():
        notes.append(f"{job.model_name} reads no covariates.")
    if job.data.issue_time and (job.data.horizon or 0) > data.panel.grid.steps_per_day:
        notes.append(
            "With --data.issue_time each forecast is for the next day, whatever --data.horizon says."
        )
    say_notes([*notes, *describe_clusters(data.preparation)])
    say(
        f"Fitting {job.model_name} ({data.settings.strategy}, {job.model.parameter_count():,} parameters): "
        f"{data.lookback} steps in, {data.span} out"
    )
