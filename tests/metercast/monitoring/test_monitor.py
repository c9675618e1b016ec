import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.monitoring.monitor import review
from metercast.storage.archive import Archive

SCORES = [
    "points",
    "windows",
    "mae",
    "rmse",
    "mae_scaled",
    "mse_scaled",
    "mape",
    "nmae",
    "bias",
    "pinball",
    "coverage",
]


def reviewed(archive, load, **settings):
    return review(Archive(Path(archive)), library.api.with_frames({"path": load, **settings}))


def test_the_archives_scores_are_the_backtests(metercast, known, known_archive):
    result = metercast.ok(
        "monitor",
        "--archive",
        known_archive,
        "--data.path",
        metercast.save(known.load),
        "--strict",
        "--output",
        "out",
    )
    found, backtest = json.loads(Path("out/metrics.json").read_text()), known.run.metrics
    assert found["format_version"] == 1
    assert [found["issued"][name] for name in SCORES] == pytest.approx(
        [backtest["test"][name] for name in SCORES], rel=1e-4, abs=1e-4
    )
    assert found["issued"]["mae_of_week"] == pytest.approx(backtest["persistence"]["test"]["mae"], rel=1e-5)
    assert found["issued"]["error_over_backtest"] == pytest.approx(1, rel=1e-4)
    by_step, by_day = (found["breakdown"]["issued"][key] for key in ("by_step", "by_day"))
    assert by_step["mae_scaled"] == pytest.approx(
        backtest["breakdown"]["test"]["by_step"]["mae_scaled"][:24], rel=1e-4
    )
    assert dict(zip(by_day["day"], by_day["points"], strict=True))["2024-03-31"] == 6 * 23
    for name, scores in backtest["totals"]["test"].items():
        keys = ["points", "mae", "coverage", "mae_of_day", "mae_of_week"]
        assert [found["totals"]["issued"][name][key] for key in keys] == pytest.approx(
            [scores[key] for key in keys], rel=1e-3
        )
    ours, theirs = (
        pd.read_csv(Path(folder, "per_series.csv"), index_col="series")[SCORES[2:]]
        for folder in ("out", known.run.folder)
    )
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-4, atol=1e-4)
    assert "No alerts" in result.out
    assert Path("out/alerts.csv").read_text() == "kind,series,start,end,message\n"
    assert Path("out/report.html").read_text().count("<img") == 4


def test_it_scores_what_was_sent_on_the_readings_that_there_are(known, known_archive):
    load = known.load["2024-03-10 05:00":"2024-03-20 07:00"] * 1.01
    load.loc["2024-03-12", "m1"] = np.nan
    sent = (
        pd.read_parquet(known_archive).query("kind == 'meter'").set_index(["timestamp", "series"])["forecast"]
    )
    errors = (sent - load.stack().rename_axis(sent.index.names)).dropna()
    scores = reviewed(known_archive, load).card.overall
    assert (scores["points"], scores["mae"], scores["bias"]) == pytest.approx(
        (len(errors), errors.abs().mean(), errors.mean()), rel=1e-4
    )


def test_readings_in_another_unit_and_step_are_converted(known, known_archive):
    load = known.load["2024-03-01":"2024-03-09"]
    finer = (
        (load.resample("30min").ffill() / 1000)
        .add_suffix("")
        .stack()
        .rename("load [MW]")
        .rename_axis(["timestamp", "meter"])
    )
    found, expected = (
        reviewed(known_archive, finer.reset_index(), unit="MW"),
        reviewed(known_archive, load[:-1]),
    )
    assert found.card.overall["mae"] == pytest.approx(expected.card.overall["mae"], rel=1e-3)


def test_the_readings_are_read_as_the_forecasts_were(metercast, fleet):
    path = metercast.save(fleet.set_axis(fleet.index + pd.Timedelta(hours=1)))
    run = metercast.fit(path, "--data.stamps", "end", model="Persistence")
    forecast = metercast.predict(run, "--day", "2021-02-01", "--archive", "archive")
    expected = np.abs(forecast["forecast"] - fleet.loc["2021-02-01"].to_numpy().T.ravel()).mean()
    assert reviewed("archive", path).card.overall["mae"] == pytest.approx(expected, rel=1e-4)


def test_a_covariate_in_the_export_is_no_meter(metercast, fleet):
    fleet["guests"] = np.arange(len(fleet)) % 7
    fleet.loc["2021-02-10":, ["a", "b", "c"]] = np.nan
    path = metercast.save(fleet)
    run = metercast.fit(path, "--data.future_covariates", "guests", model="Persistence")
    metercast.predict(run, "--day", "2021-02-09", "--archive", "archive")
    found = reviewed("archive", path)
    assert (found.card.panel.series, len(found.alerts)) == (("a", "b", "c"), 0)


def test_a_total_is_scored_while_little_of_it_lacks_a_reading(known, known_archive):
    load = known.load["2024-03-01":"2024-03-09"].copy()
    load.loc["2024-03-05", "m4"] = np.nan
    assert reviewed(known_archive, load).card.per_total["points"].tolist() == [9 * 24, 8 * 24]


