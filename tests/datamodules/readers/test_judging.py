"""Columns and rows are judged by their values, and what they leave open is asked."""

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Setting, as_flag
from metercast.datamodules.settings import convert_setting

EAN = "541400000000000011"


def wide(home, columns):
    """A column is one of the home's by its name, or else as it is given."""
    cells = {name: home.get(part, part) if isinstance(part, str) else part for name, part in columns.items()}
    return pd.DataFrame(cells, home.index).round(3).to_csv()


def long(home, key, labels, **constants):
    parts = (home[[part]].set_axis(["v"], axis=1).assign(**{key: label}) for label, part in labels.items())
    return pd.concat(parts).sort_index(kind="stable").assign(**constants).to_csv()


def assert_reads(panel, *expected):
    np.testing.assert_allclose(panel.load, np.array(expected), atol=2e-3)


CLEAR = {
    "sun": lambda home: wide(home, {"Fogyasztás": "load", "Termelés": "sun"}),
    "import beside consumption": lambda home: wide(home, {"A": "drawn", "B": "load", "Export": "fed"}),
    "two general names": lambda home: wide(home, {"Energy (kWh)": "gas", "Consumption (kWh)": "load"}),
    "contracted power": lambda home: wide(home, {"Potenza impegnata (kW)": 3, "Potenza oraria (kW)": "load"}),
    "phases and their sum": lambda home: wide(
        home, {"L1": home["load"] - home["gas"], "L2": home["gas"] / 2, "L3": home["gas"] / 2, "All": "load"}
    ),
    "registers": lambda home: wide(home, {"Dal": "night", "Piek": "day"}),
    "empty registers": lambda home: wide(home.replace(0, np.nan), {"Dal": "night", "Piek": "day"}),
    "registers and their sum": lambda home: wide(home, {"HT": "day", "NT": "night", "Summe": "load"}),
    "a count beside the load": lambda home: wide(
        home, {"Stand": 900 + home["load"].cumsum(), "Menge": "load"}
    ),
    "a peak beside the energy": lambda home: wide(home, {"Energy (kWh)": "load", "Power (kW)": "gas"}),
    "a phase's letter": lambda home: wide(
        home, {"Active energy Wh (A)": "load", "Returned energy Wh (A)": "fed", "Min V": 230 + home["gas"]}
    ),
    "a copy": lambda home: wide(home, {"Gemessen (kWh)": 1.004 * home["load"], "Verbrauch (kWh)": "load"}),
    "sums of two steps": lambda home: wide(home, {"a": "load", "b": home["load"].resample("2h").sum()}),
    "sun in rows": lambda home: long(home, "Profil", {"Odběr": "load", "Dodávka": "sun"}, EAN=EAN),
    "registers in rows": lambda home: long(home, "Tariff", {"I": "day", "II": "night"}, Meter="m"),
    "numbered registers": lambda home: long(home, "Register", {1: "day", 2: "night"}, meter_id=77),
    "a net beside its terms": lambda home: wide(
        home, {"Import": "load", "Export": "sun", "Net": home["load"] - home["sun"]}
    ),
    "phases": lambda home: wide(home, {f"L{phase} (kW)": home["load"] / 3 for phase in (1, 2, 3)}),
    "an idle channel in another language": lambda home: wide(home, {"Tüketim": "load", "Üretim": 0}).replace(
        "time", "Zaman"
    ),
    "an empty substitute": lambda home: wide(home, {"Gemessener Verbrauch": "load", "Ersatzwert": np.nan}),
    "extremes": lambda home: wide(home, {"Avg kW": "load", "Max kW": home["load"] + home["gas"]}),
    "codes in rows": lambda home: long(home, "Kod", {"1-1:1.8.0": "load", "1-1:2.8.0": "gas"}),
}


@pytest.mark.parametrize("kind", CLEAR)
def test_the_values_decide(read, home, kind):
    assert_reads(read(CLEAR[kind](home)), home["load"])


