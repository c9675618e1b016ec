"""The zone, the calendar and the weather of a location, against a stand-in for the service."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.datamodules.covariates.place import cache, hours, service
from metercast.datamodules.loading import place
from metercast.datamodules.loading.place import locate
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.readers.questions import Question
from metercast.datamodules.settings import DataSettings
from tests.datamodules.covariates.weather_server import FORECAST_ERROR, today, true_weather

LYON, AUGSBURG = (45.7, 4.8), (48.4, 10.9)
HALF_AN_HOUR = pd.Timedelta("30min")
SMALL = {"model": "LinearRegression", "lookback": 24, "config": {"report": False}}


def heating(end, days=30, place=LYON, freq="h"):
    """Return a load that follows the place's temperature, up to a day after `end`."""
    end = pd.Timestamp(end).tz_localize(None).tz_localize("UTC")
    times = pd.date_range(
        end - pd.Timedelta(days=days), end + pd.Timedelta(days=1), freq=freq, inclusive="left"
    )
    load = 60 - 2 * true_weather("temperature_2m", times + HALF_AN_HOUR, *place)
    return pd.Series(
        load + np.random.default_rng(0).normal(0, 0.1, len(times)), times.rename("time"), name="load"
    )


def mistake(forecast, load):
    return np.abs(forecast["forecast"].to_numpy() - load[-24:].to_numpy()).mean()


def told(forecast):
    return " ".join([*forecast.attrs["repairs"], *(note["reason"] for note in forecast.attrs["notes"])])


def panel_of(load, **settings):
    load.to_csv("load.csv")
    return read_panel(DataSettings().updated({"path": "load.csv", **settings}))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def model():
    return library.load("pretrained")


def test_a_name_gives_the_zone_the_holidays_and_the_weather(server, model):
    load = heating("2023-02-20")
    on_the_clock = load[:-24].tz_convert("Europe/Paris").tz_localize(None)
    without = model.predict(on_the_clock, stamps="start")
    assert server.requests == []
    forecast = model.predict(on_the_clock, location="Lyon, FR", stamps="start")
    assert mistake(forecast, load) < mistake(without, load) / 2
    assert set(forecast["status"]) == {"ok"}
    assert forecast["timestamp"][0] == load.index[-24]
    for words in (
        "Lyon, Auvergne",
        "Europe/Paris",
        "holidays of FR",
        "Open-Meteo.com",
        "non-commercial",
        "weather that came",
    ):
        assert words in told(forecast)

    server.requests.clear()
    server.lasting_fault = "drop"
    assert model.predict(on_the_clock, location="Lyon, FR", stamps="start").equals(forecast)
    assert server.requests == []


@pytest.mark.parametrize(
    ("location", "cell", "zone", "country"),
    [
        ("lyon, france", "45.7,4.8", "Europe/Paris", "FR"),
        ("Augsburg", "48.4,10.9", "Europe/Berlin", "DE-BY"),
        ("Springfield, IL", "39.8,-89.6", "America/Chicago", "US"),
        ("45.76, 4.84", "45.8,4.8", "Europe/Paris", "FR"),
        ("37.81°S 144.96°E", "-37.8,145.0", "Australia/Melbourne", "AU-VIC"),
    ],
)
def test_ways_to_name_a_place(server, location, cell, zone, country):
    site = locate(DataSettings(location=location))
    assert (str(site.cell), site.timezone, site.country) == (cell, zone, country)


@pytest.mark.parametrize(("name", "count"), [("Lyon", 2), ("Springfield, US", 2)])
def test_a_name_that_fits_several_places_is_a_question_whose_answers_work(server, name, count):
    with pytest.raises(Question) as asked:
        locate(DataSettings(location=name))
    assert (
        len({locate(DataSettings(**candidate.answer)).cell for candidate in asked.value.candidates}) == count
    )


@pytest.mark.parametrize(
    ("location", "words"),
    [
        ("Atlantis", "No place"),
        ("Lyon, DE", "No place"),
        ("145,37", "from -90 to 90"),
        ("45,76,4,84", "like 45.76"),
    ],
)
def test_a_location_that_is_none_is_refused(server, location, words):
    with pytest.raises(library.InputError, match=words):
        locate(DataSettings(location=location))


@pytest.mark.parametrize("freq", ["h", "15min"])
def test_each_step_gets_the_mean_of_its_own_interval(server, freq):
    load = heating("2023-04-02", days=10, freq=freq)
    found = {c.name: c.values[0, : len(load)] for c in panel_of(load, location="Lyon, FR").covariates}
    middles = load.index + load.index.freq / 2
    np.testing.assert_allclose(
        found["temperature"], true_weather("temperature_2m", middles, *LYON), atol=0.05
    )
    np.testing.assert_allclose(found["wind"], true_weather("wind_speed_10m", middles, *LYON), atol=0.05)
    sunshine = true_weather("shortwave_radiation", load.index.floor("h") + HALF_AN_HOUR, *LYON)
    np.testing.assert_allclose(found["radiation"], sunshine, atol=0.05)


