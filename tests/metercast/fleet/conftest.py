"""A small fleet with all that looks across meters, and the comparison of two forecasts of it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ZONE, DAYS, METERS = "Europe/Berlin", 42, 24


@dataclass(frozen=True)
class Utility:
    folder: Path
    wide: pd.DataFrame
    weather: pd.DataFrame
    meters: pd.DataFrame

    @property
    def long(self):
        """Sorted by meter."""
        rows = self.wide.rename_axis(columns="meter").unstack().dropna()
        return rows.rename("kwh").reset_index()

    def save(self, name, table):
        path = self.folder / name
        table.to_parquet(path, row_group_size=5000) if name.endswith("parquet") else table.to_csv(
            path, index=False
        )
        return path


@pytest.fixture(scope="session")
def utility(tmp_path_factory):
    """Spiky homes at two stations, in feeders within one town, across a clock change. Some are faulty."""
    random = np.random.default_rng(0)
    times = pd.date_range("2024-03-01", periods=(DAYS + 2) * 24, freq="h", tz=ZONE, name="time")
    spells = pd.DataFrame(random.normal(size=(len(times), 2))).ewm(halflife=24).mean().to_numpy()
    air = 8 + 3 * np.sin(2 * np.pi * (times.hour.to_numpy()[:, None] - 9) / 24) + 25 * spells
    stations = np.arange(METERS) % 2
    shape = (
        1.5 + np.sin(2 * np.pi * (times.hour.to_numpy()[:, None] - 12) / 24) + 0.05 * (20 - air[:, stations])
    )
    load = shape * random.uniform(0.5, 3, METERS) * random.lognormal(0, 0.6, shape.shape)
    wide = pd.DataFrame(load.round(3), times, [f"m{number}" for number in range(METERS)])[
        : DAYS * 24 - 1
    ].copy()
    wide.iloc[-30:, 12:18] = np.nan  # A whole piece is stale,
    wide.iloc[:100, :6] = np.nan  # and another starts late.
    wide.iloc[:-60, 7] = np.nan
    wide.iloc[-50:, 8] *= 100
    wide.iloc[-48:, 9] = 0
    wide.iloc[500, 10] = 99999
    wide["m11"] -= 4
    wide.iloc[:, 20:] = 1.0
    weather = pd.DataFrame(air.round(1), times, pd.Index(["hill", "vale"], name="station"))
    meters = pd.DataFrame(
        {
            "meter": wide.columns,
            "feeder group": [f"feeder {number % 5}" if number < 20 else None for number in range(METERS)],
            "town group": ["town"] * 20 + [None] * 4,
            "station": np.array(["hill", "vale"])[stations],
            "limit": [9.0] + [None] * (METERS - 1),
        }
    )
    customers = {"meter": ["new a", "new b"], "like": ["m1", "feeder 2"], "annual kWh": [9000, None]}
    meters = pd.concat([meters, pd.DataFrame(customers | {"feeder group": "feeder 0", "station": "hill"})])
    weather = weather.unstack().rename("temperature [°C]").reset_index()
    return Utility(tmp_path_factory.mktemp("utility"), wide, weather, meters)


@pytest.fixture(scope="session")
def assert_same():
    def compare(found, expected, kind="table"):
        """The same rows in the same order, with figures that agree to 1e-5 of their column's usual size."""
        assert list(found) == list(expected), kind
        assert len(found) == len(expected), kind
        for name, wanted in expected.items():
            if pd.api.types.is_float_dtype(wanted):
                # Chances are rounded to four decimals.
                slack = 1.01e-4 if name == "p_above" else 1e-5 * np.nan_to_num(wanted.abs().median())
                np.testing.assert_allclose(
                    found[name].astype(float), wanted, rtol=1e-5, atol=slack, err_msg=f"{kind} {name}"
                )
            else:
                assert list(map(str, found[name])) == list(map(str, wanted)), f"{kind} {name}"

    return compare
