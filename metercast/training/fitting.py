"""The one way to run a config: for `fit`, a trial of a search, a sweep's run and a grid's cell."""

import shlex
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from lightning.pytorch import Callback

from metercast.config.members import members_that_serve
from metercast.config.memory import check_model_fits
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError, naming
from metercast.datamodules.loading.steps import Reader, RememberingReader, read_panel
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.preparation.exclusions import describe_clusters, describe_exclusions
from metercast.datamodules.preparation.matching import schema_of
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.screening.quality import describe_kept_faults
from metercast.datamodules.windows.opening import open_for_training
from metercast.datamodules.windows.weather_coverage import announce_covariates
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.checkpoints import read_for_all_ranks
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.gradients.callbacks import log_figures
from metercast.lightning_modules.transfer import FINE_TUNING_SHARE, take_over_weights
from metercast.reports.score_table import describe_scores
from metercast.reports.terminal import describe_panel
from metercast.scoring.assessment import Assessment
from metercast.storage.files import is_among, write_tensors
from metercast.storage.folders import locked
from metercast.storage.run_folder import FOLDER_FLAG, RunFolder
from metercast.training.backtest import assess
from metercast.training.cost import CostMeter
from metercast.training.horizons import check_horizon
from metercast.training.processes import devices_to_launch, run_on_devices
from metercast.training.publishing import publish
from metercast.training.refitting import refit
from metercast.training.tracking import open_loggers
from metercast.training.trainers import build_trainer, final_scoring_settings
from metercast.training.training import Training, default_budget, train

MOST_QUICK_WINDOWS = 10**6


@dataclass(frozen=True)
class RunContext:
    """What a search or a grid adds to each of its runs."""

    trial: bool = False
    """A trial never scores the test part."""
    read: Reader = field(default_factory=RememberingReader)
    callbacks: Sequence[Callback] = ()
    wandb_group: str | None = None


@dataclass(frozen=True)
class Fitted:
    config: RunConfig
    folder: RunFolder
    model: Forecaster
    parts: Mapping[Part, Assessment]

    def __str__(self) -> str:
        scores = [
            f"\n{describe_scores(self.model, self.parts[part], part)}\n\n" for part in [*self.parts][-1:]
        ]
        command = ["metercast", "predict", "--ckpt_path", str(self.folder.path)]
        command += [word for plugin in self.config.plugins for word in ("--plugin", plugin)]
        return (
            f"{''.join(scores)}Wrote the run to {self.folder.path}. To forecast:\n"
            f"  {shlex.join(command)} --output forecast.csv"
        )


def open_training(config: RunConfig, read: Reader = read_panel) -> tuple[RunConfig, WindowedData]:
    """Read the data of a training, and refuse all that can be known to fail before it.

    The config comes back without any members of a blend that cannot serve these data.
    """
    build_trainer(config.trainer)
    if config.source and not config.model.build().can_be_fine_tuned():
        problem = "{name} has no weights to fine-tune. Leave out {option.init_from}."
        raise InputError(Message(problem, name=config.model.name))
    # An interrupted fine-tuning holds what it inherited.
    source = config.source or (config.checkpoint if config.init_from else None)
    inherited = source.preparation if source else None
    panel = read(config.data, schema_of(inherited, with_side_files=False) if inherited else None)
    day, timing = panel.grid.steps_per_day, Timing.of(config.data, panel.grid)
    if not (config.checkpoint or config.source):
        model, notes = members_that_serve(config.model, day, timing.span)
        check_horizon(model, timing)
        log_notes(notes)
        config = replace(config, model=model)
    data = open_for_training(panel, config.data, config.model.build().input_spec(day), config.seed, inherited)
    if config.checkpoint:
        data.preparation.check_same_training(config.checkpoint.preparation)
    check_model_fits(config.model.build(), data.trained_on, training=True)
    return config, data


