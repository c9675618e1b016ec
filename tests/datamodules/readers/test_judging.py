"""Columns and rows are judged by their values, and each guess names a flag that gives the other reading."""

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import flag
from metercast.datamodules.settings import SourceSettings, convert_setting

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


GUESSES = {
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
    "gas as a meter": lambda home: long(home, "meter", {"Hall": "load", "Gas": "gas"}),
}


@pytest.mark.parametrize("kind", GUESSES)
def test_a_guess_is_right_and_each_flag_that_it_names_gives_another_reading(
    read, home, warnings_of, suggestions, kind
):
    panel = read(content := GUESSES[kind](home))
    assert_reads(panel, home["load"])
    offered = [settings for warning in warnings_of(panel) for settings in suggestions(warning)]
    assert offered
    for settings in offered:
        other = read(content, **settings)
        assert settings == {"cumulative": False} or not np.array_equal(other.load, panel.load)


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
def test_what_the_values_settle_needs_no_warning(read, home, warnings_of, columns):
    columns = {
        name: np.resize(part, 144) if isinstance(part, list) else part for name, part in columns.items()
    }
    panel = read(wide(home, columns))
    assert_reads(panel, home["load"])
    assert not warnings_of(panel)


@pytest.mark.parametrize("labels", [("Electricity", "Gas"), ("Active energy", "Contracted power")])
def test_other_quantities_in_rows_are_left_out(read, home, labels):
    assert_reads(read(long(home, "x", dict(zip(labels, ["load", "gas"], strict=True)))), home["load"])


def test_a_flag_that_differs_between_import_and_export_is_no_meter(read, home):
    flags = np.where(np.arange(288) % 8 == 0, "Geschat", "Gevalideerd")
    panel = read(long(home, "Register", {"Afname": "load", "Injectie": "fed"}, EAN=EAN, Validatie=flags))
    assert panel.series == (EAN,)


def test_a_fleet_keeps_its_meters(read, home, warnings_of, suggestions):
    office = home["day"] * (home.index.day_of_week < 5)
    fleet = {"a": "load", "b": "load", "office": office, "total": 2 * home["load"] + office}
    assert (read(wide(home, fleet)).series, read(wide(home, fleet)).repairs) == (tuple(fleet), ())
    for name, part in (("Q", np.resize([1, 1, 2], 144)), ("Lfd", range(144)), ("Abonnent", 4711)):
        (warning,) = warnings_of(read(content := wide(home, fleet | {name: part})))
        assert read(content, **suggestions(warning)[0]).series == tuple(fleet)


def test_a_meter_that_follows_another_is_warned_of(read, home, warnings_of, suggestions):
    content = wide(home, {"Meter": ["A1"] * 70 + ["B2"] * 74, "kWh": "load"})
    assert read(content).series == ("A1", "B2")
    assert_reads(read(content, **suggestions(warnings_of(read(content))[0])[0]), home["load"])


def test_channels_add_and_subtract_columns_and_rows(read, refusal, home, warnings_of):
    net = home["load"] - home["sun"]
    columns = wide(home, {"Import (kWh)": "drawn", "Export (kWh)": "fed"})
    rows = long(home, "suffix", {"E1": "drawn", "B1": "fed"}, NMI="m")
    for channels in (["import (kwh)", "-Export (kWh)"], ["Import", "-Export"], ["2", "-3"]):
        assert_reads(read(columns, channels=channels), net)
    assert_reads(read(rows, channels=["E1", "-B1"]), net)
    assert_reads(read(rows, channels=["-B1"]), -home["fed"])
    assert "no channel 'B2'" in warnings_of(read(rows, channels=["E1", "-B2"]))[0]
    assert "no channel 'Solar'" in refusal(columns, channels=["Import", "-Solar"])


def test_a_gap_in_one_part_is_a_gap_in_the_sum(read, home):
    home.loc[home.index[10], "day"] = np.nan
    assert np.flatnonzero(np.isnan(read(wide(home, {"HT": "day", "NT": "night"})).load)).tolist() == [10]


def test_names_that_repeat_are_told_by_position(read, refusal, home, suggestions):
    content = wide(home, {"a": "load", "b": "gas"}).replace("time,a,b", "time,Hall,Hall")
    assert read(content, **suggestions(refusal(content))[0]).series == ("Hall", "Hall 3")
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


