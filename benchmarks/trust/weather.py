"""Replay mornings on real fleets with their weather as it was observed, and with faults in its file."""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import metercast
from benchmarks.trust.mornings import MOVED
from metercast.datamodules.preparation.splits import Part

FLEETS = {
    "algeria": "Africa/Algiers",
    "hamelin_heat_pumps": "Europe/Berlin",
    "johor": "Asia/Kuala_Lumpur",
    "nsw": "Australia/Sydney",
    "tetouan": "Africa/Casablanca",
    "victoria": "Australia/Melbourne",
}
MOST_HOURS, HOURS_SENT, MORNINGS_WITH_FAULTS = 4 * 8760, 35 * 24, 10
PARTS = {"validation": (0.7, 0.8), "test": (0.8, 1.0)}


def _over_horizon(change: Callable[[pd.DataFrame], object]) -> Callable[[pd.DataFrame], pd.DataFrame]:
    def apply(weather: pd.DataFrame) -> pd.DataFrame:
        faulty = weather.copy()
        faulty.iloc[-24:] = change(weather.iloc[-24:])
        return faulty

    return apply


FAULTS: dict[str, Callable[[pd.DataFrame], pd.DataFrame]] = {
    "only the horizon": lambda weather: weather.iloc[-24:],
    "Fahrenheit": lambda weather: weather * 1.8 + 32,
    "Fahrenheit, stated": lambda weather: (weather * 1.8 + 32).add_suffix(" [°F]"),
    "horizon in Fahrenheit": _over_horizon(lambda day: day * 1.8 + 32),
    "horizon in Kelvin": _over_horizon(lambda day: day + 273.15),
    "horizon of zeros": _over_horizon(lambda day: 0.0),
    "a sentinel": _over_horizon(lambda day: day.mask(day.eq(day.max()), 999.9)),
}


def replay(folder: Path, part: Part, random: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Yield a row per meter and morning, and for some mornings one per fault too."""
    load = pd.read_parquet(folder / "load.parquet").resample("h").mean().iloc[-MOST_HOURS:]
    weather = pd.read_parquet(folder / "weather.parquet")[["temperature"]]
    weather = weather.resample("h").mean().reindex(load.index)
    trained, (first, stop) = int(0.7 * len(load)), (int(share * len(load)) for share in PARTS[part])
    with tempfile.TemporaryDirectory() as runs:
        settings: dict[str, Any] = {
            "covariates": [weather.iloc[:trained]],
            "timezone": FLEETS[folder.name],
            "stride": 97,
        }
        run = metercast.fit(
            load.iloc[:trained], model="ProfileMLP", folder=runs, config={"report": False}, **settings
        )
        model = metercast.load(run)

        def predict(origin: int, fault: str | None = None) -> pd.DataFrame:
            sent = weather.iloc[origin - HOURS_SENT : origin + 24]
            readings = load.iloc[origin - HOURS_SENT : origin]
            return model.predict(readings, covariates=[FAULTS[fault](sent) if fault else sent])

        is_whole = (
            load.join(weather).notna().all(axis=1).rolling(14 * 24 + 24).min().shift(-23).to_numpy() > 0
        )
        origins = [origin for origin in range(first, stop - 24, 24) if is_whole[origin]]
        for origin in origins:
            notes = predict(origin).attrs["notes"]
            doubted = {note["series"] for note in notes if "covariate" in note["reason"]}
            yield from ({"fault": "none", "flagged": meter in doubted} for meter in load)
        # Later than a lookback after the training, whose own weather would fill the gap.
        later = [origin for origin in origins if origin > trained + 14 * 24]
        for origin in random.permutation(later)[:MORNINGS_WITH_FAULTS]:
            clean = predict(origin)
            size = clean["forecast"].abs().groupby(clean["series"]).sum()
            for fault in FAULTS:
                try:
                    faulty = predict(origin, fault)
                except metercast.InputError:
                    yield from ({"fault": fault, "outcome": "refused"} for _ in load)
                    continue
                change = (faulty["forecast"] - clean["forecast"]).abs().groupby(clean["series"]).sum() / size
                flagged = faulty.groupby("series")["status"].first() != "ok"
                outcomes = np.select([flagged, change > MOVED], ["flagged", "missed"], "within 5%")
                yield from ({"fault": fault, "outcome": outcome} for outcome in outcomes)


def report(data: Path, part: Part, random: np.random.Generator) -> None:
    tables = [pd.DataFrame(replay(data / "fleets" / fleet, part, random)) for fleet in FLEETS]
    rows = pd.concat([table.assign(fleet=fleet) for fleet, table in zip(FLEETS, tables, strict=True)])
    untouched, faulty = rows[rows["fault"] == "none"], rows[rows["fault"] != "none"]
    print("Meter-days that their true weather makes suspect")
    print(untouched.groupby("fleet")["flagged"].agg(["sum", "size"]))
    print(faulty.value_counts(["fault", "outcome"]).unstack(fill_value=0))
