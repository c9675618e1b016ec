"""Write the corpus of the shipped weights, without any benchmark fleet, and its config for `pretrain`."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

WEIGHTS = {
    "antigua": 1,
    "bdg2": 13,
    "brazil_ons": 5,
    "citylearn_homes": 5,
    "eia930": 6,
    "enercoop": 1.5,
    "ercot_zones": 7,
    "europe_2016": 2,
    "europe_2017_2019": 8,
    "great_britain": 1.5,
    "hamelin_heat_pumps": 2,
    "ireland": 0.7,
    "johor": 1.5,
    "london_homes": 5,
    "luzon": 2,
    "nairobi_mbabane": 3,
    "nem_2024": 2,
    "norway": 3,
    "nyiso_zones": 5,
    "ontario": 1.5,
    "openstef_examples": 0.3,
    "poland": 1.5,
    "simbench_business": 2,
    "steel_korea": 0.5,
    "tetouan": 1.5,
    "uiuc_campus": 1,
    "west_africa": 6,
    "wpd_substations": 5,
}
WEIGHT_OF_CAMBRIDGE, WEIGHT_OF_SGSC, TIMES_WITH_WEATHER = 11, 7, 7
LEFT_OUT = {"europe_2016": ["DE"], "europe_2017_2019": ["DE"]}
"""Other years of a benchmark's series."""
QUANTITIES = ("temperature", "humidity", "radiation", "wind_speed")
RECIPE = {"init_from": "pretrained-1", "steps": 0, "backtests": 1500}
Part = tuple[pd.DataFrame, pd.DataFrame | None, dict[str, Any]]


def weather_of(weather: pd.DataFrame, series: str) -> dict[str, str]:
    """Return the column of each quantity that a fleet's weather has for one of its series."""
    candidates = ((name, quantity) for quantity in QUANTITIES for name in (f"{quantity}_{series}", quantity))
    return {name: quantity for name, quantity in candidates if name in weather}


def parts_of(folder: Path) -> Iterator[Part]:
    """Yield a fleet's load, weather and settings for each of its places."""
    meta, load = json.loads((folder / "meta.json").read_text()), pd.read_parquet(folder / "load.parquet")
    weather = pd.read_parquet(path) if (path := folder / "weather.parquet").exists() else pd.DataFrame()
    facts = pd.DataFrame({"timezone": meta["zone"], "country": meta["country"]}, index=load.columns)
    facts = facts.drop(LEFT_OUT.get(folder.name, []), errors="ignore")
    sums = weather.sum()  # Many series have a copy of the same station.
    facts["station"] = [sums[list(weather_of(weather, name))].sum() for name in facts.index]
    facts["weight"] = 1 + (TIMES_WITH_WEATHER - 1) * (facts["station"] != 0)
    for (timezone, country, _), alike in facts.groupby(["timezone", "country", "station"]):
        weight = round(float(WEIGHTS[folder.name] * alike["weight"].sum() / facts["weight"].sum()), 3)
        columns = weather_of(weather, alike.index[0])
        own = weather[list(columns)].rename(columns=columns).dropna(how="all") if columns else None
        read = load[alike.index].dropna(how="all")
        if own is not None and folder.name == "bdg2":  # Its weather covers only the first of its two years.
            yield read, None, {"timezone": timezone, "country": country, "weight": 2 * weight / 3}
            weight /= 3
        read = read if own is None else read.loc[own.index[0] : own.index[-1]]
        yield read, own, {"timezone": timezone, "country": country, "weight": weight}


def beside_the_benchmarks(data: Path) -> Iterator[Part]:
    """Yield the buildings and homes that are not in the benchmark cuts, from before their scored parts."""

    def others(whole: Path, cut: str, end: str) -> pd.DataFrame:
        load = (
            pd.read_parquet(whole)
            .set_index("timestamp")
            .drop(columns=pd.read_parquet(whole.with_name(cut)).columns[1:])
        )
        return load[load.index < end].dropna(axis=1, thresh=3000)

    cambridge, sgsc = data / "cambridge-estates", data / "sgsc-households"
    buildings = others(cambridge / "electricity_kwh.parquet", "buildings_2017_2019.parquet", "2016")
    buildings = buildings.drop(columns=["b71", "b118"], errors="ignore")  # They copy two of the cut.
    weather = pd.read_parquet(cambridge / "bedford_weather.parquet").set_index("timestamp")[
        ["air_temperature_c"]
    ]
    place = {"file_timezone": "UTC", "timezone": "Europe/London", "country": "GB-ENG"}
    yield buildings, weather, place | {"mask": ["zeros", "flat_lines"], "weight": WEIGHT_OF_CAMBRIDGE}
    homes = others(sgsc / "sgsc_general_supply_kwh.parquet", "homes_hourly.parquet", "2013-08")
    place = {"file_timezone": "UTC+10", "timezone": "Australia/Sydney", "country": "AU-NSW"}
    yield homes, None, place | {"mask": ["flat_lines"], "weight": WEIGHT_OF_SGSC}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("output", type=Path)
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    parts = [(fleet, part) for fleet in WEIGHTS for part in parts_of(arguments.data / "fleets" / fleet)]
    parts += zip(("cambridge", "sgsc"), beside_the_benchmarks(arguments.data), strict=True)
    corpus = []
    for number, (fleet, (load, weather, settings)) in enumerate(parts):
        path = arguments.output / f"{number:02d}-{fleet}.parquet"
        load.set_axis([f"meter {at}" for at in range(load.shape[1])], axis=1).to_parquet(path)
        if weather is not None:
            weather.to_parquet(weather_path := path.with_suffix(".weather.parquet"))
            settings["covariates"] = [str(weather_path)]
        names = [f"{fleet}/{name}" for name in load]
        corpus.append({"path": str(path), "stamps": "start", **settings, "names": names})
    (config := arguments.output / "corpus.yaml").write_text(
        yaml.safe_dump({**RECIPE, "corpus": corpus}), encoding="utf-8"
    )
    print(f"Wrote {len(corpus)} parts and {config}")


if __name__ == "__main__":
    main()
