from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import metercast as library
from metercast.datamodules.panel.calendar import FEATURES
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.explaining.explanation import Explanation
from metercast.explaining.subject import Subject
from metercast.forecasting.request import ForecastRequest

ORDINARY_DAY, HOLIDAY = "2024-03-13", "2024-03-18"
PER_DEGREE, HOLIDAY_DROP = -2.0, -15.0
OWN_PARTS = ["usual level", "weekly pattern", "recent level", "holiday"]


class LastWeekLessHolidays(torch.nn.Module):
    def forward(self, batch):
        return batch.past_load[..., :24] - batch.future_covariates[:, None, :, FEATURES.index("holiday")]


class Rule(library.Forecaster):
    """Repeats last week, and one deviation less on a holiday."""

    def build_network(self, dimensions):
        return LastWeekLessHolidays()


def explain(metercast, series, *flags):
    metercast.ok("explain", "--series", series, *flags, "--output", "why")
    table = pd.read_csv("why/contributions.csv", dtype={"series": str})
    assert list(table) == ["series", "timestamp", "part", "value"]
    assert (table["series"] == series).all()
    return table.pivot(index="timestamp", columns="part", values="value")


def explanation_of(model, name, day=None, **settings):
    predictor = library.load(model)._predictor
    request = ForecastRequest(
        predictor.settings_for(library.api.with_frames(settings)), ForecastTime(day=day)
    )
    return Explanation.of(Subject.of(predictor.prepare(request, predictor.read(request)), name))


@pytest.mark.parametrize(("series", "size", "file"), [("m2", 2, "f.csv"), ("south", 15, "f.totals.csv")])
def test_the_known_parts_are_found_and_add_up_to_the_forecast(metercast, known, series, size, file):
    flags = ["--ckpt_path", known.checkpoint, "--day", HOLIDAY]
    parts = explain(metercast, series, *flags)
    metercast.ok("predict", *flags, "--output", "f.csv")
    np.testing.assert_allclose(
        parts.sum(axis=1), pd.read_csv(file, index_col=0).loc[series, "forecast"], rtol=1e-5
    )

    temperature, pattern = known.weather.iloc[:, 0], known.pattern
    recent = temperature["2024-01-21 10:00":"2024-03-17 09:00"]
    usual = recent.groupby(recent.index.hour).median().to_numpy()
    expected = {
        "temperature [°C]": PER_DEGREE * (temperature[HOLIDAY].to_numpy() - usual),
        "usual level": 100 + pattern.mean() + PER_DEGREE * usual.mean(),
        "weekly pattern": pattern[HOLIDAY].to_numpy() - pattern.mean() + PER_DEGREE * (usual - usual.mean()),
        "recent level": 0,
    }
    assert np.abs(expected["temperature [°C]"]).mean() > 3
    for part, values in expected.items():
        assert np.abs(parts[part] / size - values).mean() < (1 if part.startswith("temp") else 2.5), part
    # The regression sees only the calendar of the morning before, and learns two thirds of a holiday.
    assert parts["holiday"].mean() / size == pytest.approx(2 / 3 * HOLIDAY_DROP, rel=0.15)


@pytest.mark.parametrize(("day", "share"), [("2021-05-13", 1), ("2021-05-12", 0)])
def test_a_holiday_is_what_it_takes_off_an_ordinary_day(metercast, make_fleet, day, share):
    fleet = make_fleet(steps=24 * 200)
    run = library.fit(fleet, model=Rule, country="DE", lookback=168, stride=24, config={"report": False})
    parts = explanation_of(run, "b", day).parts
    np.testing.assert_allclose(parts["holiday"], -share * fleet["b"][: 24 * 140].std(ddof=0), atol=1e-3)
    assert parts["recent level"].mean() == pytest.approx(0, abs=1)


