"""Weather in another unit, with sentinels, with gaps or too old is repaired, or changes the status."""

import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.datamodules.covariates.stats import CovariateStats
from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.screening.weather.check import CovariateCheck, ForecastSteps

TIMES = pd.date_range("2021-03-01", periods=70 * 24, freq="h", name="time")
TRAINED, ORIGIN = 50 * 24, 69 * 24
LEVEL = np.interp(np.arange(len(TIMES)) / 24, range(71), np.random.default_rng(0).normal(10, 3, 71))
WEATHER = pd.DataFrame({"temperature": (LEVEL - 4 * np.cos(2 * np.pi * TIMES.hour / 24)).round(1)}, TIMES)
NOISE = np.random.default_rng(1).normal(0, 1, (len(TIMES), 2))
LOAD = pd.DataFrame(100 - WEATHER.to_numpy() * [3, 2] + NOISE, TIMES, ["a", "b"]).round(2)
FAHRENHEIT = WEATHER * 1.8 + 32
SETTINGS = {"model": "LinearRegression", "lookback": 48, "config": {"report": False}}


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    return library.load(
        library.fit(LOAD[:TRAINED], covariates=[WEATHER[:TRAINED]], folder=folder, **SETTINGS)
    )


def forecast_with(model, *weather, **settings):
    return model.predict(LOAD[:ORIGIN], covariates=list(weather), **settings)


def horizon_as(values):
    return pd.concat([WEATHER[:ORIGIN], values[ORIGIN:]])


def test_true_weather_is_ok_on_every_morning_and_so_is_a_warm_spell(model):
    for origin in range(TRAINED, ORIGIN, 24):
        assert model.predict(LOAD[:origin], covariates=[WEATHER]).attrs["notes"] == []
    warming = np.clip(np.arange(len(TIMES)) - ORIGIN + 48, 0, 48)[:, None] / 48 * 9
    assert forecast_with(model, WEATHER + warming).attrs["notes"] == []


@pytest.mark.parametrize(
    "stated",
    [
        FAHRENHEIT.add_suffix(" (°F)"),
        FAHRENHEIT.add_suffix("_f"),
        FAHRENHEIT.round(2).astype(str) + " °F",
        FAHRENHEIT.assign(unit="degF"),
        (WEATHER + 273.15).add_suffix(" [K]"),
        horizon_as(FAHRENHEIT).assign(unit=np.where(np.arange(len(TIMES)) < ORIGIN, "°C", "°F")),
    ],
)
def test_a_stated_unit_is_converted(model, stated):
    forecast = forecast_with(model, stated)
    np.testing.assert_allclose(forecast["forecast"], forecast_with(model, WEATHER)["forecast"], atol=0.05)
    assert set(forecast["status"]) == {"ok"}
    assert any("Converted" in repair for repair in forecast.attrs["repairs"])


def test_a_row_of_units_is_converted(model, tmp_path):
    header, *rows = FAHRENHEIT.to_csv().splitlines()
    (tmp_path / "weather.csv").write_text("\n".join([header, ",°F", *rows]), encoding="utf-8")
    forecast = forecast_with(model, tmp_path / "weather.csv")
    np.testing.assert_allclose(forecast["forecast"], forecast_with(model, WEATHER)["forecast"], atol=0.05)


@pytest.mark.parametrize(
    ("weather", "reason"),
    [
        (FAHRENHEIT, "looks like °F"),
        (WEATHER + 273.15, "looks like K"),
        (horizon_as(FAHRENHEIT), "as if from °C to °F"),
        (horizon_as(WEATHER * 0), "is stuck at one value"),
        (horizon_as(WEATHER.shift(9)), "hours off its usual daily course"),
        (WEATHER.shift(-4).ffill(), "is highest at about 8:00, but was at 1"),
        (horizon_as(WEATHER + 7), "jumps from"),
        (WEATHER[ORIGIN:], "is missing at 24 of the 24 steps of the lookback"),
        (WEATHER[: ORIGIN + 6], "is missing at 18 of the 24 steps of the horizon"),
    ],
)
def test_wrong_weather_makes_every_meter_suspect_by_name(model, weather, reason):
    forecast = forecast_with(model, weather)
    assert set(forecast["status"]) == {"suspect"}
    reasons = {note["reason"] for note in forecast.attrs["notes"]}
    assert any(text.startswith("The covariate temperature") and reason in text for text in reasons), reasons
    assert set(forecast_with(model, weather, screen=False)["status"]) == {"ok"}


