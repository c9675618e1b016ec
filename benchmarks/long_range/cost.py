"""The time of a year for one meter over 30 years of weather, beside that of one day from a cold start.

python -m benchmarks.long_range.cost
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.fleets import run

REPEATS = 3


def main() -> None:
    random = np.random.default_rng(0)
    times = pd.date_range("1995-01-01", "2024-12-31 23:00", freq="h", name="timestamp")
    spells = 30 * pd.Series(random.normal(size=len(times)), times).ewm(halflife=36).mean()
    wave = 3 * np.sin(2 * np.pi * (times.hour - 9) / 24) - 9 * np.cos(2 * np.pi * times.day_of_year / 365)
    temperature = (10 + wave + spells).round(1)
    load = 100 + 40 * (abs(times.hour - 13) < 6) + 4 * (15 - temperature).clip(lower=0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        temperature.to_frame("temperature [°C]").to_parquet(folder / "weather.parquet")
        (load + random.normal(0, 4, len(times)))["2022":].to_frame("load [kW]").to_csv(folder / "load.csv")
        day = [sys.executable, "cli.py", "predict", "--data.path", folder / "load.csv"]
        day += ["--data.country", "DE", "--output", folder / "forecast.csv"]
        year = [*day, "--data.covariates", folder / "weather.parquet", "--data.horizon", "1y", "--monthly"]
        one_day, one_year = (min(run(*command) for _ in range(REPEATS)) for command in (day, year))
    print(
        f"A day takes {one_day:.1f} s, and a year {one_year:.1f} s: {one_year / one_day:.2f} times as long."
    )


if __name__ == "__main__":
    main()
