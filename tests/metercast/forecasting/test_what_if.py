from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import metercast as library

DAY = ("2024-03-12", "2024-03-12")


@pytest.mark.parametrize(
    ("what_if", "change"),
    [
        ("temperature-2", lambda t: t - 2),
        ("Temperature - 1.5, temperature*0.5", lambda t: (t - 1.5) / 2),
        ("temperature=-1", lambda t: 0 * t - 1),
    ],
)
def test_it_is_the_forecast_from_a_changed_file(known, what_if, change):
    weather = known.weather.copy()
    weather.loc["2024-03-11 10:00":] = change(weather.loc["2024-03-11 10:00":])
    (supposed,), (expected,) = (
        known.replay(None, DAY, what_if=what_if),
        known.replay(None, DAY, covariates=[weather]),
    )
    np.testing.assert_allclose(supposed["forecast"], expected["forecast"], rtol=1e-5)
    assert supposed.attrs["totals"][0]["forecast"] == pytest.approx(
        expected.attrs["totals"][0]["forecast"], rel=1e-5
    )
    assert (supposed["status"] == "ok").all()


def test_it_warns_outside_the_range_and_is_never_archived(metercast, known):
    flags = ["--ckpt_path", known.checkpoint, "--day", DAY[0], "--archive", "archive", "--output", "f.csv"]
    result = metercast.ok("predict", *flags, "--what_if", "temperature+30")
    assert "What if: temperature [°C] + 30 °C, from 2024-03-11T10:00:00+01:00 on." in result.err
    assert "outside the range that the model has seen, -" in result.err
    assert (pd.read_csv("f.csv")["status"] == "suspect").all()
    assert not Path("archive").exists()


@pytest.mark.parametrize(
    ("what_if", "expected"),
    [
        ("warmer", "is no change of a covariate"),
        ("temperature+", "is no change"),
        ("wind+1", "Choose from: temperature"),
    ],
)
def test_a_mistake_is_named(known, what_if, expected):
    with pytest.raises(library.InputError, match=expected):
        known.replay(None, DAY, what_if=what_if)


def test_a_model_that_reads_no_weather_refuses(metercast, known):
    load, weather = (metercast.save(table["2024-03-01":]) for table in (known.load, known.weather))
    run = metercast.fit(load, "--data.covariates", weather, model="Persistence")
    flags = [
        "--ckpt_path",
        run.best,
        "--day",
        "2024-04-02",
        "--what_if",
        "temperature+5",
        "--output",
        "f.csv",
    ]
    assert "reads no covariate" in metercast.refuses("predict", *flags)
