"""What the page for an export says. test_pages.py has what needs a browser."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

from metercast.service.guards import Limits
from tests.datamodules.covariates.conftest import server  # noqa: F401

ROUTE = "/pages/forecast"


def fleet(days, meters=1):
    times = pd.date_range("2024-01-01", periods=24 * days, freq="h", name="time")
    noise = np.random.default_rng(0).normal(0, 0.2, (len(times), meters))
    load = 5 + np.sin(times.hour.to_numpy() / 4)[:, None] + noise
    return pd.DataFrame(load, times).add_prefix("site ").round(2)


def energy(text):
    return float(re.search(r"Energy</span> <strong>([\d,.]+) kWh", text)[1].replace(",", ""))


@pytest.fixture
def ask(client):
    """Posts the form, and returns the answer, which must name no flag."""

    def post(load, weather=None, limits=None, **fields):
        files = {"load": ("load.csv", load.to_csv())}
        files |= {} if weather is None else {"covariates": ("weather.csv", weather.to_csv())}
        answer = client("pretrained", limits=limits).post(ROUTE, files=files, data={"unit": "kW"} | fields)
        text = html.unescape(answer.text)
        assert not re.findall(r"--[a-z][\w.]+|`metercast \w+", text)
        return text

    return post


def test_only_settings_with_few_values_are_chosen_from_a_list(client):
    lists = re.findall(r'<select name="(\w+)"', client("pretrained").get("/").text)
    assert set(lists) == {"cumulative", "date_order", "screen", "decimal", "stamps"}


@pytest.mark.parametrize(("period", "days", "table"), [("1mo", 31, "By day"), ("1y", 365, "By month")])
def test_a_month_and_a_year_get_their_energy(ask, period, days, table):
    load = fleet(60)
    text = ask(load, period=period)
    assert energy(text) == pytest.approx(load.to_numpy().mean() * 24 * days, rel=0.05)
    assert f"<h2>{table}</h2>" in text


def test_a_missing_unit_is_asked_for_where_the_energy_depends_on_it(ask):
    daily = fleet(60).resample("D").sum()
    assert """data-answer='{"unit": "kWh"}'""" in ask(daily, unit="")
    assert energy(ask(daily, unit="kWh")) == pytest.approx(daily.mean().item(), rel=0.05)


def test_a_column_that_is_the_total_is_not_added_to_its_parts(ask):
    load = fleet(20, meters=2)
    assert energy(ask(load.assign(whole=load.sum(axis=1)))) == pytest.approx(24 * load.mean().sum(), rel=0.05)


def test_a_file_that_ends_in_zeros_is_offered_a_way_on(ask):
    load = fleet(40)
    load.iloc[-72:] = 0
    as_gaps, as_real = map(json.loads, re.findall(r"data-answer='(.*?)'", ask(load)))
    assert energy(ask(load, **as_gaps)) == pytest.approx(24 * load[:-72].mean().item(), rel=0.1)
    assert "(suspect)" not in ask(load, **as_real)


def test_weather_that_is_not_used_gets_a_warning(ask):
    weather = pd.DataFrame(
        {"temperature [°C]": 5.0 + np.arange(200) % 7},
        pd.date_range("2019-01-01", periods=200, freq="h", name="time"),
    )
    assert re.search(r'class="(warning|problem)"[^>]*>[^<]*(temperature|weather)', ask(fleet(20), weather))


def test_findings_beyond_those_listed_are_counted(ask):
    load = fleet(40, meters=25)
    for number in range(25):
        load.iloc[-48:, number] = 3 + number / 100
    text = ask(load)
    assert re.search(r"forecast.notes.csv has these and \d+ more findings", text)


def test_a_place_gives_the_zone_and_the_weather_with_its_credit(ask, client, server):  # noqa: F811
    limits = Limits(allow_weather=True)
    assert 'name="location"' in client("pretrained", limits=limits).get("/").text
    assert 'name="location"' not in client("pretrained").get("/").text
    text = ask(fleet(20), limits=limits, location="Lyon, FR")
    assert "Europe/Paris" in text
    assert ask(fleet(20), limits=limits, location="Springfield").count("""data-answer='{"location":""") > 1
    assert 'href="https://open-meteo.com/"' in text
