"""Covariates, the table of meters, and holidays."""

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError

TIMES = pd.date_range("2021-01-13", periods=48, freq="h", name="time")
LOAD = pd.DataFrame({"007": 1, "b": 2, "c": 3}, TIMES).to_csv()
METERS = "group;Meter;weather_station\nx;007;north\nx;b;south\ny;c;north\n"


@pytest.mark.parametrize(
    "files",
    [
        {"w.csv": "time,station,temp\n" + "".join(f"{t},north,1\n{t},south,2\n{t},east,3\n" for t in TIMES)},
        {"w.csv": pd.DataFrame({"temp_south": 2, "temp_north": 1}, TIMES).to_csv()},
        {
            f"{name}.csv": pd.Series(value, TIMES, name="temp").to_csv()
            for name, value in (("north", 1), ("south", 2))
        },
    ],
)
def test_each_meter_gets_its_stations_weather(read, save, tmp_path, files):
    for name, text in files.items():
        save(text, f"weather/{name}")
    (temp,) = read(LOAD, covariates=[str(tmp_path / "weather")], meters=save(METERS, "m.csv")).covariates
    assert (temp.name, temp.per_series, temp.values[:, 47].tolist()) == ("temp", True, [1, 2, 1])


@pytest.mark.parametrize(("key", "names"), [("id", ["temp_1", "temp_2"]), ("meter", ["temp"])])
def test_numbers_are_meters_only_under_a_name_for_meters(read, save, key, names):
    weather = save(f"time,{key},temp\n" + "".join(f"{time},1,5.5\n{time},2,6.5\n" for time in TIMES), "w.csv")
    panel = read(pd.DataFrame(1, TIMES, ["1", "2", "3"]).to_csv(), covariates=[weather])
    assert [covariate.name for covariate in panel.covariates] == names


def test_headings_above_the_header_and_groups_that_look_alike(read, save):
    panel = read(LOAD, meters=save("Details;;Site\n" + METERS.replace("y;", "X;"), "m.csv"))
    assert panel.groups == {"x": ("007", "b"), "X": ("c",)}
    assert "'x' and 'X' are read as different groups" in str(panel.notes[-1])


def test_a_dash_in_a_row_of_units_is_no_name(read, save):
    weather = save("time,temp (°F)\n,-\n" + "".join(f"{time},50\n" for time in TIMES), "w.csv")
    (covariate,) = read(LOAD, covariates=[weather]).covariates
    assert (covariate.name, covariate.measure.unit) == ("temp (°F)", "°F")


def test_mistakes_in_the_table_of_meters(read, refusal, save):
    weather = [save("time,station,temp\n" + "".join(f"{time},north,1\n" for time in TIMES), "w.csv")]
    assert "No file gives temp for b" in str(
        read(LOAD, covariates=weather, meters=save(METERS, "m.csv")).notes[-1]
    )
    for table, expected in (
        (METERS.replace("north", "N"), "Spell them alike"),
        (METERS + "x;b;north\n", "line 5: 'b' has a different station"),
        ("meter,station\nz,north\n", "lists none of the meters"),
    ):
        assert expected in refusal(LOAD, covariates=weather, meters=save(table, "m.csv"))


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (pd.date_range("2021-01-13", periods=8, freq="30min"), [0.5, 2.5, 4.5]),
        (pd.date_range("2021-01-13", periods=8, freq="3h"), [0, 0, 0]),
        (pd.date_range("2021-01-13", periods=1, freq="D"), [0, 0, 0]),
        (pd.date_range("2020-11-01", periods=4, freq="MS"), [2, 2, 2]),
        (pd.date_range("2021-01-12 23:00", periods=8, freq="h", tz="UTC"), [0, 1, 2]),
        (
            pd.date_range("2021-01-13", periods=30, freq="h").insert(2, pd.Timestamp("2021-01-13 01:17")),
            [0, 1.5, 3],
        ),
    ],
)
def test_covariates_come_at_their_own_resolution(read, save, times, expected):
    weather = save(pd.Series(range(len(times)), times.rename("time"), name="temp").to_csv(), "w.csv")
    assert (
        read(LOAD, covariates=[weather], timezone="Europe/Berlin").covariates[0].values[0, :3].tolist()
        == expected
    )


