"""The LightningModule that pretrains a DayNetwork."""

from collections.abc import Iterator
from itertools import count
from typing import Any

import torch
from lightning import LightningModule
from lightning.fabric.utilities import move_data_to_device, suggested_max_num_workers
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.nn import functional
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader

from metercast.lightning_modules.networks.day_transformer.days import LEVELS, MEDIAN
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.pretrained.weights import read_weights
from metercast.pretraining.corpus import Corpus
from metercast.pretraining.examples import Batches, Examples, draw_examples
from metercast.pretraining.optimiser import MuonWithAdam
from metercast.pretraining.recipe import Recipe

LEVEL_WEIGHTS = (0.5, 0.5, 0.25, 2.0, 0.25, 0.5, 0.5)
VALIDATION_BATCHES, WARMUP_STEPS, SHARE_OF_DECAY = 40, 100, 0.7
MOST_WIDENING = 2


class Pretraining(LightningModule):
    def __init__(self, recipe: Recipe, corpus: Corpus) -> None:
        super().__init__()
        self.recipe, self.corpus = recipe, corpus
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(recipe.seed_everything)
            self.network = DayNetwork(recipe.width, recipe.blocks)
        if recipe.init_from:
            self.network.load_state_dict(
                read_weights(recipe.init_from).state_for(recipe.width, recipe.blocks)
            )
            self.network.widening.fill_(1)

    def train_dataloader(self) -> Iterator[Examples]:
        """One process cannot draw windows as fast as a GPU learns from them."""
        batches = Batches(
            self.corpus, self.recipe.batch_size, [self.recipe.seed_everything, self.global_rank]
        )
        workers = 0 if self.device.type == "cpu" else suggested_max_num_workers(self.trainer.num_devices)
        yield from DataLoader(batches, None, sampler=count(self.global_step), num_workers=workers)

    def val_dataloader(self) -> DataLoader[Any]:
        """Every run and rank has the same, so that their scores can be compared."""
        batches: Any = [
            draw_examples(self.corpus, 32, number, [0], True) for number in range(VALIDATION_BATCHES)
        ]
        return DataLoader(batches, batch_size=None)

    def training_step(self, examples: Examples) -> Tensor:
        forecast = self.network(*examples.inputs)
        loss = self._loss(forecast.quantiles, examples)
        self.log("train/loss", loss, batch_size=1)
        misses = (forecast.mean - examples.target) * examples.weight
        of_mean = functional.huber_loss(misses, torch.zeros_like(misses), delta=30.0)
        # DDP wants a gradient for every weight, and an hourly batch leaves these out.
        idle = sum(weight.sum() for weight in self.network.within_hours.parameters())
        return loss + 0.02 * of_mean + 0 * idle

    def validation_step(self, examples: Examples) -> None:
        quantiles, counted = self.network(*examples.inputs).quantiles, examples.weight > 0
        inside = (quantiles[1] <= examples.target) & (examples.target <= quantiles[-2])
        points = counted.sum().clamp(min=1)
        scores = {
            "loss": self._loss(quantiles, examples),
            "error": ((quantiles[MEDIAN] - examples.target).abs() * examples.weight).sum() / points,
            "coverage": (inside & counted).sum() / points,
        }
        self.log_dict({f"validation/{name}": score for name, score in scores.items()}, batch_size=1)

    @torch.no_grad()
    def calibrate(self) -> None:
        """Widen the intervals until they cover their share of the held-out windows, which are harder."""
        ratios, are_warm = [], []
        for examples in self.val_dataloader():
            examples = move_data_to_device(examples, self.device)
            (history, queries), counted = examples.inputs, examples.weight > 0
            quantiles = self.network(history, queries).quantiles
            errors = examples.target - quantiles[MEDIAN]
            distances = torch.where(errors > 0, quantiles[-2], quantiles[1]) - quantiles[MEDIAN]
            ratios.append((errors / distances)[counted].nan_to_num())
            are_warm.append(examples.history["has_celsius"][queries.targets].expand_as(errors)[counted])
        for is_warm in (0, 1):
            if len(own := torch.cat(ratios)[torch.cat(are_warm) == is_warm]):
                self.network.widening[is_warm] *= own.quantile(LEVELS[-2] - LEVELS[1]).clamp(1, MOST_WIDENING)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        recipe = self.recipe
        dtype = torch.bfloat16 if self.trainer.precision == "bf16-mixed" else torch.float32
        optimizer = MuonWithAdam(self.parameters(), recipe.learning_rate, recipe.weight_decay, dtype)

        def share(step: int) -> float:
            return min((step + 1) / WARMUP_STEPS, 1, 0.01 + (1 - step / recipe.steps) / SHARE_OF_DECAY)

        scheduler = LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def _loss(self, quantiles: Tensor, examples: Examples) -> Tensor:
        levels, weights = (
            quantiles.new_tensor(values)[:, None, None, None] for values in (LEVELS, LEVEL_WEIGHTS)
        )
        errors = examples.target - quantiles
        slopes = (levels - (errors < 0).float()) * weights * examples.weight
        return (errors * slopes).sum() / (examples.weight > 0).sum().clamp(min=1)
