from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from metercast.lightning_modules.checkpoints import read_checkpoint

JOB = ["--data.issue_time", "10:00", "--data.delay", "3h", "--data.timezone", "Europe/Berlin"]


@pytest.fixture
def year(make_fleet):
    """Its test part, by the dates below, holds both clock changes."""
    fleet = make_fleet(7400, meters="ab")
    return fleet.tz_localize("UTC").tz_convert("Europe/Berlin")


@pytest.mark.parametrize(("day", "hours"), [("2021-03-28", 23), ("2021-03-29", 24), ("2021-10-31", 25)])
def test_a_days_forecast_is_alike_in_test_and_predict_and_reads_nothing_late(metercast, year, day, hours):
    run = metercast.fit(
        year,
        *JOB,
        "--data.split",
        "[2021-03-01,2021-03-20]",
        "--model.quantiles",
        "[0.1,0.9]",
        model="LinearRegression",
    )
    metercast.evaluate("test", run, "--output", "backtest.csv")
    backtest = pd.read_csv("backtest.csv")
    assert not backtest.duplicated(["series", "timestamp"]).any()
    backtest = backtest[backtest["timestamp"].str.startswith(day)].reset_index(drop=True)
    forecast = metercast.predict(run, "--day", day)
    assert len(forecast) == 2 * hours
    columns = ["series", "origin", "timestamp", "forecast", "q0.1", "q0.9"]
    pd.testing.assert_frame_equal(forecast[columns], backtest[columns], rtol=1e-5)

    issued = (pd.Timestamp(day) - pd.Timedelta("14h")).tz_localize("Europe/Berlin")
    known = year[year.index < issued - pd.Timedelta("3h")].copy()
    pd.testing.assert_frame_equal(metercast.predict(run, data=known), forecast)
    known.iloc[-1] *= 2
    assert (metercast.predict(run, data=known)["forecast"] != forecast["forecast"]).all()


def test_a_delay_withholds_the_latest_readings(metercast, fleet):
    run = metercast.fit(fleet, "--data.delay", "10h")
    changed = fleet.copy()
    changed.iloc[890:] = 0
    forecasts = [metercast.predict(run, "--origin", fleet.index[900], data=each) for each in (fleet, changed)]
    pd.testing.assert_frame_equal(*forecasts)
    assert (
        run.metrics["test"]["windows"] == metercast.fit(fleet, model="Persistence").metrics["test"]["windows"]
    )


@pytest.mark.parametrize("model", ["ProfileMLP", "LinearRegression", "Blend"])
def test_a_refit_learns_from_all_keeps_its_intervals_and_is_never_tested_on_what_it_saw(
    metercast, make_fleet, model
):
    longer = make_fleet(1200)
    changed = longer[:1000].copy()
    changed.iloc[800:] *= 2
    runs = [
        metercast.fit(each, "--refit", "--model.quantiles", "[0.1,0.9]", model=model)
        for each in (longer[:1000], changed)
    ]
    finals = [read_checkpoint(run.folder / "checkpoints/final.ckpt") for run in runs]
    assert any(not torch.equal(value, finals[1].weights[name]) for name, value in finals[0].weights.items())
    assert torch.equal(
        finals[0].weights["calibration.corrections"], runs[0].weights["calibration.corrections"]
    )
    assert finals[0].best_steps == read_checkpoint(runs[0].best).best_steps
    flags = ["test", "--ckpt_path", finals[0].path, "--report", "false"]
    assert "has seen all data" in metercast.refuses(*flags)
    metercast.ok(*flags, "--data.path", metercast.save(longer), "--output", "backtest.csv")
    assert pd.read_csv("backtest.csv")["timestamp"].min() == longer.index[1000].isoformat()


def test_what_an_ancestor_saw_is_never_tested(metercast, fleet):
    parent = metercast.fit(fleet)
    flags = ["fit", "--init_from", parent.best, "--report", "false", "--trainer.max_steps", 2]
    assert "test part" in metercast.refuses(*flags, "--data.split", "[0.5,0.1,0.4]")
    metercast.ok(*flags, "--trainer.default_root_dir", "child")
    (ancestor,) = read_checkpoint(Path("child/checkpoints/best.ckpt")).preparation.ancestors
    assert ancestor == read_checkpoint(parent.best).preparation.seen[0]


