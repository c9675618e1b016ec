"""The tasks, and the data of each."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import metercast

NOISE_CELSIUS, NOISE_KEPT_PER_HOUR = 1.2, 0.9
"""The made-up error of a weather forecast."""
PLACES = {
    "algeria": ("Africa/Algiers", "DZ"),
    "buildings": ("Europe/London", "GB-ENG"),
    "ev_charging": ("America/Los_Angeles", "US"),
    "gefcom2012": (None, "US"),
    "germany": ("Europe/Berlin", "DE"),
    "homes": ("Australia/Sydney", "AU-NSW"),
    "panama": (None, "PA"),
    "sydney_net_load": ("Australia/Sydney", "AU-NSW"),
    "ucsd": ("America/Los_Angeles", "US-CA"),
    "victoria": ("Australia/Melbourne", "AU-VIC"),
}


@dataclass(frozen=True)
class Task:
    fleet: str
    weather: bool = False
    days: int = 1
    daily: bool = False
    """Issued at 10:00, with readings 3 hours late and noisy weather."""
    history: int | None = None
    """The days of readings that there are, if not all."""
    meters: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        traits = [
            *self.meters[:1],
            "weather" * self.weather,
            "week" * (self.days == 7),
            "daily job" * self.daily,
        ]
        return ", ".join(filter(None, [self.fleet, *traits, self.history and f"{self.history} days"]))  # type: ignore[list-item]

    def open(self, data: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the load, and the other arguments of `metercast.fit`."""
        load, celsius = _read(data, self.fleet)
        load = load[list(self.meters) or load.columns].dropna(how="all")
        step, (timezone, country) = load.index[1] - load.index[0], PLACES[self.fleet]
        load = load.asfreq(step).iloc[-(pd.Timedelta(days=4 * 365) // step) :]
        horizon = self.days * (pd.Timedelta(days=1) // step)
        settings: dict[str, Any] = {"timezone": timezone, "country": country, "horizon": horizon}
        if self.daily:
            settings |= {"issue_time": "10:00", "delay": "3h"}
        if self.weather:
            column = celsius.get(f"temperature_{self.meters[:1] and self.meters[0]}", celsius.iloc[:, 0])
            column = column.reindex(load.index).interpolate(limit=8).rename("temperature [°C]")
            keep = NOISE_KEPT_PER_HOUR ** (step / pd.Timedelta("1h"))
            noise = lfilter(
                [(1 - keep**2) ** 0.5], [1, -keep], np.random.default_rng(0).normal(size=len(load))
            )
            settings["covariates"] = [(column + self.daily * NOISE_CELSIUS * noise).to_frame()]
        return load.rename_axis("time").set_axis(
            [f"meter {at}" for at in range(load.shape[1])], axis=1
        ), settings


TASKS = (
    Task("gefcom2012"),
    Task("gefcom2012", weather=True),
    Task("gefcom2012", weather=True, daily=True),
    Task("gefcom2012", weather=True, history=7),
    Task("buildings"),
    Task("buildings", weather=True, days=7),
    Task("buildings", history=30),
    Task("buildings", history=2),
    Task("homes"),
    Task("homes", history=30),
    Task("homes", history=2),
    Task("panama", weather=True),
    Task("algeria", weather=True),
    Task("algeria", days=7),
    Task("victoria", weather=True),
    Task("victoria", weather=True, daily=True),
    Task("sydney_net_load", weather=True, meters=("solar_homes_300",)),
    Task("ev_charging", meters=("caltech", "jpl")),
    Task("germany", weather=True, daily=True),
    Task("ucsd"),
)


def _read(data: Path, fleet: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    def wide(path: str, **settings: Any) -> pd.DataFrame:
        return metercast.read(data / path, **settings).pivot(
            index="timestamp", columns="series", values="load"
        )

    if fleet == "gefcom2012":
        stations = wide("gefcom2012/temperature_history.csv")
        return wide("gefcom2012/Load_history.csv"), ((stations.mean(axis=1) - 32) / 1.8).to_frame()
    if fleet == "panama":
        table = pd.read_csv(data / "panama/train.csv", index_col="datetime", parse_dates=True)
        return table[["DEMAND"]], table[["T2M_toc"]]
    if fleet == "buildings":
        weather = pd.read_parquet(data / "cambridge-estates/bedford_weather.parquet").set_index("timestamp")
        return wide("cambridge-estates/buildings_2017_2019.parquet", timezone="UTC"), weather.tz_localize(
            "UTC"
        )
    if fleet == "homes":
        return wide("sgsc-households/homes_hourly.parquet", timezone="UTC+10").tz_convert(
            "UTC"
        ), pd.DataFrame()
    weather = data / "fleets" / fleet / "weather.parquet"
    load = pd.read_parquet(weather.with_name("load.parquet"))
    return load, pd.read_parquet(weather) if weather.exists() else pd.DataFrame()