OPEN = {
    "two general names": lambda home: wide(home, {"Energy (kWh)": "gas", "Value (kWh)": "load"}),
    "an unknown language": lambda home: wide(home, {"Tüketim": "load", "Doğalgaz": "gas"}).replace(
        "time", "Zaman"
    ),
    "registers and a third": lambda home: wide(home, {"A": "day", "B": "night", "C": "gas"}),
    "two values of one meter": lambda home: wide(home, {"Meter": "m", "U": "gas", "V": "load"}),
    "a meter that is replaced": lambda home: wide(home, {"Meter": ["A1"] * 70 + ["B2"] * 74, "kWh": "load"}),
    "drafts": lambda home: pd.concat(
        [home[["load"]].assign(Status="final"), home[["load"]][:50].add(1).assign(Status="draft")]
    ).to_csv(),
    "a repeated name": lambda home: wide(home, {"a": "gas", "b": "load"}).replace("a,b", "Hall,Hall"),
}


@pytest.mark.parametrize("kind", OPEN)
def test_what_is_open_is_asked_and_one_answer_is_right(answers, home, kind):
    panels = answers(OPEN[kind](home)).values()
    assert len(panels) > 1
    assert (
        sum(
            panel.load.shape == (1, 144) and np.allclose(panel.load, home["load"], atol=2e-3)
            for panel in panels
        )
        == 1
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"Tunnus": "643000000000000017", "Tuote": "8710000000024", "Määrä": "load"},
        {"Tunnus": "6.43E+17", "Määrä": "load"},
        {"Meter state": ["measured"] * 100 + ["estimated"] * 44, "kWh": "load"},
        {"Zone": ["night"] * 6 + ["day"] * 18, "kWh": "load"},
        {"1.8.0": "load", "2.8.0": "fed"},
        {
            "kWh": "load",
            "created": ["2024-06-01"] * 143 + ["31.02.x"],
            "Cost": ["1.2", "tbd"],
            "Note": 'a, "b"',
        },
    ],
)
def test_codes_flags_and_remarks_are_no_meters(read, home, columns):
    columns = {
        name: np.resize(part, 144) if isinstance(part, list) else part for name, part in columns.items()
    }
    panel = read(wide(home, columns))
    assert_reads(panel, home["load"])


@pytest.mark.parametrize("labels", [("Electricity", "Gas"), ("Active energy", "Contracted power")])
def test_other_quantities_in_rows_are_left_out(read, home, labels):
    assert_reads(read(long(home, "x", dict(zip(labels, ["load", "gas"], strict=True)))), home["load"])


def test_a_flag_that_differs_between_import_and_export_is_no_meter(read, home):
    flags = np.where(np.arange(288) % 8 == 0, "Geschat", "Gevalideerd")
    panel = read(long(home, "Register", {"Afname": "load", "Injectie": "fed"}, EAN=EAN, Validatie=flags))
    assert panel.series == (EAN,)


def test_a_fleet_keeps_its_meters(read, home):
    office = home["day"] * (home.index.day_of_week < 5)
    fleet = {"a": "load", "b": "load", "office": office, "total": 2 * home["load"] + office}
    assert (read(wide(home, fleet)).series, read(wide(home, fleet)).notes) == (tuple(fleet), ())
    fleet |= {"dead": 0, "steady": 4, "roof": "sun"}
    assert read(wide(home, fleet)).series == tuple(fleet)


@pytest.mark.parametrize("names", [("F1", "F2", "F3"), ("A1", "B1", "K2"), ("Hall", "Lab", "Solar Park")])
@pytest.mark.parametrize("step", ["h", "D"])
def test_a_few_meters_are_clear_whatever_their_codes(read, make_fleet, names, step):
    fleet = make_fleet(60, names, step)
    assert read(fleet.to_csv()).series == names
    assert read(fleet.melt(var_name="Ort", ignore_index=False).to_csv()).series == names