def test_a_later_file_wins(read, save):
    files = [
        save(pd.Series(n, times, name=name).to_csv(), f"{n}.csv")
        for n, (times, name) in enumerate([(TIMES, "Temp"), (TIMES[1:3], "temp")])
    ]
    (temp,) = read(LOAD, covariates=files).covariates
    assert (temp.name, temp.values[0, :4].tolist()) == ("Temp", [0, 1, 1, 0])


@pytest.mark.parametrize("seed", range(5))
def test_an_origin_sees_the_latest_forecast_issued_before_it(read, save, seed):
    random = np.random.default_rng(seed)
    rows = [
        (issued, valid, meter, float(random.integers(1000)))
        for issued in TIMES[0]
        + pd.to_timedelta(random.choice(np.arange(-20, 90), 12, replace=False) * 30, "min")
        for valid in pd.date_range(issued.floor("3h"), periods=random.integers(2, 7), freq="3h")
        for meter in ("007", "b", "c")
    ]
    forecasts = pd.DataFrame(rows, columns=["issued", "time", "meter", "temp"]).sample(
        frac=1, random_state=seed
    )
    panel = read(
        LOAD,
        covariates=[save(forecasts.to_csv(index=False), "w.csv")],
        series=["c", "007"],
        start="2021-01-13 02:00",
    )
    origins = np.arange(1, 40)
    seen = panel.covariates[0].seen_from(np.tile([0, 1], (len(origins), 1)), origins, 6)
    for (window, channel, step), value in np.ndenumerate(seen):
        origin, time = TIMES[2 + origins[window]], TIMES[2 + origins[window] + step]
        known = [
            row for row in rows if row[0] < origin and row[1:3] == (time.floor("3h"), panel.series[channel])
        ]
        np.testing.assert_equal(value, max(known)[3] if known else np.nan)
    assert np.isfinite(seen).mean() > 0.3


@pytest.mark.parametrize(
    "content",
    [
        "2021-12-24\n2021-12-25\n2021-12-26\n2022-01-06\n",
        "December 24, 2021\nDecember 25, 2021\nDecember 26, 2021\nJanuary 6, 2022\n",
        "Name;von;bis\nWinter;24.12.2021;26.12.2021\nInventur;06.01.2022;\n",
        "closures\n24/12/2021 - 26/12/2021\n06/01/2022\n",
        "date,closed\n2021-12-23,0\n2021-12-24,1\n2021-12-25,1\n2021-12-26,1\n2022-01-06,1\n",
        ',2021,2022\nA,"Fri, December 24","Thu, January 6"\nB,December 25,"Sunday, December 26, 2021"\n',
    ],
)
def test_lists_of_holidays(read, save, content):
    holidays = read(LOAD, holidays=save(content, "closed.csv")).holidays
    assert tuple(holidays) == ("2021-12-24", "2021-12-25", "2021-12-26", "2022-01-06")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("date\n2021-12-24\nsoon\n", "line 3: 'soon' is not a date"),
        ("2021-12-24\n2021-02-30\n", "line 2: '2021-02-30'"),
        ("from,to\n2021-12-24,2021-01-06\n", "line 2: '2021-12-24 - 2021-01-06' ends before"),
        ("01/05/2021\n02/05/2021\n", "--data.date_order"),
        ("", "is empty"),
    ],
)
def test_a_bad_list_of_holidays_is_refused(read, save, content, expected):
    with pytest.raises(InputError, match=expected):
        read(LOAD, holidays=save(content, "closed.csv"))
