"""The default network: a weekly profile per series, and a residual MLP on what the profile leaves.

Window normalisation and the learned cycle follow CycleNet (Lin et al.). The MLP also weighs some simple
forecasts step by step, so that it need not learn to copy a day's shape through its hidden layer.
"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from datamodules.batch import TIME_OF_WEEK, WORKDAY, Batch, Dimensions
from lightning_modules.networks.parts import ProfileTable, starting_at_zero, window_level, with_some_unseen
from lightning_modules.networks.peaks import PeakScale
from lightning_modules.networks.typical_days import like_days, median_of_seven, repeated

EMBEDDING = 16
COVARIATE_HIDDEN, COVARIATE_SUMMARY = 16, 4
SPIKINESS_DAYS = 7


@dataclass(frozen=True)
class Design:
    """ProfileMLP's arguments of these names."""

    width: int
    blocks: int
    block_layers: int
    day_noise: float
    compress_peaks: bool
    like_days: bool


class CovariateEncoder(nn.Module):
    """Each step's covariates to a few numbers, by one small network that knows the series."""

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

    def __init__(self, dimensions: Dimensions, design: Design) -> None:
        super().__init__()
        lookback, horizon, day = dimensions.lookback, dimensions.horizon, dimensions.steps_per_day
        self.dimensions, self.design, width = dimensions, design, design.width
        self.recent = min(lookback, recent_steps(day))
        self.weeks = max(1, lookback // (7 * day))
        day_starts = lookback - day * torch.arange(1, 8)
        self.register_buffer(
            "day_edges", torch.cat([day_starts, day_starts + day - 1]).clamp(min=0), persistent=False
        )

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
        alike = (
            [like_days(load, batch.week_slot, self.dimensions.steps_per_day)] if self.design.like_days else []
        )
        load_features = torch.cat(
            [residual, day_means, same_weekday, last_median, mean_median, future_profile, *alike], dim=-1
        )
        embedding = self.embedding(series)
        features = [
            load_features,
            embedding,
            self._calendar(batch).expand(-1, series.shape[1], -1),
            self._gaps(batch),
        ]
        if self.covariates is not None:
            first = self.dimensions.calendar_features
            past, future = (
                batch.past_covariates[:, -self.recent :, first:],
                batch.future_covariates[..., first:],
            )
            features.append(self.covariates(past, future, embedding))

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
        """The load with each older day shifted at random, and the series with a few made unseen.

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
        """The last whole weeks. A shorter lookback repeats its whole days, or is padded to one."""
        day = self.dimensions.steps_per_day
        if steps.shape[-1] < 7 * day:
            steps = functional.pad(steps, (max(0, day - steps.shape[-1]), 0))
            steps = steps[..., steps.shape[-1] % day :].repeat(1, 1, 7)
        return steps[..., -7 * day * self.weeks :].unflatten(-1, (self.weeks, 7, day))

    def _calendar(self, batch: Batch) -> Tensor:
        """[windows, 1, features]. The month is left out: with few years of data it overfits."""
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
        """The share of filled-in values in the last step, the last quarter of a day, and the recent days."""
        missing = (~batch.past_mask[..., -self.recent :]).float()
        spans = (1, max(1, self.dimensions.steps_per_day // 4), self.recent)
        return torch.stack([missing[..., -span:].mean(dim=-1) for span in spans], dim=-1)


def recent_steps(steps_per_day: int) -> int:
    """How much of the lookback is read step by step. The rest is summarised, which overfits less."""
    return max(2 * steps_per_day, 14)
