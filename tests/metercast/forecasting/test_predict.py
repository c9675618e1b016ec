from pathlib import Path

import numpy as np
import pandas as pd
import pytest


def test_the_real_future_from_a_newer_file(metercast, make_fleet):
    fleet = make_fleet(1100)
    run = metercast.fit(fleet[:1000], model="LinearRegression")
    forecast = metercast.predict(run, data=fleet[900:1076][["c", "a", "b"]])
    assert list(forecast) == ["series", "origin", "timestamp", "forecast", "status", "mean"]
    assert set(forecast["origin"]) == {fleet.index[1076].isoformat()}
    by_meter = forecast.pivot(index="timestamp", columns="series", values="forecast")
    assert list(by_meter.index) == [time.isoformat() for time in fleet.index[1076:]]
    np.testing.assert_allclose(by_meter, fleet[1076:], rtol=0.4)


@pytest.mark.parametrize(
    ("strategy", "of_new"), [("global", "ok"), ("local", "fallback"), ("multivariate", "fallback")]
)
def test_every_meter_gets_rows_and_a_status(metercast, make_fleet, strategy, of_new):
    fleet = make_fleet(meters=["fine", "late", "dead", "gone"])
    run = metercast.fit(fleet, "--data.strategy", strategy)
    newer = fleet.drop(columns="gone").assign(new=fleet["fine"])
    newer.iloc[-5:, 1] = newer.iloc[-200:, 2] = np.nan
    forecast = metercast.predict(run, data=newer).set_index("series")
    expected = {"fine": "ok", "late": "stale", "dead": "fallback", "gone": "none", "new": of_new}
    assert forecast["status"].to_dict() == expected
    assert forecast["forecast"].groupby("series").count().to_dict() == {
        **dict.fromkeys(expected, 24),
        "gone": 0,
    }
    np.testing.assert_allclose(forecast["forecast"]["dead"], fleet["dead"][664:688], rtol=1e-6)
    assert all(name in metercast.last_result.err for name in ("late", "dead", "gone", "new"))

    strict = ["predict", "--ckpt_path", run.best, "--strict", "--output", "strict.csv"]
    assert metercast(*strict, "--data.path", metercast.save(newer)).code == 1
    assert len(pd.read_csv("strict.csv")) == 5 * 24
    assert metercast(*strict).code == 0


def test_times_carry_their_offset_across_a_clock_change(metercast, fleet):
    fleet.index = pd.date_range(end="2021-03-27 22:00", periods=1000, freq="h", name="time")
    run = metercast.fit(
        fleet, "--data.timezone", "Europe/Berlin", "--data.file_timezone", "UTC", model="Persistence"
    )
    assert metercast.predict(run)["timestamp"][1:3].tolist() == [
        "2021-03-28T01:00:00+01:00",
        "2021-03-28T03:00:00+02:00",
    ]
    assert metercast.predict(run, "--origin", "2021-03-20T05:00Z").equals(
        metercast.predict(run, "--origin", "2021-03-20 06:00")
    )


def test_known_covariates_must_cover_the_horizon(metercast, fleet):
    frame = fleet.assign(temperature=np.arange(1000) % 17)
    run = metercast.fit(frame, "--data.future_covariates", "temperature")
    assert "needs temperature from" in metercast.refuses(
        "predict", "--ckpt_path", run.best, "--output", "forecast.csv"
    )
    frame.iloc[-24:, :3] = np.nan
    assert metercast.predict(run, data=frame).equals(metercast.predict(run, "--origin", frame.index[-24]))


def test_awkward_names_survive(metercast, make_fleet):
    names = ["007", 'Hall, "west"', "Zähler"]
    assert metercast.predict(metercast.fit(make_fleet(meters=names)))["series"].unique().tolist() == names


def test_mistakes_leave_the_earlier_forecast(metercast, fleet, make_fleet):
    data = metercast.save(fleet)
    run = metercast.fit(data, "--data.unit", "kW", model="Persistence")
    Path("forecast.csv").write_text("earlier")
    for flags, expected in (
        (["--origin", "soon"], "not a time"),
        (["--origin", "2021-02-01T00:30"], "Use 2021-02-01T00:00:00 or 2021-02-01T01:00:00"),
        (["--origin", "2020-01-01"], "outside the data"),
        (["--data.path", metercast.save(make_fleet(freq="2h"))], "Train a model on these data"),
        (["--data.unit", "therms"], "trained on kW"),
        (["--output", data], "also an input"),
        (["--output", "."], "is a folder"),
    ):
        assert expected in metercast.refuses(
            "predict", "--ckpt_path", run.best, "--output", "forecast.csv", *flags
        )
    assert Path("forecast.csv").read_text() == "earlier"


def test_a_file_in_another_unit_is_converted_or_refused(metercast, fleet):
    megawatts = (fleet / 1000).add_suffix(" [MW]")
    by_header = metercast.fit(fleet.add_suffix(" [kW]"))
    converted = metercast.predict(by_header, data=megawatts)
    pd.testing.assert_frame_equal(converted, metercast.predict(by_header), rtol=1e-4)
    unnamed = metercast.fit(fleet, "--data.unit", "kW", model="Persistence")
    flags = [
        "predict",
        "--ckpt_path",
        unnamed.best,
        "--data.path",
        metercast.save(fleet / 1000),
        "--output",
        "f.csv",
    ]
    assert "as if in another unit" in metercast.refuses(*flags)
    metercast.ok(*flags, "--data.unit", "MW")
    pd.testing.assert_frame_equal(pd.read_csv("f.csv"), metercast.predict(unnamed), rtol=1e-5)


def test_finer_data_are_resampled_only_where_the_unit_says_how(metercast, fleet):
    halves = (fleet / 2).reindex(
        pd.date_range(fleet.index[0], periods=2000, freq="30min", name="time"), method="ffill"
    )
    energy = metercast.fit(fleet, "--data.unit", "kWh", model="Persistence")
    pd.testing.assert_frame_equal(
        metercast.predict(energy, data=halves), metercast.predict(energy), rtol=1e-5
    )
    flags = ["--data.path", metercast.save(halves), "--output", "f.csv"]
    unknown = metercast.fit(fleet, model="Persistence")
    assert "Add --data.unit" in metercast.refuses("predict", "--ckpt_path", unknown.best, *flags)