def test_one_issue_serves_a_week_across_a_clock_change(metercast, make_fleet):
    fleet = make_fleet(2100).tz_localize("UTC")
    flags = ["--data.timezone", "Europe/Berlin", "--data.issue_time", "10:00", "--data.delay", "3h"]
    run = metercast.fit(fleet, *flags, "--data.days_ahead", 7, model="LinearRegression")
    forecast = metercast.predict(run, "--day", "2021-03-24").query("series == 'a'")
    assert forecast["timestamp"].iloc[[0, -1]].tolist() == [
        "2021-03-24T00:00:00+01:00",
        "2021-03-30T23:00:00+02:00",
    ]
    metercast.evaluate("test", run, "--output", "backtest.csv")
    both = pd.read_csv("backtest.csv").merge(forecast, on=["series", "origin", "timestamp"])
    assert len(both) == 7 * 24 - 1
    np.testing.assert_allclose(both["forecast_x"], both["forecast_y"], rtol=1e-5)
    assert "needs --data.issue_time" in metercast.refuses(
        "fit", "--data.path", "demo", "--data.days_ahead", 2
    )


def test_a_stale_file_is_refused(metercast, fleet):
    run = metercast.fit(fleet, model="Persistence")
    flags = ["predict", "--ckpt_path", run.best, "--output", "f.csv", "--max_age", "36h"]
    assert "Export newer ones" in metercast.refuses(*flags)
    assert not Path("f.csv").exists()
    fresh = fleet.set_axis(
        pd.date_range(
            end=pd.Timestamp.now().floor("h") - pd.Timedelta("30h"), periods=1000, freq="h", name="time"
        )
    )
    metercast.ok(*flags, "--data.path", metercast.save(fresh), "--plot", "f.png")
    assert Path("f.png").read_bytes().startswith(b"\x89PNG")


def test_totals_add_up_count_what_is_missing_and_have_their_own_intervals(metercast, make_fleet):
    fleet = make_fleet(4000, meters="abcd") / 10.0 ** np.arange(4)
    Path("meters.csv").write_text("meter,group\na,north\nb,north\nc,north\nd,south\nnever,south\n")
    run = metercast.fit(
        fleet, "--data.meters", "meters.csv", "--model.quantiles", "[0.1,0.9]", model="WeeklyProfile"
    )
    metercast.ok("predict", "--ckpt_path", run.best, "--output", "f.csv", "--point", "mean")
    parts = pd.read_csv("f.csv").query("series != 'd'").groupby("timestamp").sum(numeric_only=True)
    totals = pd.read_csv("f.totals.csv").set_index("group")
    north = totals.loc["north"].set_index("timestamp")
    np.testing.assert_allclose(north["forecast"], parts["forecast"], rtol=1e-6)
    assert totals.groupby("group")[["meters", "missing"]].first().to_numpy().tolist() == [[3, 0], [1, 1]]
    # Three independent errors add up to √3 of one, not 3.
    assert ((north["q0.9"] - north["q0.1"]) / (parts["q0.9"] - parts["q0.1"])).mean() == pytest.approx(
        3**-0.5, abs=0.1
    )
    assert run.metrics["totals"]["test"]["north"]["coverage"] == pytest.approx(0.8, abs=0.06)


def test_a_backtest_that_refits_follows_a_change_and_never_looks_ahead(metercast, make_fleet):
    fleet = make_fleet(3000)
    fleet.iloc[2400:] *= 1 + (np.arange(600) % 24 == 5)[:, None]
    run = metercast.fit(fleet, "--data.lookback", 2, "--data.training_days", 8, model="WeeklyProfile")
    refitted = metercast.evaluate("test", run, "--refit_every", "8d", "--output", "one.csv")
    assert refitted.metrics["test"]["points"] == run.metrics["test"]["points"]
    assert refitted.metrics["test"]["mse_scaled"] < 0.7 * run.metrics["test"]["mse_scaled"]
    fleet.iloc[2700:] *= 3
    metercast.evaluate(
        "test", run, "--refit_every", "8d", "--output", "two.csv", "--data.path", metercast.save(fleet)
    )
    early = (
        pd.read_csv(name).query(f"origin <= '{fleet.index[2700].isoformat()}'")["forecast"]
        for name in ("one.csv", "two.csv")
    )
    pd.testing.assert_series_equal(*early)


def test_a_refit_without_the_best_weights_says_so(metercast, fleet):
    run = metercast.fit(fleet)
    run.best.unlink()
    assert "There is no checkpoint file" in metercast.refuses("fit", "--ckpt_path", run.last, "--refit")
