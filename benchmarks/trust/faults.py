"""Faults as meters and exports have them. Each changes one meter's readings before an origin."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

SENTINELS = (9999, 65535, 99999, 9999999, 2**32 - 1)
FACTORS = (2, 3, 5, 10, 20, 40, 100, 1000)
Random = np.random.Generator


@dataclass(frozen=True)
class Meter:
    """What a fault may know of its meter."""

    day: int
    peak: float


@dataclass(frozen=True)
class Fault:
    hours: tuple[float, float]
    """It lasts for a time between these, drawn evenly on a logarithmic scale."""
    change: Callable[[np.ndarray, Meter, Random], np.ndarray | float]
    is_real: bool = False
    """Whether it goes on after the origin if it lasts until then, so that a forecast should follow it."""
    is_last: bool = False
    """Whether it always lasts up to the origin."""


def _by_day(load: np.ndarray, day: int, change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    days = np.pad(np.nan_to_num(load), (0, -len(load) % day), mode="mean").reshape(-1, day)
    return change(days).ravel()[: len(load)]


def _flat_days(load: np.ndarray, meter: Meter, _: Random) -> np.ndarray:
    return _by_day(load, meter.day, lambda days: days.mean(axis=1, keepdims=True) + 0 * days)


def _zeros_by_day(load: np.ndarray, meter: Meter, random: Random) -> np.ndarray:
    return np.where(np.arange(len(load)) % meter.day < random.uniform(0.25, 0.6) * meter.day, 0, load)


def _daily_totals(load: np.ndarray, meter: Meter, random: Random) -> np.ndarray:
    is_last, rest = np.arange(meter.day) == meter.day - 1, random.choice([0, np.nan])
    return _by_day(load, meter.day, lambda days: np.where(is_last, days.sum(axis=1, keepdims=True), rest))


def _catch_up(load: np.ndarray, _: Meter, random: Random) -> np.ndarray:
    return np.append(np.full(len(load) - 1, random.choice([0, np.nan])), np.nansum(load))


def _dips(load: np.ndarray, meter: Meter, random: Random) -> np.ndarray:
    return load - (random.random(len(load)) < 0.03) * random.uniform(1, 3) * meter.peak


def _wrong_clock(load: np.ndarray, meter: Meter, random: Random) -> np.ndarray:
    """Each day's readings are moved round by the hours between two time zones."""
    steps = random.choice([-1, 1]) * random.integers(3, 13) * meter.day // 24
    return _by_day(load, meter.day, lambda days: np.roll(days, steps, axis=1))


def _frozen_with_noise(load: np.ndarray, meter: Meter, random: Random) -> np.ndarray:
    value = float(random.choice([0, load[np.isnan(load).argmin()]]))
    return value + random.uniform(0.001, 0.01) * meter.peak * random.random(len(load))


def _straight_line(load: np.ndarray, *_: object) -> np.ndarray:
    return np.linspace(load[np.isnan(load).argmin()], load[-1 - np.isnan(load[::-1]).argmin()], len(load))


BRIEF, DAYS, WEEKS = (1, 3), (3, 168), (24, 720)
FAULTS = {
    "dead": Fault((3, 720), lambda *_: 0.0),
    "stuck": Fault((3, 720), lambda load, *_: float(load[np.isnan(load).argmin()])),
    "flat daily estimates": Fault(WEEKS, _flat_days),
    "zeros by day": Fault(WEEKS, _zeros_by_day),
    "a day's total in one reading": Fault(WEEKS, _daily_totals),
    "fall in level": Fault((6, 1000), lambda load, _, random: load / random.choice(FACTORS), is_real=True),
    "rise in level": Fault((6, 1000), lambda load, _, random: load * random.choice(FACTORS), is_real=True),
    "partial last reading": Fault(
        (0, 0), lambda load, _, random: load * random.uniform(0.1, 0.6), is_last=True
    ),
    "catch-up": Fault((2, 12), _catch_up),
    "charging session": Fault(BRIEF, lambda load, meter, random: load + random.uniform(1, 3) * meter.peak),
    "dips below zero": Fault((168, 1400), _dips),
    "sentinels": Fault((1, 168), lambda _, __, random: float(random.choice(SENTINELS))),
    "spike": Fault(BRIEF, lambda load, _, random: load * random.choice([100, 1000, 10**6])),
    "flipped sign": Fault(DAYS, lambda load, *_: -load),
    "running total": Fault(
        DAYS, lambda load, meter, random: np.nancumsum(load) + 100 * random.random() * meter.peak
    ),
    "wrong clock": Fault(WEEKS, _wrong_clock),
    "frozen with noise": Fault((6, 720), _frozen_with_noise),
    "straight line": Fault((12, 336), _straight_line),
    "a few times too high": Fault((0, 0), lambda load, _, random: load * random.uniform(2.5, 6)),
}


def inject(load: np.ndarray, origin: int, day: int, name: str, random: Random) -> dict[str, object]:
    """Put a fault into one meter's readings in place, and return what it is like.

    Half of the faults last up to the origin. A third have gaps, and a fifth have occurred once before.
    """
    fault, meter = FAULTS[name], Meter(day, float(np.nanquantile(np.abs(load[:origin]), 0.98)))
    hours = np.exp(random.uniform(*np.log(np.maximum(fault.hours, 1e-3))))
    steps = max(1, round(hours * day / 24))
    lasts = fault.is_last or random.random() < 0.5
    stop = origin - (0 if lasts else round(np.exp(random.uniform(0, np.log(14 * day)))))
    first, has_gaps, repeats = max(stop - steps, 0), random.random() < 1 / 3, random.random() < 1 / 5
    changed = slice(first, None if lasts and fault.is_real else stop)
    before = np.nansum(np.abs(load[changed]))
    load[changed] = fault.change(load[changed], meter, random)
    size = np.nansum(np.abs(load[changed])) / (before or 1)
    earlier_stop = first - int(random.integers(day, 14 * day))
    if repeats := repeats and steps <= 7 * day and earlier_stop > steps:
        earlier = slice(earlier_stop - steps, earlier_stop)
        load[earlier] = fault.change(load[earlier], meter, random)
    if has_gaps:
        load[first : origin - 1][random.random(max(origin - 1 - first, 0)) < 0.05] = np.nan
    facts = {"hours": steps * 24 / day, "hours ago": (origin - stop) * 24 / day, "size": size}
    return {"fault": name, **facts, "gaps": has_gaps, "repeated": repeats}
