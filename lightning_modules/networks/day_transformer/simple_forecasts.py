"""Simple forecasts of each queried day from the days before it, and what tells which of them to trust."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from metercast.lightning_modules.networks.day_transformer.days import (
    IS_CHRISTMAS,
    IS_HOLIDAY,
    IS_WORKDAY,
    NEXT_IS_WORKDAY,
    History,
    Queries,
    days_before,
    fading,
    mean_by,
    nonzero,
    squash,
    weigh,
)

LIKENESS = ((1.0, 0.02, 0.02), (0.02, 1.0, 0.3), (0.02, 0.3, 1.0))
"""How much workdays, first days off, and other days off or holidays say about each other."""
USUAL = 0.8
"""What a day keeps of its weight, from one day to the next, in the forecast that all others change."""
RANKED_DAYS, RANKS = 14, (0.2, 0.5, 0.8)
CHANGES, BY_HOUR, BY_DAY, MEMORY = 15, 13, 32, 55
"""The sizes of the tensors of SimpleForecasts."""


class LikeDays:
    """Means over the earlier days that are of the same kind as another, hour by hour."""

    def __init__(self, calendar: Tensor, days: int) -> None:
        workday, holiday = calendar[IS_WORKDAY], calendar[IS_HOLIDAY]
        first_off = (1 - workday) * (1 - holiday) * torch.cat([workday[:1], workday[:-1]])
        kinds = workday, first_off, 1 - workday - first_off
        self.days, self._kinds = days, torch.stack(kinds, dim=1)[:days]
        likings = [kinds[0] * row[0] + kinds[1] * row[1] + kinds[2] * row[2] for row in LIKENESS]
        self._liking = torch.stack(likings, dim=1)

    def sums(self, values: Tensor, last_days: Tensor, keep: float) -> Tensor:
        """Return [last days, kinds, windows, hours]."""
        return weigh(fading(last_days, self.days, keep), self._kinds * values[:, None])

    def total(self, values: Tensor, queries: Queries, keep: float) -> Tensor:
        return (self.sums(values, queries.last_days, keep) * self._liking[queries.targets]).sum(dim=1)

    def mean(self, values: Tensor, counts: Tensor, queries: Queries, keep: float) -> Tensor:
        return self.total(values * counts, queries, keep) / nonzero(self.total(counts, queries, keep))


@dataclass(frozen=True)
class ResidualStats:
    """How the usual forecast has done. Each tensor starts with [days, windows]."""

    errors: Tensor
    """Each day's load less its usual forecast from the day before."""
    counts: Tensor
    level: Tensor
    spread: Tensor
    unit: Tensor
    """The size of the recent errors. The network sees and forecasts in this unit."""

    @classmethod
    def of(cls, history: History, like: LikeDays) -> "ResidualStats":
        load, observed = history.load, history.observed
        every = torch.arange(len(load), device=load.device)
        counts = observed * (observed.cumsum(0) > 1)
        errors = (load - like.mean(load, observed, from_the_day_before(every), USUAL)) * counts
        recent, share = fading(every, len(load), 0.9), _daily(observed)
        readings = nonzero(weigh(recent, share))
        level = weigh(recent, _daily(load)) / readings
        spread = (weigh(recent, _daily(load.square())) / readings - level.square()).relu().sqrt() + 1e-3
        sizes, known = weigh(recent, _daily(errors.abs())), weigh(recent, _daily(counts))
        prior = 0.1 * readings.clamp(max=1)  # A day or two have no errors yet.
        unit = (sizes + prior * 0.3 * spread) / (known + prior) + 0.01 * spread
        return cls(errors, counts, level, spread, unit)


@dataclass(frozen=True)
class SimpleForecasts:
    usual: Tensor
    """[queries, windows, hours]: the mean of the recent like days."""
    unit: Tensor
    changes: list[Tensor]
    """What each other simple forecast adds to the usual one, in the unit."""
    by_hour: list[Tensor]
    by_day: Tensor
    """[queries, windows, BY_DAY]"""
    memory: Tensor
    """[days, windows, MEMORY]: each day as later ones may look it up."""

    @classmethod
    def of(
        cls, history: History, queries: Queries, like: LikeDays, residuals: ResidualStats
    ) -> "SimpleForecasts":
        load, observed, last, days = history.load, history.observed, queries.last_days, len(history.load)
        errors, counts, calendar = residuals.errors, residuals.counts, history.calendar
        level, spread, unit = residuals.level[last], residuals.spread[last], residuals.unit[last]
        evidence = like.total(observed, queries, USUAL)
        usual = like.total(load, queries, USUAL) / nonzero(evidence)
        ordinary, weeks = 1 - 0.99 * calendar[IS_HOLIDAY, :days], queries.weekly(days, 0.8)
        by_kind = (like.sums(load, last, 0.9) + 1e-6 * usual[:, None]) / (
            like.sums(observed, last, 0.9) + 1e-6
        )
        lowest = torch.where(observed > 0, load, load.amax(dim=-1, keepdim=True)).amin(dim=-1, keepdim=True)
        recent = fading(last, days, 0.9)
        near = [
            torch.where(observed[last] > 0, load[last], usual),
            like.mean(load, observed, queries, 0.45),
            like.mean(load, observed, queries, 0.96),
            mean_by(queries.weekly(days, 0.1), load, observed * ordinary, usual),
            mean_by(weeks, load, observed * ordinary, usual),
            *_ranked(load, observed, last, usual),
        ]
        far = [by_kind[:, 0], by_kind[:, 2], level, mean_by(recent, lowest, _daily(observed))]
        weekday = weigh(weeks, errors * ordinary) / (weigh(weeks, counts * ordinary) + 0.5)
        changes = [forecast - usual for forecast in near] + [0.3 * (forecast - usual) for forecast in far]
        changes += [weekday, errors[last], errors[last][..., -1:].expand_as(usual)]
        target, sizes = calendar[:, queries.targets], errors.abs()
        by_hour = [
            squash((usual - level) / spread),
            (mean_by(fading(last, days, 0.95), sizes, counts, unit) / unit + 0.05).log(),
            (like.mean(sizes, counts, queries, 0.9) / unit + 0.05).log(),
            squash(errors[(last - 1).clamp(min=0)] / unit),
            (evidence + 0.01).log() / 2,
            1 - observed[last],
            1 - target[IS_WORKDAY],
            *target[[0, 1, IS_HOLIDAY, NEXT_IS_WORKDAY, IS_CHRISTMAS]],
            calendar[IS_WORKDAY, last] - target[IS_WORKDAY],
        ]
        by_day = [*_habits(history, residuals, last), *_dates(calendar, queries, usual)]
        changes = [change / unit for change in changes]
        return cls(usual, unit, changes, by_hour, torch.cat(by_day, dim=-1), _memory(history, residuals))