def fit(config: RunConfig, context: RunContext | None = None) -> Fitted:
    """Train a model and score its best weights, or else add the refit that a finished run lacks."""
    config = replace(config, seed=ranks.from_first(config.seed))  # Each rank may have drawn its own.
    context, folder = context or RunContext(), _choose_folder(config)
    if not ranks.from_first(folder.finished):
        return _train_and_score(config, context, folder)
    if ranks.from_first(folder.final.exists()):
        log.info(f"{folder.path} has been refitted already.")
        return Fitted(config, folder, config.model.build(), {})
    with _claimed(config, folder, for_training=False):
        return Fitted(config, folder, _refit(*open_training(config, context.read), folder), {})


def _train_and_score(given: RunConfig, context: RunContext, folder: RunFolder) -> Fitted:
    with CostMeter(energy=given.report and not context.trial) as meter, ExitStack() as claim:
        given, data = open_training(given, context.read)
        model = given.model.build()
        parts: tuple[Part, ...] = ("validation",) if context.trial else ("validation", "test")
        for part in parts:
            data.scoring_loader(part)  # Refuses an empty part before the training, not after.
        model.attach(data)
        if given.source:
            take_over_weights(model, given.source.preparation, given.source.weights)
        _announce(given, model, parts)
        budget = default_budget(model, given.trainer, FINE_TUNING_SHARE if given.init_from else 1)
        config = given.completed(data.settings, budget)
        plain = config.to_plain()
        claim.enter_context(_claimed(given, folder))  # Only now, so that a mistake leaves no folder.
        # A run may be resumed with its own config, which the user may have edited.
        if ranks.is_first() and not is_among(folder.config, given.config_files):
            folder.write_config(plain)
        tracking = open_loggers(folder, plain, config.wandb, context.wandb_group, config.wandb_upload)
        with naming(folder.logs), tracking as loggers:
            training = Training(config.trainer, folder, plain, config.checkpoint, loggers, context.callbacks)
            effort, results = train(model, training), {}
            scoring = final_scoring_settings(config.trainer)
            for part in parts:
                results[part] = assess(model, part, scoring, brief=context.trial)
                # After the training's own entries, so that W&B's summary holds the best weights' scores.
                log_figures(loggers, part, results[part].scores.overall(), effort.steps)
            if config.refit and not context.trial:
                _refit(config, data, folder)
            cost = meter.stop(model, effort.seconds, results[parts[-1]].seconds)
            log_figures(loggers, "cost", cost, effort.steps)
            if ranks.is_first():
                publish(config, model, folder, results, cost, loggers, brief=context.trial)
    return Fitted(config, folder, model, results)


def _refit(config: RunConfig, data: WindowedData, folder: RunFolder) -> Forecaster:
    best = read_for_all_ranks(folder.best)
    log.info(f"Refitting on all data, up to {data.panel.grid.label(data.panel.steps - 1)}")
    model, steps = refit(config, data, best, data.panel.steps)
    if ranks.is_first():
        content = model.checkpoint_content({**best.config, "refit": True})
        write_tensors(content | {"finished": True, "best_steps": steps}, folder.final)
    return model


def _choose_folder(config: RunConfig) -> RunFolder:
    """Let the first rank choose the folder, before any rank writes to it."""
    given, checkpoint = config.folder, config.checkpoint
    if checkpoint is not None and checkpoint.path.parent.absolute().name == "checkpoints":
        given = given or checkpoint.path.absolute().parents[1]
    folder = ranks.from_first(RunFolder.choose(given, config.model.name))
    resumes_here = _resumes_in(folder, config)
    lacks_work = not folder.finished or config.refit
    if checkpoint and checkpoint.finished and not (resumes_here and lacks_work):
        raise InputError(f"The training in {checkpoint.path} has finished. Use it with test or predict.")
    if checkpoint and not checkpoint.has_optimizer and not resumes_here:
        raise InputError(f"{checkpoint.path} holds only weights. Resume from the last.ckpt beside it.")
    if not resumes_here:
        folder.refuse_if_used()
    files = [*folder.results, *([] if resumes_here else [folder.config])]
    folder.check_overwrites([*files, *([folder.final] if config.refit else [])], config.input_files)
    ranks.gathered(None)
    return folder