def test_sites_stay_meters_although_some_are_named_like_channels(read, make_fleet):
    fleet = make_fleet(60, ["Hall", "Import", "Export", "Gas"])
    assert read(fleet.melt(var_name="site", ignore_index=False).to_csv()).series == tuple(fleet)


def test_a_model_without_a_plan_keeps_its_clock(read, home):
    panel = read(
        home["load"].shift(1, freq="h").to_csv(), earlier_plan={"format_version": 1, "meters": ["load"]}
    )
    assert (panel.grid.label(0), panel.notes[0].level) == ("2024-05-13T01:00:00", "warning")


def test_a_forecast_is_read_in_place_of_the_actual_load_on_request(read, home):
    content = wide(home, {"Day-ahead forecast (MW)": "gas", "Actual load (MW)": "load"})
    assert_reads(read(content), home["load"])
    assert_reads(read(content, is_forecast=True), home["gas"])


@pytest.mark.parametrize(
    "name",
    [
        "m3",
        "Solar Park",
        "Holiday Inn",
        "wind_farm_2",
        "Cost Centre 4",
        "Forecast Office",
        "HR",
        "Production",
    ],
)
@pytest.mark.parametrize("key", [None, "series", "Ort"])
def test_a_name_is_no_reason_to_drop_a_meter(read, home, name, key):
    fleet = {
        "m1": "load",
        "m2": "gas",
        name: "drawn" if key else home["load"] + home["gas"] ** 2,
        "m4": "load",
        "m5": "gas",
    }
    assert read(long(home, key, fleet) if key else wide(home, fleet)).series == tuple(fleet)


def test_channels_add_and_subtract_columns_and_rows(read, refusal, home, notes):
    net = home["load"] - home["sun"]
    columns = wide(home, {"Import (kWh)": "drawn", "Export (kWh)": "fed"})
    rows = long(home, "suffix", {"E1": "drawn", "B1": "fed"}, NMI="m")
    for channels in (["import (kwh)", "-Export (kWh)"], ["Import", "-Export"], ["2", "-3"]):
        assert_reads(read(columns, channels=channels), net)
    assert_reads(read(rows, channels=["E1", "-B1"]), net)
    assert_reads(read(rows, channels=["-B1"]), -home["fed"])
    assert "no channel 'B2'" in notes(read(rows, channels=["E1", "-B2"]))["channel_missing"]
    assert "no channel 'Solar'" in refusal(columns, channels=["Import", "-Solar"])


def test_a_gap_in_one_part_is_a_gap_in_the_sum(read, home):
    home.loc[home.index[10], "day"] = np.nan
    assert np.flatnonzero(np.isnan(read(wide(home, {"HT": "day", "NT": "night"})).load)).tolist() == [10]


@pytest.mark.parametrize("gone", [slice(100, None), slice(None, 30)])
def test_a_channel_that_is_late_is_no_zero(read, home, gone):
    expected = (home["load"] + home["gas"]).drop(home.index[gone])
    home.loc[home.index[gone], "load"] = np.nan
    rows = long(home, "suffix", {"E1": "load", "E2": "gas"}, NMI="m")
    without_rows = "".join(line for line in rows.splitlines(True) if ",," not in line)
    for content, channels in (
        (rows, None),
        (without_rows, None),
        (wide(home, {"a": "load", "b": "gas"}), ["a", "b"]),
    ):
        assert_reads(read(content, channels=channels), expected)


def test_a_channel_that_a_later_file_lacks_is_no_zero(save, read_path, tmp_path, home):
    save(long(home[:96], "suffix", {"E1": "load", "E2": "gas"}, NMI="m"), "1.csv")
    save(long(home[96:], "suffix", {"E2": "gas"}, NMI="m"), "2.csv")
    assert_reads(read_path(tmp_path), (home["load"] + home["gas"])[:96])


