"""When a training validates and when it ends."""

import math
import sys
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer

from datamodules import ranks
from lightning_modules.neural import NeuralForecaster

VALIDATIONS_PER_BUDGET = 10
MOST_STEPS_BETWEEN_VALIDATIONS = 1000


def steps_between_validations(model: NeuralForecaster) -> int:
    tenth = model.total_steps / VALIDATIONS_PER_BUDGET if model.total_steps > 0 else math.inf
    return model.validate_every or math.ceil(min(tenth, MOST_STEPS_BETWEEN_VALIDATIONS))


class ValidateWhenDue(Callback):
    """Lightning validates every n steps or after each epoch, never both, and not after the last step."""

    def __init__(self, own_interval: bool) -> None:
        self._own_interval = own_interval

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        assert isinstance(module, NeuralForecaster)
        _follow_the_clock(trainer, module)
        if 0 < module.total_steps <= trainer.global_step:
            trainer.should_stop = True
        if not self._own_interval:
            batches = trainer.fit_loop.total_batch_idx + 1
            due = batches % (steps_between_validations(module) * trainer.accumulate_grad_batches) == 0
            trainer.val_check_batch = (
                1 if due or (module.validate_each_epoch and trainer.is_last_batch) else sys.maxsize
            )


def _follow_the_clock(trainer: Trainer, model: NeuralForecaster) -> None:
    """With --trainer.max_time the learning rate must have fallen by the time that it is up."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
            spent = timer.time_elapsed()
            model.time_share = ranks.from_first(spent / max(spent, spent + left, 1e-9))
