"""A year ahead: the error beside Hong's regression, and how well months' intervals and chances hold.

python -m benchmarks.long_range ../shared/data [FLEET ...]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from benchmarks.long_range.fleets import ORIGINS, Case, cases
from benchmarks.long_range.hong import hong_forecast

LIMIT_QUANTILE = 0.98
"""A meter's limit is this quantile of its last year's hours."""
CHANCE_BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
LEAST_OBSERVED = 0.98


def forecast_year(case: Case, weather: pd.DataFrame, **options: Any) -> pd.DataFrame:
    settings: dict[str, Any] = {
        "country": case.country,
        "unit": "kW",
        "stamps": "start",
        "load_columns": list(case.load),
    }
    settings |= {"timezone": str(case.origin.tz)} if case.origin.tz else {}
    return metercast.predict(
        "pretrained", case.past, covariates=[weather], horizon="1y", **settings, **options
    )


def with_the_weather_that_came(case: Case) -> pd.DataFrame:
    """Return each meter's mean absolute error over its mean load, and that of Hong's regression."""
    actual, forecast = case.actual, forecast_year(case, case.weather)
    ours = forecast.pivot(index="timestamp", columns="series", values="forecast")
    temperature = case.weather.filter(like="temperature").mean(axis=1)
    hong = case.past.apply(hong_forecast, args=(temperature, actual.index))
    errors = {
        name: (rows - actual + 0 * hong).abs().mean() for name, rows in (("ours", ours), ("hong", hong))
    }
    is_ok = forecast.groupby("series")["status"].first() == "ok"
    return pd.DataFrame(errors).div(actual.abs().mean(), axis=0).assign(ok=is_ok)


def with_unknown_weather(case: Case) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the scores of each meter's months, and each day's chance of exceeding beside what came."""
    limits = case.past.iloc[-8760:].quantile(LIMIT_QUANTILE)
    meters, weather = (
        limits.rename_axis("meter").reset_index(name="limit"),
        case.weather[: case.past.index[-1]],
    )
    tables = forecast_year(case, weather, meters=meters, daily=True, monthly=True).attrs
    joined = {}
    for name, key, form in (("monthly", "month", "%Y-%m"), ("daily", "day", "%Y-%m-%d")):
        hours = case.actual.set_axis(case.actual.index.strftime(form)).stack().groupby(level=[0, 1])
        came = pd.DataFrame({"sum": hours.mean() * hours.size(), "max": hours.max()})
        came = came[hours.count() >= LEAST_OBSERVED * hours.size()].rename_axis([key, "series"])
        joined[name] = pd.DataFrame(tables[name]).join(came, on=[key, "series"], how="inner")
    months, days = joined["monthly"], joined["daily"]
    scores = {
        "energy covered": months["sum"].between(months["energy_q0.1"], months["energy_q0.9"]),
        "peak covered": months["max"].between(months["peak_q0.1"], months["peak_q0.9"]),
        "peak bias": (months["peak"] - months["max"]) / months.groupby("series")["max"].transform("mean"),
    }
    return pd.DataFrame(scores), days[["p_above"]].assign(came=days["max"] > days["series"].map(limits))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("fleets", nargs="*", default=list(ORIGINS))
    options = parser.parse_args()
    rows, all_days = {}, []
    for fleet in options.fleets:
        chosen = cases(options.data, fleet)
        errors = pd.concat(map(with_the_weather_that_came, chosen))
        months, days = map(pd.concat, zip(*map(with_unknown_weather, chosen), strict=True))
        ratio = errors["ours"].mean() / errors["hong"].mean()
        rows[fleet] = {"meter-years": len(errors), **errors.mean(), "ratio": ratio, **months.mean()}
        all_days.append(days.assign(weight=1 / len(days)))
        print(fleet, {name: round(float(figure), 3) for name, figure in rows[fleet].items()}, flush=True)
    table, days = pd.DataFrame(rows).T, pd.concat(all_days, ignore_index=True)
    table.loc["mean"] = {**table.mean(), "ratio": np.exp(np.log(table["ratio"]).mean())}
    print("", table.to_string(float_format="{:.3f}".format), sep="\n")
    weighted = days[["p_above", "came"]].mul(days["weight"], axis=0).assign(weight=days["weight"])
    sums = weighted.groupby(pd.cut(days["p_above"], CHANCE_BINS, include_lowest=True)).sum()
    print("\nDays by their chance of exceeding, with each fleet counting alike:")
    print(sums[["p_above", "came"]].div(sums["weight"], axis=0).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