def test_a_channel_that_ended_long_ago_is_no_gap(read):
    days = pd.DataFrame({"a": 1.0, "b": [2.0] * 10 + [np.nan] * 90}, pd.date_range("2024", periods=100))
    assert read(days.to_csv(), channels=["a", "b"]).load[0].tolist() == [3] * 10 + [1] * 90


def test_names_that_repeat_are_told_by_position(read, answers, home):
    content = wide(home, {"a": "load", "b": "gas"}).replace("time,a,b", "time,Hall,Hall")
    assert answers(content)["each is a meter"].series == ("Hall", "Hall 3")
    for name in ("3", "Hall 3"):
        assert_reads(read(content, load_columns=[name]), home["gas"])


def test_where_keeps_the_rows_that_match(read, refusal, home):
    content = long(home, "Type", {"a": "load", "b": "gas", "c": "day"})
    assert_reads(read(content, where=["type=A"]), home["load"])
    assert_reads(read(content, where=["Type!=a", "Type!=c"]), home["gas"])
    assert read(content, where=["Type=a", "Type=b"]).series == ("a", "b")
    assert "That column holds a, b, c" in refusal(content, where=["Type=d"])
    assert "no column 'Kind'" in refusal(content, where=["Kind=a"])
    assert "[Type=Electricity]" in refusal(content, where=["Type"])


@pytest.mark.parametrize("start", [0, 12_345_678.9, 99_950])
@pytest.mark.parametrize("meters", [1, 30])
def test_running_totals_are_differenced_to_the_last_digit_and_through_a_rollover(read, home, start, meters):
    count = (start + home["load"].cumsum()) % (1e5 if start < 1e5 else 1e9)
    content = wide(home, {f"m{number}": count for number in range(meters)})
    assert_reads(read(content), *[home["load"][1:]] * meters)
    assert read(content).grid.label(0) == read(content, stamps="end").grid.label(0) == "2024-05-13T00:00:00"
    assert read(content, cumulative=False, screen=False).load[0, 0] == np.float32(count.iloc[0].round(3))


def test_a_reset_or_a_dropout_leaves_a_gap(read, home):
    count = (500 + home["load"].cumsum()).to_numpy(copy=True)
    count[60:], count[20] = count[60:] - count[60], 0
    expected = home["load"][1:].mask(np.isin(np.arange(143), [19, 20, 59]))
    assert_reads(read(wide(home, {"kWh": count})), expected)


@pytest.mark.parametrize("side", ["start", "end"])
def test_a_register_tells_the_side_of_the_usage_beside_it(read, home, side):
    count = 900 + home["load"].cumsum().shift(int(side == "start"), fill_value=0)
    panel = read(wide(home, {"Stand": count, "Usage (Wh)": 1000 * home["load"]}))
    assert (panel.grid.label(int(side == "end")), panel.unit) == ("2024-05-13T00:00:00", "Wh")


@pytest.mark.parametrize("hours", [0, 1])
def test_a_counter_that_restarts_at_midnight_loses_no_hour(read, home, hours):
    today = home["load"].groupby(home.index.date).cumsum().shift(hours, freq="h")
    panel = read(today.round(3).rename("today").to_csv())
    assert panel.grid.label(0) == "2024-05-13T01:00:00"
    assert_reads(panel, home["load"][1:])


def test_a_load_that_climbs_all_day_is_no_counter(read, home):
    climbing = (100 + home.index.hour + home["gas"]).round(3)
    assert_reads(read(wide(home, {"kW": climbing})), climbing)


@pytest.mark.parametrize("key", [None, "meter"])
def test_one_running_total_is_found_in_a_large_fleet(read, home, key):
    home["count"] = home["load"].cumsum()
    fleet = {f"m{number}": "gas" for number in range(30)} | {"odd": "count"}
    assert_reads(
        read(long(home, key, fleet) if key else wide(home, fleet)),
        *[home["gas"]] * 30,
        home["load"].shift(-1),
    )


