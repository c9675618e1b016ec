"""Replay five weeks of a daily job on the synthetic fleet, in which a few things go wrong.

python examples/daily_demo.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from metercast.datamodules.readers.demo import COUNTRY, TIMEZONE, demo_panel

MORNINGS = pd.date_range(end="2024-12-11 10:00", periods=35, tz=TIMEZONE)
OVERSLEPT = MORNINGS[-12]


def main(folder: Path) -> None:
    panel = demo_panel()
    times = panel.grid.times(np.arange(panel.steps)).rename("timestamp")
    load = pd.DataFrame(panel.load.T, times, panel.series)["2024-01-01":]
    weather = pd.DataFrame({"temperature [°C]": panel.covariates[0].values[0, : panel.steps]}, times)
    weather = weather["2024-01-01":].round(1)
    load.loc["2024-12-08 14:00":, "synthetic_office_02"] = 0
    load.loc["2024-12-05":"2024-12-07", "synthetic_home_04"] = 0.512
    load.loc["2024-12-10":, "synthetic_industry_03"] *= 1.8
    groups = {
        name: {"home": "homes", "office": "offices"}.get(name.split("_")[1], "industry") for name in load
    }
    meters = pd.DataFrame({"meter": list(groups), "group": list(groups.values()), "whole group": "all"})

    folder.mkdir(parents=True, exist_ok=True)
    load[load.index < MORNINGS[-1]].to_csv(folder / "load.csv")
    weather[weather.index < MORNINGS[-1] + pd.Timedelta(days=2)].to_csv(folder / "weather.csv")
    model = metercast.load("pretrained")
    settings = {
        "timezone": TIMEZONE,
        "country": COUNTRY,
        "unit": "kW",
        "issue_time": "10:00",
        "meters": meters,
    }
    for morning in MORNINGS.drop(OVERSLEPT):
        # After the first morning the next days' weather is enough, as the archive has the earlier days'.
        ahead = weather[None if morning == MORNINGS[0] else morning : morning + pd.Timedelta(days=3)]
        model.predict(load[load.index < morning], covariates=[ahead], archive=folder / "archive", **settings)
        print(f"Forecast on the morning of {morning:%Y-%m-%d}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
