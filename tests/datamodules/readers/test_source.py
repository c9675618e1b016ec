import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import SourceSettings

NAN = np.nan
WIDE = """time,007,b
2021-01-13 00:00,1.5,1000
2021-01-13 01:00,,2000.25
2021-01-13 03:00,-4,0
2021-01-13 04:00,5,1
"""
LOAD = [[1.5, NAN, NAN, -4, 5], [1000, 2000.25, NAN, 0, 1]]


def hours(*clock, day="2021-10-31"):
    return "time,load\n" + "".join(f"{day} {time},{value}\n" for value, time in enumerate(clock))


@pytest.mark.parametrize(
    "content",
    [
        WIDE,
        WIDE.replace("\n", "\r\n").encode("utf-8-sig"),
        WIDE.replace(",", "\t").encode("utf-16"),
        WIDE.replace("time", "Zählzeit").encode("cp1252"),
        WIDE.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
        WIDE.replace("2000.25", '"2,000.25"').replace(",,", ",n/a,"),
        WIDE.replace("2021-01-13", "13.01.2021"),
        WIDE.replace("2021-01-13", "1/13/21"),
        WIDE.replace("time", "date,time").replace("13 ", "13,"),
        "Meter report\nCreated,2021-02-01\n\n" + WIDE + "\nTotal,2.5,3001.25\n",
        "\n".join([WIDE.splitlines()[0], *WIDE.splitlines()[:0:-1]]),
        WIDE + WIDE.splitlines()[1],
        WIDE.replace("\n", "\n  \n"),
        WIDE.replace("\n", "\r"),
        WIDE.replace(",", " | "),
        WIDE.replace(",,", ",-9999,").replace(",", "   "),
        WIDE.replace("\n", ",\n"),
        "sep=;\n" + WIDE.replace(",", ";"),
        WIDE.replace("b\n", "b\n,kW,kW\n"),
        WIDE.replace("\n2021-01-13 03", "\ntime,007,b\n2021-01-13 03"),
        WIDE.replace("-4", "(4)").replace("1000", "1 000").replace("1.5", "1.5 kW"),
        WIDE.replace("-4", "4-").replace(",,", ",#N/A,"),
        WIDE.replace("01:00", "00:59:57").replace("03:00", "03:00:04.25"),
        WIDE + "Exported 2021-02-01 by the portal, version 2, all rights reserved, 4 rows\n",
        "unique_id,ds,y\n007,2021-01-13T00:00,1.5\n007,2021-01-13T03:00,-4\n007,2021-01-13T04:00,5\n"
        "b,2021-01-13T00:00,1000\nb,2021-01-13T01:00,2000.25\nb,2021-01-13T03:00,0\nb,2021-01-13T04:00,1\n",
    ],
)
def test_forms_of_one_table_give_one_panel(read, content):
    panel = read(content)
    assert (panel.series, panel.grid.label(0)) == (("007", "b"), "2021-01-13T00:00:00")
    np.testing.assert_array_equal(panel.load, LOAD)


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_parquet_keeps_its_zone(tmp_path, layout):
    times = pd.date_range("2021-03-28", periods=5, freq="h", tz="Europe/Berlin", name="time")
    frame = pd.DataFrame(np.transpose(LOAD), index=times, columns=["7", "8"])
    if layout == "long":
        frame = frame.melt(var_name="meter", value_name="kWh", ignore_index=False).astype({"meter": int})
    frame.to_parquet(tmp_path / "load.parquet")
    panel = read_panel(SourceSettings(path=str(tmp_path / "load.parquet")))
    assert (panel.series, panel.grid.label(2)) == (("7", "8"), "2021-03-28T03:00:00+02:00")
    np.testing.assert_array_equal(panel.load, LOAD)


def test_a_row_per_day(read):
    header = "zone_id,year,month,day," + ",".join(f"h{hour}" for hour in range(1, 25))
    values = ",".join(f'"1,{hour:03d}"' for hour in range(24))
    panel = read(
        "\n".join([header, f"1,2004,1,1,{values}", f"1,2004,1,3,{values}", "1,2004,1,4" + "," * 24]),
        decimal="point",
    )
    assert (panel.series, panel.grid.label(0)) == (("1",), "2004-01-01T00:00:00")
    np.testing.assert_array_equal(panel.load[0], [*range(1000, 1024), *[NAN] * 24, *range(1000, 1024)])


