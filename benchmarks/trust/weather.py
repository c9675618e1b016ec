"""Replay mornings on real fleets with their weather as it was observed, and with faults in its file."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from metercast.datamodules.preparation.splits import Part

FLEETS = {
    "algeria": "Africa/Algiers",
    "hamelin_heat_pumps": "Europe/Berlin",
    "nsw": "Australia/Sydney",
    "tetouan": "Africa/Casablanca",
    "victoria": "Australia/Melbourne",
}
MOST_HOURS, HOURS_SENT = 4 * 8760, 63 * 24
MORNINGS, MORNINGS_WITH_FAULTS = 30, 6
PARTS = {"validation": (0.7, 0.8), "test": (0.8, 1.0)}
MOVED = 0.05
"""A fault that is not flagged counts as missed if it moves the forecast by more than this share."""

Fault = Callable[[pd.Series, pd.Series], pd.Series]
"""Gives faulty temperatures from the true ones, and from those of another fleet."""


def _over_horizon(fault: Fault) -> Fault:
    return lambda own, other: pd.concat([own.iloc[:-24], fault(own, other).iloc[-24:]])


FAULTS: dict[str, Fault] = {
    "in Fahrenheit": lambda own, _: own * 1.8 + 32,
    "horizon in Fahrenheit": _over_horizon(lambda own, _: own * 1.8 + 32),
    "horizon of zeros": _over_horizon(lambda own, _: own * 0),
    "a sentinel": lambda own, _: own.mask(own.index == own.iloc[-24:].idxmax(), 999.9),
    "6 hours late": lambda own, _: own.shift(6).bfill(),
    "horizon 10 hours late": _over_horizon(lambda own, _: own.shift(10)),
    "another place": lambda _, other: other,
    "horizon of another place": _over_horizon(lambda _, other: other),
}


def _temperatures(folder: Path) -> pd.Series:
    return pd.read_parquet(folder / "weather.parquet")["temperature"].resample("h").mean()


def _elsewhere(temperatures: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
    """Return another fleet's temperatures at the same hours of the year."""
    by_hour = temperatures.dropna().groupby(lambda time: (time.day_of_year, time.hour)).last().to_dict()
    return pd.Series([by_hour.get((time.day_of_year, time.hour)) for time in times], times, float).ffill()


def replay(folder: Path, other: Path, part: Part, random: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Yield a row for each model, morning and meter, and on some mornings one for each fault too."""
    load = pd.read_parquet(folder / "load.parquet").resample("h").mean().iloc[-MOST_HOURS:]
    own, elsewhere = _temperatures(folder).reindex(load.index), _elsewhere(_temperatures(other), load.index)
    trained, (first, stop) = int(0.7 * len(load)), (int(share * len(load)) for share in PARTS[part])
    is_whole = load.join(own).notna().all(axis=1).rolling(14 * 24 + 24).min().shift(-23).to_numpy() > 0
    origins = random.permutation([origin for origin in range(first, stop - 24, 24) if is_whole[origin]])

    settings: dict[str, Any] = {"timezone": FLEETS[folder.name], "stamps": "start"}

    def forecast(model: metercast.Model, origin: int, fault: Fault) -> tuple[pd.DataFrame, set[str]]:
        sent = slice(origin - HOURS_SENT, origin + 24)
        weather = fault(own.iloc[sent], elsewhere.iloc[sent]).to_frame("temperature")
        table = model.predict(load.iloc[sent][:-24], covariates=[weather], **settings)
        flagged = {note["series"] for note in table.attrs["notes"] if "covariate" in note["reason"]}
        return table.pivot(index="timestamp", columns="series", values="forecast"), flagged

    with tempfile.TemporaryDirectory() as runs:
        options: dict[str, Any] = {"covariates": [own.iloc[:trained].to_frame()], "config": {"report": False}}
        run = metercast.fit(
            load.iloc[:trained], model="LinearRegression", folder=runs, stride=97, **options, **settings
        )
        for name, model in (
            ("checkpoint", metercast.load(run)),
            ("pretrained", metercast.load("pretrained")),
        ):
            for number, origin in enumerate(origins[:MORNINGS]):
                clean, flagged = forecast(model, origin, lambda true, _: true)
                for meter in load:
                    yield {"model": name, "fault": "none", "outcome": "flagged" if meter in flagged else "ok"}
                for fault in FAULTS if number < MORNINGS_WITH_FAULTS else ():
                    faulty, flagged = forecast(model, origin, FAULTS[fault])
                    for meter, change in ((faulty - clean).abs().sum() / clean.abs().sum()).items():
                        outcome = (
                            "flagged" if meter in flagged else "missed" if change > MOVED else "within 5%"
                        )
                        yield {"model": name, "fault": fault, "outcome": outcome}


def report(data: Path, part: Part, random: np.random.Generator) -> None:
    folders = [data / "fleets" / fleet for fleet in FLEETS]
    pairs = zip(folders, np.roll(np.array(folders), 1), strict=True)
    rows = pd.DataFrame([row for folder, other in pairs for row in replay(folder, other, part, random)])
    print("Meter-days by outcome")
    print(rows.value_counts(["fault", "model", "outcome"]).unstack(fill_value=0).sort_index().to_string())
