"""What the temperature of each queried day adds, by the meter's own response on the days before it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from metercast.lightning_modules.networks.day_transformer.days import (
    HOURS,
    History,
    Queries,
    days_before,
    fading,
    nonzero,
    squash,
    weigh,
)
from metercast.lightning_modules.networks.day_transformer.simple_forecasts import (
    USUAL,
    LikeDays,
    ResidualStats,
    from_the_day_before,
)

HEATING_BELOW, COOLING_ABOVE = 15, 20
LAG_HOURS = 12
"""Walls follow the air with about this delay."""
MEMORIES = (0.97, 0.97, 0.88, 0.97)
"""What a day keeps of its weight in each response. The plain slope changes with the season."""
CHANGES, BY_HOUR, BY_DAY, MEMORY = 7, 5, 7, HOURS + 2


@dataclass(frozen=True)
class Weather:
    """The fields are those of SimpleForecasts, and all are 0 where there is no temperature."""

    changes: list[Tensor]
    by_hour: list[Tensor]
    by_day: Tensor
    memory: Tensor
    degrees: list[Tensor]
    """Heating and cooling degrees of every day, in tens."""
    slopes: list[Tensor]
    """What they add to each query's load."""
    distances: Tensor
    """[queries, days, windows]: how far each day's mean temperature is from the target's."""

    @classmethod
    def of(cls, history: History, queries: Queries, like: LikeDays, residuals: ResidualStats) -> "Weather":
        celsius, known = history.celsius, history.has_celsius
        assert celsius is not None
        assert known is not None
        days, last, targets, unit = (
            like.days,
            queries.last_days,
            queries.targets,
            residuals.unit[queries.last_days],
        )
        lagged = _lagged(celsius, known)
        felt = (celsius + lagged) / 2
        drivers = [(HEATING_BELOW - felt).relu(), (felt - COOLING_ABOVE).relu(), felt, celsius - lagged]
        drivers = [driver / 10 for driver in drivers]
        counts = history.observed * known[:days]
        daily = from_the_day_before(torch.arange(days, device=celsius.device))
        earlier, before = like.total(counts, daily, USUAL), like.total(counts, queries, USUAL)
        usable, serves = residuals.counts * known[:days] * (earlier > 0), known[targets] * (before > 0)
        pasts, aheads, slopes, fits = [], [], [], []
        for driver, keep in zip(drivers, MEMORIES, strict=True):
            seen = driver[:days] * counts
            past = (driver[:days] - like.total(seen, daily, USUAL) / nonzero(earlier)) * usable
            aheads.append((driver[targets] - like.total(seen, queries, USUAL) / nonzero(before)) * serves)
            weights = fading(last, days, keep)
            shared, varied = (_pooled(weigh(weights, past * other)) for other in (residuals.errors, past))
            slopes.append(shared / (varied + 0.05))
            missed = weigh(weights, (residuals.errors.square() * usable).mean(dim=-1, keepdim=True))
            fits.append(2 * (slopes[-1] * shared).mean(dim=-1, keepdim=True) / nonzero(missed))
            pasts.append(past)
        weeks = queries.weekly(days, 0.8)
        weekday = sum(slopes[at] * weigh(weeks, pasts[at]) for at in (0, 1)) / (weigh(weeks, usable) + 0.5)
        changes = [*map(torch.mul, slopes, aheads), weekday, slopes[2] * pasts[2][last]]
        changes.append(slopes[0] * pasts[0][last] + slopes[1] * pasts[1][last])
        warmth, on = (felt - 15) / 10 * known, known[targets]
        since = (celsius[targets] - celsius[last]) / 4 * on * known[last]
        by_hour = [
            warmth[targets],
            squash(since),
            *(squash(3 * driver) for driver in (*aheads[2:], pasts[2][last])),
        ]
        mean = warmth.mean(dim=-1, keepdim=True)
        evidence = weigh(fading(last, days, 0.97), usable.mean(dim=-1, keepdim=True))
        by_day = [on, (evidence + 1).log() / 2, mean[last], *(fit.clamp(max=3) for fit in fits)]
        distances = (mean[targets][:, None] - mean[:days]).abs() * on[:, None] * known[:days]
        return cls(
            [change / unit for change in changes],
            by_hour,
            torch.cat(by_day, dim=-1),
            torch.cat([squash(3 * pasts[2]), mean[:days], known[:days]], dim=-1),
            [driver * known for driver in drivers[:2]],
            [slope * serves for slope in slopes[:2]],
            distances[..., 0],
        )

    @classmethod
    def absent(cls, history: History, queries: Queries) -> "Weather":
        (days, windows, _), count = history.load.shape, len(queries.leads)
        zeros = history.load.new_zeros
        hours = zeros(count, windows, HOURS)
        by_day, memory = zeros(count, windows, BY_DAY), zeros(days, windows, MEMORY)
        return cls([hours] * CHANGES, [hours] * BY_HOUR, by_day, memory, [], [], zeros(count, days, windows))


def _lagged(celsius: Tensor, known: Tensor) -> Tensor:
    """Return a running mean that forgets in LAG_HOURS. A day with none before it stands in for that too."""
    before = torch.where(days_before(known, 1) > 0, days_before(celsius, 1), celsius)
    age = (
        HOURS
        + torch.arange(HOURS, device=celsius.device)
        - torch.arange(2 * HOURS, device=celsius.device)[:, None]
    )
    weights = torch.where((age >= 0) & (age < HOURS), (-age / LAG_HOURS).exp(), 0.0)
    return torch.cat([before, celsius], dim=-1) @ (weights / weights.sum(dim=0))


def _pooled(values: Tensor) -> Tensor:
    """Share each hour's evidence with its neighbours, and with the whole day."""
    hours = torch.arange(HOURS, device=values.device)
    apart = (hours[:, None] - hours).abs()
    near = (1 - torch.minimum(apart, HOURS - apart) / 3).relu() / 3
    return values @ (0.6 * near + 0.4 / HOURS)
