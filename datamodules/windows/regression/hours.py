"""A Panel's steps as hours, and those hours as local days."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.panel.timegrid import TimeGrid

HOURS, BLOCK_DAYS = 24, 24


@dataclass(frozen=True)
class Hours:
    """Consecutive hours that start at one step. A forecast's origin must be the start of one of them."""

    steps_per_day: int
    first_step: int
    cells: np.ndarray
    """For the last step of each hour: 24 times its local day since 1970, plus its local hour."""

    @classmethod
    def through(cls, origin: int, grid: TimeGrid, margin_days: int, steps: int) -> "Hours":
        """Return the hours that have an edge at `origin`, and cover `steps` with a margin on both sides."""
        day = grid.steps_per_day
        first_step = origin % steps_per_cycle(day) - margin_days * day
        last_steps = (np.arange(1, (steps // day + 2 * margin_days) * HOURS + 1) * day - 1) // HOURS
        clock = grid.clock(first_step + last_steps).to_numpy()
        return cls(day, first_step, np.maximum.accumulate(clock.astype("datetime64[h]").astype(np.int64)))

    def at_step(self, step: int) -> int:
        return (step - self.first_step) * HOURS // self.steps_per_day

    def step_at(self, hour: int) -> int:
        return self.first_step + hour * self.steps_per_day // HOURS

    def day_of(self, hour: int) -> int:
        return int(self.cells[hour] // HOURS)

    def start_of(self, day: int) -> int:
        return int(np.searchsorted(self.cells, day * HOURS))

    def by_local_day(self, days: range) -> np.ndarray:
        """Return the hour at each of [days, 24]. The next hour stands in for one that the clock skips."""
        cells = np.arange(days.start * HOURS, days.stop * HOURS).reshape(-1, HOURS)
        return np.searchsorted(self.cells, cells)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of each hour of a row of the Panel."""
        steps = take_steps(values[None], self.first_step, self.step_at(len(self.cells)))
        return hourly_means(steps, self.steps_per_day)[0]


def steps_per_cycle(steps_per_day: int) -> int:
    """Return the fewest steps that make whole hours."""
    return steps_per_day // math.gcd(steps_per_day, HOURS)


def hourly_means(values: np.ndarray, steps_per_day: int) -> np.ndarray:
    """Turn [rows, steps] into [rows, hours]. An hour is NaN unless half of it has values."""
    if steps_per_day == HOURS:
        return values
    steps = steps_per_cycle(steps_per_day)
    edges, hours = (
        np.arange(steps + 1)[:, None] * HOURS / steps_per_day,
        np.arange(steps * HOURS // steps_per_day),
    )
    shares = (np.minimum(edges[1:], hours + 1) - np.maximum(edges[:-1], hours)).clip(0).astype(np.float32)
    cycles = values.reshape(-1, steps)
    is_known = ~np.isnan(cycles)
    sums, known = np.where(is_known, cycles, 0) @ shares, is_known.astype(np.float32) @ shares
    return np.where(known > 0.49, sums / known.clip(0.49), np.nan).reshape(len(values), -1)


def running_mean(values: np.ndarray, keep: float) -> np.ndarray:
    """Return the mean of each of [..., days] and those before it, whose weights fade by `keep` each day.

    Matrix products over blocks of days are several times as fast as a recursive filter. No value may be NaN.
    """
    days = values.shape[-1]
    within, between, weights = _fading(keep, days)
    if not len(between):
        return np.asarray(values @ within)
    padded = np.zeros((*values.shape[:-1], (len(between) + 1) * BLOCK_DAYS), np.float32)
    padded[..., :days] = values
    blocks = padded.reshape(-1, BLOCK_DAYS)
    ends = (blocks @ within[:, -1].copy()).reshape(*values.shape[:-1], -1)
    padded[..., BLOCK_DAYS::BLOCK_DAYS] += ends[..., :-1] @ between
    return np.asarray((blocks @ within).reshape(padded.shape)[..., :days] * weights)


@lru_cache(256)
def _fading(keep: float, days: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights within a block, those of earlier blocks, and each day's scale."""

    def powers(base: float, size: int) -> np.ndarray:
        matrix = np.triu(base ** np.abs(np.arange(size) - np.arange(size)[:, None]))
        return np.where(matrix > 1e-12, matrix, 0).astype(np.float32)

    weights = ((1 - keep) / (1 - keep ** np.arange(1, days + 1))).astype(np.float32)
    if days <= 4 * BLOCK_DAYS:
        return powers(keep, days) * weights, np.zeros(0), weights
    return powers(keep, BLOCK_DAYS), keep * powers(keep**BLOCK_DAYS, (days - 1) // BLOCK_DAYS), weights


@lru_cache(64)
def row_weights(days: int, half_life: float) -> np.ndarray:
    """Weigh the days before a fit: recent ones most, and those of the same season in earlier years."""
    age = np.arange(days, 0, -1)
    season = 1 + 0.6 * np.cos((age + 14) * (2 * np.pi / 365.25))
    return (0.5 ** (age / half_life) * season).astype(np.float32)


@lru_cache(64)
def neighbours(days: int, least: float) -> np.ndarray:
    """Return [24, 24]: how much each hour borrows from the others. The fewer days there are, the more."""
    apart = np.abs(np.arange(HOURS)[:, None] - np.arange(HOURS))
    return np.asarray(max(least, 80 / (80 + days)) ** apart, np.float32)