@pytest.mark.parametrize("sentinel", [999.9, -99.9, 99.9, 9999, 1e20])
def test_a_sentinel_is_a_gap(model, sentinel):
    weather, gap = WEATHER.copy(), WEATHER.copy()
    weather.iloc[[ORIGIN - 5, ORIGIN + 5]], gap.iloc[[ORIGIN - 5, ORIGIN + 5]] = sentinel, np.nan
    forecast = forecast_with(model, weather)
    assert forecast["forecast"].equals(forecast_with(model, gap)["forecast"])
    assert any("2 impossible values of temperature" in repair for repair in forecast.attrs["repairs"])
    assert not forecast["forecast"].equals(forecast_with(model, weather, screen=False)["forecast"])


def test_a_hot_day_of_99_9_fahrenheit_is_no_sentinel():
    hot = (WEATHER + 82).clip(upper=99.9).add_suffix(" °F")
    facts = library.read(LOAD, covariates=[hot]).attrs
    assert hot.max().item() == 99.9
    assert facts["repairs"] == []


def test_a_missing_column_is_refused_with_those_found(model):
    with pytest.raises(library.InputError, match=r"needs temperature .* Found but not used: t_out, wind"):
        forecast_with(model, WEATHER.rename(columns={"temperature": "t_out"}).assign(wind=3))


def test_a_horizon_that_was_masked_is_refused_with_that_cause(model):
    with pytest.raises(library.InputError, match=r"needs temperature .* Took 24 impossible values"):
        forecast_with(model, horizon_as(WEATHER + 273.15))


def test_one_meters_weather_makes_only_that_meter_suspect(tmp_path):
    def by_meter(b):
        return pd.concat([WEATHER.assign(meter="a"), b.assign(meter="b")]).reset_index()

    history = by_meter(WEATHER).loc[lambda rows: rows["time"] < TIMES[TRAINED]]
    run = library.fit(LOAD[:TRAINED], covariates=[history], folder=tmp_path, **SETTINGS)
    forecast = forecast_with(library.load(run), by_meter(horizon_as(FAHRENHEIT)))
    assert forecast.groupby("series")["status"].first().to_dict() == {"a": "ok", "b": "suspect"}


def test_an_old_issue_is_suspect(tmp_path):
    issues = pd.concat(
        WEATHER[first : first + 120].reset_index().assign(issued=TIMES[first] - pd.Timedelta("1h"))
        for first in range(0, ORIGIN + 1, 24)
    )
    run = library.fit(
        LOAD[:TRAINED], covariates=[issues[issues["time"] < TIMES[TRAINED]]], **SETTINGS, folder=tmp_path
    )
    model = library.load(run)
    assert forecast_with(model, issues).attrs["notes"] == []
    notes = forecast_with(model, issues[issues["issued"] < TIMES[ORIGIN - 72]]).attrs["notes"]
    assert [(note["series"], note["status"]) for note in notes] == [("a", "suspect"), ("b", "suspect")]
    assert "was last issued at least 73 hours before" in notes[0]["reason"]


