"""A synthetic fleet as one long Parquet file, written in bounded memory."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

STEPS, ROWS_PER_GROUP = 8 * 7 * 24, 2**20
METERS_PER_FEEDER, STATIONS = 200, 20
TIMES = pd.date_range("2024-01-08", periods=STEPS + 24, freq="h", tz="UTC", unit="us")


def fleet_file(folder: Path, meters: int, by_time: bool = False) -> Path:
    """Return eight weeks of hourly readings, which are written unless they are there."""
    path = folder / f"{meters}-by-{'time' if by_time else 'meter'}.parquet"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        _write(draft := path.with_suffix(".partial"), meters, by_time)
        draft.replace(path)
    return path


def side_files(folder: Path, meters: int) -> tuple[Path, Path]:
    """Return the weather of some stations, and a table that puts the meters in feeders and at stations."""
    weather, table, numbers = folder / "weather.parquet", folder / f"{meters}-meters.csv", np.arange(meters)
    spells = (
        pd.DataFrame(np.random.default_rng(0).normal(size=(len(TIMES), STATIONS))).ewm(halflife=24).mean()
    )
    air = 5 + 3 * np.sin(2 * np.pi * (TIMES.hour.to_numpy()[:, None] - 9) / 24) + 25 * spells.to_numpy()
    stations = pd.Index([f"s{number}" for number in range(STATIONS)], name="station")
    rows = pd.DataFrame(air.round(1), TIMES.rename("time"), stations).unstack().rename("temperature [°C]")
    rows.reset_index().to_parquet(weather)
    feeders = numbers // METERS_PER_FEEDER
    columns = {
        "meter": _names(numbers),
        "group": [f"f{feeder}" for feeder in feeders],
        "station": stations[feeders % STATIONS],
    }
    pd.DataFrame(columns).to_csv(table, index=False)
    return weather, table


def _write(path: Path, meters: int, by_time: bool) -> None:
    """Each meter is a noisy daily wave of its own size and phase. One in twenty lacks a day."""
    random, every, hours = np.random.default_rng(0), np.arange(meters), np.arange(STEPS)
    size, phase = 0.2 + 2 * random.random(meters, np.float32), random.integers(24, size=meters)
    gap = np.where(every % 20 == 0, random.integers(STEPS - 48, size=meters), -24)
    wave, times = (2 + np.sin(2 * np.pi * np.arange(STEPS + 24) / 24)).astype(np.float32), TIMES.asi8
    names = pa.array(_names(every))
    if by_time:
        blocks = [
            (every, hours[first:][: max(1, ROWS_PER_GROUP // meters)])
            for first in hours[:: max(1, ROWS_PER_GROUP // meters)]
        ]
    else:
        blocks = [
            (every[first : first + ROWS_PER_GROUP // STEPS], hours)
            for first in every[:: ROWS_PER_GROUP // STEPS]
        ]
    schema = pa.schema(
        {
            "meter": pa.dictionary(pa.int32(), pa.string()),
            "time": pa.timestamp("us", "UTC"),
            "kwh": pa.float32(),
        }
    )
    # Without Arrow's schema, the names are plain strings to any reader, as in a lake.
    with pyarrow.parquet.ParquetWriter(
        path, schema, use_dictionary=["meter", "time"], store_schema=False
    ) as file:
        for own, steps in blocks:
            rows, columns = (own[None], steps[:, None]) if by_time else (own[:, None], steps[None])
            load = wave[phase[rows] + columns]
            load = ((load + random.random(load.shape, np.float32)) * size[rows]).round(3)
            is_read = (columns < gap[rows]) | (columns >= gap[rows] + 24)
            numbers = np.broadcast_to((rows - own[0]).astype(np.int32), load.shape)[is_read]
            meter = pa.DictionaryArray.from_arrays(numbers, names.take(own))
            file.write_table(
                pa.table(
                    [meter, np.broadcast_to(times[columns], load.shape)[is_read], load[is_read]],
                    schema=schema,
                )
            )


def _names(numbers: np.ndarray) -> list[str]:
    return [f"m{number:07}" for number in numbers]