def from_the_day_before(days: Tensor) -> Queries:
    return Queries(days - 1, torch.ones_like(days))


def _daily(values: Tensor) -> Tensor:
    return values.mean(dim=-1, keepdim=True)


def _ranked(load: Tensor, observed: Tensor, last_days: Tensor, otherwise: Tensor) -> list[Tensor]:
    """Return quantiles of each hour over the last days."""
    padded = functional.pad(torch.where(observed > 0, load, 1e30), (0, 0, 0, 0, RANKED_DAYS, 0), value=1e30)
    chosen = last_days[:, None] + 1 + torch.arange(RANKED_DAYS, device=load.device)
    ordered = _sorted(padded[chosen.T])
    known = (ordered < 1e29).sum(dim=0, dtype=load.dtype)
    ranks = ((known - 1).clamp(min=0) * load.new_tensor(RANKS)[:, None, None, None] + 0.49).long()
    return list(torch.where(known > 0, ordered.gather(0, ranks), otherwise).unbind())


def _sorted(values: Tensor) -> Tensor:
    """Sort an even number of rows by swapping neighbours. For so few, that is far faster than `sort`."""
    even, odd = values[::2], values[1::2]
    for _ in range(len(even)):
        even, odd = even.minimum(odd), even.maximum(odd)
        lower, higher = odd[:-1].minimum(even[1:]), odd[:-1].maximum(even[1:])
        even, odd = torch.cat([even[:1], higher]), torch.cat([lower, odd[-1:]])
    return torch.stack([even, odd], dim=1).flatten(0, 1)


def _habits(history: History, residuals: ResidualStats, last: Tensor) -> list[Tensor]:
    """Tell how foreseeable, spiky and steady the load has been, and how much of it is known."""
    load, observed, errors, counts = history.load, history.observed, residuals.errors, residuals.counts
    unit, scaled = residuals.unit[last], squash(errors / residuals.unit)
    recent, slow = (fading(last, len(load), keep) for keep in (0.7, 0.95))

    def mean(values: Tensor, known: Tensor = counts, weights: Tensor = slow) -> Tensor:
        return weigh(weights, _daily(values * known)) / (weigh(weights, _daily(known)) + 0.1)

    misses = [
        mean((load - days_before(load, lag)).abs(), observed * days_before(observed, lag)) for lag in (1, 7)
    ]
    sizes = [*misses, mean(errors.abs(), weights=recent), mean(errors.abs()), _daily(errors[last].abs())]
    sizes.append(mean(_daily(errors).abs()))
    return [
        *((size / unit + 0.05).log() for size in sizes),
        (unit / residuals.spread[last]).log() / 2,
        *(3 * mean(scaled * days_before(scaled, lag)) for lag in (1, 7)),
        3 * mean(scaled[..., 1:] * scaled[..., :-1], counts[..., 1:]),
        3 * mean(scaled[..., :3] * days_before(scaled, 1)[..., -1:], counts[..., :3]),
        mean(scaled * scaled.square()),
        mean(scaled, weights=recent),
        (_daily(observed).cumsum(0)[last] + 0.1).log() / 2 - 1,
        weigh(recent, _daily(observed)) * 0.3,
    ]


def _dates(calendar: Tensor, queries: Queries, like: Tensor) -> list[Tensor]:
    """Tell the lead, and the days off around the target at its first and its last hour."""
    targets, leads = queries.targets, queries.leads[:, None, None].expand_as(like[..., :1])

    def ends(feature: int, back: int) -> Tensor:
        return calendar[feature, (targets - back).clamp(min=0)][..., [0, -1]]

    christmas = [
        torch.stack([ends(IS_CHRISTMAS, back) for back in days]).sum(0)
        for days in ((1, 2, 3, 4), (5, 6, 7, 8, 9))
    ]
    flags = [ends(IS_WORKDAY, 1), *(ends(IS_HOLIDAY, back) for back in (1, 2, 7))]
    flags += [days / 4 for days in christmas]
    return [
        *flags,
        *((leads == lead).float() for lead in (1, 2, 7)),
        leads.float().log(),
        (leads > 7).float(),
    ]


def _memory(history: History, residuals: ResidualStats) -> Tensor:
    days = len(history.load)
    flags = history.calendar[IS_WORKDAY : IS_HOLIDAY + 1, :days, :, [0, -1]]
    shape = (history.load - residuals.level) * history.observed / residuals.spread
    sizes = [
        (residuals.unit / residuals.spread).log() / 2,
        _daily(history.observed),
        _daily(residuals.counts),
    ]
    return torch.cat([squash(residuals.errors / residuals.unit), squash(shape), *flags, *sizes], dim=-1)
