import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.monitoring.monitor import review
from metercast.storage.archive import Archive

START = pd.Timestamp("2024-03-20 15:00", tz="Europe/Berlin")


def alerts_of(archive, load, since=None, **settings):
    given = library.api.with_frames({"path": load["2024-01-01":], **settings})
    return review(Archive(Path(archive)), given, since).alerts


def with_fault(load, change, meters="m2", days=4):
    load = load.copy()
    span = slice(START, START + pd.Timedelta(days=days, hours=-1))
    load.loc[span, meters] = change(load.loc[span, meters])
    return load


def without_issues(source, target, chosen):
    archive = Archive(shutil.copytree(source, target))
    for issue in archive.issues():
        if chosen(issue.grid.clock(np.zeros(1, int))[0]):
            (archive.path / issue.name).unlink()
    return archive.path


@pytest.mark.parametrize(
    ("change", "kind", "evidence"),
    [
        (lambda load: np.nan, "dead", "no readings for 4 days"),
        (lambda load: 0.0, "dead", "zero for 4 days. In the week before, they ranged from"),
        (lambda load: 171.5, "stuck", "stuck at 171.5 kW for 4 days"),
        (lambda load: load * 1.5, "out_of_band", "above the forecast on average"),
        (lambda load: load * 0.5, "out_of_band", "100% of them lie below the interval"),
        (lambda load: load * 1000, "out_of_band", "times its earlier highest"),
        (lambda load: -load, "out_of_band", "the other sign for 4 days"),
    ],
)
def test_a_fault_is_one_alert_with_its_evidence_within_two_days(known, known_archive, change, kind, evidence):
    load = with_fault(known.load, change)
    (alert,) = alerts_of(known_archive, load).itertuples()
    assert (alert.kind, alert.series) == (kind, "m2")
    assert evidence in alert.message
    assert abs(alert.start - START) < pd.Timedelta(days=1)
    assert abs(alert.end - START - pd.Timedelta(days=4)) < pd.Timedelta(days=1)
    assert alerts_of(known_archive, load[: START + pd.Timedelta(hours=47)])["kind"].tolist() == [kind]


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda load: 0 * load.mask(load.index.hour == 3), "dead"),
        (lambda load: load * (load.index.hour > 11), "dead"),
        (lambda load: load.groupby(load.index.date).transform("mean"), "stuck"),
        (lambda load: 12 * load.where(load.index.hour == 23), "dead"),
    ],
    ids=["dead with gaps", "zeros by day", "flat days", "daily totals"],
)
def test_a_fault_with_gaps_or_that_repeats_is_an_alert_to_its_end(known, known_archive, change, kind):
    alerts = alerts_of(known_archive, with_fault(known.load, change, days=14)).query("series == 'm2'")
    lasting = alerts[alerts["end"] - alerts["start"] > pd.Timedelta(days=12)]
    assert kind in set(lasting["kind"])


def test_a_day_on_which_all_meters_miss_alike_is_no_fault_of_theirs(known, known_archive):
    load = known.load.copy()
    load.loc["2024-03-20"] *= np.linspace(1.4, 1.6, 6)
    assert set(alerts_of(known_archive, load)["series"]) <= {""}


@pytest.mark.parametrize("nothing", [0.0, np.nan])
def test_a_meter_that_rests_every_weekend_is_not_dead(known, known_archive, nothing):
    load = known.load.copy()
    load.loc[load.index.day_of_week >= 5, "m2"] = nothing
    assert "dead" not in set(alerts_of(known_archive, load)["kind"])


def test_a_meter_that_the_actuals_lack_is_dead_unless_it_was_left_out(known, known_archive):
    assert alerts_of(known_archive, known.load.drop(columns="m5"))[
        ["kind", "series"]
    ].to_numpy().tolist() == [["dead", "m5"]]
    assert alerts_of(known_archive, known.load, exclude=["m5"]).empty


