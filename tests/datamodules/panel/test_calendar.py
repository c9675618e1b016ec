import os
import subprocess
import sys
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast
from metercast.datamodules import batch
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.panel.calendar import FEATURES, build_calendar
from metercast.datamodules.panel.days_off import holiday_names, named_days
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.panel.zones import country_of_zone, zone_of_country
from metercast.datamodules.readers.formats.frames import with_frames
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training


def calendar_at(time, country=None, zone=None):
    calendar = build_calendar(TimeGrid(pd.Timestamp(time), pd.Timedelta("1h"), zone), np.arange(1), country)
    return dict(zip(FEATURES, calendar.features[0], strict=True)), calendar.week_slot[0]


def test_features_of_a_friday_before_a_weekend():
    features, slot = calendar_at("2021-04-09 06:00", "US")
    friday = 2 * np.pi * 4 / 7
    assert list(features.values()) == pytest.approx(
        [1, 0, np.sin(friday), np.cos(friday), 1, 0, 1, 0, 0, 1, 0], abs=1e-6
    )
    assert slot == 4 * 24 + 6


def test_networks_read_the_right_columns():
    assert FEATURES[batch.WORKDAY] == "workday"
    assert FEATURES[batch.TIME_OF_WEEK] == ("hour_sin", "hour_cos", "weekday_sin", "weekday_cos")


def test_holidays_are_marked_in_every_year():
    grid = TimeGrid(pd.Timestamp("2004-01-01"), pd.Timedelta("1D"), None)
    steps = np.arange(3653)
    holiday = build_calendar(grid, steps, "US").features[:, FEATURES.index("holiday")]
    days = grid.clock(steps)
    assert holiday[(days.month == 7) & (days.day == 4)].tolist() == [1] * 10


def test_the_last_day_of_the_data_knows_of_new_year():
    features, _ = calendar_at("2019-12-31 12:00", "DE")
    assert (features["workday"], features["next_day_workday"]) == (1, 0)


def test_a_holiday_is_the_eighth_day_and_regions_count():
    assert calendar_at("2021-10-04 03:00", "au-nsw")[1] == 7 * 24 + 3
    assert calendar_at("2021-10-04 03:00", "AU-VIC")[1] == 3


def test_local_time_follows_summer_time():
    assert calendar_at("2021-01-04 06:00", zone="Europe/London")[1] == 6
    assert calendar_at("2021-06-07 06:00", zone="Europe/London")[1] == 7


@pytest.mark.parametrize(("day", "expected"), [(23, 0), (24, 1), (27, 1), (28, 0)])
def test_christmas(day, expected):
    assert calendar_at(f"2021-12-{day}")[0]["christmas"] == expected


@pytest.mark.parametrize(
    ("country", "day", "workday", "row"),
    [
        ("CN", "2023-10-07", 1, 3),  # A Saturday that makes up for a holiday.
        ("AE", "2021-06-04", 0, 6),  # A Friday, before the weekend moved.
        ("AE", "2021-06-06", 1, 4),
        ("AE", "2023-06-02", 1, 4),
        ("AE", "2023-06-04", 0, 6),
        ("DE", "2023-06-03", 0, 5),
    ],
)
def test_workdays_follow_the_country_at_that_date(country, day, workday, row):
    grid = TimeGrid(pd.Timestamp("2020-01-01"), pd.Timedelta("1D"), None)
    step = (pd.Timestamp(day) - grid.start).days
    calendar, fixed = (build_calendar(grid, np.arange(1500), country, (), version) for version in (3, 1))
    assert (calendar.features[step, batch.WORKDAY], calendar.week_slot[step]) == (workday, row)
    assert fixed.week_slot[step] == pd.Timestamp(day).day_of_week


@pytest.mark.parametrize(
    ("country", "day", "is_off"),
    [
        ("SE", "2024-06-21", True),
        ("SE", "2024-12-31", True),
        ("JP", "2024-01-02", True),
        ("BR", "2024-02-13", True),
        ("GB", "2024-04-01", True),
        ("CA-ON", "2024-08-05", True),
        ("SE", "2024-03-28", False),  # Banks close early.
        ("AT", "2024-03-29", False),
        ("US", "2024-02-14", False),
    ],
)
def test_days_off_by_custom_count_but_not_for_an_older_model(country, day, is_off):
    grid = TimeGrid(pd.Timestamp(day), pd.Timedelta("1D"), None)
    now, before = (build_calendar(grid, np.arange(1), country, (), version) for version in (3, 2))
    assert now.features[0, batch.WORKDAY] == (not is_off)
    assert before.features[0, batch.WORKDAY] == 1


