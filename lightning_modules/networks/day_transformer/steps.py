"""Steps that are shorter than an hour: from them to hours, and from an hourly forecast back to them."""

from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.lightning_modules.networks.day_transformer.days import (
    HOURS,
    LEVELS,
    MEDIAN,
    History,
    QuantileForecast,
    Queries,
    fading,
    nonzero,
    squash,
    weigh,
)
from metercast.lightning_modules.networks.parts import starting_at_zero

HIDDEN, DETAILS, OTHERS = 16, 7, 6
FINEST_TRAINED = 4 * HOURS


def to_hours(steps: int, device: torch.device) -> Tensor:
    """Return [steps, hours]: the share of each hour that each step of a day takes."""
    edges, hours = torch.arange(steps + 1, device=device)[:, None] * HOURS, torch.arange(HOURS, device=device)
    return (
        torch.minimum(edges[1:], (hours + 1) * steps) - torch.maximum(edges[:-1], hours * steps)
    ).relu() / steps


def to_steps(steps: int, device: torch.device) -> Tensor:
    """Return [hours, steps], which draws straight lines between the middles of the hours."""
    middles = ((torch.arange(steps, device=device) + 0.5) * HOURS / steps - 0.5).clamp(0, HOURS - 1)
    return (1 - (middles - torch.arange(HOURS, device=device)[:, None]).abs()).relu()


def hourly(history: History) -> History:
    """An hour counts if half of it has readings."""
    shares = to_hours(history.load.shape[-1], history.load.device)
    known = history.observed @ shares
    observed = (known > 0.49).float()
    return replace(history, load=history.load @ shares / known.clamp(min=0.49) * observed, observed=observed)


class WithinHours(nn.Module):
    """Adds how the load usually runs within each hour, and how much more it scatters than an hour's mean."""

    def __init__(self) -> None:
        super().__init__()
        self.input = nn.Linear(DETAILS + OTHERS, HIDDEN)
        self.output = starting_at_zero(nn.Linear(HIDDEN, DETAILS + len(LEVELS) - 1))

    def forward(
        self, forecast: QuantileForecast, fine: History, hours: History, queries: Queries
    ) -> QuantileForecast:
        (days, _, steps), last = fine.load.shape, queries.last_days
        spread_out = to_steps(steps, fine.load.device)
        counts = fine.observed * ((hours.observed @ spread_out) > 0.99)
        detail = (fine.load - hours.load @ spread_out) * counts
        median, gaps = forecast.median @ spread_out, forecast.gaps @ spread_out
        weights = torch.cat([fading(last, days, 0.96), fading(last, days, 0.75), queries.weekly(days, 0.8)])
        known = weigh(weights, counts) + 0.3
        slow, fast, weekly = (weigh(weights, detail) / known).chunk(3)
        size = weigh(weights[: len(last)], detail.abs()) / known[: len(last)]
        typical = size.mean(dim=-1, keepdim=True)
        width = gaps[0] + gaps[MEDIAN]
        unit = typical + 0.1 * width.mean(dim=-1, keepdim=True) + 1e-6
        # The last reading is more recent than the last hour's mean.
        fading_out = (-torch.arange(steps, device=last.device) * HOURS / steps).exp() * (queries.leads == 1)[
            :, None, None
        ]
        latest = (fine.load[last][..., -1:] - median[..., :1]) * fine.observed[last][..., -1:] * fading_out
        by_hours = (forecast.median @ (to_hours(steps, last.device) > 0.5 * HOURS / steps).T.float()) - median
        details = torch.stack(
            [slow, fast, weekly, size, latest, detail[last][..., -1:] * fading_out, by_hours]
        )
        squares = weigh(weights[: len(last)], detail.square().mean(dim=-1, keepdim=True))
        repeats = slow.square().mean(dim=-1, keepdim=True) * known[: len(last)].mean(dim=-1, keepdim=True)
        others = [
            (width / unit + 0.02).log(),
            (gaps[MEDIAN + 1] / gaps[1]).log(),
            (repeats / nonzero(squares) + 0.02).log() / 2,
            known[: len(last)].log() / 2,
            fading_out,
            torch.full_like(fading_out, min(steps, FINEST_TRAINED) / FINEST_TRAINED),
        ]
        features = torch.cat([squash(details / unit), torch.stack(torch.broadcast_tensors(*others))]).detach()
        hidden = functional.silu(self.input(features.movedim(0, -1)))
        gates, widening = self.output(hidden).movedim(-1, 0).split([DETAILS, len(LEVELS) - 1])
        change = 0.7 * slow + (gates * details).sum(dim=0)
        scatter = 0.5 * (size + 0.3 * unit) * widening.clamp(-5, 3).exp()
        mean = forecast.mean @ spread_out + slow * known[: len(last)] / (known[: len(last)] + 3)
        return QuantileForecast(median + change, (gaps.square() + scatter.square()).sqrt(), mean)
