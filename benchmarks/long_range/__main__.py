"""A year ahead: the error beside Hong's regression, and how well months' intervals and chances hold.

python -m benchmarks.long_range ../shared/data [FLEET ...]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from benchmarks.long_range.fleets import ORIGINS, WITHOUT_WEATHER, Case, cases
from benchmarks.long_range.hong import hong_forecast

LIMIT_QUANTILE = 0.98
"""A meter's limit is this quantile of its last year's hours."""
CHANCE_BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1]
LEAST_OBSERVED = 0.98


def forecast_year(case: Case, weather: pd.DataFrame | None, **options: Any) -> pd.DataFrame:
    settings: dict[str, Any] = {
        "country": case.country,
        "unit": "kW",
        "stamps": "start",
        "load_columns": list(case.load),
    }
    settings |= {"timezone": str(case.origin.tz)} if case.origin.tz else {}
    settings |= {} if weather is None else {"covariates": [weather]}
    return metercast.predict("pretrained", case.past, horizon="1y", **settings, **options)


def with_the_weather_that_came(case: Case) -> pd.DataFrame:
    """Return each meter's mean absolute error over its mean load, and that of Hong's regression."""
    assert case.weather is not None
    actual, forecast = case.actual, forecast_year(case, case.weather)
    ours = forecast.pivot(index="timestamp", columns="series", values="forecast")
    temperature = case.weather.filter(like="temperature").mean(axis=1)
    hong = case.past.apply(hong_forecast, args=(temperature, actual.index))
    errors = {
        name: (rows - actual + 0 * hong).abs().mean() for name, rows in (("ours", ours), ("hong", hong))
    }
    is_ok = forecast.groupby("series")["status"].first() == "ok"
    return pd.DataFrame(errors).div(actual.abs().mean(), axis=0).assign(ok=is_ok)


def same_months_before(case: Case) -> pd.DataFrame:
    """Return the baseline: each calendar month's mean, peak and lowest load in the last year."""
    past = case.past[case.origin - pd.DateOffset(years=1) :]
    months = past.groupby(past.index.month).agg(["mean", "max", "min"]).reindex(range(1, 13))
    return months.ffill().bfill().stack(0).add_prefix("past ")


def with_unknown_weather(case: Case) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the scores of each meter's months, and each day's chance of exceeding beside what came."""
    limits = case.past.iloc[-8760:].quantile(LIMIT_QUANTILE)
    meters = limits.rename_axis("meter").reset_index(name="limit")
    weather = None if case.weather is None else case.weather[: case.past.index[-1]]
    tables = forecast_year(case, weather, meters=meters, daily=True, monthly=True).attrs
    joined = {}
    for name, key, form in (("monthly", "month", "%Y-%m"), ("daily", "day", "%Y-%m-%d")):
        hours = case.actual.set_axis(case.actual.index.strftime(form)).stack().groupby(level=[0, 1])
        came = pd.DataFrame({"sum": hours.mean() * hours.size(), "max": hours.max(), "min": hours.min()})
        came = came[hours.count() >= LEAST_OBSERVED * hours.size()].rename_axis([key, "series"])
        joined[name] = pd.DataFrame(tables[name]).join(came, on=[key, "series"], how="inner")
    months, days = joined["monthly"], joined["daily"]
    whole = pd.DataFrame(tables["monthly"]).query("month == 'all'").set_index("series")
    months = months.assign(calendar_month=months["month"].str[5:].astype(int))
    months = months.join(same_months_before(case), on=["calendar_month", "series"])
    usual_peak = months.groupby("series")["max"].transform("mean")
    usual_load = months["series"].map(case.actual.abs().mean())
    scores = {
        "energy covered": months["sum"].between(months["energy_q0.1"], months["energy_q0.9"]),
        "peak covered": months["max"].between(months["peak_q0.1"], months["peak_q0.9"]),
        "year's peak above q0.9": months["series"].map(
            case.actual.max() > whole["peak_q0.9"][case.load.columns]
        ),
    }
    months["past sum"] = months["past mean"] * months["days"] * 24
    forecasts = {"": ("energy", "peak", "lowest"), "baseline's ": ("past sum", "past max", "past min")}
    for whose, (energy, peak, lowest) in forecasts.items():
        scores[f"{whose}energy bias"] = (months[energy] - months["sum"]) / (usual_load * months["days"] * 24)
        scores[f"{whose}energy error"] = scores[f"{whose}energy bias"].abs()
        scores[f"{whose}peak bias"] = (months[peak] - months["max"]) / usual_peak
        scores[f"{whose}peak error"] = scores[f"{whose}peak bias"].abs()
        scores[f"{whose}lowest error"] = (months[lowest] - months["min"]).abs() / usual_load
    return pd.DataFrame(scores), days[["p_above"]].assign(came=days["max"] > days["series"].map(limits))


def by_chance(days: pd.DataFrame) -> pd.DataFrame:
    """Return the mean chance of the days in each bin, and the share of them that exceeded their limit."""
    weighted = days[["p_above", "came"]].mul(days["weight"], axis=0).assign(weight=days["weight"])
    sums = weighted.groupby(pd.cut(days["p_above"], CHANCE_BINS, include_lowest=True)).sum()
    return sums[["p_above", "came"]].div(sums["weight"], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("fleets", nargs="*", default=[*ORIGINS, *WITHOUT_WEATHER])
    options = parser.parse_args()
    rows, all_days = {}, []
    for fleet in options.fleets:
        chosen = cases(options.data, fleet) if fleet in ORIGINS else WITHOUT_WEATHER[fleet](options.data)
        months, days = map(pd.concat, zip(*map(with_unknown_weather, chosen), strict=True))
        rows[fleet] = {"meter-years": sum(case.load.shape[1] for case in chosen), **months.mean()}
        if fleet in ORIGINS:
            errors = pd.concat(map(with_the_weather_that_came, chosen)).mean()
            rows[fleet] |= {**errors, "ratio": errors["ours"] / errors["hong"]}
            all_days.append(days.assign(weight=1 / len(days)))
        print(fleet, {name: round(float(figure), 3) for name, figure in rows[fleet].items()}, flush=True)
    table = pd.DataFrame(rows).T
    if all_days:
        means = table.dropna(subset="ratio").mean()
        table.loc["mean with weather"] = {**means, "ratio": np.exp(np.log(table["ratio"]).mean())}
        print("\nDays by their chance of exceeding, with each fleet with weather counting alike:")
        print(by_chance(pd.concat(all_days, ignore_index=True)).to_string(float_format="{:.3f}".format))
    print("", table.to_string(float_format="{:.3f}".format), sep="\n")


if __name__ == "__main__":
    main()
