"""The benchmark fleets as hours in local time, each with its weather and its origins."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

import metercast

ORIGINS = {
    "algeria": ["2017-01-01"],
    "amman": ["2013-01-01", "2014-01-01"],
    "buildings": ["2018-01-01", "2019-01-01"],
    "delhi": ["2011-04-01", "2012-04-01"],
    "gefcom2012": ["2006-07-01", "2007-06-01"],
    "germany": ["2018-01-01", "2019-01-01", "2022-01-01", "2024-01-01"],
    "nsw": ["2013-01-01", "2015-07-01", "2017-01-01", "2019-01-01"],
    "nsw_forecasts": ["2025-05-01"],
    "panama": ["2017-01-01", "2018-04-01"],
    "sydney_net_load": ["2012-06-01", "2022-06-01", "2023-06-01"],
    "victoria": ["2013-01-01", "2014-01-01"],
}
EVERY_NTH_BUILDING = 3
CHARGING_SITES = ("boulder", "caltech", "sap_france")


@dataclass(frozen=True)
class Case:
    load: pd.DataFrame
    weather: pd.DataFrame | None
    country: str
    origin: pd.Timestamp

    @property
    def past(self) -> pd.DataFrame:
        return self.load[self.load.index < self.origin].dropna(how="all").asfreq("h")

    @property
    def actual(self) -> pd.DataFrame:
        return self.load.reindex(
            pd.date_range(self.origin, self.origin + pd.DateOffset(years=1), freq="h")[:-1]
        )


def cases(data: Path, fleet: str) -> list[Case]:
    """Return a Case per origin, with the meters that have readings for most of the year on each side."""
    load, weather, country = read_fleet(data, fleet)
    found = []
    for text in ORIGINS[fleet]:
        origin, year = pd.Timestamp(text, tz=load.index.tz), pd.Timedelta(days=365)
        sides = (load[origin - year : origin], load[origin : origin + year])
        meters = load.columns[pd.concat([side.count() > 0.8 * 8760 for side in sides], axis=1).all(axis=1)]
        own = weather
        if fleet == "sydney_net_load":  # Its series lie in different places, so an origin takes one.
            meters = meters[-1:]
            own = weather.filter(regex=f"_{meters[0]}$").rename(columns=lambda name: name.split("_")[0])
        found.append(Case(load[meters], own, country, origin))
    return found


def _homes(data: Path) -> list[Case]:
    """The readings end after seven months of the horizon. The method was tuned on the other homes."""
    load = pd.read_parquet(data / "sgsc-households/homes_hourly.parquet").set_index("timestamp")
    load = load.iloc[:, ::2].tz_localize("Etc/GMT-10").tz_convert("Australia/Sydney")
    return [Case(load, None, "AU-NSW", pd.Timestamp("2013-07-01", tz="Australia/Sydney"))]


def _charging_sites(data: Path) -> list[Case]:
    folder, found = data / "fleets/ev_charging", []
    load, place = pd.read_parquet(folder / "load.parquet"), json.loads((folder / "meta.json").read_text())
    for site in CHARGING_SITES:
        zone = place["zone"][site]
        hours = load[[site]].tz_convert(zone).resample("h").mean().rename_axis("time")
        found.append(Case(hours, None, place["country"][site], pd.Timestamp("2019-03-01", tz=zone)))
    return found


def _net_load(data: Path) -> list[Case]:
    return [replace(case, weather=None) for case in cases(data, "sydney_net_load")]


WITHOUT_WEATHER = {"homes": _homes, "charging": _charging_sites, "net_load_alone": _net_load}


def read_fleet(data: Path, fleet: str) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """Return the load, the weather and the country."""
    if fleet == "gefcom2012":
        load, stations = (
            metercast.read(data / fleet / name).pivot(index="timestamp", columns="series", values="load")
            for name in ("Load_history.csv", "temperature_history.csv")
        )
        return load.add_prefix("zone ").asfreq("h"), ((stations - 32) / 1.8).add_prefix("temperature_"), "US"
    if fleet == "panama":
        table = pd.read_csv(data / "panama/train.csv", index_col="datetime", parse_dates=True).asfreq("h")
        return table[["DEMAND"]], table["T2M_toc"].to_frame("temperature"), "PA"
    if fleet == "buildings":
        names = ("buildings_2017_2019.parquet", "bedford_weather.parquet")
        load, weather = (
            pd.read_parquet(data / "cambridge-estates" / name).set_index("timestamp") for name in names
        )
        load, weather = load.iloc[:, ::EVERY_NTH_BUILDING].tz_localize("UTC"), weather.tz_localize("UTC")
        weather = weather.set_axis(["temperature", "humidity", "radiation"], axis=1)[
            load.index[0] : load.index[-1]
        ]
        place = {"zone": "Europe/London", "country": "GB-ENG"}
    else:
        folder = data / "fleets" / fleet
        load, weather = (pd.read_parquet(folder / f"{name}.parquet") for name in ("load", "weather"))
        weather = weather.filter(regex="^(temperature|humidity|radiation|wind)")
        place = json.loads((folder / "meta.json").read_text())
    load, weather = (
        frame.tz_convert(place["zone"]).resample("h").mean().rename_axis("time") for frame in (load, weather)
    )
    return load, weather, place["country"]
