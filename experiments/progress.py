"""Progress of long work: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from experiments.terminal import format_figure, say
from experiments.tracking import TrainingLog
from lightning_modules.neural import NeuralForecaster

SECONDS_BETWEEN_LINES = 20


class Counter:
    """Counts the steps of one piece of work."""

    def __init__(self, label: str, total: float, done: int = 0) -> None:
        self._label, self._total, self._done = label, total, done
        self._first, self._started = done, time.monotonic()
        self._last_line = self._started
        self._bar: Progress | None = None
        if sys.stderr.isatty():
            columns = (TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
            self._bar = Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4)
            self._task = self._bar.add_task(
                label, total=total if 0 < total < float("inf") else None, completed=done
            )
            self._bar.start()

    def advance(self, to: int | None = None) -> None:
        self._done, now = self._done + 1 if to is None else to, time.monotonic()
        if self._bar:
            self._bar.update(self._task, completed=self._done)
        elif now - self._last_line > SECONDS_BETWEEN_LINES and self._done != self._total:
            self._last_line = now
            left = (now - self._started) * (self._total - self._done) / max(1, self._done - self._first)
            duration = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            remaining = f" of {self._total:,}, about {duration} left" if 0 <= left < float("inf") else ""
            say(f"{self._label}: {self._done:,}{remaining}")

    def close(self) -> None:
        if self._bar:
            self._bar.stop()


class ShowProgress(Callback):
    def __init__(self, log: TrainingLog | None = None) -> None:
        self._log = log
        self._counters: list[Counter] = []

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._counters.append(
            Counter("Training steps", trainer.estimated_stepping_batches, trainer.global_step)
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self._counters[-1].advance(to=trainer.global_step)

    def on_validation_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._counters.append(Counter("Validation batches", sum(trainer.num_val_batches)))

    def on_test_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._counters.append(Counter("Test batches", sum(trainer.num_test_batches)))

    def on_predict_start(self, trainer: Trainer, module: LightningModule) -> None:
        self._counters.append(Counter("Forecast batches", sum(trainer.num_predict_batches)))

    def on_validation_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._close()
        if self._log and self._log.windows_per_second and isinstance(module, NeuralForecaster):
            running = module.selection.running
            say(
                f"step {trainer.global_step:>5}  loss {format_figure(self._log.loss)}  "
                f"validation mae_scaled {format_figure(module.scores.overall()['mae_scaled'])}  "
                f"{self._log.windows_per_second:,.0f} windows/s"
                + (
                    f"  {int(running.sum())} of {len(running)} models still training"
                    if len(running) > 1
                    else ""
                )
            )

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        while self._counters:
            self._close()

    def _advance(self, *_: Any, **__: Any) -> None:
        self._counters[-1].advance()

    def _close(self, *_: Any, **__: Any) -> None:
        self._counters.pop().close()

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _advance
    on_train_end = on_test_end = on_predict_end = _close
