import numpy as np
import pandas as pd
import pytest

ZONE = "America/New_York"
CHANGES = ["2021-03-13", "2021-11-06"]


def three_days(first, freq="h"):
    return pd.date_range(
        first, pd.Timestamp(first) + pd.Timedelta("3D"), freq=freq, tz=ZONE, inclusive="left"
    )


def table(header, cells):
    return header + "\n" + "".join(f"{cell},{value}\n" for value, cell in enumerate(cells))


def numbers_in_the_day(times):
    return pd.Series(times.date).groupby(times.date).cumcount() + 1


def is_repeat(times):
    return times.tz_localize(None).duplicated()


WRITERS = {
    "plain": lambda t: table("time,load", t.strftime("%F %R")),
    "by the clock at the end": lambda t: table("interval end,load", (t + t.freq).strftime("%F %R")),
    "hour ending": lambda t: table(
        "Hour Ending,load",
        [
            f"{time:%m/%d/%Y} {time.hour + 1:02}:00{' DST' * int(again)}"
            for time, again in zip(t, is_repeat(t), strict=True)
        ],
    ),
    "elapsed hours": lambda t: table("date,hour,load", t.strftime("%F,") + numbers_in_the_day(t).astype(str)),
    "elapsed from zero": lambda t: table(
        "date,hour,load", t.strftime("%F,") + (numbers_in_the_day(t) - 1).astype(str)
    ),
    "clock hours": lambda t: table(
        "date,HE,load", t.strftime("%F,") + (t.hour + 1).astype(str) + np.where(is_repeat(t), "X", "")
    ),
    "intervals": lambda t: table(
        "time,load", t.strftime("%d.%m.%Y %R - ") + (t + t.freq).strftime("%d.%m.%Y %R")
    ),
}


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("writer", WRITERS)
def test_every_way_of_writing_a_clock_change_gives_the_true_hours(read, writer, first):
    times = three_days(first)
    panel = read(WRITERS[writer](times), timezone=ZONE)
    assert (panel.grid.label(0), panel.load[0].tolist()) == (times[0].isoformat(), list(range(len(times))))


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time,load", "%F %R %Z"),
        ("time,tz,load", "%F %R,%Z"),
        ("time,x,load", "%d/%m/%Y %R,%Z"),
        ("time,load", "%FT%R%z[America/New_York]"),
    ],
)
def test_a_file_that_names_its_zone_needs_no_flag_and_no_order(read, header, form, first):
    times = three_days(first)
    head, *rows = table(header, times.strftime(form)).splitlines()
    panel = read("\n".join([head, *np.random.default_rng(0).permutation(rows)]))
    assert (panel.grid.timezone, panel.load[0].tolist()) == (ZONE, list(range(len(times))))


def test_abbreviations_settle_the_order_of_day_and_month(read):
    times = three_days("2018-11-04")[:25]
    assert (
        read(table("time,load", times.strftime("%m/%d/%Y %R %Z"))).grid.label(0)
        == "2018-11-04T00:00:00-04:00"
    )


def test_the_users_zone_says_which_abbreviation_is_meant(read):
    content = table("time,load", ["2021-07-01 00:00 CST", "2021-07-01 01:00 CST"])
    assert read(content).grid.label(0) == "2021-07-01T00:00:00-06:00"
    assert read(content, timezone="Asia/Shanghai").grid.label(0) == "2021-07-01T00:00:00+08:00"


def test_the_data_tell_whether_a_headers_standard_time_holds_all_year(read):
    local = three_days(CHANGES[0])
    assert read(table("Time (EST),load", local.strftime("%F %R"))).grid.timezone == ZONE
    fixed = read(table("Time (EST),load", local.tz_convert("-05:00").strftime("%F %R")), timezone=ZONE)
    assert (fixed.grid.label(70), fixed.load[0, 70]) == (local[70].isoformat(), 70)


