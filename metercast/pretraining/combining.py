"""The second part of a pretraining: the Combiner learns from backtests of the finished network."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from metercast.datamodules.batch import RegressionRow
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import silenced
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.opening import open_for_training
from metercast.lightning_modules.models.day_transformer import DayTransformer
from metercast.lightning_modules.networks.day_transformer.clock import OnOneClock
from metercast.lightning_modules.networks.day_transformer.combiner import Combiner, Points
from metercast.lightning_modules.networks.day_transformer.days import IS_HOLIDAY, LEVELS, MEDIAN
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.networks.day_transformer.windows import DaysOfWindows
from metercast.lightning_modules.pretrained.weights import WITH_LONG_MEMORY
from metercast.pretraining.excerpts import CorpusFleet
from metercast.pretraining.module import LEVEL_WEIGHTS

BLOCKS, BLOCK_DAYS, SCORED_DAYS = 3, 21, 365
"""A backtest forecasts so many runs of consecutive days, within the last days of its excerpt."""
POINTS_PER_BACKTEST, TIMES_ON_HOLIDAYS, WEIGHT_OF_HOLIDAYS = 2000, 5, 2
HELD_OUT_EVERY = 10
EPOCHS, BATCH_POINTS, LEARNING_RATE, WEIGHT_DECAY = 2, 1024, 4e-3, 0.5


@dataclass(frozen=True)
class CombinerExamples:
    """Single steps of forecasts. Each tensor starts with [points]."""

    points: Points
    target: Tensor
    mean: Tensor
    """The reading and the network's mean, less the network's median and in the points' unit."""
    weight: Tensor

    @property
    def tensors(self) -> list[Tensor]:
        return [*vars(self.points).values(), self.target, self.mean, self.weight]

    @classmethod
    def of(cls, tensors: Sequence[Tensor]) -> "CombinerExamples":
        return cls(Points(*tensors[:-3]), *tensors[-3:])

    @classmethod
    def joined(cls, parts: Sequence["CombinerExamples"]) -> "CombinerExamples":
        return cls.of([*map(torch.cat, zip(*(part.tensors for part in parts), strict=True))])

    def __getitem__(self, chosen: Tensor) -> "CombinerExamples":
        return self.of([tensor[chosen] for tensor in self.tensors])


def draw_backtests(
    network: DayNetwork, sources: Sequence[CorpusFleet], count: int, seed: int
) -> list[CombinerExamples]:
    """Return the examples of each backtest that had a regression."""
    sources, backtests = [source for source in sources if source.is_long], list[CombinerExamples]()
    shares = np.array([source.weight for source in sources])
    with closing(ProgressBar("Backtests", count)) as progress, torch.no_grad():
        for number in range(count if sources else 0):
            random = np.random.default_rng([number, seed])
            source = sources[random.choice(len(sources), p=shares / shares.sum())]
            if parts := list(_backtest(network, source, random)):
                backtests.append(_thinned(CombinerExamples.joined(parts), random))
            progress.advance()
    return backtests


def train_combiner(combiner: Combiner, backtests: Sequence[CombinerExamples], seed: int) -> dict[str, float]:
    """Train on most backtests, and return the scores on the others."""
    trained = CombinerExamples.joined([part for at, part in enumerate(backtests, 1) if at % HELD_OUT_EVERY])
    random = torch.Generator().manual_seed(seed)
    batches = [
        chosen
        for _ in range(EPOCHS)
        for chosen in torch.randperm(len(trained.target), generator=random).split(BATCH_POINTS)
    ]
    optimizer = torch.optim.AdamW(combiner.parameters(), LEARNING_RATE, weight_decay=WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    levels, level_weights = torch.tensor(LEVELS), torch.tensor(LEVEL_WEIGHTS)
    for chosen in batches:
        examples = trained[chosen]
        quantiles, of_mean = combiner(examples.points)
        errors = examples.target[:, None] - quantiles
        pinball = (errors * (levels - (errors < 0).float())) @ level_weights
        squares = functional.huber_loss(examples.mean + of_mean, examples.target, "none", delta=10.0)
        optimizer.zero_grad()
        ((pinball + 0.05 * squares) * examples.weight).mean().backward()
        torch.nn.utils.clip_grad_norm_(combiner.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return score_combiner(
        combiner, CombinerExamples.joined(backtests[HELD_OUT_EVERY - 1 :: HELD_OUT_EVERY] or backtests)
    )


@torch.no_grad()
def score_combiner(combiner: Combiner, examples: CombinerExamples) -> dict[str, float]:
    """Return the median's error over the network's, and the coverage of the 80% interval."""
    quantiles, target = combiner(examples.points)[0], examples.target
    error = (target - quantiles[:, MEDIAN]).abs() @ examples.weight / (target.abs() @ examples.weight)
    is_inside = (quantiles[:, 1] <= target) & (target <= quantiles[:, -2])
    return {"error": float(error), "coverage": float(is_inside.float().mean())}


def _backtest(
    network: DayNetwork, source: CorpusFleet, random: np.random.Generator
) -> Iterator[CombinerExamples]:
    """Forecast an excerpt just as `test` would, and yield the examples of each batch."""
    panel, settings = source.excerpt(random)
    day, model = panel.grid.steps_per_day, DayTransformer(None, architecture=WITH_LONG_MEMORY)
    try:
        with silenced():
            data = open_for_training(panel, settings, model.input_spec(day))
    except InputError:  # Its meters are constant or empty, or it is too short for its horizon.
        return
    every = data.timing.within(range(max(28 * day, panel.steps - SCORED_DAYS * day), panel.steps))
    # Many forecasts are made at midnight, where most files end.
    midnight = int(np.argmin(panel.grid.clock(every.origins[:day]).time))
    phases = np.where(random.random(BLOCKS) < 0.35, midnight, random.integers(day, size=BLOCKS))
    starts = random.integers(max(1, len(every) // day - BLOCK_DAYS), size=BLOCKS) * day + phases
    dimensions = data.dimensions(0)
    forecaster = OnOneClock(DaysOfWindows(network, dimensions, LEVELS), dimensions).eval()
    for start in starts:
        for indexed in data.every_window(every[start : start + BLOCK_DAYS * day : day]).alone():
            if indexed and (batch := indexed.batch).regression is not None:
                outputs = forecaster(batch, return_mean=True)
                points, median = Points.of(outputs[..., 1:-1], batch, dimensions), outputs[..., 0]
                target, mean = (
                    (values - median) / points.unit for values in (batch.target, outputs[..., -1])
                )
                counts = batch.target_mask & (batch.regression[..., RegressionRow.DAYS, :1] > 0)
                counts &= points.features.sum(dim=-1).isfinite() & target.isfinite()
                if counts.any():
                    yield CombinerExamples(points, target, mean, points.unit)[counts]


def _thinned(examples: CombinerExamples, random: np.random.Generator) -> CombinerExamples:
    """Draw the points of a backtest, and weigh them so that each backtest counts alike."""
    is_holiday = examples.points.features[:, IS_HOLIDAY - 6].numpy() > 0
    chances = np.where(is_holiday, TIMES_ON_HOLIDAYS, 1)
    chosen = random.choice(len(chances), POINTS_PER_BACKTEST, p=chances / chances.sum())
    factors = np.where(is_holiday[chosen], WEIGHT_OF_HOLIDAYS / TIMES_ON_HOLIDAYS, 1)
    drawn = examples[torch.from_numpy(chosen)]
    weight = drawn.weight / examples.weight.mean() * torch.from_numpy(factors).float()
    return CombinerExamples(drawn.points, drawn.target, drawn.mean, weight.clamp(max=5))