def test_day_or_month_first_is_decided_by_the_whole_column(read):
    for form in ("%d/%m/%Y", "%m/%d/%Y"):
        days = pd.date_range("2021-03-01", periods=5).strftime(form)
        panel = read("date,load\n" + "".join(f"{day},1\n" for day in days))
        assert (panel.grid.label(0), panel.steps) == ("2021-03-01T00:00:00", 5)


def test_weather_is_not_taken_for_a_meter_in_silence(read):
    panel = read(WIDE.replace("007", "Temperature").replace(",b", ",Load (kW)"))
    assert (panel.series, panel.unit) == (("Load (kW)",), "kW")
    assert any("Temperature" in repair for repair in map(str, panel.notes))


def test_numbers_with_points_and_commas_are_not_dates(read):
    rows = [f"2021-01-13 0{hour}:00;{meter};2.09{hour},{meter}\n" for meter in (1, 2) for hour in range(4)]
    assert read("time;meter;load\n" + "".join(rows)).load[1] == pytest.approx(
        [2090.2, 2091.2, 2092.2, 2093.2]
    )


@pytest.mark.parametrize("mark", ".,")
def test_spaces_between_thousands_show_that_the_other_mark_is_decimal(read, mark):
    rows = (
        f"2024-01-01 0{hour}:00;{cell}\n" for hour, cell in enumerate(["1 200_500", "980_250", "1 000_000"])
    )
    assert read("time;kWh\n" + "".join(rows).replace("_", mark)).load.tolist() == [[1200.5, 980.25, 1000]]


@pytest.mark.parametrize("mark", ".,")
def test_whole_numbers_below_a_thousand_show_that_marks_are_thousands(read, mark):
    content = f"time;load\n2021-01-13 00:00;1{mark}450\n2021-01-13 01:00;528\n"
    assert read(content).load.tolist() == [[1450, 528]]


@pytest.mark.parametrize(("cell", "expected"), [("", NAN), ("n/a", NAN), ('"1,500.5"', 1500.5), (" 7", 7)])
def test_a_wide_table_may_turn_untidy_after_its_first_rows(read, cell, expected):
    frame = pd.DataFrame(0.5, pd.date_range("2021", periods=300, freq="h"), range(12))
    panel = read(frame.to_csv().removesuffix("0.5\n") + cell, screen=False)
    np.testing.assert_array_equal(panel.load[-1, -2:], [0.5, expected])


def test_names_that_differ_only_in_case_are_pointed_out(read):
    assert any("'B' and 'b'" in repair for repair in map(str, read(WIDE.replace("007", "B")).notes))


def test_a_doubled_hour_is_two_hours_in_a_zone_and_reported_without(read):
    content = hours("01:00", "02:00", "02:00", *(f"{hour:02d}:00" for hour in range(3, 24)))
    zoned, plain = read(content, timezone="Europe/Berlin"), read(content)
    assert zoned.load[0].tolist() == list(range(24))
    assert [zoned.grid.label(step)[11:] for step in (1, 2)] == ["02:00:00+02:00", "02:00:00+01:00"]
    assert plain.load[0, :3].tolist() == [0, 1.5, 3]
    assert "2021-10-31 02:00" in str(plain.notes[0])


def test_a_skipped_hour_is_no_gap_in_a_zone_and_reported_without(read):
    content = hours("00:00", "01:00", "03:00", "04:00", day="2021-03-28")
    assert read(content, timezone="Europe/Berlin").load.tolist() == [[0, 1, 2, 3]]
    assert "2021-03-28 02:00" in str(read(content).notes[0])


def test_offsets_and_file_zones(read):
    with_offsets = read(hours("02:00+02:00", "02:00+01:00", "03:00+01:00"), timezone="Europe/Berlin")
    assert (with_offsets.grid.label(0), with_offsets.steps) == ("2021-10-31T02:00:00+02:00", 3)
    shifted = read(hours("00:00", "01:00"), file_timezone="UTC+10", timezone="Australia/Sydney")
    assert shifted.grid.label(0) == "2021-10-31T01:00:00+11:00"


