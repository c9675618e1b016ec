"""Covariate files and holidays, from training to the daily forecast."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

TIMES = pd.date_range("2021-01-04", periods=1024, freq="h", name="time")
TEMPERATURE = pd.Series(
    np.random.default_rng(0).normal(10, 5, 43).repeat(24)[:1024].round(1), TIMES, name="temp"
)
LOAD = (100 - 3 * TEMPERATURE[:1000]).to_frame("a")
FLAGS = ("--data.horizon", 12)


def issued(error=0):
    """Every 12 hours, for the next 24."""
    rows = [
        (TIMES[first] - pd.Timedelta("30min"), time, value + error)
        for first in range(0, 1000, 12)
        for time, value in TEMPERATURE[first : first + 24].items()
    ]
    return pd.DataFrame(rows, columns=["issued", "time", "temp"]).set_index("issued")


def test_todays_forecast_adds_to_the_history_and_wins(metercast):
    history = metercast.save(TEMPERATURE[:1002])
    run = metercast.fit(LOAD, "--data.covariates", history, *FLAGS, model="LinearRegression")
    assert run.metrics["labels"] == ["weather known"]
    assert "Weather known" in run.result.out

    today = pd.DataFrame({"TEMP": 20.0, "wind": 1}, TIMES[1000:])
    forecast = metercast.predict(run, "--data.covariates", metercast.save(today))
    np.testing.assert_allclose(forecast["forecast"], 40, atol=2)
    assert "replaces 2 values of the covariate temp" in metercast.last_result.err

    metercast.predict(run, "--data.covariates", metercast.save(today[:8]))
    assert (
        "lacks temp at 4 of 12 steps, 2021-02-15T00:00:00 to 2021-02-15T03:00:00" in metercast.last_result.err
    )
    late = ["--ckpt_path", run.best, "--origin", TIMES[1010], "--output", "f.csv"]
    assert "needs temp from 2021-02-15T02:00:00" in metercast.refuses("predict", *late)

    history.unlink()
    whole = pd.concat([TEMPERATURE[900:1000], today["TEMP"]]).rename("temp")
    assert metercast.predict(run, "--data.covariates", metercast.save(whole)).equals(forecast)


@pytest.mark.parametrize("strategy", ["global", "multivariate"])
def test_a_later_issue_changes_no_earlier_forecast(metercast, strategy):
    load = LOAD.assign(b=2 * LOAD["a"])
    weather = metercast.save(issued())
    run = metercast.fit(
        load, "--data.covariates", weather, "--data.strategy", strategy, *FLAGS, model="LinearRegression"
    )
    assert "labels" not in run.metrics
    assert run.metrics["test"]["mae_scaled"] < 0.05

    def backtest():
        metercast.evaluate("test", run, "--output", "backtest.csv")
        return (
            pd.read_csv("backtest.csv", parse_dates=["origin"]).set_index("origin")["forecast"].sort_index()
        )

    before, cut = backtest(), TIMES[900] - pd.Timedelta("30min")
    pd.concat(
        [issued().loc[lambda rows: rows.index < cut], issued(error=9).loc[lambda rows: rows.index >= cut]]
    ).to_csv(weather)
    after = backtest()
    assert after[:cut].equals(before[:cut])
    assert (after[TIMES[900]] - before[TIMES[900]]).abs().min() > 10


def test_own_holidays_are_learned_and_travel_with_the_checkpoint(metercast):
    closed = pd.date_range("2021-01-05", "2021-02-16", freq="3D")
    Path("closed.txt").write_text("\n".join(closed.strftime("%d.%m.%Y")))
    load = pd.DataFrame({"a": np.where(TIMES.normalize().isin(closed), 1, 10)}, TIMES)[:960]
    run = metercast.fit(
        load,
        "--data.holidays",
        "closed.txt",
        "--data.lookback",
        1,
        "--data.horizon",
        1,
        model="LinearRegression",
    )
    forecast = metercast.predict(run)
    assert forecast["forecast"][0] == pytest.approx(1, abs=1)
    Path("closed.txt").unlink()
    assert metercast.predict(run).equals(forecast)


def test_the_training_period_does_not_cut_a_newer_file(metercast, make_fleet):
    fleet = make_fleet(1100)
    run = metercast.fit(fleet, "--data.end", fleet.index[1000], model="Persistence")
    assert metercast.predict(run)["origin"][0] == fleet.index[1000].isoformat()
    assert metercast.predict(run, data=fleet[:1090])["origin"][0] == fleet.index[1090].isoformat()
