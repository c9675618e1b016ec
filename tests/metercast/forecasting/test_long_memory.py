"""What the newest weights learn from a meter's own years, without training."""

import numpy as np
import pandas as pd
import pytest

import metercast
from metercast.datamodules.panel.days_off import holiday_calendar

LEVELS = ["q0.1", "forecast", "q0.9"]


@pytest.fixture(scope="module")
def new():
    return metercast.load("pretrained-2")


@pytest.fixture(scope="module")
def old():
    return metercast.load("pretrained-1")


def office(start, stop, freq="h", zone=None, seed=0):
    times = pd.date_range(start, stop, freq=freq, tz=zone, inclusive="left", name="time")
    busy = (times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 5)
    return pd.Series(20 + 10 * busy + np.random.default_rng(seed).normal(0, 0.5, len(times)), times, name="m")


def wandering(times, name, seed=1):
    knots = np.random.default_rng(seed).normal(size=len(times) // 12 + 2)
    return pd.Series(np.interp(np.arange(len(times)) / 12, range(len(knots)), knots), times, name=name)


def error(model, load, origin, **settings):
    forecast = model.predict(load[: pd.Timestamp(origin)][:-1], **settings)
    return np.abs(forecast["forecast"].to_numpy() - load[origin:].to_numpy()[: len(forecast)]).mean()


def test_with_a_short_history_it_forecasts_as_the_first_weights_do(new, old):
    load = office("2024-01-01", "2024-03-04")
    weather = [(10 + 5 * wandering(load.index, "temperature")).to_frame()]
    forecasts = [model.predict(load[:-24], covariates=weather)[LEVELS] for model in (new, old)]
    np.testing.assert_allclose(*forecasts, rtol=1e-5)


@pytest.mark.parametrize("days", [56, 400])
def test_it_follows_any_covariate_and_a_useless_one_costs_nothing(new, days):
    load = office("2023-01-02", "2024-03-04")[-24 * days :]
    plan, noise = wandering(load.index, "plan"), wandering(load.index, "price", seed=2)

    def mae(load, *covariates):
        tables = [covariate.to_frame() for covariate in covariates] or None
        split = [str(load.index[-24 * back]) for back in (16, 14)]
        return metercast.backtest(new, load, covariates=tables, split=split, stride=24).attrs["metrics"][
            "test"
        ]["mae"]

    assert mae(load + 3 * plan, plan) < 0.4 * mae(load + 3 * plan)
    assert mae(load, noise) < 1.03 * mae(load)


@pytest.mark.parametrize("fault", ["a step in level", "an odd last reading"])
def test_a_repaired_history_keeps_its_covariates(new, fault):
    load = office("2023-06-05", "2024-03-06")
    load += 2 * (plan := wandering(load.index, "plan"))
    factor = 10 if fault == "a step in level" else 1
    load.iloc[-24 * 11 :] *= factor
    load.iloc[-25] /= 4 if factor == 1 else 1
    forecasts = [new.predict(load[:-24], covariates=tables) for tables in ([plan.to_frame()], None)]
    assert forecasts[0].attrs["repairs"]
    errors = [np.abs(rows["forecast"].to_numpy() - load[-24:].to_numpy()).mean() for rows in forecasts]
    assert errors[0] < 0.6 * errors[1]


def test_it_knows_a_moving_holiday_by_its_name(new, old):
    """This office works on all holidays but Easter Monday, when a fair doubles its load."""
    load = office("2021-01-01", "2024-04-03")
    days = [day for day, name in holiday_calendar("DE", range(2021, 2025)).items() if name == "Easter Monday"]
    load[np.isin(load.index.date, days)] *= 2
    errors = [error(model, load, "2024-04-01", country="DE") for model in (new, old)]
    assert errors[0] < 0.65 * errors[1]


def test_an_own_named_day_is_recalled_and_a_new_one_has_a_wider_interval(new):
    load, days = office("2022-01-03", "2024-03-07"), ["2022-04-06", "2022-10-12", "2023-05-10", "2023-09-13"]
    for day in [*days, "2024-03-06"]:
        load[day] = load[day] / 4

    def forecast(name):
        holidays = pd.DataFrame({"date": [*days, "2024-03-06"], "name": [*["Shutdown"] * 4, name]})
        return new.predict(load[:-24], holidays=holidays)

    known, unknown = forecast("Shutdown"), forecast("Open day")
    assert np.abs(known["forecast"].to_numpy() - load[-24:].to_numpy()).mean() < 4
    assert (unknown["q0.9"] - unknown["q0.1"]).mean() > (known["q0.9"] - known["q0.1"]).mean()


@pytest.mark.parametrize(
    ("freq", "timing"), [("h", {}), ("15min", {"issue_time": "10:15", "delay": "1h"}), ("40min", {})]
)
def test_a_backtest_equals_the_forecast_that_knew_nothing_later(new, old, freq, timing):
    load = office("2023-11-06", "2024-04-06", freq, None if freq == "40min" else "Europe/Berlin")
    radiation = wandering(load.index, "radiation")
    load, settings = load + 2 * radiation, {"covariates": [radiation.to_frame()], "country": "DE", **timing}
    rows = metercast.backtest(new, load, split=[0.9, 0.03, 0.07], stride=1 if timing else 29, **settings)
    for origin in rows["origin"].unique()[[0, 4, -2]]:
        scored = rows[rows["origin"] == origin]
        settings["covariates"] = [radiation[: scored["timestamp"].max()].to_frame()]
        known = load[load.index < origin - pd.Timedelta("14h" if timing else 0)]
        forecast = new.predict(known, origin=origin, **settings)
        np.testing.assert_allclose(forecast[LEVELS], scored[LEVELS], rtol=1e-3)
    assert (
        forecast["forecast"] - old.predict(known, origin=origin, **settings)["forecast"]
    ).abs().max() > 0.5


def test_errors_of_the_weather_forecast_widen_the_interval_and_later_issues_change_nothing(new):
    load = office("2023-03-06", "2024-03-04")
    sun, origin = wandering(load.index, "radiation"), load.index[-24]

    def forecast(miss, later=0):
        expected = sun + miss * wandering(load.index, "radiation", seed=3)
        issues = [expected.to_frame().assign(issued=sun.index - pd.Timedelta("2D"))]
        issues.append((sun + later * (sun.index >= origin)).to_frame().assign(issued=sun.index))
        return new.predict(load + 3 * sun, origin=origin, covariates=[pd.concat(issues).reset_index()])

    exact, rough = forecast(0), forecast(0.5)
    assert (rough["q0.9"] - rough["q0.1"]).mean() > 2 * (exact["q0.9"] - exact["q0.1"]).mean()
    np.testing.assert_allclose(forecast(0.5, later=1)[LEVELS], rough[LEVELS], rtol=1e-5)


@pytest.mark.parametrize("fault", ["another unit", "a dead year", "gaps", "spikes"])
def test_a_broken_past_does_no_harm(new, old, fault):
    load = office("2021-06-07", "2024-03-04")
    broken, random, early = load.copy(), np.random.default_rng(0), load.index < "2023-11-01"
    if fault == "another unit":
        broken[early] *= 1000
    elif fault == "a dead year":
        broken[early & (load.index > "2022-11-01")] = 0
    elif fault == "gaps":
        broken[early & (random.random(len(load) // 24) < 0.6).repeat(24)] = np.nan
    else:
        broken[early & (random.random(len(load)) < 0.002)] = 5000
    errors = [
        error(model, broken, "2024-02-28", horizon=72, country="DE", screen=False) for model in (new, old)
    ]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("origin", ["2024-10-27", "2024-10-29", "2024-03-31", "2024-04-02"])
def test_the_peak_keeps_its_local_hour_when_the_clock_changes(new, origin):
    times = pd.date_range(end=origin, periods=500, freq="h", tz="Europe/Berlin")[:-1]
    forecast = new.predict(pd.Series(2 + 3 * np.exp(-((times.hour - 18) ** 2) / 2), times, name="m"))
    assert forecast["timestamp"][forecast["forecast"].idxmax()].hour == 18


def test_no_other_meter_changes_a_forecast(new):
    load = office("2023-05-03", "2024-03-04")
    fleet = pd.concat([load, office("2022-01-03", "2024-03-04", seed=1).rename("other")], axis=1, sort=True)
    alone, together = (new.predict(data, country="US").query("series == 'm'") for data in (load, fleet))
    np.testing.assert_allclose(alone[LEVELS], together[LEVELS], rtol=1e-4)