def test_meters_share_a_request_that_holds_only_rounded_coordinates_and_dates(server):
    load = pd.DataFrame({name: heating("2023-02-20", 10) for name in ("secret1", "secret2", "secret3")})
    table = "meter;Latitude;Longitude\nsecret1;45,7412;4,8123\nsecret2;45,7288;4,8377\nsecret3;44,1;1,2\n"
    Path("meters.csv").write_text(table)
    panel = panel_of(load, meters="meters.csv")
    first, second, third = panel.covariates[0].values
    assert (first == second).all()
    assert np.abs(first - third).mean() > 1
    assert panel.grid.timezone == "Europe/Paris"
    assert [query["latitude"] for path, query in server.requests if path == "/v1/archive"] == ["44.1,45.7"]
    assert not any(word in str(server.requests) for word in ("secret", "45.74", "45.72"))

    server.requests.clear()
    assert panel_of(load, meters="meters.csv", location="none").covariates == ()
    assert server.requests == []


def test_a_morning_fetches_only_what_is_new_and_survives_an_outage(server, model, monkeypatch):
    load, day = heating(today()), hours.today()
    with monkeypatch.context() as yesterday:
        yesterday.setattr(hours, "today", lambda: day - 1)
        model.predict(load[:-48], location="Lyon, FR")
    server.requests.clear()
    forecast = model.predict(load[:-24], location="Lyon, FR")
    (_, archive), (_, recent) = server.requests
    assert archive["start_date"] == archive["end_date"]
    assert int(recent["past_days"]) < 7
    assert set(forecast["status"]) == {"ok"}
    without_weather = model.predict(load[:-24], timezone="Europe/Paris")
    assert not forecast["forecast"].equals(without_weather["forecast"])

    server.lasting_fault = 503
    cached = model.predict(load[:-24], location="Lyon, FR")
    assert cached["forecast"].equals(forecast["forecast"])
    assert set(cached["status"]) == {"suspect"}
    assert "earlier answers stand in" in told(cached)


@pytest.mark.parametrize("fault", ["drop", 429, 400, b"<html>", b'{"hourly": 3, "results": 3}', b"[]"])
@pytest.mark.parametrize("location", ["Lyon, FR", "45.7,4.8"])
def test_without_the_service_and_a_cache_the_forecast_comes_without_weather(server, model, fault, location):
    load, server.lasting_fault = heating(today(), 15)[:-24], fault
    forecast = model.predict(load, location=location, timezone="Europe/Paris", country="FR")
    assert forecast["forecast"].equals(model.predict(load, timezone="Europe/Paris")["forecast"])
    assert set(forecast["status"]) == {"suspect"}
    assert "The weather service" in told(forecast)


def test_dates_that_the_service_cannot_have_are_not_ok(server, model):
    forecast = model.predict(heating("2090-02-01", 15), location="Lyon, FR")
    assert set(forecast["status"]) == {"suspect"}
    assert "nothing for these dates" in told(forecast)
    with pytest.raises(library.InputError, match="lies outside the data"):
        model.predict(heating(today(), 15), location="Lyon, FR", origin="2190-01-01")


def test_a_brief_fault_is_retried_and_holes_are_reported_and_asked_for_again(server, model):
    load, server.faults = heating("2023-02-20"), [429, 503]
    server.holes = lambda times: (times >= load.index[-20]) & (times < load.index[-17])
    holed = model.predict(load[:-24], location="Lyon, FR")
    assert set(holed["status"]) == {"suspect"}
    assert "has no temperature for 4 of the steps" in told(holed)
    server.holes = lambda times: np.zeros(len(times), bool)
    assert set(model.predict(load[:-24], location="Lyon, FR")["status"]) == {"ok"}
    for file in cache.cache_folder().iterdir():
        assert file.stat().st_mode & 0o077 == 0
        file.write_bytes(b"damaged")
    assert set(model.predict(load[:-24], location="Lyon, FR")["status"]) == {"ok"}


@pytest.mark.parametrize(
    ("settings", "lead"), [({}, 1), ({"issue_time": "10:00"}, 2), ({"horizon": "3d"}, 3)]
)
def test_scores_use_the_forecasts_of_the_time_and_say_where_there_were_none(server, settings, lead):
    panel = panel_of(heating("2024-01-11", 20), location="Lyon, FR", **settings)
    temperature, steps = panel.covariates[0], 24 * lead

    def error_from(origin):
        return temperature.over_horizon(origin, steps, 0)[0] - temperature.values[0, origin : origin + steps]

    np.testing.assert_allclose(error_from(24), 0)
    np.testing.assert_allclose(error_from(300), FORECAST_ERROR * np.arange(1, lead + 1).repeat(24), atol=0.02)
    (note,) = [note for note in panel.notes if note.kind == "weather_observed"]
    assert "to 2024-01-01T00:00:00+01:00. Observations stand in" in str(note)


