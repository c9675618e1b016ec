"""Screening makes forecasts and scores right, for the pretrained model and for a checkpoint alike."""

import numpy as np
import pandas as pd
import pytest

import metercast as library

TEST_START = "2021-03-08"


@pytest.fixture(scope="module")
def clean():
    times = pd.date_range("2021-01-04", periods=24 * 120, freq="h", name="timestamp")
    shape = 3 + np.sin(2 * np.pi * times.hour.to_numpy() / 24) + (times.day_of_week < 5)
    noise = np.random.default_rng(0).normal(0, 0.1, (len(times), 4))
    return pd.DataFrame(shape[:, None] + noise, times, list("abcd"))


def fit(load, folder):
    split = ["2021-02-22", TEST_START]
    options = {"quantiles": [0.1, 0.9], "split": split, "config": {"report": False, "refit": False}}
    return library.fit(load, model="LinearRegression", folder=folder, **options)


@pytest.fixture(scope="module", params=["pretrained", "checkpoint"])
def model(request, clean, tmp_path_factory):
    if request.param == "pretrained":
        return library.load("pretrained")
    return library.load(fit(clean, tmp_path_factory.mktemp("repaired") / "run"))


def wide(rows, column="forecast"):
    return rows.pivot(index="timestamp", columns="series", values=column)


@pytest.mark.parametrize(("days", "statuses"), [(1, "ssss"), (5, "soos"), (30, None), (80, None)])
def test_a_forecast_follows_a_step_in_level(model, clean, days, statuses):
    factors, load = np.array([1 / 1000, 1 / 10, 5, 1000]), clean.copy()
    load.iloc[-24 * days :] *= factors
    before, after = model.predict(clean), model.predict(load)
    for column in ("forecast", "mean", "q0.1", "q0.9"):
        np.testing.assert_allclose(wide(after, column) / factors, wide(before, column), rtol=0.12)
    if statuses:
        assert "".join(wide(after, "status").iloc[0].str[0]) == statuses
        assert "follows a step in the level of a (0.001 times since" in str(after.attrs["repairs"])


def test_odd_last_readings_and_dips_move_neither_the_day_nor_its_interval(model, clean):
    load = clean.copy()
    load.iloc[-1, 0] /= 4
    load.iloc[-4:, 1] = [np.nan, np.nan, np.nan, load.iloc[-4:, 1].sum()]
    load.iloc[-2:, 2] += 7
    load.iloc[-1::-37, 3] = -20
    before, after = model.predict(clean), model.predict(load)
    for column in ("forecast", "q0.1", "q0.9"):
        np.testing.assert_allclose(wide(after, column).sum(), wide(before, column).sum(), rtol=0.02)
    assert "in place of an odd last reading of a, b, c" in str(after.attrs["repairs"])
    assert after.groupby("series")["status"].first()[:3].tolist() == ["ok", "suspect", "suspect"]
    # A dip in the very last reading may be the start of an export, so only earlier ones must leave d ok.
    load.iloc[-1, 3] = clean.iloc[-1, 3]
    assert set(model.predict(load).query("series == 'd'")["status"]) == {"ok"}


def test_a_backtest_forecasts_what_predict_would_have_and_scores_no_dead_meter(clean, tmp_path):
    model, load = library.load(fit(clean, tmp_path / "run")), clean[:"2021-03-25"].copy()
    load.loc["2021-03-15 20:00":"2021-03-16 23:00", "a"] = 0
    load.loc["2021-03-15":, "b"] /= 20
    load.loc["2021-03-16 11:00", "c"] *= 4
    load.loc["2021-03-15 20:00":"2021-03-16 23:00", "d"] = 3.3
    scored = library.backtest(model, load, stride=12)
    lacking = wide(scored.drop_duplicates(["series", "timestamp"]), "actual").isna().sum()
    assert lacking.to_dict() == {"a": 28, "b": 0, "c": 0, "d": 28}
    for origin in pd.to_datetime(["2021-03-16 12:00", "2021-03-17 00:00", "2021-03-19 00:00"]):
        issued = wide(model.predict(load[load.index < origin]))
        backtested = wide(scored[scored["origin"] == origin]).reindex(issued.index)
        assert backtested.notna().any().all()
        np.testing.assert_allclose(backtested.fillna(issued), issued, rtol=1e-3, atol=1e-4)


def test_training_learns_the_same_as_if_the_faults_were_gaps(clean, tmp_path):
    faulty, gappy = clean.copy(), clean.copy()
    for column, steps, value in ((0, slice(300), 0), (1, slice(400, 600), 0), (2, slice(700, 800), 4)):
        faulty.iloc[steps, column], gappy.iloc[steps, column] = value, np.nan
    first, second = (
        fit(load, tmp_path / name).metrics["test"] for name, load in (("a", faulty), ("b", gappy))
    )
    assert first["mae_scaled"] == pytest.approx(second["mae_scaled"], rel=1e-6)


def test_a_dead_meter_with_gaps_is_suspect(model, clean):
    load = clean.copy()
    load.iloc[-14 * 24 :, :2] = [0, 3.3]
    load.iloc[-14 * 24 + 3 :: 24] = np.nan
    rows = model.predict(load)
    assert wide(rows, "status").iloc[0].tolist() == ["suspect", "suspect", "ok", "ok"]
