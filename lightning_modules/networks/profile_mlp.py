"""The default network: a weekly profile per series, and a residual MLP on what the profile leaves.

Window normalisation and the learned cycle follow CycleNet (Lin et al.). The MLP also weighs some simple
forecasts step by step, so that it need not learn to copy a day's shape through its hidden layer.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import TIME_OF_WEEK, WORKDAY, Batch, Dimensions
from metercast.lightning_modules.networks.parts import (
    ProfileTable,
    like_day_weights,
    starting_at_zero,
    window_level,
    with_some_unseen,
)

KNEE = 0.15
"""As a share of the mean height above the base, for a window that moves by that height at each step."""
HIGHEST_KNEE, LOWEST_KNEE = 20.0, 0.05
"""In mean heights, which is as good as linear; and in deviations of the series."""
SMALLEST_HEIGHT, SMALLEST_MOVE = 0.05, 0.005
SATURDAY = 5
KEPT_PER_DAY, UNLIKE_SHARE = 0.9, 0.1
EMBEDDING = 16
COVARIATE_HIDDEN, COVARIATE_SUMMARY = 16, 4
SPIKINESS_DAYS = 7


@dataclass(frozen=True)
class PeakScale:
    """A scale that is linear up to about `knee` above a window's lowest load, and logarithmic from there.

    A spiky load's median lies near its base, as a sum of its past values does only on a logarithmic scale. A
    median stays one when it is mapped back, and a smooth window stays nearly as it is.
    """

    base: Tensor
    knee: Tensor
    top: Tensor

    @classmethod
    def of(cls, past: Tensor, recent: int) -> "PeakScale":
        """Fit the scale to each window, judging its spikiness by the moves between its `recent` steps."""
        base, last = past.amin(dim=-1, keepdim=True), past[..., -recent:]
        height = past.mean(dim=-1, keepdim=True) - base + SMALLEST_HEIGHT
        moves = (last[..., 1:] - last[..., :-1]).abs_().sum(dim=-1, keepdim=True)
        move = moves / max(1, last.shape[-1] - 1) + SMALLEST_MOVE
        knee = height * (KNEE * (height / move).square()).clamp(max=HIGHEST_KNEE)
        return cls(base, knee.clamp(min=LOWEST_KNEE), past.amax(dim=-1, keepdim=True))

    def compress(self, load: Tensor) -> Tensor:
        return (load - (self.base - self.knee)).div_(self.knee).log_().mul_(self.knee)

    def expand(self, compressed: Tensor) -> Tensor:
        """Undo `compress`, in a straight line beyond the window's range so that no forecast explodes."""
        within = torch.minimum(compressed.clamp(min=0), self.compress(self.top))
        slope = (within / self.knee).exp()
        return self.base + self.knee * (slope - 1) + slope * (compressed - within)


def median_of_seven(values: Tensor) -> Tensor:
    """Take the median over dimension -2 by a selection network, as `torch.median` is slow on a CPU."""
    a, b, c, d, e, f, g = values.movedim(-2, 0).contiguous()
    (a, f), (b, g), (c, e) = _ordered(a, f), _ordered(b, g), _ordered(c, e)
    a, d = _ordered(a, d)
    b, (d, f), (c, g) = a.maximum(b), _ordered(d, f), _ordered(c, g)
    d, (b, e) = c.maximum(d).minimum(g), _ordered(b, e.minimum(f))
    return b.maximum(d).minimum(e)


