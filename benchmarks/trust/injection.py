"""Forecast real meters as they are and with faults put in, and count the wrong forecasts that are `ok`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS
from benchmarks.trust.faults import FAULTS, inject
from metercast.datamodules.preparation.splits import Part

PARTS = {"validation": (0.7, 0.8), "test": (0.8, 1.0)}
HISTORY_WEEKS = (9, 35)
"""Half of the forecasts get a daily job's export, and half a longer one."""
PLACES = {
    "gefcom2012": {"country": "US"},
    "cambridge-estates": {"file_timezone": "UTC", "timezone": "Europe/London", "country": "GB-ENG"},
    "sgsc-households": {"file_timezone": "UTC+10", "timezone": "Australia/Sydney", "country": "AU-NSW"},
    "ucsd": {"timezone": "America/Los_Angeles", "country": "US-CA"},
    "sundance_solar_homes": {"timezone": "America/Denver", "country": "US"},
    "ev_charging": {"timezone": "America/Los_Angeles", "country": "US"},
}


@dataclass(frozen=True)
class Fleet:
    name: str
    load: pd.DataFrame
    settings: dict[str, Any]

    @classmethod
    def read(cls, data: Path, name: str) -> "Fleet":
        place = PLACES[name]
        if name in FLEETS:
            table = metercast.read(data / name / FLEETS[name], **place)
            load = table.pivot(index="timestamp", columns="series", values="load")
            load = load.asfreq(load.index.to_series().diff().min())
        else:
            load = pd.read_parquet(data / "fleets" / name / "load.parquet")
            load = load.loc[:, load.iloc[int(0.7 * len(load)) :].notna().any()]
        settings = {key: place[key] for key in ("timezone", "country") if key in place}
        load = load.set_axis([f"meter {number}" for number in range(load.shape[1])], axis=1)
        return cls(
            name,
            load.rename_axis("time").astype(float),
            settings | {"unit": "kW", "cumulative": False, "stamps": "start"},
        )

    @property
    def day(self) -> int:
        return int(pd.Timedelta("1D") / (self.load.index[1] - self.load.index[0]))

    def model(self, model: str, folder: Path) -> Any:
        """Load the pretrained model, or one that is fitted to the training part. A finished run is kept."""
        if model == "pretrained":
            return metercast.load(model)
        best = folder / f"{self.name}-{model}" / "checkpoints" / "best.ckpt"
        if not best.exists():
            options: dict[str, Any] = {
                "folder": best.parents[1],
                "stride": 997,
                "config": {"report": False, "refit": False},
            }
            metercast.fit(self.load, model=model, **options, **self.settings)
        return metercast.load(best)

    def trials(
        self, model: Any, part: Part, origins: int, random: np.random.Generator
    ) -> Iterator[pd.DataFrame]:
        """Yield for each origin a row per meter: its error and status without a fault, and with one."""
        first, last = (int(share * len(self.load)) for share in PARTS[part])
        for origin in random.integers(first, last - self.day, origins).tolist():
            start = max(0, origin - 7 * self.day * int(random.choice(HISTORY_WEEKS)))
            clean = self.load.iloc[start : origin + self.day]
            has_readings = clean.iloc[-7 * self.day * HISTORY_WEEKS[0] :].notna()
            clean = clean.loc[:, has_readings.mean().gt(0.8) & has_readings.iloc[-self.day :].all()]
            if clean.empty or clean.iloc[-self.day - 1].isna().all():
                continue
            load, names = clean.to_numpy(copy=True).T, random.choice(list(FAULTS), clean.shape[1])
            facts = [
                inject(row, origin - start, self.day, name, random)
                for row, name in zip(load, names, strict=True)
            ]
            faulty = pd.DataFrame(load.T, clean.index, clean.columns)
            outcomes = [self._outcome(model, clean).add_prefix("clean "), self._outcome(model, faulty)]
            table = pd.concat([pd.DataFrame(facts, clean.columns), *outcomes], axis=1)
            yield table.assign(fleet=self.name, origin=origin)

    def _outcome(self, model: Any, load: pd.DataFrame) -> pd.DataFrame:
        """Forecast the last day. The error is a share of that day's load."""
        known, actual = load.iloc[: -self.day], load.iloc[-self.day :]
        rows = model.predict(
            known, origin=actual.index[0].isoformat(), load_columns=list(known), **self.settings
        )
        forecast = rows.pivot(index="timestamp", columns="series", values="forecast")[actual.columns]
        notes = pd.DataFrame(rows.attrs["notes"], columns=["series", "status", "reason"])
        return pd.DataFrame(
            {
                "error": (actual - forecast.to_numpy()).abs().mean() / actual.abs().mean(),
                "status": rows.groupby("series")["status"].first(),
                "reason": notes.query("status == 'suspect'").groupby("series")["reason"].first(),
            },
            index=actual.columns,
        )


def fleets_for(model: str) -> list[str]:
    return list(PLACES if model == "pretrained" else FLEETS)


def summary(trials: pd.DataFrame, by: str) -> pd.DataFrame:
    """Count the faults of the meters that are `ok` without them."""
    tried = trials["clean status"] == "ok"
    harmed = tried & (trials["error"] > 2 * trials["clean error"])
    flags = {
        "forecasts": True,
        "suspect untouched": trials["clean status"] == "suspect",
        "twice as wrong": harmed,
    }
    flags["of these ok"] = harmed & (trials["status"] == "ok")
    counts = pd.DataFrame(flags).groupby(trials[by].to_numpy()).sum()
    counts.loc["all"] = counts.sum()
    return counts.assign(
        **{
            "suspect, %": 100 * counts["suspect untouched"] / counts["forecasts"],
            "caught, %": 100 - 100 * counts["of these ok"] / counts["twice as wrong"],
        }
    ).round(2)


def report(data: Path, runs: Path, part: Part, model: str, forecasts: int) -> None:
    """Try about this many forecasts of each fleet, but from no more origins than a 30th of that."""
    tables: list[pd.DataFrame] = []
    for name in fleets_for(model):
        fleet, random = Fleet.read(data, name), np.random.default_rng(0)
        origins = forecasts // max(fleet.load.shape[1], 30)
        tables += fleet.trials(fleet.model(model, runs), part, origins, random)
    trials = pd.concat(tables).reset_index(names="meter")
    runs.mkdir(parents=True, exist_ok=True)
    trials.to_csv(runs / f"faults-{model}-{part}.csv", index=False)
    print(summary(trials, "fleet").to_string(), end="\n\n")
    print(summary(trials, "fault").drop(columns=["suspect untouched", "suspect, %"]).to_string())
