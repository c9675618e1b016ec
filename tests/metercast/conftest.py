"""A small fleet whose parts are known, a model of it, and its mornings."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library

ZONE, PER_DEGREE, HOLIDAY_DROP = "Europe/Berlin", -2.0, -15.0
HOLIDAYS = pd.date_range("2023-06-06", "2024-04-30", freq="11D")


@dataclass(frozen=True)
class KnownFleet:
    """Meter n is n times (100 + pattern + PER_DEGREE * temperature + noise). A holiday is like a weekend."""

    load: pd.DataFrame
    weather: pd.DataFrame
    pattern: pd.Series
    run: library.Run
    """Its test part is from March to 8 April 2024, and so has a clock change."""
    groups: pd.DataFrame

    @property
    def checkpoint(self):
        return self.run.checkpoint

    def replay(self, archive, days, load=None, model=None, **settings):
        """Issue a forecast for each day, and return them all."""
        model, load = model or library.load(self.run), self.load if load is None else load
        settings = {"covariates": [self.weather["2024-01-15":]]} | settings
        days = pd.date_range(*days) if isinstance(days, tuple) else days
        return [
            model.predict(load["2024-01-15":], day=day.date(), archive=archive, **settings) for day in days
        ]


@pytest.fixture(scope="session")
def known(tmp_path_factory):
    random = np.random.default_rng(0)
    times = pd.date_range("2023-06-01", "2024-04-08 23:00", freq="h", tz=ZONE, name="timestamp")
    spells = pd.Series(random.normal(size=len(times))).ewm(halflife=24).mean().to_numpy()
    temperature = (10 + 3 * np.sin(2 * np.pi * (times.hour - 9) / 24) + 30 * spells).to_numpy().clip(-5, 25)
    is_weekday, is_holiday = times.day_of_week < 5, times.tz_localize(None).normalize().isin(HOLIDAYS)
    pattern = pd.Series(20 * np.sin(2 * np.pi * (times.hour - 6) / 24) - HOLIDAY_DROP * is_weekday, times)
    shape = 100 + pattern + PER_DEGREE * temperature + HOLIDAY_DROP * (is_weekday & is_holiday)
    load = pd.DataFrame(
        {f"m{n}": n * (shape + random.normal(0, 1.5, len(times))) for n in range(1, 7)}
    ).round(2)
    weather = pd.DataFrame({"temperature [°C]": temperature.round(2)}, times)
    groups = pd.DataFrame({"meter": load.columns, "group": ["north"] * 3 + ["south"] * 3})
    run = library.fit(
        load,
        model="LinearRegression",
        quantiles=[0.1, 0.9],
        folder=tmp_path_factory.mktemp("known") / "run",
        config={"report": False},
        covariates=[weather],
        meters=groups,
        country="none",
        holidays=list(HOLIDAYS.strftime("%Y-%m-%d")),
        issue_time="10:00",
        lookback=168,
        split=["2024-01-01", "2024-03-01"],
        unit="kW",
    )
    return KnownFleet(load, weather, pattern, run, groups)


@pytest.fixture(scope="session")
def known_archive(known, tmp_path_factory) -> Path:
    """The forecasts of the whole test part, with the intervals as they were calibrated."""
    folder = tmp_path_factory.mktemp("known") / "archive"
    known.replay(folder, ("2024-03-01", "2024-04-08"), adapt=False)
    return folder