@pytest.mark.parametrize("first", CHANGES)
@pytest.mark.parametrize("freq", ["h", "30min", "15min"])
def test_numbered_intervals_in_rows_and_in_columns(read, first, freq):
    times = three_days(first, freq)
    frame = pd.DataFrame({"date": times.date, "period": numbers_in_the_day(times), "load": range(len(times))})
    day_rows = frame.pivot(index="date", columns="period", values="load").add_prefix("p").to_csv()
    for content in (frame.to_csv(index=False), day_rows):
        assert read(content, timezone=ZONE, stamps="end").load[0].tolist() == list(range(len(times)))
        plain = read(content)
        assert plain.load[0, -1] == len(times) - 1
        assert plain.steps == 3 * plain.grid.steps_per_day
        assert "days of 23 or 25 hours" in str(plain.notes[0])


@pytest.mark.parametrize(
    "labels",
    [
        [f"{half // 2}:{half % 2 * 30:02}" for half in range(48)],
        [f"{half // 2 % 24}:{half % 2 * 30:02}" for half in range(1, 49)],
        [f"{hour:02}:00" for hour in range(1, 25)],
        [f"{hour:02}:00-{hour + 1:02}:00" for hour in range(24)],
        [f"{(hour - 1) % 12 + 1}:00 {'AP'[hour // 12]}M" for hour in range(24)],
        [f"HE{hour:02}" for hour in range(1, 25)],
        [f"hh_{half}" for half in range(48)],
        [str(quarter) for quarter in range(1, 97)],
    ],
)
def test_the_columns_of_a_day(read, labels):
    count = len(labels)
    rows = [
        f"007,2021-01-1{day}," + ",".join(str(day * count + n) for n in range(count)) + ",9" for day in (0, 1)
    ]
    panel = read("\n".join(["meter,date," + ",".join(labels) + ",Total", *rows]))
    assert (panel.series, panel.grid.label(0)) == (("007",), "2021-01-10T00:00:00")
    assert panel.load[0].tolist() == list(range(2 * count))


def test_a_file_written_twice_keeps_its_doubled_hour_apart(read):
    head, *rows = WRITERS["plain"](three_days(CHANGES[1])).splitlines()
    assert read("\n".join([head, *np.repeat(rows, 2)]), timezone=ZONE).load[0].tolist() == list(range(73))


def test_an_empty_half_of_a_doubled_hour_stays_the_first(read):
    load = read(WRITERS["plain"](three_days(CHANGES[1])).replace(",25\n", ",\n"), timezone=ZONE).load
    np.testing.assert_array_equal(load[0, 24:28], [24, np.nan, 26, 27])


@pytest.mark.parametrize("freq", ["5min", "15min", "30min", "1h"])
def test_jitter_is_moved_onto_the_grid_and_reported(read, freq):
    times = pd.date_range("2021-01-13", periods=200, freq=freq)
    panel = read(
        table("time,load", times + pd.to_timedelta(np.random.default_rng(0).integers(-20, 21, 200), "s"))
    )
    assert (panel.grid.label(1), panel.load[0].tolist()) == (times[1].isoformat(), list(range(200)))
    assert "by up to 20 seconds" in str(panel.notes[0])


def test_stamps_at_an_intervals_last_second_end_it(read):
    assert (
        read(table("time,load", [f"2021-01-13 0{hour}:59:59" for hour in range(4)])).grid.label(0)
        == "2021-01-13T00:00:00"
    )


def test_daily_data_stay_on_the_clock_and_sum_whole_local_days(read):
    assert read(table("day,load", three_days(CHANGES[0], "D"))).grid.label(2) == "2021-03-15T00:00:00"
    ones = "time,kWh\n" + "".join(f"{time},1\n" for time in three_days(CHANGES[1]))
    assert read(ones, timezone=ZONE, resolution="1d").load[0].tolist() == [24, 25, 24]


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize(("unit", "quarter"), [("kWh", 1), ("kW", 4)])
def test_a_change_of_step_is_read_at_the_longer_one(read, unit, quarter, stamps):
    side = "left" if stamps == "start" else "right"
    rows = [f"{time},4" for time in pd.date_range("2021-01-13", "2021-01-23", freq="h", inclusive=side)]
    rows += [
        f"{time},{quarter}"
        for time in pd.date_range("2021-01-23", "2021-01-24", freq="15min", inclusive=side)
    ]
    panel = read("\n".join([f"time,{unit}", *rows]))
    assert (panel.grid.label(0), panel.load[0].tolist()) == ("2021-01-13T00:00:00", [4] * 11 * 24)
    assert "mixed_steps" in [note.kind for note in panel.notes]


