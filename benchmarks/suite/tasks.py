"""The tasks, and the data of each."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import metercast
from benchmarks.corpus import weather_of

NOISE_CELSIUS, NOISE_KEPT_PER_HOUR = 1.2, 0.9
"""The made-up error of a weather forecast."""
MOST_DAYS = 4 * 365
PLACES = {
    "buildings": ("Europe/London", "GB-ENG"),
    "gefcom2012": (None, "US"),
    "homes": ("Australia/Sydney", "AU-NSW"),
    "panama": (None, "PA"),
}
"""The other fleets have theirs in meta.json."""
SEEN_IN_OTHER_YEARS = {"germany": "europe_2016/DE", "nsw_forecasts": "nsw/NSW"}
"""The network of pretrained-1 learned from these series, so they count in no mean. `nsw` has no task."""


@dataclass(frozen=True)
class Task:
    fleet: str
    weather: bool = False
    hourly: bool = False
    """Whether finer steps are averaged to hours."""
    days: int = 1
    daily: bool = False
    """Issued at 10:00, with readings 3 hours late and a noisy temperature."""
    forecasts: bool = False
    """Whether the horizon reads true weather forecasts."""
    history: int | None = None
    """The days of readings that there are, if not all."""
    meters: tuple[str, ...] = ()
    """Series of one fleet that differ in their place or period are tasks of their own."""

    @property
    def name(self) -> str:
        traits = [self.fleet, *self.meters[:1], "weather" * self.weather, "forecasts" * self.forecasts]
        traits += ["hourly" * self.hourly, "week" * (self.days == 7), "daily job" * self.daily]
        return ", ".join(filter(None, [*traits, f"{self.history} days" if self.history else ""]))

    def open(self, data: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the load, and the other arguments of `metercast.fit`."""
        load, weather = _read(data, self.fleet)
        load = load[list(self.meters) or load.columns].dropna(how="all")
        step = pd.Timedelta("1h") if self.hourly else load.index.diff().min()
        load = load.resample(step, origin="start").mean().iloc[-(pd.Timedelta(days=MOST_DAYS) // step) :]
        timezone, country = PLACES.get(self.fleet) or _place(data / "fleets" / self.fleet, load.columns[0])
        horizon = self.days * (pd.Timedelta(days=1) // step)
        settings: dict[str, Any] = {"timezone": timezone, "country": country, "horizon": horizon}
        settings |= {"stamps": "start"} | ({"issue_time": "10:00", "delay": "3h"} if self.daily else {})
        names = [f"meter {at}" for at in range(load.shape[1])]
        if self.weather:
            weather = (
                weather.resample(step, origin=load.index[0]).mean().reindex(load.index).interpolate(limit=8)
            )
            tables = [self._weather_of(weather.rename_axis("time"), series) for series in load]
            is_shared = all(table.equals(tables[0]) for table in tables)
            by_meter = pd.concat(tables, keys=names, names=["series"]).reset_index("series")
            settings["covariates"] = [tables[0] if is_shared else by_meter]
        return load.rename_axis("time").set_axis(names, axis=1), settings

    def _weather_of(self, weather: pd.DataFrame, series: str) -> pd.DataFrame:
        columns = weather_of(weather, series)
        table = weather[list(columns)].rename(columns=columns)
        if self.daily:
            keep = NOISE_KEPT_PER_HOUR ** ((table.index[1] - table.index[0]) / pd.Timedelta("1h"))
            noise = np.random.default_rng(0).normal(size=len(table))
            table["temperature"] += NOISE_CELSIUS * lfilter([(1 - keep**2) ** 0.5], [1, -keep], noise)
        if self.forecasts:  # Each is known before its origin, and each observation once its time has come.
            ahead = weather[[f"forecast_{name}" for name in columns]].set_axis(table.columns, axis=1).dropna()
            ahead["issued"] = ahead.index - pd.Timedelta(days=2)
            table = pd.concat([ahead, table.assign(issued=table.index)])
        return table.rename(columns={"temperature": "temperature [°C]"})


TASKS = (
    Task("gefcom2012", weather=True),
    Task("buildings", weather=True),
    Task("homes"),
    Task("panama", weather=True),
    Task("algeria", weather=True),
    Task("amman", weather=True),
    Task("delhi", weather=True),
    Task("delhi_2017_2024"),
    Task("victoria", weather=True, hourly=True),
    Task("sundance_solar_homes", weather=True),
    Task("ucsd", hourly=True),
    *(
        Task("sydney_net_load", weather=True, hourly=True, meters=(meter,))
        for meter in ("solar_homes_300", "mascot_substation", "aedp_homes")
    ),
    *(
        Task("ev_charging", hourly=True, meters=meters)
        for meters in (("caltech", "jpl"), ("sap_france",), ("boulder",), ("perth_scotland",))
    ),
    Task("germany", weather=True, hourly=True),
    Task("nsw_forecasts", weather=True, hourly=True, forecasts=True),
    Task("gefcom2012", weather=True, daily=True),
    Task("victoria", weather=True, daily=True),
    Task("germany", weather=True, daily=True),
    Task("buildings", days=7),
    Task("algeria", weather=True, days=7),
    Task("gefcom2012", weather=True, history=7),
    *(Task(fleet, history=days) for fleet in ("buildings", "homes") for days in (30, 2)),
)


def _place(folder: Path, series: str) -> tuple[str, str]:
    meta = json.loads((folder / "meta.json").read_text())
    zone, country = (
        meta[key][series] if isinstance(meta[key], dict) else meta[key] for key in ("zone", "country")
    )
    return zone, country


def _read(data: Path, fleet: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    def wide(path: str, zone: str) -> pd.DataFrame:
        table = pd.read_parquet(data / path).set_index("timestamp")
        return table.tz_localize(zone).tz_convert("UTC")

    def by_day(path: str) -> pd.DataFrame:
        return metercast.read(data / path).pivot(index="timestamp", columns="series", values="load")

    if fleet == "gefcom2012":
        celsius = (by_day("gefcom2012/temperature_history.csv").mean(axis=1) - 32) / 1.8
        return by_day("gefcom2012/Load_history.csv"), celsius.to_frame("temperature")
    if fleet == "panama":
        table = pd.read_csv(data / "panama/train.csv", index_col="datetime", parse_dates=True)
        return table[["DEMAND"]], table.rename(columns={"T2M_toc": "temperature"})
    if fleet == "buildings":
        weather = wide("cambridge-estates/bedford_weather.parquet", "UTC")
        load = wide("cambridge-estates/buildings_2017_2019.parquet", "UTC")
        return load, weather[["air_temperature_c"]].set_axis(["temperature"], axis=1)
    if fleet == "homes":
        return wide("sgsc-households/homes_hourly.parquet", "Etc/GMT-10"), pd.DataFrame()
    weather = data / "fleets" / fleet / "weather.parquet"
    load = pd.read_parquet(weather.with_name("load.parquet"))
    return load, pd.read_parquet(weather) if weather.exists() else pd.DataFrame()
