"""What metercast's own runs add to a Trainer, beside their checkpoints."""

import signal
from collections.abc import Callable
from typing import Any, cast

from lightning.pytorch import Callback, LightningModule, Trainer

from metercast.datamodules import ranks
from metercast.datamodules.notes import log
from metercast.datamodules.progress import ProgressBar
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.gradients.callbacks import TrainingLog
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.reports.terminal import format_figure


class ShowProgress(Callback):
    def __init__(self) -> None:
        self._bars: list[ProgressBar] = []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        total = trainer.estimated_stepping_batches
        self._bars.append(ProgressBar("Training steps", total, trainer.global_step))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._bars[-1].advance(to=trainer.global_step)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._bars.append(ProgressBar("Validation batches", sum(trainer.num_val_batches)))

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._bars.append(ProgressBar("Test batches", sum(trainer.num_test_batches)))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._close()
        logs = [callback for callback in trainer.callbacks if isinstance(callback, TrainingLog)]  # type: ignore[attr-defined]
        if logs and logs[0].windows_per_second and isinstance(module, NeuralForecaster):
            running = module.selection.running
            still_training = f"  {int(running.sum())} of {len(running)} models still training"
            log.info(
                f"step {trainer.global_step:>5}  loss {format_figure(logs[0].loss)}  "
                f"validation mae_scaled {format_figure(module.scores.overall()['mae_scaled'])}  "
                f"{logs[0].windows_per_second:,.0f} windows/s{still_training if len(running) > 1 else ''}"
            )

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        while self._bars:
            self._close()

    def _advance(self, *_: Any, **__: Any) -> None:
        self._bars[-1].advance()

    def _close(self, *_: Any, **__: Any) -> None:
        self._bars.pop().close()

    on_validation_batch_end = on_test_batch_end = _advance
    on_train_end = on_test_end = _close


class OnForecast(Callback):
    """Calls a function with each scored forecast. Every rank gets all, in the order of one process."""

    def __init__(self, function: Callable[[Forecast], object]) -> None:
        self._function = function

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        for forecast in filter(None, ranks.gathered(outputs["forecast"])):
            self._function(forecast)

    on_validation_batch_end = on_test_batch_end


class StopAtBestSteps(Callback):
    """Stops each network of a refit at the step at which its predecessor was best."""

    def __init__(self, steps: list[int]) -> None:
        self._steps = steps

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        gained_nothing = [steps == 0 for steps in self._steps]  # A fine-tuning may be best at its start.
        cast(NeuralForecaster, pl_module).selection.running[gained_nothing] = False

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        module = cast(NeuralForecaster, pl_module)
        step, selection, is_last = trainer.global_step, module.selection, trainer.should_stop
        # A schedule that decays at each validation does so at the same steps.
        selection.checks.fill_(step // module.steps_between_validations)
        module.update_learning_rate()
        if due := [model for model in selection.running_models() if is_last or self._steps[model] <= step]:
            module.keep_best(validated=False, models=due)
            selection.running[due] = False
            trainer.should_stop = not selection.running.any()


class PassOnCtrlC(Callback):
    """Raises Ctrl-C again, as Lightning would ignore any later one, and end the whole interpreter."""

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if isinstance(exception, KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise exception