def _resumes_in(folder: RunFolder, config: RunConfig) -> bool:
    return config.checkpoint is not None and is_among(folder.last, [str(config.checkpoint.path)])


@contextmanager
def _claimed(config: RunConfig, folder: RunFolder, for_training: bool = True) -> Iterator[None]:
    """Have the first rank lock the folder, and refuse it if another fit has used it since it was chosen."""
    with ExitStack() as lock:
        refusal = None
        try:
            if ranks.is_first():
                lock.enter_context(locked(folder.path, FOLDER_FLAG))
                if for_training and (folder.finished or not _resumes_in(folder, config)):
                    folder.refuse_earlier_run()
        except InputError as error:
            refusal = error
        if refusal := ranks.from_first(refusal):
            raise refusal
        yield


def _announce(config: RunConfig, model: Forecaster, scored: Sequence[Part]) -> None:
    data, given, name = model.windowed_data, config.data, config.model.name
    log.info(f"Read {describe_panel(data.panel)}")
    notes = [*data.panel.notes, *describe_kept_faults(data.panel)]
    notes += describe_exclusions(data.panel, data.preparation)
    if data.stride > 1 and given.stride is None:
        text = "To keep the test below 10^8 points, origins are scored with {data.stride:{stride}}."
        notes.append(Note("stride_chosen", Message(text, stride=data.stride)))
    windows = len(data.schedule("test")) * len(data.panel.series)
    is_long = model.knows_distribution and windows > MOST_QUICK_WINDOWS
    if (model.has_external_weights or is_long) and given.stride is None:
        text = "A pretrained model scores slowly on a CPU. {data.stride:97} scores fewer origins."
        notes.append(Note("slow_scoring", Message(text)))
    if data.preparation.covariates and not model.uses_covariates():
        notes.append(Note("covariates_unread", f"{name} reads no covariates."))
    day = data.panel.grid.steps_per_day
    if given.issue_time and given.horizon_steps(day) > given.days_ahead * day:
        text = "With {data.issue_time} a forecast covers {data.days_ahead}, whatever {data.horizon} says."
        notes.append(Note("horizon_ignored", Message(text)))
    if model.knows_distribution and (given.lookback or given.lookback_within_part):
        text = "A pretrained network reads a history of its own length, whatever {data.lookback} says."
        notes.append(Note("lookback_ignored", Message(text)))
    log_notes([*notes, *model.notes(), *describe_clusters(data.preparation)])
    if model.uses_covariates():
        announce_covariates(data, ["training", *scored])
    size = f"{data.settings.strategy}, {model.parameter_count():,} parameters"
    log.info(f"Fitting {name} ({size}): {data.lookback} steps in, {data.span} out")


def fit_subrun(config: RunConfig, folder: RunFolder, context: RunContext) -> None:
    """Fit a trial or a cell with its messages in log.txt, where they cannot bury the progress of all."""
    if devices_to_launch(config.trainer):
        # The reader and the callbacks serve this process only.
        context = RunContext(context.trial, wandb_group=context.wandb_group)
    work = partial(_fit_to_log, folder.path / "log.txt", context)
    run_on_devices(replace(config, folder=folder.path), work)


def describe_failure(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def _fit_to_log(path: Path, context: RunContext, config: RunConfig) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with naming(path), path.open("a", encoding="utf-8") as file, redirect_stderr(file), redirect_stdout(file):
        try:
            fit(config, context)
        except Exception as error:
            traceback.print_exception(error, limit=0 if isinstance(error, InputError) else None, file=file)
            raise
