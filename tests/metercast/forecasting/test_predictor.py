"""A loaded model forecasts in memory, and a checkpoint needs no other file of its training."""

import logging
import pickle
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from metercast import InputError, fit, load, predict
from metercast.datamodules.covariates import copies

pytestmark = pytest.mark.usefixtures("metercast")
METERS = pd.DataFrame({"meter": list("abcd"), "group": list("xxyy"), "station": ["north", "south"] * 2})
opened = []
sys.addaudithook(
    lambda event, arguments: opened[-1].append(arguments[0]) if opened and event == "open" else None
)


@pytest.fixture
def weather(make_fleet):
    values = np.random.default_rng(0).normal(size=(1100, 2)).round(2)
    return pd.DataFrame(values, make_fleet(1100).index, ["temp_north", "temp_south"])


@pytest.fixture
def load_frame(make_fleet, weather):
    fleet = make_fleet(1100)
    return fleet + np.outer(weather["temp_north"], [1, 0, 100]) + np.outer(weather["temp_south"], [0, 10, 0])


@pytest.fixture
def run(load_frame, weather):
    Path("side").mkdir()
    weather[:1000].to_csv("side/weather.csv")
    METERS.to_csv("side/meters.csv", index=False)
    Path("side/holidays.csv").write_text("2021-02-15")
    files = {"covariates": "side/weather.csv", "meters": "side/meters.csv", "holidays": "side/holidays.csv"}
    return fit(
        load_frame[:1000],
        model="LinearRegression",
        quantiles=[0.1, 0.9],
        lookback=48,
        config={"report": False},
        **files,
    )


@pytest.mark.parametrize("given", [slice(1000, None), slice(900, None)])
def test_a_loaded_model_opens_no_file_and_says_nothing(run, load_frame, weather, capsys, given):
    model = load(run)
    first = model.predict(load_frame[900:1000], covariates=[weather[given]])
    opened.append([])
    again = model.predict(load_frame[900:1000], covariates=[weather[given]])
    assert opened.pop() == []
    assert again.equals(first)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("most_values", [copies.MOST_VALUES, 10])
def test_the_checkpoint_alone_gives_the_same_forecast(
    request, metercast, load_frame, weather, monkeypatch, most_values
):
    monkeypatch.setattr(copies, "MOST_VALUES", most_values)
    run, recent = request.getfixturevalue("run"), load_frame[900:1000].assign(d=load_frame["b"])
    expected = predict(run, recent, covariates=[weather], meters=METERS)
    shutil.copy(run.checkpoint, "alone.ckpt")
    for folder in ("side", "runs"):
        shutil.rmtree(folder)
    alone = predict("alone.ckpt", recent, covariates=[weather[1000:]])
    pd.testing.assert_frame_equal(alone, expected, check_exact=True)
    assert alone.attrs["totals"] == expected.attrs["totals"]
    flags = ["--data.path", metercast.save(recent), "--data.covariates", metercast.save(weather[1000:])]
    metercast.ok("predict", "--ckpt_path", "alone.ckpt", *flags, "--output", "forecast.csv")
    np.testing.assert_allclose(pd.read_csv("forecast.csv")["q0.9"], expected["q0.9"], rtol=1e-6)
    later = predict("alone.ckpt", load_frame[:1050], covariates=[weather[1050:]])
    assert "weather.csv is gone" in " ".join(later.attrs["repairs"])


def test_files_that_change_after_the_training_are_read_again(run, load_frame, weather):
    model, revised = load(run), weather + 1
    expected = model.predict(load_frame[:990], covariates=[revised])
    assert not model.predict(load_frame[:990]).equals(expected)
    revised.to_csv("side/weather.csv")
    METERS.assign(group="all").to_csv("side/meters.csv", index=False)
    forecast = model.predict(load_frame[:990])
    pd.testing.assert_frame_equal(forecast, expected, rtol=1e-5)
    assert {row["group"] for row in forecast.attrs["totals"]} == {"all"}


def test_the_copy_keeps_when_each_weather_forecast_was_issued(load_frame, weather):
    times, ahead = weather.index, pd.Timedelta(days=2)
    early = pd.DataFrame({"issued": times - ahead, "temp": weather["temp_north"] + 3}, times)
    pd.concat([early, early.assign(issued=times, temp=weather["temp_north"])]).to_csv("issued.csv")
    run = fit(
        load_frame[:1000],
        model="LinearRegression",
        lookback=48,
        covariates="issued.csv",
        config={"report": False},
    )
    expected = predict(run, load_frame[800:950], covariates="issued.csv")
    Path("issued.csv").unlink()
    pd.testing.assert_frame_equal(predict(run, load_frame[800:950]), expected, check_exact=True)


def test_totals_and_notes_come_along_and_do_not_hinder_pandas(run, load_frame, weather):
    recent = load_frame[900:1000].copy()
    recent.iloc[-3:, 0] = np.nan
    forecast = pickle.loads(pickle.dumps(load(run))).predict(recent, covariates=[weather], point="mean")
    totals = pd.DataFrame(forecast.attrs["totals"]).query("group == 'x'")
    np.testing.assert_allclose(
        totals["forecast"],
        forecast[forecast["series"] != "c"].groupby("timestamp")["forecast"].sum(),
        rtol=1e-6,
    )
    assert (totals["timestamp"].iloc[0], set(totals["not_ok"])) == ("2021-02-14T16:00:00", {1})
    assert [(row["series"], row["status"]) for row in forecast.attrs["notes"]] == [("a", "stale")]
    pd.concat([forecast, predict(run, recent, covariates=[weather], point="mean")]).to_parquet("both.parquet")
    assert pd.read_parquet("both.parquet").attrs == forecast.attrs


def test_python_speaks_through_logging_and_names_its_arguments(fleet, caplog, capsys):
    with caplog.at_level(logging.INFO, "metercast"):
        run = fit(fleet, model="Persistence", exclude=["c"], config={"report": False})
    assert "Left out by `exclude`: c." in caplog.text
    assert "Same hour last week" in caplog.text
    with pytest.raises(InputError, match=r"^`origin` 2030-01-01 lies outside the data"):
        predict(run, origin="2030-01-01")
    with pytest.raises(InputError, match=r"There is no file absent.csv. Check `data`.$"):
        predict(run, "absent.csv")
    assert capsys.readouterr() == ("", "")


def test_a_copy_serves_neither_another_meter_nor_a_backtest_that_it_does_not_cover(
    metercast, load_frame, weather, monkeypatch
):
    monkeypatch.setattr(copies, "MOST_VALUES", 10)
    own = pd.concat(weather.assign(meter=name)[["meter", "temp_north"]] for name in "abc")
    own.to_csv("own.csv")
    run = fit(
        load_frame[:1000],
        model="LinearRegression",
        lookback=48,
        covariates="own.csv",
        meters=METERS,
        config={"report": False},
    )
    Path("own.csv").unlink()
    forecast = predict(run, load_frame[900:1000].assign(d=load_frame["b"]))
    assert "No file gives temp_north for d: the average stands in." in forecast.attrs["repairs"]
    assert "has covariates only from 2021-02-04" in metercast.refuses("test", "--ckpt_path", run.checkpoint)
