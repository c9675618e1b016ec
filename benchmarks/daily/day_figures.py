"""How right each day's energy and peak are, beside reading them off the curve, and adding its quantiles up.

python -m benchmarks.daily.day_figures ../shared/data [--end 2007-08-01] [FLEET ...]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS, ROOT
from metercast.config.yaml_files import read_config

DAYS, DAYS_APART, MOST_METERS, DAYS_OF_HISTORY = 20, 9, 20, 100


def score_fleet(data: Path, fleet: str, end: str | None) -> pd.DataFrame:
    """Forecast some of the last days by the pretrained model, each at ten on the morning before."""
    settings = read_config(ROOT / "configs" / fleet / "global.yaml").section("data")
    readings = metercast.read(data / fleet / FLEETS[fleet], **settings, end=end)
    load = readings.pivot(index="timestamp", columns="series", values="load")
    load, clock = load.iloc[:, :: -(-load.shape[1] // MOST_METERS)], load.index.tz_localize(None)
    shared = {name: settings[name] for name in ("timezone", "country", "unit") if name in settings}
    model, rows = metercast.load("pretrained"), []
    for day in pd.date_range(end=clock[-1].normalize(), periods=DAYS + 1, freq=f"{DAYS_APART}D")[:-1]:
        known = load[(clock < day) & (clock >= day - pd.Timedelta(days=DAYS_OF_HISTORY))]
        forecast = model.predict(known, day=day.date(), issue_time="10:00", daily=True, **shared)
        daily = pd.DataFrame(forecast.attrs["daily"]).set_index("series")
        curve, actual = (
            forecast.groupby("series")[["forecast", "q0.1", "q0.9"]],
            load[clock.normalize() == day],
        )
        for name, add in (("energy", "sum"), ("peak", "max"), ("lowest", "min")):
            own = daily.reindex(columns=[name, f"{name}_q0.1", f"{name}_q0.9"]).astype(float)
            for method, table in (("--daily", own), ("the curve", curve.agg(add))):
                table = table.set_axis(["point", "low", "high"], axis=1)
                rows.append(table.assign(actual=actual.dropna(axis=1).agg(add), figure=name, method=method))
    table = pd.concat(rows).dropna(subset=["point", "actual"]).reset_index(names="series")
    size = table.groupby(["series", "figure"])["actual"].transform("mean")
    error = (table["point"] - table["actual"]) / size
    scores = {
        "error": error.abs(),
        "bias": error,
        "too low": error < 0,
        "width": (table["high"] - table["low"]) / size,
    }
    scores["covered"] = (
        table["actual"].between(table["low"], table["high"]).where(table["low"].notna()).astype(float)
    )
    return pd.DataFrame(scores).replace(np.inf, np.nan).groupby([table["figure"], table["method"]]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("fleets", nargs="*", default=list(FLEETS))
    parser.add_argument("--end", help="Use only the readings before this day.")
    options = parser.parse_args()
    for fleet in options.fleets:
        scores = score_fleet(options.data, fleet, options.end)
        print("", fleet, scores.to_string(float_format="{:.1%}".format), sep="\n")


if __name__ == "__main__":
    main()