def test_the_flag_for_totals_reaches_a_short_file_and_one_meter_of_many(read, refusal, home, suggestions):
    count = home["load"].cumsum()
    assert_reads(read(wide(home[:5], {"kWh": count}), cumulative=True), home["load"][1:5])
    mixed = wide(home, {"a": count, "b": "gas", "c": "day"})
    panel = read(mixed, **suggestions(read(mixed).repairs[0])[0])
    assert_reads(panel, home["load"].shift(-1), home["gas"], home["day"])
    assert "Leave out --data.cumulative" in refusal(wide(home, {"kWh": "load"}), cumulative=True)


@pytest.mark.parametrize(
    ("name", "good", "bad"), [("x", "valid", "invalid"), ("Status", 192, 0), ("Stav", "platná", "neznámá")]
)
def test_a_zero_that_is_marked_is_a_gap(read, home, suggestions, name, good, bad):
    is_read = np.arange(144) < 130
    panel = read(content := wide(home, {"kWh": home["load"] * is_read, name: np.where(is_read, good, bad)}))
    assert_reads(panel, home["load"][:130])
    assert read(content, **suggestions(panel.repairs[-1])[0]).steps == 144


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


def test_days_totals_after_hours_are_gaps_or_are_read_by_day(read, home, warnings_of, suggestions):
    days = home["load"].resample("D").sum()
    content = pd.concat([home["load"][:72], days[3:]]).rename("kWh").to_csv()
    assert_reads(panel := read(content), home["load"][:72])
    assert_reads(read(content, **suggestions(warnings_of(panel)[0])[0]), days)


def test_revised_rows_are_told_apart_by_the_suggested_test(read, refusal, home, suggestions):
    rows = pd.concat(
        [home[["load"]].assign(Status="final"), home[["load"]][:50].add(1).assign(Status="draft")]
    )
    assert_reads(read(rows.to_csv(), **suggestions(refusal(rows.to_csv()))[0]), home["load"])


@pytest.mark.parametrize("form", ["%F %R", "%FT%T%z", "%d/%m/%Y,%R"])
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
@pytest.mark.parametrize("first", ["2023-10-27", "2023-03-24"])
def test_stamps_up_to_midnight_get_the_hint(read, warnings_of, suggestions, form, zone, first):
    ends = pd.date_range(first, pd.Timestamp(first) + pd.Timedelta("4D"), freq="30min", tz="Europe/Paris")[1:]
    content = "date," * form.count(",") + "time,kWh\n" + "".join(f"{end:{form}},1\n" for end in ends)
    (warning,) = warnings_of(read(content, timezone=zone))
    assert (
        read(content, timezone="Europe/Paris", **suggestions(warning)[0]).grid.label(0)[:16]
        == f"{first}T00:00"
    )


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


def test_daily_stamps_at_local_midnight_in_utc(read, warnings_of, suggestions):
    days = pd.date_range("2024-03-20", periods=30, tz="Europe/Berlin").tz_convert("UTC")
    content = "time,kWh\n" + "".join(f"{day:%FT%TZ},1\n" for day in days)
    assert read(content).grid.label(0) == read(content, timezone="Europe/Berlin").grid.label(0)
    assert (read(content).grid.label(0), read(content).steps) == ("2024-03-20T00:00:00", 30)
    assert read(content, **suggestions(warnings_of(read(content))[0])[0]).grid.label(0)[:10] == "2024-03-19"


@pytest.mark.parametrize("names", [["Hall, west", "a [kW]"], ["it's", "x: y", "#1", "-B1", "Määrä", "007 "]])
def test_a_flag_can_be_pasted_whatever_its_names(suggestions, names):
    assert suggestions(flag("load_columns", names)) == [{"load_columns": names}]
    with pytest.raises(InputError, match="true or false"):
        convert_setting("cumulative", "perhaps")


@pytest.mark.parametrize("kind", GUESSES)
def test_a_model_finds_its_meter_again_in_a_shorter_file(read, save, home, kind):
    trained = TrainingSchema(frozenset(read(GUESSES[kind](home)).series))
    panel = read_panel(SourceSettings(path=save(GUESSES[kind](home[-48:]))), trained)
    assert set(panel.series) == trained.series
    assert_reads(panel, home["load"][-48:])


def test_what_a_model_was_trained_on_stays_a_meter(save, home):
    for columns in ({"HT": "day", "NT": "night"}, {"a": "load", "b": "sun"}):
        panel = read_panel(SourceSettings(path=save(wide(home, columns))), TrainingSchema(frozenset(columns)))
        assert (panel.series, panel.repairs) == (tuple(columns), ())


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


def test_one_of_two_meters_is_not_left_out_for_its_name_in_silence(read, home, warnings_of, suggestions):
    (warning,) = warnings_of(read(content := wide(home, {"LV": "gas", "HR": "load"})))
    assert read(content, **suggestions(warning)[0]).series == ("LV", "HR")
