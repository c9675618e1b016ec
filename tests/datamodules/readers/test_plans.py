"""A plan is saved, given back, overridden and stored, and a changed layout is noticed."""

import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.readers.plan import ReadPlan


@pytest.fixture
def plan_of(read, save):
    return lambda content, **settings: save(
        ReadPlan.from_plain(read(content, **settings).plan).to_yaml(), "plan.yaml"
    )


@pytest.fixture
def export(home):
    """Running totals of two registers, in a German dialect."""
    totals = (
        home[["day", "night"]]
        .cumsum()
        .add(100)
        .set_axis(["007", "Zähler: no"], axis=1)
        .assign(Gas=home["gas"])
    )
    return lambda rows=slice(None), **more: (
        totals.assign(**more)[rows]
        .to_csv(sep=";", decimal=",", date_format="%d/%m/%Y %R", float_format="%.3f")
        .encode("cp1252")
    )


def test_a_saved_plan_reads_a_file_that_is_too_short_to_be_sniffed(read, plan_of, export, home):
    plan = plan_of(export(), timezone="Europe/Berlin", unit="kWh")
    assert read(export(), plan=plan).plan == read(export(), timezone="Europe/Berlin", unit="kWh").plan
    panel = read(export(slice(3)).replace(b"13/05", b"03/05"), plan=plan)
    assert (panel.grid.label(0), panel.unit) == ("2024-05-03T00:00:00+02:00", "kWh")
    np.testing.assert_allclose(panel.load[0], home["load"][1:3], atol=2e-3)


def test_flags_override_a_plan(read, plan_of, export):
    panel = read(
        export(),
        plan=plan_of(export(), timezone="Europe/Berlin"),
        load_columns=["Gas"],
        cumulative=False,
        timezone="UTC",
    )
    assert (panel.series, panel.grid.timezone) == (("Gas",), "UTC")


def test_a_plan_may_say_only_what_sniffing_cannot_know(read, save, home):
    plan = save("format_version: 1\ntables:\n- stamps: end\n  file_timezone: utc+1\n", "plan.yaml")
    assert read(home["load"].to_csv(), plan=plan).grid.label(0) == "2024-05-12T23:00:00+01:00"


def test_a_changed_layout_is_refused_by_a_given_plan_and_sniffed_again_after_an_earlier_one(
    read, refusal, plan_of, export, home, notes
):
    plan, earlier = plan_of(export()), read(export()).plan
    assert "does not fit the plan: it has no column '007'" in refusal(
        export().replace(b"007", b"008"), plan=plan
    )
    assert "its column 'Third' is new" in refusal(export(Third=home["load"]), plan=plan)
    assert "new columns: Remark" in notes(read(export(Remark="fine"), plan=plan))["layout_changed"]
    panel = read(home["load"].to_csv(), earlier_plan=earlier)
    assert (panel.steps, panel.notes[0].kind, panel.notes[0].level) == (144, "layout_changed", "warning")


def test_meters_may_come_and_go(read, plan_of, make_fleet):
    before, after = make_fleet(99, "abc").to_csv(), make_fleet(99, "bcd").assign(temperature=3.5).to_csv()
    for settings in ({"plan": plan_of(before)}, {"earlier_plan": read(before).plan}):
        assert read(after, **settings).series == ("b", "c", "d")


def test_an_idle_column_that_starts_counting_is_noticed(refusal, plan_of, home):
    plan = plan_of(home[["load"]].assign(Second=0).to_csv())
    assert "'Second' is no longer empty" in refusal(
        home[["load"]].assign(Second=home["gas"]).to_csv(), plan=plan
    )


def test_an_earlier_plan_answers_questions_but_yields_to_what_a_file_shows(read, home):
    earlier = read(home["load"].to_csv(date_format="%d/%m/%Y %R")).plan
    unclear = home["load"][:24].shift(-10, freq="D").to_csv(date_format="%d/%m/%Y %R")
    for content, first in (
        (unclear, "05-03T00"),
        (home["load"].to_csv(date_format="%m/%d/%Y %R"), "05-13T00"),
        (home["load"].shift(1, freq="h").to_csv(), "05-13T01"),
        (home["load"].shift(59, freq="min").to_csv(), "05-13T00"),
    ):
        assert read(content, earlier_plan=earlier).grid.label(0)[5:13] == first
    assert read(home["load"].cumsum().to_csv(), earlier_plan=earlier).load.max() < 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tables: [", "not valid YAML"),
        ("stamps: end", "is no read plan"),
        ("format_version: 2", "format version 2"),
        ("format_version: 1\ntables: [{stamp: end}]", "Did you mean stamps?"),
        ("format_version: 1\ntables: [{stamps: middle}]", "stamps takes start, end, not 'middle'"),
        ("format_version: 1\ntables: [{channels: a}]", "channels takes a list"),
        ("format_version: 1\ntables: [{timezone: Mars}]", "'Mars' is not a time zone"),
        ("format_version: 1\ntables: [{columns: {time: year, load: load}}]", "a year, a month and a day"),
        ("format_version: 1\ntables: [{columns: {time: time, load: day_column}}]", "do not cover a day"),
        ("format_version: 1\ntables: [{columns: {time: time, load: load}, channels: [b]}]", "lists 'b'"),
    ],
)
def test_a_bad_plan_is_refused(refusal, save, home, text, expected):
    assert expected in refusal(home["load"].to_csv(), plan=save(text, "plan.yaml"))


@pytest.fixture
def unclear(metercast, make_fleet):
    make_fleet(1000, ["U", "V"]).assign(Meter="m").to_csv("load.csv")
    return ["inspect", "--data.path", "load.csv", "--json"]


def test_each_answer_can_be_pasted_and_saved(metercast, unclear):
    lines = [line for line in metercast(*unclear).err.splitlines() if ": --data." in line]
    assert metercast(*unclear).code == 2
    found = [
        json.loads(
            metercast.ok(*unclear, *shlex.split(line.partition(": ")[2]), "--save_plan", "plan.yaml").out
        )
        for line in lines
    ]
    assert [facts["observed"] for facts in found] == [2000, 1000, 1000, 1000]
    assert (
        json.loads(metercast.ok(*unclear, "--data.plan", "plan.yaml").out)["quality"] == found[-1]["quality"]
    )


def test_a_terminal_is_asked_and_offered_to_save_the_answer(metercast, unclear, monkeypatch):
    monkeypatch.setattr("metercast.config.asking.is_terminal", lambda: True)
    monkeypatch.setattr("sys.stdin", io.StringIO("9\n2\nload.csv\nplan.yaml\n"))
    result = metercast.ok(*unclear)
    assert "daily sum" in result.err
    assert json.loads(result.out)["plan"] == ReadPlan.from_file("plan.yaml").to_plain()
    assert "channels:\n  - U\n  - V" in Path("plan.yaml").read_text()


def test_a_checkpoint_reads_tomorrows_file_as_it_read_todays(metercast, fleet):
    fleet[["a"]][:960].shift(1, freq="h").to_csv("history.csv")
    run = metercast.fit("history.csv", model="Persistence")
    fleet[["a"]][500:990].shift(1, freq="h").to_csv("recent.csv")
    forecast = metercast.predict(run, "--data.path", "recent.csv")
    assert pd.Timestamp(forecast["timestamp"][0]) == fleet.index[990]