def test_a_checkpoint_keeps_its_place_and_forecasts_through_an_outage(server, metercast, monkeypatch, caplog):
    monkeypatch.setenv("METERCAST_WEATHER_KEY", "s3cr3t-key")
    caplog.set_level(logging.DEBUG)
    load = heating(today(), 60)
    flags = ("--data.location", "Lyon, FR", "--data.lookback", 24)
    run = metercast.fit(load[:-240].to_frame(), *flags, model="LinearRegression")
    assert "labels" not in run.metrics
    forecast = metercast.predict(run, data=load[:-24].to_frame())
    assert set(forecast["status"]) == {"ok"}
    assert mistake(forecast, load) < 2

    shutil.rmtree(cache.cache_folder())
    server.faults, server.lasting_fault = ["drop"], 400
    forecast = metercast.predict(run, data=load[:-24].to_frame())
    assert set(forecast["status"]) == {"suspect"}
    assert forecast["forecast"].notna().all()
    said = run.result.err + metercast.last_result.err + caplog.text
    said += metercast.refuses("test", "--ckpt_path", run.best)
    assert "too little of the weather is cached" in said
    assert all(query["apikey"] == "s3cr3t-key" for _, query in server.requests)
    assert "s3cr3t" not in said
    assert not any(b"s3cr3t" in file.read_bytes() for file in run.folder.rglob("*") if file.is_file())


def test_a_model_that_was_trained_on_a_file_takes_a_place_in_the_files_unit(server, tmp_path):
    load = heating("2023-02-20", 60)
    fahrenheit = ((60 - load[:-600]) / 2 * 1.8 + 32).to_frame("Outdoor temp")
    run = library.fit(load[:-600], covariates=[fahrenheit], folder=tmp_path / "run", **SMALL)
    forecast = library.load(run).predict(load[:-24], location="Lyon, FR")
    assert set(forecast["status"]) == {"ok"}
    assert mistake(forecast, load) < 1


def test_the_users_weather_wins_and_is_compared_with_the_places(server, model):
    load = heating("2023-02-20")
    own = ((60 - load) / 2).to_frame("temp")
    plain = model.predict(load[:-24], location="Lyon, FR")
    warmer = model.predict(load[:-24], location="Lyon, FR", covariates=[own[-24:] + 2])
    assert (plain["forecast"] - warmer["forecast"]).mean() > 1
    assert set(warmer["status"]) == {"ok"}
    elsewhere = model.predict(load[:-24], location="Lyon, FR", covariates=[own + 7])
    assert set(elsewhere["status"]) == {"suspect"}
    assert "differs from that of the location by 7 degrees" in told(elsewhere)


def test_a_long_horizon_gets_the_weather_of_earlier_years_in_a_few_requests(server, monkeypatch):
    monkeypatch.setattr(place, "YEARS_FOR_A_LONG_HORIZON", 2)
    monkeypatch.setattr(hours, "MOST_DAYS_A_REQUEST", 300)
    load = heating("2023-02-20")
    earlier = panel_of(load, location="Lyon, FR", horizon="3mo").covariates[0].earlier[0]
    times = pd.date_range(end=load.index[0], periods=2 * 366 * 24 + 1, freq="h")[:-1]
    np.testing.assert_allclose(
        earlier, true_weather("temperature_2m", times + HALF_AN_HOUR, *LYON), atol=0.05
    )
    assert [query["end_date"][:4] for _, query in server.requests[1:]] == ["2023", "2022", "2021"]


def test_the_public_addresses_and_the_free_limit(monkeypatch):
    waits = []
    monkeypatch.setattr(service.WeatherService, "_request", lambda *_: {})
    monkeypatch.setattr(service.WeatherService, "_free_calls", service.deque())
    monkeypatch.setattr(service.time, "sleep", waits.append)
    for name in ("METERCAST_WEATHER_URL", "METERCAST_WEATHER_KEY"):
        monkeypatch.delenv(name, raising=False)
    free = service.WeatherService()
    assert free.url(service.ARCHIVE) == "https://archive-api.open-meteo.com/v1/archive"
    for _ in range(3):
        free.get(service.ARCHIVE, {}, cost=250)
    assert waits == [pytest.approx(60, abs=5)]
    monkeypatch.setenv("METERCAST_WEATHER_KEY", "key")
    assert service.WeatherService().url(service.FORECAST) == "https://customer-api.open-meteo.com/v1/forecast"
