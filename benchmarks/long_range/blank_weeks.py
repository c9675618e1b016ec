"""GEFCom2012's eight blanked weeks, each from its past alone, by the competition's weighted RMSE.

python -m benchmarks.long_range.blank_weeks ../shared/data
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.long_range.fleets import read_fleet

PUBLISHED_BENCHMARK, WEIGHT_OF_THE_TOTAL = 69_557, 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    load, weather, country = read_fleet(data, "gefcom2012")
    days = pd.read_csv(data / "gefcom2012/Load_solution.csv").query("zone_id <= 20 and year < 2008")
    days = days.set_index([pd.to_datetime(days[["year", "month", "day"]]), "zone_id"]).filter(regex=r"^h\d")
    actual = days.set_axis(pd.to_timedelta(range(24), "h"), axis=1).stack().unstack(1).add_prefix("zone ")
    actual.index = actual.index.get_level_values(0) + actual.index.get_level_values(1)
    errors = []
    for origin in actual.index[::168]:
        past = load[load.index < origin]
        forecast = metercast.predict("pretrained", past, covariates=[weather], horizon="7d", country=country)
        week = forecast.pivot(index="timestamp", columns="series", values="forecast")
        errors.append(week - actual.loc[week.index])
    zones = pd.concat(errors)
    squares = (zones**2).sum(axis=1) + WEIGHT_OF_THE_TOTAL * zones.sum(axis=1) ** 2
    rmse = np.sqrt(squares.mean() / (zones.shape[1] + WEIGHT_OF_THE_TOTAL))
    print(f"Weighted RMSE: {rmse:,.0f}. The competition's benchmark has {PUBLISHED_BENCHMARK:,}.")


if __name__ == "__main__":
    main()
