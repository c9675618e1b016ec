"""Training speed, as ratios within one run: `python -m benchmarks.training_speed`.

metercast's side is always the Trainer that `fit` builds, gathering its own batches and logging to CSV.
The other side is a bare PyTorch loop over batches that are already in memory. The two take turns, and each
ratio is the median over the rounds, so that a drifting machine affects both alike.
"""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.models.profile_mlp import ProfileMLP
from metercast.lightning_modules.models.transformers import Transformer
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.training.trainers import quiet_lightning
from metercast.training.training import run_trainer


class TakeTurns(Callback):
    """Times `steps` of the Trainer's steps, then as many of the bare loop's, and so on."""

    def __init__(self, bare_step: Callable[[int], None], steps: int) -> None:
        self._bare_step, self._steps = bare_step, steps
        self._started = time.perf_counter()
        self.seconds: list[tuple[float, float]] = []

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *_: Any) -> None:
        if trainer.global_step % self._steps == 0:
            halfway = time.perf_counter()
            for step in range(self._steps):
                self._bare_step(step)
            self.seconds.append((halfway - self._started, time.perf_counter() - halfway))
            self._started = time.perf_counter()


def bare_loop(
    network: nn.Module, model: NeuralForecaster, data: WindowedData, steps: int
) -> Callable[[int], None]:
    """Forward, loss, backward, clipping and a fused AdamW step, in float32. No averaging, no logging."""
    loader = data.train_dataloader()
    batches = [loader.batch(0, number) for number in range(steps)]
    weights = list(network.parameters())
    optimizer = torch.optim.AdamW(weights, 1e-4, fused=True)

    def step(number: int) -> None:
        model.masked_loss(network(batches[number]), batches[number]).backward()
        nn.utils.clip_grad_norm_(weights, 1.0, foreach=True)
        optimizer.step()
        optimizer.zero_grad()

    return step


def compare(
    label: str,
    model: NeuralForecaster,
    other: nn.Module,
    data: WindowedData,
    precision: str,
    steps: int,
    rounds: int,
) -> None:
    model.attach(data)
    turns = TakeTurns(bare_loop(other, model, data, steps), steps)
    given = {
        "max_steps": steps * (rounds + 1),
        "limit_val_batches": 0,
        "precision": precision,
        "accelerator": "cpu",
        "enable_progress_bar": False,
    }
    with tempfile.TemporaryDirectory() as folder, quiet_lightning():
        run_trainer(model, given | {"logger": CSVLogger(folder)}, turns)
    timed = turns.seconds[1:]  # The first round warms both up.
    ours, bare = (steps * data.batch_size / statistics.median(side) for side in zip(*timed, strict=True))
    ratios = [bare_seconds / our_seconds for our_seconds, bare_seconds in timed]
    print(
        f"{label}: {ours:,.1f} against {bare:,.1f} windows/s, ratio {statistics.median(ratios):.2f} "
        f"({min(ratios):.2f} to {max(ratios):.2f} over {rounds} rounds)"
    )


def load(path: str, model: NeuralForecaster, **settings: Any) -> WindowedData:
    given = DataSettings(path=path, **settings)
    return open_for_training(read_panel(given), given, model.input_spec(24))


def default_model(path: str) -> None:
    model = ProfileMLP()
    data = load(path, model)
    other = model.build_network(data.dimensions(0))
    compare("ProfileMLP against a bare loop", model, other, data, "32-true", steps=30, rounds=20)


def transformer(path: str, precision: str) -> None:
    model = Transformer()
    data = load(path, model, lookback=336, horizon=24, calendar_features=9, batch_size=128)
    stock, size = model.build_network(data.dimensions(0)), model.layer_settings
    stock.core = nn.Transformer(
        size.d_model, size.heads, model.layers, model.layers, size.feedforward, size.dropout, batch_first=True
    )
    compare(
        f"Transformer ({precision}) against nn.Transformer (32-true)",
        model,
        stock,
        data,
        precision,
        1,
        rounds=4,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--path", default="demo", help="The load file. The synthetic fleet by default.")
    parser.add_argument("--only", choices=["ProfileMLP", "Transformer"])
    parser.add_argument("--precision", choices=["32-true", "bf16-mixed"], default="32-true")
    options = parser.parse_args()
    print(f"{torch.get_num_threads()} threads, torch {torch.__version__}")
    if options.only != "Transformer":
        default_model(options.path)
    if options.only != "ProfileMLP":
        transformer(options.path, options.precision)


if __name__ == "__main__":
    main()
