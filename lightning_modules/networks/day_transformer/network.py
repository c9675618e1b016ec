"""A Transformer over days, which weighs simple forecasts hour by hour.

Only the queried days pass through its blocks. They attend to a shallow encoding of the days before them. So
a forecast is cheap, and one training pass over a window learns from many origins and lengths of history.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.lightning_modules.networks.day_transformer import simple_forecasts as simple
from metercast.lightning_modules.networks.day_transformer import weather as warmth
from metercast.lightning_modules.networks.day_transformer.days import (
    DAYS,
    HOURS,
    IS_WORKDAY,
    LEVELS,
    MEDIAN,
    MOST_LEAD,
    History,
    QuantileForecast,
    Queries,
    in_float32,
    squash,
)
from metercast.lightning_modules.networks.day_transformer.simple_forecasts import (
    LikeDays,
    ResidualStats,
    SimpleForecasts,
)
from metercast.lightning_modules.networks.day_transformer.steps import WithinHours, hourly
from metercast.lightning_modules.networks.day_transformer.weather import Weather
from metercast.lightning_modules.networks.parts import starting_at_zero

HEADS, HEAD_WIDTH, LOOKUPS, HOUR_WIDTH = 4, 16, 2, 32
CHANGES = simple.CHANGES + warmth.CHANGES
BY_HOUR = CHANGES + simple.BY_HOUR + warmth.BY_HOUR


class DayScores(nn.Module):
    """How much each query attends to each known day: by content, age, kind of day and temperature."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads, self.query = heads, nn.Linear(width, heads * (HEAD_WIDTH + 3))
        self.by_distance = nn.Parameter(torch.zeros(heads, DAYS + MOST_LEAD))
        self.register_buffer("pace", torch.logspace(-0.5, -1.5, heads)[:, None, None], persistent=False)

    def forward(self, state: Tensor, keys: Tensor, pairs: "Pairs") -> Tensor:
        """Return the weights as [windows, heads, queries, days]."""
        query = self.query(state).unflatten(-1, (self.heads, -1)).permute(1, 2, 0, 3)
        content, (age, kind, weather) = query[..., 3:], (query[..., :3, None] + 0.5).unbind(-2)
        scores = content @ keys[:, : self.heads].mT / HEAD_WIDTH**0.5 + 4 * self.by_distance[:, pairs.apart]
        scores = scores - age * self.pace * pairs.age - 3 * (kind * pairs.unlike + weather * pairs.warmer)
        return (scores + pairs.barred).softmax(dim=-1)


class Pairs:
    """Each query beside each day, ready to broadcast over [windows, heads, queries, days]."""

    def __init__(self, history: History, queries: Queries, weather: Weather) -> None:
        days = torch.arange(len(history.load), device=history.load.device)
        self.age = queries.last_days[:, None] - days
        self.apart = (queries.targets[:, None] - days).clamp(min=0)
        workday = history.calendar[IS_WORKDAY].transpose(0, 1)
        target, known = workday[:, queries.targets], workday[:, : len(days)]
        self.unlike = ((target @ (1 - known).mT + (1 - target) @ known.mT) / HOURS)[:, None]
        self.warmer = weather.distances.permute(2, 0, 1)[:, None]
        is_empty = history.observed.amax(dim=-1).T[:, None, None] == 0
        self.barred = -1e4 * (self.age < 0) - 1e3 * is_empty


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.attention_norm, self.scores = nn.LayerNorm(width), DayScores(width, HEADS)
        self.attended = nn.Linear(HEADS * HEAD_WIDTH, width)
        self.feedforward = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.SiLU(), nn.Linear(2 * width, width)
        )

    def forward(self, state: Tensor, keys: Tensor, values: Tensor, pairs: Pairs) -> Tensor:
        attended = self.scores(self.attention_norm(state), keys, pairs) @ values
        state = state + self.attended(attended.permute(2, 0, 1, 3).flatten(2))
        return state + self.feedforward(state)


