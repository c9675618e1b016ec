"""What an archive does for the next forecast: it fills the weather's lookback, and adapts the intervals."""

import numpy as np
import pandas as pd
import pytest

import metercast as library

DAYS = pd.date_range("2024-03-20", "2024-04-02")


def only_ahead(weather, day, issued=False):
    """The weather from the day itself, as a provider might send it on the morning before."""
    ahead = weather[f"{day:%Y-%m-%d}" : f"{day + pd.Timedelta(days=1):%Y-%m-%d}"]
    return ahead.assign(issued=ahead.index[0] - pd.Timedelta(hours=16)) if issued else ahead


@pytest.mark.parametrize("issued", [False, True])
def test_todays_weather_file_is_enough(tmp_path, known, issued):
    model, archive = library.load(known.run), tmp_path / "archive"
    weather = known.weather + 0.5  # So that the checkpoint's own copy cannot serve.
    known.replay(archive, DAYS[:1], covariates=[weather])
    for day in DAYS[1:].drop(DAYS[5]):
        (forecast,) = known.replay(
            archive, [day], model=model, covariates=[only_ahead(weather, day, issued)], adapt=False
        )
    (whole,) = known.replay(None, DAYS[-1:], covariates=[weather])
    pd.testing.assert_frame_equal(forecast, whole, rtol=1e-5)
    assert "The archive fills gaps in the lookback's temperature [°C]." in forecast.attrs["repairs"]


def test_the_pretrained_model_recalls_the_weather_by_station_and_in_another_unit(tmp_path, known):
    meters = pd.DataFrame({"meter": ["m1", "m2"], "station": ["hill", "coast"]})
    celsius = pd.concat(
        [known.weather.assign(station="hill"), (known.weather + 4).assign(station="coast")]
    ).sort_index()
    fahrenheit = celsius.assign(**{"temperature [°F]": celsius.iloc[:, 0] * 1.8 + 32}).iloc[:, 1:]
    model, load = library.load("pretrained"), known.load.loc[:"2024-03-20 09:00", ["m1", "m2"]]
    settings = {"meters": meters, "issue_time": "10:00"}
    model.predict(load[:-24], covariates=[celsius[:"2024-03-20"]], archive=tmp_path / "archive", **settings)
    today = [only_ahead(fahrenheit, DAYS[1])]
    with pytest.raises(library.InputError, match="has no value between"):
        model.predict(load, covariates=today, **settings)
    recalled = model.predict(load, covariates=today, archive=tmp_path / "archive", **settings)
    lookback = celsius[celsius.index > load.index[-1] - pd.Timedelta(weeks=8)]  # All that the archive fills.
    pd.testing.assert_frame_equal(recalled, model.predict(load, covariates=[lookback], **settings), rtol=1e-3)
    np.testing.assert_allclose(recalled["forecast"][:24], known.load.loc["2024-03-21", "m1"], rtol=0.08)


def test_yesterdays_forecast_of_the_weather_never_passes_for_todays(tmp_path, known):
    model, settings = library.load("pretrained"), {"issue_time": "10:00", "series": ["m1"]}
    known.replay(tmp_path / "archive", DAYS[:1], model=model, **settings)
    with pytest.raises(library.InputError, match="needs temperature"):
        known.replay(
            tmp_path / "archive",
            DAYS[1:2],
            model=model,
            covariates=[known.weather[:"2024-03-18"]],
            **settings,
        )


def test_intervals_follow_the_errors_that_were_known(tmp_path, known):
    load, archive = known.load.copy(), tmp_path / "archive"
    noisy = load.index >= "2024-03-01"
    load.loc[noisy, "m1"] += np.random.default_rng(1).normal(0, 4, noisy.sum())
    *_, adapted = known.replay(archive, ("2024-03-05", "2024-03-29"), load)
    (fixed,) = known.replay(archive.with_name("other"), ("2024-03-29", "2024-03-29"), load)
    widths = [(table["q0.9"] - table["q0.1"]).groupby(table["series"]).mean() for table in (adapted, fixed)]
    factors = widths[0] / widths[1]
    assert factors["m1"] > 1.2
    assert factors.drop("m1").between(0.8, 1.15).all()
    assert adapted["forecast"].equals(fixed["forecast"])
    assert adapted.attrs["totals"][0]["q0.9"] != fixed.attrs["totals"][0]["q0.9"]

    # Neither later readings nor later issues have a say, so a replay gives what the morning gave.
    load.loc["2024-03-28 10:00":] *= 2
    known.replay(archive, ("2024-03-30", "2024-03-30"), load)
    pd.testing.assert_frame_equal(known.replay(archive, ("2024-03-29", "2024-03-29"), load)[0], adapted)