@pytest.mark.parametrize("vanishes", [False, True])
def test_a_meter_is_dead_only_as_long_as_it_is_forecast(tmp_path, known, vanishes):
    load, archive = known.load[:"2024-03-06"].copy(), tmp_path / "archive"
    load.loc["2024-03-02":, "m5"] = np.nan
    known.replay(archive, ("2024-03-01", "2024-03-03"), load)
    known.replay(archive, ("2024-03-04", "2024-03-06"), load, exclude=["m5"])
    (alert,) = alerts_of(archive, load.drop(columns=["m5"] * vanishes)).itertuples()
    assert (alert.kind, alert.series, f"{alert.end:%m-%d %H}") == ("dead", "m5", "03-04 00")


def test_a_few_hours_are_no_day_however_many_forecasts_cover_them(metercast, make_fleet):
    fleet = make_fleet(steps=24 * 60 + 4)
    model = library.load(metercast.fit(fleet, "--data.horizon", 96, model="Persistence").best)
    for days in range(52, 61):
        model.predict(fleet[: 24 * days], archive="archive")
    fleet.iloc[-4:, 0] *= 2
    assert review(Archive(Path("archive")), library.api.with_frames({"path": fleet})).alerts.empty


def test_a_gap_in_the_whole_export_is_one_alert(known, known_archive):
    (alert,) = alerts_of(
        known_archive, with_fault(known.load, lambda load: np.nan, slice(None), days=2)
    ).itertuples()
    assert (alert.kind, alert.series, alert.message) == ("dead", "", "No meter has a reading for 48 hours.")


def test_a_drift_says_what_a_refit_would_gain(known, known_archive):
    (alert,) = alerts_of(
        known_archive, with_fault(known.load, lambda load: load * 1.15, slice(None), 30)
    ).itertuples()
    assert (alert.kind, alert.series) == ("drift", "")
    assert alert.start - START < pd.Timedelta(days=2)
    # A model that knew the new level would err by 1.15 times the old error, which leaves about a fifth.
    assert 70 < int(re.search(r"would gain about (\d+)%", alert.message)[1]) < 90
    assert "times that in its backtest" in alert.message


def test_a_refit_gains_little_where_the_load_has_only_become_noisier(known, known_archive):
    random = np.random.default_rng(0)
    load = with_fault(known.load, lambda load: load * random.normal(1, 0.12, load.shape), slice(None), 30)
    (alert,) = alerts_of(known_archive, load).itertuples()
    assert alert.kind == "drift"
    assert "would gain little" in alert.message


@pytest.mark.parametrize(
    ("is_missing", "expected"),
    [
        (lambda day: day == pd.Timestamp("2024-03-31"), ["1 forecast, for 2024-03-31."]),
        (lambda day: day > pd.Timestamp("2024-04-05"), ["3 forecasts, for 2024-04-06 to 2024-04-08."]),
        (lambda day: day.day_of_week in (0, 6), []),
        (lambda day: day.day_of_week != 4, []),
        (
            lambda day: day.day_of_week != 4 or day.day == 15,
            ["1 forecast, for 2024-03-15. One usually starts every 7"],
        ),
    ],
)
def test_a_morning_without_a_forecast_goes_by_the_archives_own_rhythm(
    tmp_path, known, known_archive, is_missing, expected
):
    alerts = alerts_of(without_issues(known_archive, tmp_path / "archive", is_missing), known.load)
    assert alerts["kind"].tolist() == ["no_forecast"] * len(expected)
    assert all(text in message for text, message in zip(expected, alerts["message"], strict=True))


def test_strict_fails_on_an_alert_and_since_forgets_those_that_are_over(metercast, known, known_archive):
    path = metercast.save(with_fault(known.load, lambda load: 0.0)["2024-02-01":])
    flags = ["monitor", "--archive", known_archive, "--data.path", path, "--output", "out", "--strict"]
    result = metercast(*flags)
    assert (result.code, "dead  m2: Its readings are zero" in result.out) == (1, True)
    written = pd.read_csv("out/alerts.csv").iloc[0]
    assert written.tolist()[:4] == ["dead", "m2", "2024-03-20T15:00:00+01:00", "2024-03-24T15:00:00+01:00"]
    assert metercast(*flags, "--since", "2d").code == 0
    assert len(alerts_of(known_archive, with_fault(known.load, lambda load: 0.0), since="2024-03-24")) == 1
