"""The second part of a pretraining: the Combiner learns from backtests of the finished network."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions, RegressionRow
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import silenced
from metercast.datamodules.progress import ProgressBar
from metercast.datamodules.windows.opening import open_for_training
from metercast.datamodules.windows.regression.long_memory import DAYS_BETWEEN_FITS, FIRST_MONDAY
from metercast.lightning_modules.models.day_transformer import DayTransformer
from metercast.lightning_modules.networks.day_transformer.combiner import Combiner
from metercast.lightning_modules.networks.day_transformer.days import IS_HOLIDAY, LEVELS, MEDIAN
from metercast.lightning_modules.networks.day_transformer.long_memory import WithLongMemory
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
from metercast.lightning_modules.networks.day_transformer.points import Points
from metercast.lightning_modules.networks.day_transformer.windows import DaysOfWindows
from metercast.lightning_modules.pretrained.weights import WITH_LONG_MEMORY
from metercast.pretraining.excerpts import CorpusFleet
from metercast.pretraining.module import LEVEL_WEIGHTS, MOST_WIDENING

SCORED_DAYS = 365
"""A backtest forecasts two runs of days that each share one fit, within the last days of its excerpt."""
POINTS_PER_BACKTEST, TIMES_ON_HOLIDAYS, WEIGHT_OF_HOLIDAYS = 1000, 4, 1.5
HELD_OUT_EVERY = 10
EPOCHS, BATCH_POINTS, LEARNING_RATE, WEIGHT_DECAY = 4, 1024, 4e-3, 0.2


@dataclass(frozen=True)
class CombinerExamples:
    """Single steps of forecasts. Each tensor starts with [points]."""

    points: Points
    target: Tensor
    mean: Tensor
    floor: Tensor
    """The reading, the network's mean and the least load: less the network's median, in the points' unit."""
    weight: Tensor

    @property
    def tensors(self) -> list[Tensor]:
        return [*vars(self.points).values(), self.target, self.mean, self.floor, self.weight]

    @classmethod
    def of(cls, tensors: Sequence[Tensor]) -> "CombinerExamples":
        return cls(Points(*tensors[:-4]), *tensors[-4:])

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
            if parts := [part for part in _backtest(network, source, random) if len(part.target)]:
                backtests.append(_thinned(CombinerExamples.joined(parts), random))
            progress.advance()
    return backtests


def train_combiner(combiner: Combiner, backtests: Sequence[CombinerExamples], seed: int) -> dict[str, float]:
    """Train on most backtests, calibrate on the others, and return the scores on those."""
    combiner.widening.fill_(1)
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
        errors = examples.target[:, None] - quantiles.maximum(examples.floor[:, None])
        pinball = (errors * (levels - (errors < 0).float())) @ level_weights
        squares = functional.huber_loss(examples.mean + of_mean, examples.target, "none", delta=10.0)
        optimizer.zero_grad()
        ((pinball + 0.05 * squares) * examples.weight).mean().backward()
        torch.nn.utils.clip_grad_norm_(combiner.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    held_out = backtests[HELD_OUT_EVERY - 1 :: HELD_OUT_EVERY] or backtests
    return _calibrate(combiner, CombinerExamples.joined(held_out))


@torch.no_grad()
def _calibrate(combiner: Combiner, examples: CombinerExamples) -> dict[str, float]:
    """Widen the 80% interval until it holds. Return the error over the network's, and the coverage before."""
    quantiles, target = combiner(examples.points)[0], examples.target
    errors = target - quantiles[:, MEDIAN]
    distances = torch.where(errors > 0, quantiles[:, -2], quantiles[:, 1]) - quantiles[:, MEDIAN]
    ratios = (errors / distances).nan_to_num()
    combiner.widening.copy_(ratios.quantile(LEVELS[-2] - LEVELS[1]).clamp(1, MOST_WIDENING))
    misses = (target - quantiles[:, MEDIAN].maximum(examples.floor)).abs()
    error = misses @ examples.weight / ((target - examples.floor.relu()).abs() @ examples.weight)
    return {"error": float(error), "coverage": float((ratios <= 1).float().mean())}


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
    dimensions, is_holiday = data.dimensions(0), data.is_holiday(range(panel.steps))
    forecaster = WithLongMemory(DaysOfWindows(network, dimensions, LEVELS), dimensions, LEVELS).eval()
    for wants_holiday in (False, True):
        daily = every[midnight if random.random() < 0.35 else random.integers(day) :: day]
        last_days = panel.grid.clock(daily.cutoffs - 1).to_numpy().astype("datetime64[D]").astype(int)
        fits = (last_days - FIRST_MONDAY) // DAYS_BETWEEN_FITS
        with_holiday = fits[is_holiday[daily.origins]]
        choices = with_holiday if wants_holiday and len(with_holiday) else fits
        for indexed in data.every_window(daily[fits == random.choice(choices)]).alone() if len(fits) else ():
            if indexed and (batch := indexed.batch).regression is not None:
                floor = indexed.gatherer.floor(indexed.rows, indexed.origins)[..., None]
                yield _examples(*forecaster.forecasts(batch), batch, dimensions, floor)


def _examples(
    quantiles: Tensor,
    own_mean: Tensor,
    adjusted: Tensor | None,
    batch: Batch,
    dimensions: Dimensions,
    floor: Tensor,
) -> CombinerExamples:
    assert adjusted is not None
    assert batch.regression is not None
    points, median = Points.of(quantiles, adjusted, batch, dimensions), quantiles[..., MEDIAN]
    known = batch.target, own_mean, (floor - batch.offset) / batch.scale
    target, mean, floor = ((values - median) / points.unit for values in known)
    counts = batch.target_mask & (batch.regression[..., RegressionRow.DAYS, :1] > 0)
    counts &= points.features.sum(dim=-1).isfinite() & target.isfinite()
    return CombinerExamples(points, target, mean, floor, points.unit)[counts]


def _thinned(examples: CombinerExamples, random: np.random.Generator) -> CombinerExamples:
    """Draw the points of a backtest, and weigh them so that each backtest counts alike."""
    is_holiday = examples.points.features[:, IS_HOLIDAY - 6].numpy() > 0
    chances = np.where(is_holiday, TIMES_ON_HOLIDAYS, 1)
    chosen = random.choice(len(chances), POINTS_PER_BACKTEST, p=chances / chances.sum())
    factors = np.where(is_holiday[chosen], WEIGHT_OF_HOLIDAYS / TIMES_ON_HOLIDAYS, 1)
    drawn = examples[torch.from_numpy(chosen)]
    weight = drawn.weight / examples.weight.mean() * torch.from_numpy(factors).float()
    return replace(drawn, weight=weight.clamp(max=5))
