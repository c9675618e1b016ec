"""Python's functions give what the commands write."""

import json
from pathlib import Path

import pandas as pd
import pytest

import metercast as library


def test_backtest_gives_the_rows_and_the_scores_of_test(metercast, fleet):
    path = metercast.save(fleet)
    Path("meters.csv").write_text("meter,group\na,ab\nb,ab\n")
    flags = ["--data.stride", 24, "--data.meters", "meters.csv", "--model.quantiles", "[0.2,0.8]"]
    folder = ["--trainer.default_root_dir", "scores", "--report", "false"]
    metercast.ok("test", "--data.path", path, *flags, *folder, "--output", "rows.parquet")
    scored = library.backtest("pretrained", fleet, stride=24, meters="meters.csv", quantiles=[0.2, 0.8])
    pd.testing.assert_frame_equal(scored, pd.read_parquet("rows.parquet"), check_dtype=False)
    assert scored.attrs["metrics"]["test"] == json.loads(Path("scores/metrics.json").read_text())["test"]
    totals = pd.read_parquet("rows.totals.parquet")["forecast"].tolist()
    assert [row["forecast"] for row in scored.attrs["totals"]] == pytest.approx(totals)


def test_backtest_of_a_refitted_run_scores_the_model_that_has_not_seen_the_test_part(metercast, fleet):
    run = library.fit(fleet, model="LinearRegression", lookback=24, refit=True, config={"report": False})
    scored = library.backtest(run)
    assert (scored["forecast"] - scored["actual"]).abs().mean() == pytest.approx(run.metrics["test"]["mae"])


def test_the_parts_of_explain_add_up_to_the_forecast(fleet):
    parts = library.explain("pretrained", fleet, series="b", country="DE")
    forecast = library.predict("pretrained", fleet, country="DE").query("series == 'b'")
    assert parts.groupby("timestamp")["value"].sum().tolist() == pytest.approx(forecast["forecast"], rel=1e-4)


def test_a_forecast_from_old_readings_names_its_day(metercast, fleet):
    told = metercast.ok("predict", "--data.path", metercast.save(fleet), "--output", "forecast.csv")
    assert "warning: This forecast starts on Sunday 14 February 2021" in told.err
    fleet.index += pd.Timestamp.now().floor("h") - fleet.index[-1]
    assert not any("starts on" in note for note in library.predict("pretrained", fleet).attrs["repairs"])


def test_predict_says_how_its_last_forecasts_did(metercast, fleet):
    fleet = fleet[: 40 * 24]
    told = metercast.ok("predict", "--data.path", metercast.save(fleet), "--output", "forecast.csv").out
    recent, week_before = fleet[-28 * 24 :], fleet.shift(7 * 24)[-28 * 24 :]
    of_week = ((recent - week_before).abs().sum() / recent.sum()).mean()
    assert "Over the last 28 days" in told
    assert f"repeating the week before by {of_week:.1%}" in told
