"""Checkpoints during a training, so that it can be resumed after a stop at any moment."""

import signal
import time
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from datamodules import ranks
from experiments.checkpoints import write_checkpoint
from experiments.run_folder import RunFolder
from experiments.terminal import say
from lightning_modules.forecaster import Forecaster
from lightning_modules.neural import NeuralForecaster

SECONDS_BETWEEN_SAVES = 120


class SaveCheckpoints(Callback):
    """The best weights and the whole state: after each validation, every few minutes, and on a signal."""

    def __init__(self, folder: RunFolder, description: dict[str, Any], earlier_seconds: float) -> None:
        self._folder, self._description = folder, description
        self._finished, self._signal = False, 0
        self._saved = time.perf_counter()
        self._started = self._saved - earlier_seconds

    @property
    def seconds(self) -> float:
        """Of all the training so far, over any interruptions."""
        return time.perf_counter() - self._started

    def add_seconds(self, earlier: float) -> None:
        self._started -= earlier

    def note_signal(self, number: int, _: object) -> None:
        """Only a flag, as the ranks must agree on a step to stop at. A second Ctrl-C stops at once."""
        if self._signal and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number

    def save_weights(self, model: Forecaster, *paths: Any, finished: bool = False) -> None:
        content = {**self._facts(model), "state_dict": model.forecasting_state(), "finished": finished}
        for path in paths if ranks.is_first() else ():
            write_checkpoint(content, path)

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        assert isinstance(module, Forecaster)
        checkpoint.update(self._facts(module), finished=self._finished)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        assert isinstance(module, NeuralForecaster)
        loop = trainer.fit_loop
        assert loop._data_fetcher
        # Lightning would resume these moments without their validation, or their gradients so far.
        if (
            loop.epoch_loop._should_check_val_fx(loop._data_fetcher)
            or loop._should_accumulate()
            or trainer.is_last_batch
        ):
            return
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
        assert isinstance(module, NeuralForecaster)
        if not self._finished:
            if not module.selection.checks:
                module.keep_best(validated=False)
            self._finished = True
            self._save(trainer, module)
        self._stop_on(self._agree(False)[0])

    def _facts(self, model: Forecaster) -> dict[str, Any]:
        selection = getattr(model, "selection", None)
        best_steps = None if selection is None else selection.best_step.tolist()
        return {**self._description, "fit_seconds": self.seconds, "best_steps": best_steps}

    def _agree(self, overdue: bool) -> tuple[int, bool]:
        flags = [self._signal == signal.SIGTERM, self._signal == signal.SIGINT, overdue]
        if ranks.count() > 1:
            flags = ranks.total(torch.tensor(flags, dtype=torch.int32)).tolist()
        return signal.SIGTERM if flags[0] else signal.SIGINT if flags[1] else 0, bool(flags[2])

    def _save(self, trainer: Trainer, module: LightningModule) -> None:
        assert isinstance(module, Forecaster)
        if module.ready.any():
            self.save_weights(module, self._folder.best)
        trainer.save_checkpoint(self._folder.last, weights_only=False)
        self._saved = time.perf_counter()

    def _stop_on(self, number: int) -> None:
        if number:
            say(
                f"Stopped. To go on: metercast fit --ckpt_path {self._folder.resumed_by or self._folder.last}"
            )
            raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)