def test_totals_in_a_short_file_and_in_one_meter_of_several(read, refusal, home):
    count = home["load"].cumsum()
    assert_reads(read(wide(home[:5], {"kWh": count}), cumulative=True), home["load"][1:5])
    panel = read(wide(home, {"a": count, "b": "gas", "c": "day"}))
    assert_reads(panel, home["load"].shift(-1), home["gas"], home["day"])
    assert "--data.cumulative false" in refusal(wide(home, {"kWh": "load"}), cumulative=True)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("x", "valid", "invalid"), ("Status", 192, 0), ("Stav", "platná", "neznámá")]
)
def test_a_zero_that_is_marked_is_a_gap(read, home, suggestions, name, good, bad):
    is_read = np.arange(144) < 130
    panel = read(content := wide(home, {"kWh": home["load"] * is_read, name: np.where(is_read, good, bad)}))
    assert_reads(panel, home["load"][:130])
    assert read(content, **suggestions(str(panel.notes[-1]))[0]).steps == 144


def test_each_status_belongs_to_the_column_before_it(read, home):
    marks = np.where(home.index.hour == 3, "missing", "ok")
    content = wide(home, {"a": "load", "s": marks, "b": "gas", "t": "ok"})
    panel = read(content.replace("a,s,b,t", "a,Status,b,Status"))
    assert panel.observed.sum(axis=1).tolist() == [138, 144]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Start,End", "{0},{1}"),
        ("Kezdet,Vége", "{0},{1}"),
        ("Date,From,To", "{0:%F,%R},{1:%R}"),
        ("Period", "{0} to {1}"),
        ("Start,Resolution", "{0},{2}"),
        ("Start", "{0}"),
    ],
)
def test_a_days_total_is_no_hours_reading(read, home, header, form):
    spans = [(home["load"], "1h", "PT1H"), (home["load"].resample("D").sum(), "1D", "P1D")]
    rows = [
        f"{form.format(time, time + pd.Timedelta(step), length)},{value:.3f}"
        for values, step, length in spans
        for time, value in values.items()
    ]
    assert_reads(read("\n".join([f"{header},kWh", *rows])), home["load"])


def test_days_totals_after_hours_are_gaps_or_are_read_by_day(read, home, suggestions):
    days = home["load"].resample("D").sum()
    content = pd.concat([home["load"][:72], days[3:]]).rename("kWh").to_csv()
    assert_reads(panel := read(content), home["load"][:72])
    assert_reads(read(content, **suggestions(str(panel.notes[0]))[0]), days)


