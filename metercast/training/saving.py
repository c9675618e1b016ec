"""Checkpoints during a training, so that it can be resumed after a stop at any moment."""

import shlex
import signal
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from metercast.datamodules import ranks
from metercast.datamodules.notes import log
from metercast.lightning_modules import private_api
from metercast.lightning_modules.checkpoints import Checkpoint, StoredConfig
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.storage.files import write_tensors
from metercast.storage.run_folder import RunFolder

SECONDS_BETWEEN_SAVES = 120


class SaveCheckpoints(Callback):
    """Saves the best weights and the whole state at each validation, every few minutes, and on a signal."""

    def __init__(self, folder: RunFolder, config: StoredConfig, resumed: Checkpoint | None) -> None:
        self._folder, self._config = folder, config
        self._finished, self._signals = False, set[int]()
        self._calibrated = False
        self._marks: dict[str, bool] = {}
        """What last.ckpt has, but no snapshot of a user's callback, as nothing would update that."""
        self._saved = time.perf_counter()
        self.started = self._saved - (resumed.fit_seconds if resumed else 0.0)
        """When the training would have started, had it never been interrupted."""
        self.steps = resumed.steps if resumed else 0

    def note_signal(self, number: int, _: object) -> None:
        """Only note a signal, as the ranks must agree on a step to stop at. A second Ctrl-C stops at once."""
        if number == signal.SIGINT and number in self._signals:
            raise KeyboardInterrupt
        self._signals.add(number)

    def save_weights(self, model: Forecaster, *paths: Path, **facts: object) -> None:
        content = model.checkpoint_content(self._config) | self._facts() | self._progress(model) | facts
        for path in paths if ranks.is_first() else ():
            write_tensors(content, path)

    def on_save_checkpoint(self, trainer: Trainer, _: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self._facts() | self._marks, config=self._config, finished=self._finished)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if isinstance(module, NeuralForecaster) and private_api.can_resume_here(trainer):
            number, overdue = self._agree(time.perf_counter() - self._saved > SECONDS_BETWEEN_SAVES)
            if number or overdue:
                module.exchange_states()
                self._save(trainer, module)
                self._stop_on(number)

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._finished = trainer.should_stop
            self._save(trainer, module)
            self._stop_on(self._agree(False)[0])

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        if not self._finished:
            module.finish_training()
            self._finished = True
            self._save(trainer, module)
        if not module.is_member:
            module.calibrate()
            self._calibrated = True
            self._save(trainer, module)
        self._stop_on(self._agree(False)[0])

    def _facts(self) -> dict[str, object]:
        return {"fit_seconds": time.perf_counter() - self.started, "global_step": self.steps}

    def _progress(self, model: Forecaster) -> dict[str, bool]:
        """Every file is marked as cut short until the last save, as a kill leaves no time to mark it."""
        return {"cut_short": not (self._finished and (self._calibrated or not model.quantiles))}

    def _agree(self, overdue: bool) -> tuple[int, bool]:
        """Return the signal that any rank has got, or 0, and whether a save is overdue on any."""
        flags = [signal.SIGINT in self._signals, signal.SIGTERM in self._signals, overdue]
        if ranks.count() > 1:
            flags = ranks.total(torch.tensor(flags, dtype=torch.int32)).tolist()
        return signal.SIGINT if flags[0] else signal.SIGTERM if flags[1] else 0, bool(flags[2])

    def _save(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        if not isinstance(module, NeuralForecaster):
            self.save_weights(module, self._folder.best, self._folder.last, finished=True)
            return
        self.steps = trainer.global_step
        if module.ready.any():
            self.save_weights(module, self._folder.best)
        self._marks = self._progress(module)
        trainer.save_checkpoint(self._folder.last, weights_only=False)
        self._saved, self._marks = time.perf_counter(), {}

    def _stop_on(self, number: int) -> None:
        if number:
            checkpoint = self._folder.resumed_by or self._folder.last
            log.info(f"Stopped. To go on: metercast fit --ckpt_path {shlex.quote(str(checkpoint))}")
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
