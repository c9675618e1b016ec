"""Made-up changes to real windows, for what a corpus lacks: climates, solar power, charging, steps, gaps."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from metercast.lightning_modules.networks.day_transformer.days import (
    HOURS,
    IS_HOLIDAY,
    IS_WORKDAY,
    NEXT_IS_WORKDAY,
)
from metercast.pretraining.corpus import WINDOW_HOURS, Corpus, Window


def augment(window: Window, corpus: Corpus, random: Generator) -> Window:
    def happens(share: float) -> bool:
        return random.random() < share

    if happens(0.15):
        window = _with_other_peaks(window, random)
    if happens(0.04):
        window = _as_sessions(window, random)
    elif window.celsius is None and happens(0.35):
        window = _in_another_climate(corpus.with_other_weather(window, random), random)
        window = _with_response(window, random) if happens(0.9) else window
    elif window.celsius is not None and happens(0.2):
        window = _with_response(window, random)
    changes = ((0.07, _with_solar), (0.06, _with_step), (0.15, _with_gaps), (0.35, _with_forecast_errors))
    for share, change in changes:
        window = change(window, random) if happens(share) else window
    if happens(0.15):
        window = replace(window, celsius=None)
    calendar = window.calendar
    if happens(0.1):  # A file without its zone.
        calendar = calendar[:, random.integers(HOURS) :]
    if happens(0.15):  # And without its country.
        calendar = calendar.copy()
        calendar[IS_WORKDAY] = np.where(
            calendar[IS_HOLIDAY] > 0, np.roll(calendar[IS_WORKDAY], 7 * HOURS), calendar[IS_WORKDAY]
        )
        calendar[IS_HOLIDAY], calendar[NEXT_IS_WORKDAY, :-HOURS] = 0, calendar[IS_WORKDAY, HOURS:]
    return replace(window, calendar=calendar)


def between(low: float, high: float, random: Generator) -> float:
    """Draw evenly on a logarithmic scale."""
    return float(low * (high / low) ** random.random())


def _following(values: np.ndarray, steps: float) -> np.ndarray:
    keep = np.exp(-1 / steps)
    return np.asarray(lfilter([1 - keep], [1, -keep], values, zi=[keep * values[0]])[0])


def wandering(size: int, steps: float, random: Generator) -> np.ndarray:
    """Return noise with a deviation of 1 that forgets itself in so many steps."""
    keep = np.exp(-1 / steps)
    return np.asarray(lfilter([(1 - keep**2) ** 0.5], [1, -keep], random.normal(size=size)))


def _daily_change(load: np.ndarray) -> float:
    changes = np.abs(load[HOURS:] - load[:-HOURS])
    return float(np.nansum(changes) / max(1, np.count_nonzero(~np.isnan(changes))))


def _at_steps(hourly: np.ndarray, window: Window) -> np.ndarray:
    middles = (np.arange(window.load.size) + 0.5) / window.load.shape[1] - 0.5
    return np.interp(middles, np.arange(len(hourly)), hourly).reshape(window.load.shape)


def _clock(window: Window) -> np.ndarray:
    return np.arctan2(*window.calendar[:2, :WINDOW_HOURS])


def _in_another_climate(window: Window, random: Generator) -> Window:
    if window.celsius is None:
        return window
    mean = window.celsius.mean()
    shifted = min(mean + random.uniform(-6, 12), 32)
    return replace(window, celsius=shifted + (window.celsius - mean) * random.uniform(0.4, 1.2))


def _with_response(window: Window, random: Generator) -> Window:
    """Add heating and cooling, with a threshold, a delay and a rhythm of their own."""
    if window.celsius is None:
        return window
    share = random.uniform(0.1, 0.9)
    felt = share * window.celsius + (1 - share) * _following(window.celsius, between(3, 48, random))
    heating = np.logaddexp(0, (random.uniform(9, 19) - felt) / 2)
    cooling = np.logaddexp(0, (felt - random.uniform(15, 26)) / 2) ** random.uniform(1, 1.5)
    mix = random.uniform(0.03, 0.97)
    response = mix * heating + (1 - mix) * cooling
    activity = np.nan_to_num((window.load.mean(axis=1) - np.nanmean(window.load)) / np.nanstd(window.load))
    rhythm = random.uniform(0, 0.5) * np.cos(_clock(window) + random.uniform(0, 2 * np.pi))
    unexplained = between(0.02, 0.2, random) * wandering(WINDOW_HOURS, between(8, 72, random), random)
    response *= np.exp(random.uniform(0, 0.4) * activity.clip(-2, 2) + rhythm + unexplained)
    size = between(0.3, 4, random) * _daily_change(window.load) / (_daily_change(response) + 0.1)
    return replace(window, load=window.load + size * _at_steps(response, window))


def _with_other_peaks(window: Window, random: Generator) -> Window:
    """Sharpen or flatten the peaks, as other appliances would."""
    above = (window.load - np.nanmin(window.load)) / np.nanstd(window.load)
    return replace(window, load=(above + 0.1) ** between(0.6, 1.5, random))


def _with_step(window: Window, random: Generator) -> Window:
    """Change the level for good, as a new tenant, machine or switching state would."""
    load, later = window.load.copy(), slice(random.integers(WINDOW_HOURS), None)
    size = between(0.3, 4, random) * np.nanstd(load)
    if random.random() < 0.5:
        load[later] += random.choice([-1, 1]) * size
    else:
        load[later] *= (1 + size / np.nanmean(np.abs(load))) ** random.choice([-1, 1])
    return replace(window, load=load)


def _with_solar(window: Window, random: Generator) -> Window:
    horizon = random.uniform(-0.35, 0.35)
    sun = (-np.cos(_clock(window) + random.uniform(-0.25, 0.15)) - horizon).clip(0) ** 1.3
    weather = wandering(WINDOW_HOURS, 20, random)
    if window.celsius is not None:  # A clear sky warms the day.
        warming = window.celsius - _following(window.celsius, 12)
        weather = 0.7 * weather + 0.7 * (warming - warming[sun > 0].mean()) / (warming[sun > 0].std() + 0.1)
    passing = wandering(window.load.size, window.load.shape[1], random).reshape(window.load.shape)
    sky = _at_steps(weather, window) + random.uniform(0.05, 0.5) * passing + random.uniform(0, 1.3)
    output = _at_steps(sun, window) * (0.1 + 0.9 / (1 + np.exp(-2 * sky)))
    return replace(window, load=window.load - between(1, 12, random) * np.nanstd(window.load) * output)


def _as_sessions(window: Window, random: Generator) -> Window:
    return replace(
        window, load=charging(window.load.ravel(), window.load.shape[1], random).reshape(window.load.shape)
    )


def charging(load: np.ndarray, per_hour: float, random: Generator) -> np.ndarray:
    """Let cars arrive as often as the load is high, and charge for a while. Too few leave it as it is."""
    rate = np.nan_to_num(load - np.nanquantile(load, 0.2)).clip(0) ** random.uniform(1, 2.5)
    arrivals = random.poisson(rate / (rate.mean() + 1e-12) * between(0.1, 6, random) / per_hour)
    starts = np.repeat(np.arange(len(load)), arrivals)
    stops = starts + 1 + random.gamma(3, between(0.3, 2, random) * per_hour, len(starts)).astype(int)
    power = random.choice([1.0, 2.0, 3.0], len(starts))
    begun, ended = (np.bincount(steps, power, len(load))[: len(load)] for steps in (starts, stops))
    return np.where(np.isnan(load), np.nan, np.cumsum(begun - ended)) if len(starts) > 20 else load


def _with_gaps(window: Window, random: Generator) -> Window:
    load = window.load.copy()
    for _ in range(random.integers(1, 8)):
        start = random.integers(WINDOW_HOURS)
        load[start : start + round(between(1, 150, random))] = np.nan
    return window if np.isnan(load).all() else replace(window, load=load)


def _with_forecast_errors(window: Window, random: Generator) -> Window:
    if window.celsius is None:
        return window
    return replace(
        window, celsius=window.celsius + random.uniform(0.3, 1.8) * wandering(WINDOW_HOURS, 10, random)
    )