@pytest.mark.parametrize("form", ["%F %R", "%FT%T%z", "%d/%m/%Y,%R"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("first", ["2023-10-27", "2023-03-24"])
def test_stamps_up_to_midnight_end_their_intervals(read, form, zone, first):
    ends = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta("4D"), freq="30min", tz="Europe/Paris")[1:]
    content = "date," * form.count(",") + "time,kWh\n" + "".join(f"{end:{form}},1\n" for end in ends)
    assert read(content, timezone=zone).plan["tables"][0]["stamps"] == "end"
    assert read(content, timezone="Europe/Paris").grid.label(0)[:16] == f"{first}T00:00"


def test_weaker_signs_of_ending_stamps_are_asked_about_or_ignored(read, answers, home):
    quarters = pd.Series(
        np.resize(home["load"], 200), pd.date_range("2024-05-13 00:15", periods=200, freq="15min")
    )
    assert [panel.grid.label(0)[11:16] for panel in answers(quarters.to_csv()).values()] == ["00:15", "00:00"]
    assert len(answers(home[["load"]].shift(1, freq="h").to_parquet())) == 2
    assert read(home[["load"]][1:].to_csv()).grid.label(0) == "2024-05-13T01:00:00"
    in_utc = home[["load"]].tz_localize("UTC").tz_convert("Europe/London")
    assert len(answers(in_utc.to_csv())) == 2


def test_a_start_on_the_clock_before_a_change_follows_its_end(read):
    for day, wrong, right in (
        ("2023-11-05", "02:00,01:15", "01:00,01:15"),
        ("2023-03-12", "02:00,03:15", "03:00,03:15"),
    ):
        starts = pd.date_range(day, periods=24, freq="15min", tz="America/Chicago")
        rows = [f"{start:%F,%R},{start + starts.freq:%R},{at % 7}" for at, start in enumerate(starts)]
        rows[8] = rows[8].replace(right, wrong)
        panel = read("\n".join(["date,start,end,kWh", *rows]), timezone="America/Chicago")
        assert (wrong in rows[8], panel.load[0].tolist()) == (True, [at % 7 for at in range(24)])


def test_daily_stamps_at_local_midnight_in_utc(read, suggestions):
    days = pd.date_range("2024-03-20", periods=30, tz="Europe/Berlin").tz_convert("UTC")
    content = "time,kWh\n" + "".join(f"{day:%FT%TZ},1\n" for day in days)
    assert read(content).grid.label(0) == read(content, timezone="Europe/Berlin").grid.label(0)
    assert (read(content).grid.label(0), read(content).steps) == ("2024-03-20T00:00:00", 30)
    assert read(content, **suggestions(str(read(content).notes[0]))[0]).grid.label(0)[:10] == "2024-03-19"


@pytest.mark.parametrize("names", [["Hall, west", "a [kW]"], ["it's", "x: y", "#1", "-B1", "Määrä", "007 "]])
def test_a_flag_can_be_pasted_whatever_its_names(suggestions, names):
    assert suggestions(as_flag(Setting("data.load_columns", tuple(names)))) == [{"load_columns": names}]
    with pytest.raises(InputError, match="true or false"):
        convert_setting("cumulative", "perhaps")


@pytest.mark.parametrize("kind", CLEAR)
def test_an_earlier_plan_finds_its_meter_again_in_a_shorter_file(read, home, kind):
    earlier = read(CLEAR[kind](home))
    panel = read(CLEAR[kind](home[-20:]), earlier_plan=earlier.plan)
    assert panel.series == earlier.series
    assert_reads(panel, home["load"][-20:])


def test_the_meters_of_a_model_without_a_plan_stay_meters(read, home):
    for columns in ({"HT": "day", "NT": "night"}, {"a": "load", "b": "sun"}):
        panel = read(
            wide(home, columns), earlier_plan={"format_version": 1, "tables": [], "meters": [*columns]}
        )
        assert (panel.series, panel.notes) == (tuple(columns), ())


@pytest.mark.parametrize(("name", "label"), [("Status", "No error"), ("City", "Bad Homburg")])
def test_a_word_of_a_label_makes_no_gap(read, home, name, label):
    assert_reads(read(wide(home, {"kWh": "load", name: label})), home["load"])


def test_a_checkpoint_keeps_the_flags(metercast, fleet):
    parts = (fleet[["a", "b"]].cumsum().add(1000).assign(Type=kind) for kind in ("Strom", "Öl"))
    pd.concat(parts).round(3).to_csv("totals.csv", encoding="cp850")
    flags = ["--data.where", "[Type!=Öl]", "--data.channels", "[a,-b]", "--data.cumulative", "true"]
    run = metercast.fit("totals.csv", *flags, "--data.encoding", "cp850", model="Persistence")
    forecast = metercast.predict(run)
    last_week = (fleet["a"] - fleet["b"])[-168:][: len(forecast)]
    np.testing.assert_allclose(forecast["forecast"], last_week, atol=2e-3)


def test_a_sentinel_at_noon_does_not_make_a_meter_follow_the_sun(read, home):
    broken = home["load"].mask(home.index.isin(home.index[[36, 108]]), 9999999)
    assert read(wide(home, {"a": broken, "b": "gas"})).series == ("a", "b")
