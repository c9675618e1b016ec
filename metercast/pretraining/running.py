"""A pretraining in its folder. The same recipe goes on where it was stopped."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from metercast.config.options import WandbMode
from metercast.config.run_config import TrainerArguments
from metercast.datamodules import ranks
from metercast.datamodules.covariates.temperature import air_temperatures_in
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import Message, Setting, count
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.panel.mapped import digest
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.gather import keep_freed_memory
from metercast.lightning_modules.checkpoints import read_tensors
from metercast.lightning_modules.networks.day_transformer.combiner import Combiner
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.pretrained.weights import SUFFIX, Weights, read_weights
from metercast.pretraining.combining import draw_backtests, train_combiner
from metercast.pretraining.corpus import Corpus, Fleet
from metercast.pretraining.excerpts import FEWEST_DAYS, CorpusFleet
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
            raise InputError(
                Message("The loss turned NaN or infinite. Start anew with a lower {option.learning_rate}.")
            )
        figures = "  ".join(f"{name} {score:.4f}" for name, score in self.scores.items())
        log.info(f"step {trainer.global_step:>6}  validation {figures}")
        if trainer.global_step < self._job.recipe.steps:
            trainer.save_checkpoint(self._job.last, weights_only=False)


def pretrain(job: Job) -> None:
    recipe = job.recipe
    if job.weights.exists():
        text = "{path} exists already. Use it, or choose another {option.output}."
        raise InputError(Message(text, path=job.weights))
    start = read_weights(recipe.init_from) if recipe.init_from else None
    sources = read_corpus(recipe)
    fleets = [Fleet.of(source.panel, source.settings, source.weight) for source in sources]
    module = Pretraining(recipe, Corpus(fleets))
    keep_freed_memory()
    with ExitStack() as stack:
        if ranks.is_first():
            stack.enter_context(locked(job.folder, Setting("option.output")))
        scores = _train_network(job, module) if recipe.steps else {}
        if not ranks.is_first():
            return
        if recipe.steps:
            module.calibrate()
        elif start:
            module.network.load_state_dict(start.state)
        combiner, combined = _train_combiner(recipe, module.network.cpu(), sources, start)
        corpus = sorted({*(start.corpus if start else ()), *_series_names(recipe, sources)})
        state = module.network.state_dict()
        weights = Weights(str(job.weights), recipe.width, recipe.blocks, state, combiner, corpus)
        facts = {
            name: value for name, value in asdict(recipe).items() if name not in ("corpus", "width", "blocks")
        }
        write_tensors(weights.content(recipe=facts, validation=scores, combined=combined), job.weights)
        job.last.unlink(missing_ok=True)
    command = f"metercast predict --ckpt_path {job.weights} --data.path FILE --output forecast.csv"
    log.info(f"Wrote {job.weights}. To forecast:\n  {command}")


def read_corpus(recipe: Recipe) -> list[CorpusFleet]:
    sources = []
    with closing(ProgressBar("Fleets read", len(recipe.corpus))) as progress:
        for settings, weight in recipe.fleets:
            sources.append(CorpusFleet(panel := read_panel(settings), settings, weight))
            name = Path(str(settings.path)).name
            log_notes(replace(note, text=Message.of(name, ": ", note.text)) for note in panel.notes)
            progress.advance()
    meters = sum(len(source.panel.series) for source in sources)
    weathered = sum(len(source.panel.series) for source in sources if air_temperatures_in(source.panel))
    log.info(
        f"Read {count(len(sources), 'fleet')} with {count(meters, 'meter')}, {weathered:,} with a temperature"
    )
    return sources


def _train_network(job: Job, module: Pretraining) -> dict[str, float]:
    """Train, or go on from the last validation, and return the scores of the last."""
    recipe = job.recipe
    sizes = [
        (fleet.load.shape, fleet.weight, float(np.nansum(fleet.load[0]))) for fleet in module.corpus.fleets
    ]
    settings = {name: value for name, value in asdict(recipe).items() if name != "backtests"}
    fingerprint, resumes = (
        digest([settings | {"corpus": sizes}, ranks.count()]),
        ranks.from_first(job.last.exists()),
    )
    if (
        resumes
        and read_tensors(job.last, FORMAT, FORMAT_VERSION, "pretraining")["fingerprint"] != fingerprint
    ):
        text = "{path} has other settings, data or devices. Restore them, or choose another {option.output}."
        raise InputError(Message(text, path=job.last))
    saver = SaveAndReport(job, fingerprint)
    interval = math.ceil(recipe.steps / max(VALIDATIONS, math.ceil(recipe.steps / MOST_STEPS_BETWEEN_SAVES)))
    limits = {"max_steps": recipe.steps, "val_check_interval": interval, "check_val_every_n_epoch": None}
    with open_loggers(RunFolder(job.folder), asdict(recipe), job.wandb) as loggers:
        trainer = build_trainer({**limits, "gradient_clip_val": 1.0, **job.trainer}, [saver], loggers)
        trainer.fit(module, ckpt_path=job.last if resumes else None, weights_only=True)
        if recipe.steps % interval:
            trainer.validate(module, verbose=False)
    return saver.scores


def _train_combiner(
    recipe: Recipe, network: DayNetwork, sources: list[CorpusFleet], start: Weights | None
) -> tuple[Mapping[str, Tensor] | None, dict[str, float]]:
    """Return the Combiner's state and its scores. With nothing to learn from, that of the start is kept."""
    earlier = start.combiner if start else None
    if not (backtests := draw_backtests(network, sources, recipe.backtest_count, recipe.seed_everything)):
        if recipe.backtest_count:
            text = f"No fleet has {FEWEST_DAYS} days, so nothing was learned about a meter's own years."
            log_notes([Note("corpus_too_short", text, level="warning")])
        return earlier, {}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(recipe.seed_everything)
        combiner = Combiner()
    if earlier:
        combiner.load_state_dict(earlier)
    scores = train_combiner(combiner, backtests, recipe.seed_everything)
    log.info("With long memory: error {error:.3f} of the network's, coverage {coverage:.3f}".format(**scores))
    return combiner.state_dict(), scores


def _series_names(recipe: Recipe, sources: list[CorpusFleet]) -> Iterator[str]:
    for entry, source in zip(recipe.corpus, sources, strict=True):
        own = (f"{Path(str(source.settings.path)).stem}/{name}" for name in source.panel.series)
        yield from map(str, entry.get("names") or own)