class DayNetwork(nn.Module):
    widening: Tensor
    """What held-out windows showed the intervals to lack: a factor without a temperature, and one with."""

    def __init__(self, width: int, blocks: int) -> None:
        super().__init__()
        inner = HEADS * HEAD_WIDTH
        self.memory = nn.Sequential(
            nn.Linear(simple.MEMORY + warmth.MEMORY, inner), nn.SiLU(), nn.Linear(inner, 2 * inner)
        )
        self.hours_in, self.day_in = (
            nn.Linear(HOURS * BY_HOUR, width),
            nn.Linear(simple.BY_DAY + warmth.BY_DAY, width),
        )
        self.blocks, self.norm = nn.ModuleList(Block(width) for _ in range(blocks)), nn.LayerNorm(width)
        self.lookups = DayScores(width, LOOKUPS)
        self.each_hour, self.all_hours = nn.Linear(width, HOURS * HOUR_WIDTH), nn.Linear(width, HOUR_WIDTH)
        self.own_hour = nn.Linear(BY_HOUR + LOOKUPS, HOUR_WIDTH, bias=False)
        self.output = starting_at_zero(nn.Linear(HOUR_WIDTH, CHANGES + LOOKUPS + len(LEVELS)))
        self.excess = starting_at_zero(nn.Linear(HOUR_WIDTH, 1))
        self.within_hours = WithinHours()
        self.register_buffer("widening", torch.ones(2))

    def forward(self, history: History, queries: Queries) -> QuantileForecast:
        if history.load.shape[-1] == HOURS:
            forecast = self._by_hours(history, queries)
        else:
            with in_float32(history.load):
                hours = hourly(history)
            forecast = self._by_hours(hours, queries)
            with in_float32(history.load):
                forecast = self.within_hours(forecast, history, hours, queries)
        has_celsius = 0 if history.has_celsius is None else history.has_celsius[queries.targets]
        without, warm = self.widening
        return QuantileForecast(
            forecast.median, forecast.gaps * (without + (warm - without) * has_celsius), forecast.mean
        )

    def _by_hours(self, history: History, queries: Queries) -> QuantileForecast:
        with in_float32(history.load):
            like = LikeDays(history.calendar, len(history.load))
            residuals = ResidualStats.of(history, like)
            forecasts = SimpleForecasts.of(history, queries, like, residuals)
            is_absent = history.celsius is None
            weather = (
                Weather.absent(history, queries)
                if is_absent
                else Weather.of(history, queries, like, residuals)
            )
            changes, pairs = (
                torch.stack(forecasts.changes + weather.changes),
                Pairs(history, queries, weather),
            )
        by_hour = torch.cat([squash(changes), torch.stack(forecasts.by_hour + weather.by_hour)])
        memory = self.memory(torch.cat([forecasts.memory, weather.memory], dim=-1))
        keys, values = memory.unflatten(-1, (2, HEADS, -1)).permute(2, 1, 3, 0, 4).contiguous()
        state = self.hours_in(by_hour.movedim(0, 2).flatten(2))
        state = state + self.day_in(torch.cat([forecasts.by_day, weather.by_day], dim=-1))
        for block in self.blocks:
            state = block(state, keys, values, pairs)
        state = self.norm(state)
        attended = self.lookups(state, keys, pairs)
        with in_float32(history.load):
            found = _looked_up(attended.float(), history, queries, forecasts, weather)
        own, others = self.own_hour.weight.split([BY_HOUR, LOOKUPS], dim=1)
        hidden = by_hour.flatten(1).T @ own.T + squash(found.detach()).flatten(1).T @ others.T
        hidden = hidden.view(*state.shape[:2], HOURS, -1) + self.all_hours(state)[:, :, None]
        hidden = functional.silu(hidden + self.each_hour(state).unflatten(-1, (HOURS, -1))).flatten(0, 2)
        outputs = torch.addmm(self.output.bias[:, None], self.output.weight, hidden.T).float()
        gates, picks, shift, gaps = outputs.view(-1, *found.shape[1:]).split(
            [CHANGES, LOOKUPS, 1, 2 * MEDIAN]
        )
        change = 0.5 * ((gates * changes).sum(dim=0) + ((picks + 0.3) * found).sum(dim=0)) + shift[0]
        median, gaps = (
            forecasts.usual + forecasts.unit * change,
            0.7 * forecasts.unit * gaps.clamp(-7, 5).exp(),
        )
        # The mean's loss is noisy, so it teaches only its own layer.
        tilt = self.excess(hidden.detach()).float().view_as(median)
        below, above = gaps[:MEDIAN].detach(), gaps[MEDIAN:].detach()
        mean = median.detach() + _by_mass(above - below) + 0.1 * tilt * _by_mass(above + below)
        return QuantileForecast(median, gaps, mean)


def _by_mass(gaps: Tensor) -> Tensor:
    """Weigh one side's gaps by the share of all outcomes that cross each."""
    return 0.375 * gaps[0] + 0.17 * gaps[1] + 0.065 * gaps[2]


def _looked_up(
    weights: Tensor, history: History, queries: Queries, forecasts: SimpleForecasts, weather: Weather
) -> Tensor:
    """Return [lookups, queries, windows, hours]: what the days that were attended to add to the usual."""
    days = len(history.load)
    columns = [
        history.observed,
        history.load,
        *(degrees[:days] * history.observed for degrees in weather.degrees),
    ]
    sums = weights.flatten(1, 2) @ torch.cat(columns, dim=-1).transpose(0, 1)
    known, load, *degrees = sums.unflatten(1, (LOOKUPS, -1)).permute(1, 2, 0, 3).split(HOURS, dim=-1)
    change = load - known * forecasts.usual
    for slope, then, now in zip(weather.slopes, degrees, weather.degrees, strict=True):
        change = change + slope * (known * now[queries.targets] - then)
    return change / ((known + 0.01) * forecasts.unit)
