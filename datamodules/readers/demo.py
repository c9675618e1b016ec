"""A seeded synthetic fleet: homes, offices and industry, with weather, holidays and gaps. Not real data."""

import numpy as np
import pandas as pd

from metercast.datamodules.panel.calendar import FEATURES, build_calendar
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.quantities import Measure
from metercast.datamodules.panel.timegrid import TimeGrid

COUNTRY = "DE"
TIMEZONE = "Europe/Berlin"
FLEET = {"home": 10, "office": 5, "industry": 3}
STEPS = (365 + 366) * 24
WEATHER_AHEAD = 14 * 24
SEED = 2023


def demo_panel() -> Panel:
    """Return two years of hourly load. The temperature runs two weeks further, as a forecast would."""
    random = np.random.default_rng(SEED)
    grid = TimeGrid(pd.Timestamp("2022-12-31 23:00"), pd.Timedelta(hours=1), TIMEZONE)
    steps = np.arange(STEPS + WEATHER_AHEAD)
    clock = grid.clock(steps)
    hour = clock.hour.to_numpy()
    workday = build_calendar(grid, steps, COUNTRY).features[:, FEATURES.index("workday")]
    season = -np.cos(2 * np.pi * (clock.day_of_year.to_numpy() - 20) / 365)
    daily_swing = 4 * np.sin(2 * np.pi * (hour - 9) / 24)
    temperature = 10 + 9 * season + daily_swing + 4 * _drift(random, len(steps), 72)
    heating, cooling = np.maximum(15 - temperature, 0), np.maximum(temperature - 21, 0)

    def peak(at: float, width: float) -> np.ndarray:
        return np.exp(-(((hour - at) / width) ** 2))

    def home() -> np.ndarray:
        morning = peak(random.uniform(6, 8) + 2 * (1 - workday), 1.5)
        evening = peak(random.uniform(18, 21), 2.5)
        habit = 0.2 + 0.5 * morning + 0.9 * evening + 0.3 * (1 - workday) * peak(13, 3)
        return (habit + random.uniform(0, 0.05) * heating) * random.lognormal(0, 0.2, len(steps))

    def office() -> np.ndarray:
        occupied = workday * np.minimum(1.5 * peak(random.uniform(12, 14), 4), 1)
        return 20 * (1 + occupied * (2 + 0.15 * cooling) + 0.03 * heating) + random.normal(0, 1.5, len(steps))

    def industry() -> np.ndarray:
        shifts = workday * ((hour >= 6) & (hour < random.choice([14, 22])))
        return 150 * (1 + 2.5 * shifts + 0.02 * cooling) + random.normal(0, 10, len(steps))

    names, loads = [], []
    for kind, simulate in (("home", home), ("office", office), ("industry", industry)):
        for number in range(1, FLEET[kind] + 1):
            load = simulate() * random.uniform(0.6, 1.6) * (1 + 0.05 * _drift(random, len(steps), 24 * 14))
            for start in random.integers(1, STEPS - 24 * 14, size=4):
                load[start : start + random.integers(1, 72)] = np.nan
            names.append(f"synthetic_{kind}_{number:02d}")
            loads.append(load[:STEPS])
    return Panel(
        load=np.round(loads, 3).astype(np.float32),
        series=tuple(names),
        grid=grid,
        unit="kW",
        covariates=(
            Covariate(
                "temperature",
                temperature[None].astype(np.float32),
                known_ahead=True,
                measure=Measure("temperature", "°C"),
            ),
        ),
        synthetic=True,
    )


def _drift(random: np.random.Generator, steps: int, memory: int) -> np.ndarray:
    """Draw noise of deviation 1 that forgets its past over `memory` steps."""
    kernel = np.exp(-np.arange(5 * memory) / memory)
    noise = random.normal(size=steps + len(kernel) - 1)
    return np.convolve(noise, kernel / np.linalg.norm(kernel), mode="valid")
