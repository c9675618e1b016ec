"""Which of a file's temperatures each meter reads."""

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.datamodules.covariates.stations import with_chosen_stations
from metercast.datamodules.covariates.temperature import air_temperatures_in
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.readers.formats.frames import with_frames
from metercast.datamodules.settings import DataSettings

TIMES = pd.date_range("2023-01-02", periods=50 * 24, freq="h", name="time")
RANDOM = np.random.default_rng(0)
WAVE = 3 * np.cos(2 * np.pi * (TIMES.hour.to_numpy() - 15) / 24)
NORTH, SOUTH, WEST = (
    np.interp(np.arange(1200) / 24, range(51), RANDOM.normal(6, 4, 51)) + WAVE for _ in "123"
)
LOAD = pd.DataFrame({"north": 50 - 2 * NORTH, "South side": 50 - SOUTH}, TIMES) + RANDOM.normal(
    0, 0.2, (1200, 2)
)


def panel_of(columns, load=LOAD, **settings):
    given = {"path": load, "covariates": [pd.DataFrame(columns, TIMES)], **settings}
    return read_panel(DataSettings().updated(with_frames(given)))


@pytest.mark.parametrize(
    "columns",
    [
        {"temperature_north": NORTH, "temperature_south_side": SOUTH, "temperature_west": WEST},
        {"South side temp (°C)": SOUTH, "NORTH temp (°F)": NORTH * 1.8 + 32},
        {"temp": SOUTH, "temp.north": NORTH},
    ],
)
def test_a_column_that_names_a_meter_serves_that_meter(columns):
    (temperature,) = panel_of(columns).covariates
    np.testing.assert_allclose(temperature.values[:, :1200], [NORTH, SOUTH], atol=1e-4)
    (alone,) = panel_of(columns, series=["north"]).covariates
    np.testing.assert_allclose(alone.values[:, :1200], [NORTH], atol=1e-4)


def test_numbered_stations_are_not_the_meters_of_those_numbers():
    columns = {"temp_1": NORTH, "temp_2": SOUTH, "temp_3": WEST}
    assert len(panel_of(columns, LOAD.set_axis(["1", "2"], axis=1), load_columns=["1", "2"]).covariates) == 3


def test_a_checkpoint_gives_each_meter_its_own_column(tmp_path):
    weather = pd.DataFrame({"temp_north": NORTH, "temp_south_side": SOUTH}, TIMES)
    settings = {"model": "LinearRegression", "lookback": 24, "config": {"report": False}, "folder": tmp_path}
    run = library.fit(LOAD[:900].join(weather), future_covariates=list(weather), **settings)
    forecast = library.predict(run, LOAD[:-24].join(weather), covariates=[weather[-24:]])
    assert np.abs(forecast["forecast"] - LOAD[-24:].to_numpy().T.ravel()).mean() < 0.5


def test_each_meter_chooses_its_stations_from_its_past_alone():
    load = LOAD.assign(both=50 - NORTH - WEST, neither=RANDOM.normal(9, 1, 1200))
    load.iloc[1000:] = 100 * load.iloc[1000:, ::-1].to_numpy()
    panel = panel_of({"temp_a": NORTH, "temp_b": SOUTH, "temp_d": WEST}, load, screen=False)
    (temperature,) = with_chosen_stations(panel, 1000).covariates
    np.testing.assert_allclose(temperature.values[:3, :1200], [NORTH, SOUTH, (NORTH + WEST) / 2], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Flow temperature (°C)", NORTH + 2),
        ("Vorlauftemperatur", NORTH + 2),
        ("temperature 2 (°C)", RANDOM.normal(45, 0.3, 1200)),
        ("temperature 2", RANDOM.normal(55, 3, 1200)),
        ("temperature 2", 38 - NORTH),
        ("temperature 2", 20 + NORTH / 10),
    ],
)
def test_the_temperature_of_a_pipe_or_a_room_is_not_the_airs(name, values):
    assert list(air_temperatures_in(panel_of({name: values, "temperature 1": NORTH}))) == ["temperature 1"]


def test_the_archive_fills_the_lookback_of_stations_that_were_chosen_among(metercast):
    weather = pd.DataFrame({"temp_a": NORTH, "temp_b": SOUTH}, TIMES)
    for stop, sent in ((-48, weather[:-24]), (-24, weather[-24:])):
        flags = ("--data.path", metercast.save(LOAD[:stop]), "--data.covariates", metercast.save(sent))
        assert metercast("predict", *flags, "--archive", "archive", "--output", "f.csv").code == 0
    assert np.abs(pd.read_csv("f.csv")["forecast"] - LOAD[-24:].to_numpy().T.ravel()).mean() < 2