def test_fit_says_how_much_has_weather_and_labels_its_scores_truly(metercast):
    weather = metercast.save(WEATHER[: len(TIMES) * 7 // 10])
    run = metercast.fit(LOAD, "--data.covariates", weather, model="LinearRegression")
    assert "100% of the training part, 0% of the validation part, 0% of the test part" in run.result.err
    assert run.metrics["labels"] == ["weather missing"]
    assert "Weather missing: There is no temperature for all of the test part" in run.result.out


def test_a_model_that_reads_no_weather_is_not_suspect_for_it(tmp_path):
    settings = SETTINGS | {"model": "Persistence"}
    run = library.fit(LOAD[:TRAINED], covariates=[WEATHER[:TRAINED]], folder=tmp_path, **settings)
    assert set(forecast_with(library.load(run), FAHRENHEIT)["status"]) == {"ok"}


def test_weather_of_another_climate_is_suspect_where_the_training_saw_the_season(tmp_path):
    run = library.fit(LOAD, covariates=[WEATHER], folder=tmp_path, **SETTINGS)
    model, load = library.load(run), LOAD[: 45 * 24]
    assert model.predict(load, covariates=[WEATHER + 2]).attrs["notes"] == []
    (note, _) = model.predict(load, covariates=[WEATHER + 8]).attrs["notes"]
    assert "degrees above the season's mean" in note["reason"]


@pytest.mark.parametrize(
    ("weather", "reason"),
    [
        (WEATHER.shift(2), None),
        (horizon_as(WEATHER.shift(11)), "hours off"),
        (horizon_as(WEATHER - 8), "jumps from"),
        (pd.concat([WEATHER[: ORIGIN - 48], WEATHER[ORIGIN - 48 :] - 10]), "jumps from"),
        (pd.concat([WEATHER[: ORIGIN + 17], WEATHER[ORIGIN + 17 :] - 10]), None),  # A cold front.
        (WEATHER.shift(-10).ffill(), "air is warmest in the afternoon"),
        (WEATHER.shift(8), "air is warmest in the afternoon"),
    ],
)
def test_the_pretrained_model_notices_weather_of_other_hours_or_places(weather, reason):
    forecast = library.predict("pretrained", LOAD[:ORIGIN], covariates=[weather], timezone="Asia/Tokyo")
    assert [reason in note["reason"] for note in forecast.attrs["notes"]] == ([True, True] if reason else [])


def test_a_meters_weather_findings_do_not_depend_on_the_other_meters():
    own = {"a": WEATHER.shift(8), "b": horizon_as(WEATHER - 8) + 15, "c": WEATHER.shift(8), "d": WEATHER - 9}
    load = LOAD[:ORIGIN].assign(c=NOISE[:ORIGIN, 0] + 50, d=LOAD["a"])

    def reasons(meters):
        weather = pd.concat([own[meter].assign(meter=meter) for meter in meters]).reset_index()
        forecast = library.predict("pretrained", load[meters], covariates=[weather], timezone="Asia/Tokyo")
        return {note["series"]: note["reason"] for note in forecast.attrs["notes"]}

    together = reasons(["a", "b", "c", "d"])
    assert set(together) == {"a", "b"}  # The load of c ignores the weather.
    assert together == reasons(["a", "b"]) | reasons(["c", "d"])


def test_a_load_and_its_weather_that_are_both_in_utc_are_ok():
    load, weather = (frame.shift(-10, "h") for frame in (LOAD[:ORIGIN], WEATHER))
    assert library.predict("pretrained", load, covariates=[weather]).attrs["notes"] == []


def test_a_winters_weather_in_summer_is_suspect_unless_the_load_follows_it():
    load, cold = (frame.shift(-91, "D") for frame in (LOAD[:ORIGIN], WEATHER - 8))
    unrelated = cold.assign(temperature=np.roll(cold["temperature"], 30 * 24)).shift(2, "h")
    forecasts = [
        library.predict("pretrained", load, covariates=[weather], timezone=zone)
        for weather, zone in (
            (unrelated, "Australia/Perth"),
            (unrelated, "Asia/Tokyo"),
            (cold, "Australia/Perth"),
        )
    ]
    assert [set(forecast["status"]) for forecast in forecasts] == [{"suspect"}, {"ok"}, {"ok"}]


def test_weather_is_judged_by_its_own_season_and_not_by_that_of_a_long_horizon():
    grid = TimeGrid(pd.Timestamp("2021-01-01"), pd.Timedelta("1h"), "Europe/Berlin")
    winter = Covariate("temperature", WEATHER.to_numpy().T[:, :480] - 10, known_ahead=True)
    panel, stats = Panel(NOISE.T[:, :456], ("a", "b"), grid), CovariateStats.fit(winter, range(456), grid)
    check = CovariateCheck(winter, panel, stats, "°C", np.zeros(1), np.ones(1, bool))
    anomalies = check.in_forecast(ForecastSteps(120, 456, 456, 456 + 8760, 0))
    assert [anomaly.kind for anomaly in anomalies] == ["horizon"]


@pytest.mark.parametrize(
    ("day", "hours_late", "status"),
    [("2013-11-28", 0, "ok"), ("2014-02-09", 0, "ok"), ("2014-02-08", 10, "suspect")],
)
def test_a_cool_change_after_a_hot_night_is_no_shift(shared_data, day, hours_late, status):
    zone, folder = "Australia/Melbourne", shared_data / "fleets" / "victoria"
    load, weather = (pd.read_parquet(folder / f"{name}.parquet") for name in ("load", "weather"))
    load = load[load.index < pd.Timestamp(day, tz=zone)].resample("h").mean()[-63 * 24 :]
    weather = weather[["temperature"]].resample("h").mean()
    weather = weather.where(weather.index.to_series() <= load.index[-1], weather.shift(hours_late), axis=0)
    assert set(library.predict("pretrained", load, covariates=[weather], timezone=zone)["status"]) == {status}