def test_a_holiday_has_one_name_in_every_year_and_language(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "de")
    days = np.arange("2021-01-01", "2024-01-01", dtype="datetime64[D]")

    def dates(name, country, own=None):
        return days[named_days(days, country, own or {})[name]].astype(str).tolist()

    assert dates("Ascension Day", "DE") == ["2021-05-13", "2022-05-26", "2023-05-18"]
    assert dates("Independence Day", "US")[:2] == ["2021-07-04", "2021-07-05"]
    assert dates("Corpus Christi", "DE") == dates("Corpus Christi", "DE-BY")
    assert "Corpus Christi" not in named_days(days, "DE-HH", {})
    assert len(dates("Ramadan", "DZ")) == 90
    assert dates("Shutdown", None, {"2022-08-01": "Shutdown", "2022-09-01": ""}) == ["2022-08-01"]
    assert holiday_names(days[:3], "DE", {"2021-01-03": "Ski"}).tolist() == ["New Year's Day", "", "Ski"]


@pytest.mark.parametrize(
    ("zone", "country"),
    [
        ("Europe/Oslo", "NO"),
        ("Australia/Sydney", "AU-NSW"),
        ("US/Eastern", "US"),
        ("Asia/Calcutta", "IN"),
        *((zone, None) for zone in ("UTC", "CET", "Etc/GMT+1", "UTC+10:00")),
    ],
)
def test_the_country_of_a_zone(zone, country):
    assert country_of_zone(zone) == country


def test_the_zone_of_a_country():
    zones = [zone_of_country(country) for country in ("au-nsw", "FR", "DE-BY", "US", "AU")]
    assert zones == ["Australia/Sydney", "Europe/Paris", "Europe/Berlin", None, None]


@pytest.mark.parametrize("country", ["SUN", "MON", "", "ECB"])
def test_another_name_of_the_holidays_package_is_no_country(country):
    with pytest.raises(metercast.InputError, match="is unknown"):
        calendar_at("2021-01-01", f"{country}-")


def test_a_country_whose_holidays_are_regional_gets_a_note(fleet):
    def noted(country):
        return "Name the region" in " ".join(metercast.read(fleet, country=country).attrs["repairs"])

    assert [country for country in ("GB", "ch", "GB-SCT", "US", "DE", "NL") if noted(country)] == ["GB", "ch"]


@pytest.mark.parametrize(
    ("settings", "words", "is_off"),
    [
        ({"timezone": "Europe/Berlin"}, "holidays of DE", True),
        ({"timezone": "europe/berlin", "resolution": "1d", "unit": "kW"}, "holidays of DE", True),
        ({"timezone": "Europe/Berlin", "country": "none"}, "No public holidays", False),
        ({"timezone": "UTC+1"}, "No public holidays", False),
        ({"country": "DE", "first_timestamp": "1989-04-08"}, "known for 1991 to 2100", False),
    ],
)
def test_the_zone_decides_the_calendar_and_a_note_names_it(settings, words, is_off):
    load = pd.Series(
        np.random.default_rng(0).normal(9, 1, 720),
        pd.date_range("2024-04-08", periods=720, freq="h"),
        name="load",
    )
    given = DataSettings().updated(with_frames({"path": load, **settings}))
    data = open_for_training(read_panel(given), given, batch.InputSpec())
    assert words in " ".join(map(str, data.panel.notes))
    first_of_may = np.array([23 * data.panel.grid.steps_per_day])
    calendar = build_calendar(data.panel.grid, first_of_may, data.settings.country)
    assert calendar.features[0, FEATURES.index("holiday")] == is_off


def test_zones_come_from_the_pinned_package_even_if_pandas_was_used_first(tmp_path):
    (tmp_path / "America").mkdir()
    (tmp_path / "America/Lima").write_bytes(files("tzdata.zoneinfo.Asia").joinpath("Tokyo").read_bytes())
    hour = "print(pd.date_range('2024-01-01', periods=2, tz='UTC').tz_convert('America/Lima').hour[0])"
    code = f"import pandas as pd; {hour}; import metercast; {hour}"
    environment = {**os.environ, "PYTHONTZPATH": str(tmp_path)}
    printed = subprocess.check_output(
        [sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[3]
    )
    assert printed.split() == [b"9", b"19"]