def test_stamps_that_end_their_interval(read):
    assert read(hours("23:00", "24:00"), stamps="end").grid.label(1) == "2021-10-31T23:00:00"


@pytest.mark.parametrize(("unit", "expected"), [("kWh", [3, 7]), ("kW", [1.5, 3.5])])
def test_resampling_sums_energy_and_averages_power(read, unit, expected):
    panel = read(hours("00:30", "01:00", "01:30", "02:00", "02:30", "03:00"), unit=unit, resolution="1h")
    assert (panel.grid.label(0), panel.load[0].tolist()) == ("2021-10-31T01:00:00", expected)


def test_covariate_files_join_by_time_and_by_meter(read, save):
    weather = save(
        "time,temp\n2021-01-12 22:00,1\n2021-01-13 00:00,2\n2021-01-13 02:00,3\n2021-01-13 04:00,4\n", "w.csv"
    )
    rows = [
        f"2021-01-13 0{hour}:00,{meter},{hour + base}\n"
        for meter, base in (("b", 10), ("007", 20))
        for hour in range(3)
    ]
    staff = save("time,meter,staff\n" + "".join(rows), "s.csv")
    temp, staff = read(WIDE, covariates=[weather, staff], past_covariates=["staff"]).covariates
    assert (temp.known_ahead, temp.values[0, :6].tolist()) == (True, [2, 2, 3, 3, 4, 4])
    assert (staff.known_ahead, staff.values[:, :3].tolist()) == (False, [[20, 21, 22], [10, 11, 12]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("", "is empty"),
        ("time,load\n", "no rows"),
        (b"PK\x03\x04\0\0", "damaged or incomplete archive"),
        (b"\x89PNG\0\0", "is not CSV, Excel"),
        (b"PAR1 cut short", "damaged Parquet"),
        (WIDE.replace("-4", '"-4'), "line 4: '2021-01-13 03:00,\"-4,0' opens a quote"),
        (WIDE.replace("13 00:00", "43 00:00"), "line 2: '2021-01-43 00:00'"),
        (WIDE.replace("13 04:00", "43 04:00"), "line 5: '2021-01-43 04:00'"),
        (WIDE.replace("2021-01-13 00:00", "soon"), "line 2: 'soon'"),
        (WIDE + "9999-12-31 23:00,1,2\n", "line 6: '9999-12-31 23:00' lies far"),
        (WIDE + "2012-01-13 05:00,1,2\n", "line 6: '2012-01-13 05:00' lies far"),
        (
            WIDE.replace(":00,", ":00 IST,"),
            "line 2: '2021-01-13 00:00 IST' is in an unknown or ambiguous zone",
        ),
        (WIDE.replace("01:00", "01:00+01:00"), "line 3: '2021-01-13 01:00+01:00' differs"),
        (WIDE.replace("007,b", "price,forecast"), "--data.load_columns"),
        (WIDE.replace("007,b", "a [kW],b [kWh]"), "different units"),
        ("a,b\n1,2\n3,4\n", "--data.time_column"),
        (WIDE.replace("-4", "oops"), "line 4: 'oops' in column '007'"),
        (WIDE.replace("13 01:00", "13 61:00"), "line 3: '2021-01-13 61:00'"),
        (WIDE + "2021-01-13 05:00,1,2,3\n", "line 6: '2021-01-13 05:00,1,2,3' has 4 cells"),
        (WIDE + "2021-01-13 05:00,1,2\n2021-01-13 05:07,1,2\n", "line 7: '2021-01-13 05:07' is off"),
        (WIDE + "1900-01-01 00:00,1,2\n", "line 6: '1900-01-01 00:00' lies far"),
        (WIDE.replace("007", "b"), "several columns named b"),
        ("time;load\n2021-01-13 00:00;1,234\n2021-01-13 01:00;2,345\n", "--data.decimal"),
        (hours("00:00", "01:00", day="03/04/2021"), "--data.date_order"),
        (hours("00:00", "00:00", "01:00", "01:00"), "--data.series_column"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, expected):
    with pytest.raises(InputError) as refusal:
        read(content)
    assert expected in str(refusal.value)
    assert "load.csv" in str(refusal.value)