def test_rows_without_values_do_not_set_the_step(read):
    rows = [
        f"{time},{'' if time.minute % 30 else 1}"
        for time in pd.date_range("2021-01-13", periods=9, freq="15min")
    ]
    assert read("\n".join(["time,load", *rows, "9999-12-31 00:00,"]), timezone=ZONE).load.tolist() == [
        [1] * 5
    ]


@pytest.mark.parametrize(
    "stray", ["1900-01-01 00:00", "9999-12-31 23:00", "0001-01-01 00:00", "1970-01-01 00:00"]
)
@pytest.mark.parametrize("suffix", ["", "-05:00", " EST"])
def test_a_stray_stamp_is_named_with_its_line(refusal, stray, suffix):
    cells = [*pd.date_range("2021-01-13", periods=50, freq="h").strftime("%F %R"), stray]
    assert f"line 52: '{stray}{suffix}' lies far" in refusal(
        table("time,load", [cell + suffix for cell in cells]), timezone=ZONE
    )


def test_a_grid_far_larger_than_its_file_is_refused(refusal):
    rows = [
        f"{time},m{meter // 2},1"
        for meter, time in enumerate(pd.date_range("2021", periods=30_000, freq="min"))
    ]
    assert "above the limit of 50,000,000 cells" in refusal("\n".join(["time,meter,load", *rows]))


def test_a_flag_settles_day_or_month(read):
    content = table("time,load", ["03/04/21 00:00", "03/04/21 01:00"])
    days = [read(content, date_order=order).grid.label(0)[:10] for order in ("dmy", "mdy", "ymd")]
    assert days == ["2021-04-03", "2021-03-04", "2003-04-21"]


def test_shuffled_clock_columns_need_a_flag(read, refusal):
    hours = np.random.default_rng(1).permutation(24)
    content = "date," + ",".join(f"{hour}:00" for hour in hours) + "\n2021-01-13," + ",".join(map(str, hours))
    assert "--data.stamps" in refusal(content)
    assert read(content, stamps="end").load[0].tolist() == [*range(1, 24), 0]


def test_a_doubled_hour_among_shuffled_rows_is_reported_as_unsure(read):
    head, *rows = WRITERS["plain"](three_days(CHANGES[1])).splitlines()
    for order, unsure in (
        (rows, False),
        (rows[::-1], False),
        (np.random.default_rng(0).permutation(rows), True),
    ):
        assert ("may be swapped" in str(read("\n".join([head, *order]), timezone=ZONE).notes[0])) == unsure


def test_a_bare_date_beside_a_zone_is_midnight(read):
    panel = read(table("time,tz,load", ["2021-01-13,EST", "2021-01-13 01:00,EST", "2021-01-13 02:00,EST"]))
    assert (panel.grid.label(0), panel.steps) == ("2021-01-13T00:00:00-05:00", 3)


@pytest.mark.parametrize(
    ("zone", "first"),
    [("America/Santiago", "2024-09-06"), ("Africa/Cairo", "2024-04-24"), ("America/Havana", "2024-11-01")],
)
def test_a_clock_change_at_midnight(read, zone, first):
    times = pd.date_range(first, periods=100, freq="h", tz=zone)
    frame = pd.DataFrame({"start": times, "end": times + times.freq, "kW": np.arange(100) % 7})
    for content in (
        frame.to_parquet(),
        frame.to_csv(index=False),
        table("time,load", times.strftime("%F %R")),
    ):
        panel = read(content, timezone=zone)
        assert (panel.grid.label(0), panel.observed.sum(), panel.steps) == (times[0].isoformat(), 100, 100)


def evenings(zone):
    """Six weeks around a clock change, with a load that follows the local clock."""
    times = pd.date_range("2024-03-01", "2024-04-14", freq="h", tz=zone, inclusive="left")
    load = 2 + np.cos((times.hour - 16) / 24 * 2 * np.pi) + (times.hour == 18)
    return pd.Series(load + np.random.default_rng(0).random(len(times)) / 10, times, name="kW").round(3)