def test_a_rise_of_the_last_week_is_the_recent_level(metercast, make_fleet):
    fleet = make_fleet(steps=24 * 70)
    run = metercast.fit(fleet, model="Persistence")
    fleet.iloc[-168:] += 50
    means = explanation_of(run.best, "b", path=fleet).parts.mean()
    assert list(means.index) == OWN_PARTS
    assert means.tolist() == pytest.approx([30 + 50 / 7, 20 / 7, 50, 0], abs=1)


def test_the_response_to_temperature_and_the_similar_days(known):
    explanation = explanation_of(known.run, "m3", ORDINARY_DAY)
    response, similar = explanation.response, explanation.past.most_similar
    assert np.polyfit(response.index, response, 1)[0] == pytest.approx(3 * PER_DEGREE, rel=0.1)
    assert "each degree warmer takes off" in explanation.sensitivity
    assert len(similar) == 5
    assert (similar.index.day_of_week < 5).all()
    assert (similar.index < "2024-03-12").all()
    assert np.abs(similar["temperature"] - known.weather.loc[ORDINARY_DAY].mean().item()).max() < 1.5
    np.testing.assert_allclose(similar["mean"], known.load.loc[ORDINARY_DAY, "m3"].mean(), rtol=0.04)


def test_the_pretrained_model_is_explained_without_a_checkpoint(metercast, known):
    load, weather = (
        metercast.save(table["2024-01-01":]) for table in (known.load[:"2024-03-17"], known.weather)
    )
    flags = ["--data.path", load, "--data.covariates", weather, "--data.timezone", "Europe/Berlin"]
    parts = explain(metercast, "m1", *flags)
    metercast.ok("predict", *flags, "--output", "f.csv")
    np.testing.assert_allclose(
        parts.sum(axis=1), pd.read_csv("f.csv", index_col=0).loc["m1", "forecast"], rtol=1e-4
    )
    assert parts["temperature [°C]"].abs().sum() > 0
    assert Path("why/report.html").read_text().count("<img") == 4


@pytest.mark.parametrize("strategy", ["local", "multivariate"])
def test_many_covariates_and_a_past_one_under_any_strategy(metercast, fleet, strategy):
    random, times = (
        np.random.default_rng(0),
        pd.date_range(fleet.index[0], periods=len(fleet) + 24, freq="h", name="time"),
    )
    covariates = pd.DataFrame(random.normal(size=(len(times), 6)), times, ["price", *"uvwxy"])
    fleet["a"] += covariates["price"]
    flags = [
        "--data.covariates",
        metercast.save(covariates),
        "--data.past_covariates",
        "y",
        "--data.strategy",
        strategy,
    ]
    run = metercast.fit(fleet, *flags, model="LinearRegression")
    parts = explanation_of(run.best, "a").parts
    assert list(parts) == [*OWN_PARTS, *covariates]
    assert parts[list(covariates)].abs().sum().idxmax() == "price"
    np.testing.assert_allclose(
        parts.sum(axis=1), metercast.predict(run).query("series == 'a'")["forecast"], rtol=1e-4
    )


def test_a_new_customer_is_explained_by_its_like(known):
    meters = pd.concat([known.groups, pd.DataFrame([{"meter": "new", "group": "north", "like": "south"}])])
    (forecast,) = known.replay(None, (HOLIDAY, HOLIDAY), meters=meters)
    parts = explanation_of(known.run, "new", HOLIDAY, meters=meters).parts
    np.testing.assert_allclose(parts.sum(axis=1), forecast.query("series == 'new'")["forecast"], rtol=1e-5)
    assert parts["holiday"].mean() == pytest.approx(5 * 2 / 3 * HOLIDAY_DROP, rel=0.15)


def test_mistakes_are_named_and_nothing_of_the_users_is_overwritten(metercast, known):
    flags = ["explain", "--ckpt_path", known.checkpoint, "--day", HOLIDAY, "--output", "why"]
    assert "Add --series" in metercast.refuses(*flags)
    assert "Did you mean south?" in metercast.refuses(*flags, "--series", "soutth")
    Path("why").mkdir(), Path("why/report.html").write_text("mine")
    assert "exists already" in metercast.refuses(*flags, "--series", "south")