def _ordered(one: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
    return one.minimum(other), one.maximum(other)


def like_days(load: Tensor, week_slot: Tensor, day: int) -> Tensor:
    """Forecast each step as its time of day's mean over the days of its kind, weighing later ones more.

    Workdays are one kind. Days off, which `week_slot` has from Saturday on, are the other.
    """
    lookback = load.shape[-1]
    if not (count := lookback // day):
        return load.new_zeros(*load.shape[:-1], week_slot.shape[-1] - lookback)
    first = lookback - count * day
    ages = torch.arange(count - 1, -1, -1, device=load.device, dtype=load.dtype)
    # Each of the lookback's days has a part before midnight and one after it, with a kind each.
    edges = [week_slot[:, start:lookback:day] for start in (first, first + day - 1)]
    is_off = (torch.stack(edges, dim=1) >= SATURDAY * day).to(load.dtype)
    weights = like_day_weights(torch.cat([1 - is_off, is_off], dim=1), ages, KEPT_PER_DAY, UNLIKE_SHARE)
    days = load[..., first:].unflatten(-1, (count, day))
    means = weights[:, None] @ days  # [windows, channels, 4, day]

    future = week_slot[:, None, lookback:]
    step = torch.arange(future.shape[-1], device=load.device, dtype=future.dtype) % day
    chosen = 2 * (future >= SATURDAY * day) + (step >= day - future[..., :1] % day)
    return means.flatten(2).gather(-1, (chosen * day + step).expand(-1, load.shape[1], -1))


def repeated(values: Tensor, steps: int) -> Tensor:
    if values.shape[-1] < steps:
        values = values.repeat(1, 1, -(-steps // values.shape[-1]))
    return values[..., :steps]


@dataclass(frozen=True)
class ProfileArguments:
    """ProfileMLP's arguments of these names."""

    width: int
    blocks: int
    block_layers: int
    day_noise: float
    compress_peaks: bool
    like_days: bool


class CovariateEncoder(nn.Module):
    """Summarises each step's covariates in a few numbers, by one small network that knows the series."""

    def __init__(self, covariates: int) -> None:
        super().__init__()
        self.covariates = nn.Linear(covariates, COVARIATE_HIDDEN)
        self.series = nn.Linear(EMBEDDING, COVARIATE_HIDDEN, bias=False)
        self.summary = nn.Linear(COVARIATE_HIDDEN, COVARIATE_SUMMARY)

    def forward(self, past: Tensor, future: Tensor, embedding: Tensor) -> Tensor:
        steps = torch.cat([past, functional.pad(future, (0, past.shape[-1] - future.shape[-1]))], dim=1)
        hidden = self.covariates(steps)[:, None] + self.series(embedding)[:, :, None]
        return self.summary(hidden.relu()).flatten(2)  # [windows, channels, steps * summary]


class ProfileNetwork(nn.Module):
    day_edges: Tensor

    def __init__(self, dimensions: Dimensions, design: ProfileArguments) -> None:
        super().__init__()
        lookback, horizon, day = dimensions.lookback, dimensions.horizon, dimensions.steps_per_day
        self.dimensions, self.design, width = dimensions, design, design.width
        self.recent = min(lookback, recent_steps(day))
        self.weeks = max(1, lookback // (7 * day))
        day_starts = lookback - day * torch.arange(1, 8)
        day_edges = torch.cat([day_starts, day_starts + day - 1]).clamp(min=0)
        self.register_buffer("day_edges", day_edges, persistent=False)

        self.profile = ProfileTable(dimensions.series, day)
        self.embedding = nn.Embedding(dimensions.series + 1, EMBEDDING)
        nn.init.normal_(self.embedding.weight, std=0.3)
        load_features = self.recent + 7 * self.weeks + 2 * day + (2 + design.like_days) * horizon
        flags = dimensions.calendar_features - WORKDAY
        features = load_features + EMBEDDING + (day + TIME_OF_WEEK.stop + 2 * flags + horizon + 14) + 3
        covariates = dimensions.past_features - dimensions.calendar_features
        self.covariates = CovariateEncoder(covariates) if covariates else None
        features += COVARIATE_SUMMARY * (self.recent + horizon) if covariates else 0

        self.input = nn.Linear(features, width)
        self.fleet = starting_at_zero(nn.Linear(width, width)) if dimensions.channels > 1 else None
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Linear(width, width),
                nn.ReLU(inplace=True),
                *(nn.Linear(width, width) for _ in range(design.block_layers - 1)),
            )
            for _ in range(design.blocks)
        )
        simple_forecasts = 5 + design.like_days
        self.head = starting_at_zero(nn.Linear(width, (1 + simple_forecasts) * horizon))
        self.skip = starting_at_zero(nn.Linear(load_features, horizon))

    def forward(self, batch: Batch) -> Tensor:
        if not self.design.compress_peaks:
            return self._forecast(batch.past_load, batch)
        scale = PeakScale.of(batch.past_load, SPIKINESS_DAYS * self.dimensions.steps_per_day)
        return scale.expand(self._forecast(scale.compress(batch.past_load), batch))

    def _forecast(self, past: Tensor, batch: Batch) -> Tensor:
        lookback, horizon = self.dimensions.lookback, self.dimensions.horizon
        day = self.dimensions.steps_per_day
        past, series = self._disturbed(past, batch.series) if self.training else (past, batch.series)
        series = series.clamp(max=self.dimensions.series)  # Without tables per series, each is an unseen one.

        # The network never sees the window's level or spread, so it follows a meter that changes them.
        level, spread = window_level(past)
        load = (past - level).div_(spread)  # [windows, channels, lookback]
        profile = self.profile(series, batch.week_slot[:, lookback - self.recent :])
        past_profile, future_profile = profile.split([self.recent, horizon], dim=-1)

        weeks = self._as_weeks(load)  # [windows, channels, weeks, 7, day]
        medians = median_of_seven(weeks)  # [windows, channels, weeks, day]
        last_median, mean_median = medians[:, :, -1], medians.mean(dim=2)
        same_weekday = repeated(weeks.flatten(3)[..., :horizon].mean(dim=2), horizon)
        day_means = weeks.mean(dim=-1).flatten(2)
        residual = load[..., -self.recent :] - past_profile
        alike = [like_days(load, batch.week_slot, day)] if self.design.like_days else []
        summaries = [day_means, same_weekday, last_median, mean_median, future_profile, *alike]
        load_features = torch.cat([residual, *summaries], dim=-1)
        embedding = self.embedding(series)
        calendar = self._calendar(batch).expand(-1, series.shape[1], -1)
        features = [load_features, embedding, calendar, self._gaps(batch)]
        if self.covariates is not None:
            first = self.dimensions.calendar_features
            recent = batch.past_covariates[:, -self.recent :, first:]
            features.append(self.covariates(recent, batch.future_covariates[..., first:], embedding))

        hidden = self.input(torch.cat(features, dim=-1))  # [windows, channels, width]
        if self.fleet is not None:
            hidden = hidden + self.fleet(hidden.mean(dim=1, keepdim=True))
        for block in self.blocks:
            hidden = hidden + block(hidden)

        shapes = (weeks[:, :, -1, -1], last_median, mean_median, same_weekday, future_profile, *alike)
        weighed, *weights = self.head(hidden).chunk(1 + len(shapes), dim=-1)
        for weight, shape in zip(weights, shapes, strict=True):
            weighed = torch.addcmul(weighed, weight, repeated(shape, horizon))
        return (future_profile + self.skip(load_features) + weighed) * spread + level

    def _disturbed(self, past: Tensor, series: Tensor) -> tuple[Tensor, Tensor]:
        """Return the load with each older day shifted at random, and the series with a few made unseen.

        Meters that share one weather have few independent days, which the network would otherwise learn
        to recognise by the levels of the days before them.
        """
        day, noise = self.dimensions.steps_per_day, self.design.day_noise
        series = with_some_unseen(series, self.dimensions.series)
        older = past.shape[-1] - self.recent
        if noise and older >= day:
            size = (past - past.mean(dim=-1, keepdim=True)).square_().mean(dim=-1, keepdim=True).sqrt_()
            shifts = noise * size * torch.randn(*series.shape, older // day, device=past.device)
            past = past.clone()
            past[..., older % day : older].unflatten(-1, (-1, day)).add_(shifts[..., None])
        return past, series

    def _as_weeks(self, steps: Tensor) -> Tensor:
        """Return the last whole weeks. A shorter lookback repeats its whole days, or is padded to one."""
        day = self.dimensions.steps_per_day
        if steps.shape[-1] < 7 * day:
            steps = functional.pad(steps, (max(0, day - steps.shape[-1]), 0))
            steps = steps[..., steps.shape[-1] % day :].repeat(1, 1, 7)
        return steps[..., -7 * day * self.weeks :].unflatten(-1, (self.weeks, 7, day))

    def _calendar(self, batch: Batch) -> Tensor:
        """Return [windows, 1, features], without the month: with few years of data it overfits."""
        day, future = self.dimensions.steps_per_day, batch.future_covariates
        flags = slice(WORKDAY, self.dimensions.calendar_features)
        step_of_day = batch.week_slot[:, self.dimensions.lookback].long() % day
        edges = self.day_edges.expand(future.shape[0], -1)
        features = [
            functional.embedding(step_of_day, torch.eye(day, device=future.device)),
            future[:, 0, TIME_OF_WEEK],
            future[:, 0, flags],
            future[:, -1, flags],
            future[..., WORKDAY],
            (batch.week_slot.gather(1, edges) >= 7 * day).to(future.dtype),  # holidays in the last week
        ]
        return torch.cat(features, dim=-1)[:, None]

    def _gaps(self, batch: Batch) -> Tensor:
        """Return the filled-in share of the last step, the last quarter of a day, and the recent days."""
        missing = (~batch.past_mask[..., -self.recent :]).float()
        spans = (1, max(1, self.dimensions.steps_per_day // 4), self.recent)
        return torch.stack([missing[..., -span:].mean(dim=-1) for span in spans], dim=-1)


def recent_steps(steps_per_day: int) -> int:
    """Return how many steps are read one by one. The rest are summarised, which overfits less."""
    return max(2 * steps_per_day, 14)