@pytest.mark.parametrize(("days_late", "counts"), [(-1, "reissue"), (2, "first")])
def test_a_reissue_counts_unless_it_came_after_its_time(tmp_path, known, known_archive, days_late, counts):
    source, archive = Archive(known_archive), Archive(tmp_path / "archive")
    first = next(source.read(source.issues()[:1]))
    start = first.issue.origin.tz_localize("UTC")
    archive.add(replace(first, issue=replace(first.issue, issued=start - pd.Timedelta(days=2))))
    later = replace(first.issue, issued=start + pd.Timedelta(days=days_late))
    archive.add(replace(first, issue=later, values=first.values + 100))
    scores = reviewed(archive.path, known.load["2024-03-01":]).card.overall
    assert scores["points"] == 6 * 24
    assert scores["bias"] == pytest.approx(100 * (counts == "reissue"), abs=10)


def test_jobs_that_each_forecast_some_meters_are_scored_together(tmp_path, known, known_archive):
    for series in (["m1", "m2"], ["m3", "m4", "m5", "m6"]):
        known.replay(tmp_path / "archive", ("2024-03-01", "2024-03-02"), series=series)
    found, whole = (
        reviewed(folder, known.load["2024-02-01":"2024-03-02"])
        for folder in (tmp_path / "archive", known_archive)
    )
    assert found.card.overall == pytest.approx(whole.card.overall, rel=1e-4)


@pytest.mark.parametrize(("noise", "verdict"), [(20, "worse"), (-0.5, "better"), (0, "undecided")])
def test_a_challenger_is_tested_on_the_points_that_both_forecast(
    tmp_path, known, known_archive, noise, verdict
):
    archive = Archive(shutil.copytree(known_archive, tmp_path / "archive"))
    for forecast in list(archive.read(archive.issues()[10:30])):
        actual = known.load.loc[forecast.issue.grid.times(np.arange(24))].to_numpy(np.float32).T
        values = forecast.values.copy()
        values[:6] += noise * (values[:6] - actual)
        issue = replace(forecast.issue, model="challenger", issued=pd.Timestamp.now("UTC"))
        archive.add(replace(forecast, issue=issue, values=values))
    found = reviewed(archive.path, known.load)
    (pair,) = found.comparisons.itertuples()
    assert (pair.challenger, pair.verdict, pair.origins, pair.points) == (
        "challenger",
        verdict,
        20,
        20 * 24 * 6,
    )
    assert pair.challenger_error == pytest.approx((1 + noise) * pair.champion_error, rel=1e-3)
    assert found.card.overall["mae"] == pytest.approx(known.run.metrics["test"]["mae"], rel=1e-4)


def test_mistakes_are_named(metercast, known, known_archive):
    def refusal(load, archive=known_archive, output="out"):
        return metercast.refuses(
            "monitor", "--archive", archive, "--data.path", metercast.save(load), "--output", output
        )

    recent = known.load["2024-03-01":"2024-03-05"]
    assert "needs an archive" in metercast.refuses("monitor", "--output", "out")
    assert "holds no forecast" in refusal(recent, "absent")
    assert "cover none of the forecasts" in refusal(known.load["2024-02-01":"2024-02-20"])
    assert "Give --data.path the same meters" in refusal(recent.add_prefix("other "))
    assert "have steps of 2h" in refusal(recent[::2])
    assert "within the archive" in refusal(recent, output=known_archive / "out")
    Path("out").mkdir(), Path("out/metrics.json").write_text("mine")
    assert "exists already" in refusal(recent)


def test_it_does_not_import_torch():
    script = "import sys, metercast.commands.monitor; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=Path(library.__file__).parents[1], check=True)


def test_the_first_mornings_of_a_sound_job_pass_with_nothing_scored(metercast, fleet):
    run = metercast.fit(fleet, "--data.issue_time", "10:00", model="Persistence")
    for day, points in (("2021-02-08", 0), ("2021-02-09", 3 * 10), ("2021-02-10", 3 * 34)):
        export = metercast.save(fleet[: f"{day} 09:00"])
        metercast.predict(run, "--data.path", export, "--archive", "archive")
        flags = ["--archive", "archive", "--data.path", export, "--strict", "--output", "out"]
        result = metercast.ok("monitor", *flags)
        issued = json.loads(Path("out/metrics.json").read_text())["issued"]
        assert (issued["points"], issued["mae"] is None) == (points, not points)
        assert pd.read_csv("out/per_series.csv")["points"].sum() == points
        assert ("Nothing to score yet" in result.out) == (not points)


def test_a_dead_meter_is_an_open_alert_on_the_first_morning_and_is_never_scored(metercast, fleet):
    fleet.loc["2021-02-05":, "b"] = 0
    run = metercast.fit(fleet[:"2021-02-04"], model="Persistence")
    metercast.predict(run, "--archive", "archive", data=fleet[:"2021-02-08"])
    for end, scored in (("2021-02-08", [0, 0, 0]), ("2021-02-09", [24, 0, 24])):
        found = reviewed("archive", fleet[:end])
        assert found.alerts[["kind", "series", "open"]].to_numpy().tolist() == [["dead", "b", True]]
        assert library.monitor("archive", fleet[:end])["points"].tolist() == scored
    assert [note.meters for note in found.unchecked if note.kind == "unchecked_meters"] == [("b",)]
    assert library.monitor("archive", fleet[:end], screen=False)["points"].tolist() == [24, 24, 24]


def test_a_short_export_says_what_it_could_not_check(known, known_archive):
    table = library.monitor(known_archive, known.load["2024-03-10":"2024-03-11"])
    assert table.attrs["alerts"] == []
    assert table.attrs["metrics"]["issued"]["points"] == table["points"].sum() > 0
    kinds = {note.kind for note in reviewed(known_archive, known.load["2024-03-10":"2024-03-11"]).unchecked}
    assert kinds == {"unchecked_faults", "unchecked_bands", "unchecked_drift"}
