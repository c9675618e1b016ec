"""A pretraining in its folder. The same recipe goes on where it was stopped."""

import math
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer

from metercast.config.run_config import TrainerArguments, WandbMode
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import count
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.panel.mapped import digest
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.gather import keep_freed_memory
from metercast.lightning_modules.checkpoints import read_tensors
from metercast.lightning_modules.pretrained.weights import SUFFIX, Weights
from metercast.pretraining.corpus import Corpus, Fleet
from metercast.pretraining.module import Pretraining
from metercast.pretraining.recipe import Recipe
from metercast.storage.files import write_tensors
from metercast.storage.folders import locked
from metercast.storage.run_folder import RunFolder
from metercast.training.tracking import open_loggers
from metercast.training.trainers import build_trainer

FORMAT, FORMAT_VERSION = "metercast-pretraining", 1
VALIDATIONS, MOST_STEPS_BETWEEN_SAVES = 10, 1000


@dataclass(frozen=True)
class Job:
    recipe: Recipe
    folder: Path
    trainer: TrainerArguments
    wandb: WandbMode | None

    @property
    def weights(self) -> Path:
        return self.folder / f"weights{SUFFIX}"

    @property
    def last(self) -> Path:
        return self.folder / "pretraining.ckpt"


class SaveAndReport(Callback):
    def __init__(self, job: Job, fingerprint: str) -> None:
        self._job, self._fingerprint = job, fingerprint
        self.scores: dict[str, float] = {}

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint.update(format=FORMAT, format_version=FORMAT_VERSION, fingerprint=self._fingerprint)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        logged = trainer.callback_metrics
        self.scores = {name: float(logged[f"validation/{name}"]) for name in ("loss", "error", "coverage")}
        if not all(map(math.isfinite, self.scores.values())):
            raise InputError("The loss turned NaN or infinite. Start anew with a lower --learning_rate.")
        figures = "  ".join(f"{name} {score:.4f}" for name, score in self.scores.items())
        log.info(f"step {trainer.global_step:>6}  validation {figures}")
        if trainer.global_step < self._job.recipe.steps:
            trainer.save_checkpoint(self._job.last, weights_only=False)


def pretrain(job: Job) -> None:
    recipe = job.recipe
    if job.weights.exists():
        raise InputError(f"{job.weights} exists already. Use it, or choose another --output.")
    corpus = _read_corpus(recipe)
    sizes = [(fleet.load.shape, fleet.weight, float(np.nansum(fleet.load[0]))) for fleet in corpus.fleets]
    fingerprint = digest([asdict(recipe) | {"corpus": sizes}, ranks.count()])
    resumes = ranks.from_first(job.last.exists())
    if (
        resumes
        and read_tensors(job.last, FORMAT, FORMAT_VERSION, "pretraining")["fingerprint"] != fingerprint
    ):
        raise InputError(
            f"{job.last} has other settings, data or devices. Restore them, or choose another --output."
        )
    keep_freed_memory()
    module, saver = Pretraining(recipe, corpus), SaveAndReport(job, fingerprint)
    interval = math.ceil(recipe.steps / max(VALIDATIONS, math.ceil(recipe.steps / MOST_STEPS_BETWEEN_SAVES)))
    settings = {"max_steps": recipe.steps, "val_check_interval": interval, "check_val_every_n_epoch": None}
    with ExitStack() as stack:
        if ranks.is_first():
            stack.enter_context(locked(job.folder, "--output"))
        loggers = stack.enter_context(open_loggers(RunFolder(job.folder), asdict(recipe), job.wandb))
        trainer = build_trainer({**settings, "gradient_clip_val": 1.0, **job.trainer}, [saver], loggers)
        trainer.fit(module, ckpt_path=job.last if resumes else None, weights_only=True)
        if recipe.steps % interval:
            trainer.validate(module, verbose=False)
        if ranks.is_first():
            module.calibrate()
            weights = Weights(str(job.weights), recipe.width, recipe.blocks, module.network.state_dict())
            facts = {
                name: value
                for name, value in asdict(recipe).items()
                if name not in ("corpus", "width", "blocks")
            }
            write_tensors(weights.content(recipe=facts, validation=saver.scores), job.weights)
            job.last.unlink(missing_ok=True)
    command = f"metercast predict --ckpt_path {job.weights} --data.path FILE --output forecast.csv"
    log.info(f"Wrote {job.weights}. To forecast:\n  {command}")


def _read_corpus(recipe: Recipe) -> Corpus:
    fleets = []
    with closing(ProgressBar("Fleets read", len(recipe.corpus))) as progress:
        for settings, weight in recipe.fleets:
            panel = read_panel(settings)
            fleets.append(Fleet.of(panel, settings.country, weight, str(settings.path)))
            notes = [*panel.repairs]
            if panel.covariates and fleets[-1].celsius is None:
                notes.append("None of its covariates is named as a temperature, so none is read.")
            log_notes(f"{Path(str(settings.path)).name}: {note}" for note in notes)
            progress.advance()
    meters = sum(len(fleet.load) for fleet in fleets)
    weathered = sum(len(fleet.load) for fleet in fleets if fleet.celsius is not None)
    log.info(
        f"Read {count(len(fleets), 'fleet')} with {count(meters, 'meter')}, {weathered:,} with a temperature"
    )
    return Corpus(fleets)