def test_stamps_that_ignore_summer_time(read, answers):
    load = evenings(ZONE)
    panel = read(load.tz_convert("-05:00").tz_localize(None).to_csv(), timezone=ZONE)
    np.testing.assert_allclose(panel.load[0], load, rtol=1e-6)
    load = evenings("Europe/Berlin")
    offered = answers(load.tz_convert("+01:00").tz_localize(None).to_csv(), timezone="Europe/Berlin")
    assert offered["standard time all year"].grid.label(0) == load.index[0].isoformat()
    np.testing.assert_allclose(offered["standard time all year"].load[0], load, rtol=1e-6)


def test_days_of_24_hours_on_the_local_clock_stay_on_it(read):
    load = evenings(None)
    panel = read(load.to_csv(), timezone="Europe/Berlin")
    assert (panel.grid.label(panel.steps - 1), panel.steps) == ("2024-04-13T23:00:00+02:00", len(load) - 1)


def test_stamps_that_ignore_summer_time_are_asked_about_if_the_load_has_no_daily_shape(answers):
    noise = pd.Series(np.random.default_rng(0).random(44 * 24), evenings(None).index, name="kW")
    assert len(answers(noise.to_csv(), timezone=ZONE)) == 3


def test_weather_that_ignores_summer_time_has_a_zone_of_its_own(answers, save):
    load = evenings("Europe/Berlin")
    weather = save(load.rename("staff").tz_convert("UTC").tz_localize(None).to_csv(), "w.csv")
    panel = answers(load.to_csv(), timezone="Europe/Berlin", covariates=[weather])["UTC"]
    np.testing.assert_array_equal(panel.covariates[0].values[:, : panel.steps], panel.load)


def test_states_are_weighted_by_time(read):
    hours = pd.date_range("2024-02-06", periods=48, freq="h")
    times = pd.DatetimeIndex(
        [hour + pd.Timedelta(seconds=30 * number) for hour in hours for number in range(21)]
    )
    watts = pd.Series(np.tile([2000] * 20 + [200], 48), times, name="heater")
    assert read(watts.to_csv(), resolution="1h").load[0].tolist() == pytest.approx([500] * 47)


def test_a_total_at_any_times_gives_the_energy_of_each_interval(read):
    hours = np.random.default_rng(0).exponential(0.1, 600).cumsum()
    count = pd.Series(
        100 + 2 * hours, pd.Timestamp("2024-02-06") + pd.to_timedelta(hours, "h").round("ms"), name="count"
    )
    panel = read(count.to_csv(), resolution="1h")
    assert panel.grid.label(0) == "2024-02-06T01:00:00"
    np.testing.assert_allclose(panel.load, 2, rtol=1e-4)


@pytest.mark.parametrize("per_hour", [4, 1])
def test_a_change_of_step_shows_whether_load_without_a_unit_is_energy(read, per_hour):
    hourly = pd.Series(8.0, pd.date_range("2021-01-13", periods=240, freq="h"))
    quarters = pd.Series(8 / per_hour, pd.date_range("2021-01-23", periods=192, freq="15min"))
    content = pd.concat([hourly, quarters]).rename("a").to_csv()
    assert read(content).load[0].tolist() == [8] * 288
    assert read(content, start="2021-01-23").load[0].tolist() == [8 / per_hour] * 192


def test_resampling_asks_whether_load_without_a_unit_is_energy(read, answers):
    quarters = pd.Series(2.0, pd.date_range("2021-01-13", periods=8, freq="15min"))
    assert [
        panel.load[0, 0] for panel in answers(quarters.rename("a").to_csv(), resolution="1h").values()
    ] == [8, 2]
    assert read(quarters.rename("Power").to_csv(), resolution="1h").load[0, 0] == 2


def test_month_names_in_other_languages(read):
    for month in ("bře", "března", "Mär", "maaliskuuta", "марта"):
        assert (
            read(
                table("time;load", [f"14 {month} 2021 0{hour}:00;" for hour in range(3)]).replace(";,", ";")
            ).grid.label(0)[:10]
            == "2021-03-14"
        )
