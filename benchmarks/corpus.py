"""Write the corpus of the shipped weights, without any benchmark fleet, and its config for `pretrain`."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

WEIGHTS = {
    "bdg2": 15,
    "brazil_ons": 3,
    "citylearn_homes": 7,
    "eia930": 14,
    "enercoop": 2.5,
    "europe_2016": 7,
    "great_britain": 1.5,
    "hamelin_heat_pumps": 2,
    "johor": 1,
    "london_homes": 6,
    "nsw": 4,
    "ontario": 3,
    "openstef_examples": 0.7,
    "simbench_business": 3,
    "steel_korea": 0.5,
    "tetouan": 1,
    "uiuc_campus": 0.8,
    "wpd_substations": 4,
}
WEIGHT_OF_CAMBRIDGE, WEIGHT_OF_SGSC, TIMES_WITH_WEATHER = 13, 10, 7
Part = tuple[pd.DataFrame, pd.DataFrame | None, dict[str, Any]]


def parts_of(folder: Path) -> Iterator[Part]:
    """Yield a fleet's load, temperature and settings for each of its places."""
    meta, load = json.loads((folder / "meta.json").read_text()), pd.read_parquet(folder / "load.parquet")
    weather = pd.read_parquet(path) if (path := folder / "weather.parquet").exists() else pd.DataFrame()
    facts = pd.DataFrame({"timezone": meta["zone"], "country": meta["country"]}, index=load.columns)
    facts["column"] = [
        next((c for c in (f"temperature_{name}", "temperature") if c in weather), "") for name in load
    ]
    facts["weight"] = 1 + (TIMES_WITH_WEATHER - 1) * (facts["column"] != "")
    for (timezone, country, column), alike in facts.groupby(["timezone", "country", "column"]):
        weight = round(float(WEIGHTS[folder.name] * alike["weight"].sum() / facts["weight"].sum()), 3)
        temperature = weather[[column]].set_axis(["temperature"], axis=1) if column else None
        yield load[alike.index], temperature, {"timezone": timezone, "country": country, "weight": weight}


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
    for number, (fleet, (load, temperature, settings)) in enumerate(parts):
        path = arguments.output / f"{number:02d}-{fleet}.parquet"
        load.set_axis([f"meter {at}" for at in range(load.shape[1])], axis=1).to_parquet(path)
        if temperature is not None:
            temperature.to_parquet(weather := path.with_suffix(".weather.parquet"))
            settings["covariates"] = [str(weather)]
        corpus.append({"path": str(path), **settings})
    (config := arguments.output / "corpus.yaml").write_text(
        yaml.safe_dump({"corpus": corpus}), encoding="utf-8"
    )
    print(f"Wrote {len(corpus)} parts and {config}")


if __name__ == "__main__":
    main()
