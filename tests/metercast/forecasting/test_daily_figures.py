import numpy as np
import pandas as pd
import pytest

import metercast as library

NO_REPORT = {"report": False}
UNITS = ["energy_unit", "peak_unit"]


def daily_of(forecast):
    return pd.DataFrame(forecast.attrs["daily"]).set_index("series")


def test_a_day_of_23_hours_for_meters_and_groups(metercast, known):
    metercast.ok(
        "predict", "--ckpt_path", known.checkpoint, "--day", "2024-03-31", "--daily", "--output", "f.csv"
    )
    daily, actual = pd.read_csv("f.daily.csv", index_col="series"), known.load.loc["2024-03-31"]
    quantiles = ["energy_q0.1", "energy_q0.9", "peak_q0.1", "peak_q0.9"]
    assert list(daily) == ["day", "energy", "peak", "peak_time", *quantiles, "lowest", *UNITS, "kind"]
    assert daily["day"].eq("2024-03-31").all()
    actual = actual.assign(north=actual.iloc[:, :3].sum(axis=1), south=actual.iloc[:, 3:].sum(axis=1))
    np.testing.assert_allclose(daily["energy"], actual.sum(), rtol=0.03)
    np.testing.assert_allclose(daily["peak"], actual.max(), rtol=0.05)
    curve = pd.read_csv("f.csv").set_index("timestamp").groupby("series")["forecast"]
    assert daily["peak_time"].iloc[:6].tolist() == curve.idxmax().tolist()
    for name in ("energy", "peak"):
        assert daily[name].between(daily[f"{name}_q0.1"], daily[f"{name}_q0.9"]).all()


def test_spiky_load_peaks_above_its_curve_and_the_intervals_hold(metercast):
    random, times = (
        np.random.default_rng(0),
        pd.date_range("2024-01-01", periods=24 * 100, freq="h", name="time"),
    )
    load = pd.DataFrame(random.lognormal(0, 0.7, (len(times), 150)), times).add_prefix("home ")
    run = library.fit(
        load, model="WeeklyProfile", quantiles=[0.1, 0.9], unit="kWh", stride=24, config=NO_REPORT
    )
    forecast, actual = library.predict(run, load[:-24], daily=True), load[-24:]
    daily = daily_of(forecast)
    assert (forecast.groupby("series")["forecast"].max() < actual.max().sort_index()).mean() > 0.9
    for name, true in (("energy", actual.sum()), ("peak", actual.max())):
        assert (daily[name] < true).mean() == pytest.approx(0.5, abs=0.13)
        assert true.between(daily[f"{name}_q0.1"], daily[f"{name}_q0.9"]).mean() == pytest.approx(
            0.8, abs=0.1
        )


@pytest.mark.parametrize(("unit", "energy", "peak"), [("kW", 24 * 2.5, 4), ("kWh", 96 * 2.5, 16)])
def test_power_is_multiplied_by_time_and_a_day_under_way_starts_with_its_readings(unit, energy, peak):
    times = pd.date_range("2024-01-01", "2024-02-20 11:45", freq="15min", name="time")
    load = pd.DataFrame({"load": np.where(times.hour < 12, 4.0, 1.0)}, times)
    run = library.fit(load, model="Persistence", unit=unit, stride=96, config=NO_REPORT)
    forecast = library.predict(run, load, daily=True)
    (day,) = forecast.attrs["daily"]
    assert (day["day"], day["energy"], day["peak"], day["peak_time"]) == (
        "2024-02-20",
        energy,
        peak,
        "2024-02-20T00:00:00",
    )
    assert [day[name] for name in ("lowest", *UNITS)] == [peak / 4, "kWh", "kW"]
    assert "leave out the unfinished day from 2024-02-21T00:00:00 on" in " ".join(forecast.attrs["repairs"])


def test_tomorrows_chances_agree_with_the_interval_for_meters_groups_and_the_archive(known, tmp_path):
    day = ("2024-03-12", "2024-03-12")
    (plain,) = known.replay(None, day)
    limit = float(plain["q0.9"][:24].max())
    (forecast,) = known.replay(tmp_path / "archive", day, limit=limit, daily=True, monthly=True)
    assert forecast["p_above"][:24].max() == pytest.approx(0.1, abs=0.005)
    daily = daily_of(forecast)["p_above"]
    assert 0.1 <= daily["m1"] < 0.6
    assert daily[["m2", "north"]].tolist() == pytest.approx([1, 1], abs=0.001)
    assert min(row["p_above"] for row in forecast.attrs["totals"]) > 0.99
    months = [(row["month"], row["days"]) for row in forecast.attrs["monthly"] if row["series"] == "m1"]
    assert months == [("2024-03", 1), ("all", 1)]
    archived = pd.read_parquet(tmp_path / "archive").query("kind == 'meter'")
    np.testing.assert_array_equal(archived[["mean", "p_above"]], forecast[["mean", "p_above"]])


def test_a_new_customer_widens_the_interval_of_its_groups_energy(known):
    meters = pd.DataFrame({"meter": ["m1", "new"], "group": "both", "like": [None, "m6"]})
    (forecast,) = known.replay(None, ("2024-03-12", "2024-03-12"), meters=meters, daily=True)
    both = daily_of(forecast).loc["both"]
    assert (both["energy_q0.9"] - both["energy_q0.1"]) / both["energy"] == pytest.approx(0.55, abs=0.1)


def test_later_readings_have_no_say_and_a_short_past_gets_no_interval(known):
    load, day = known.load.copy(), ("2024-03-12", "2024-03-12")
    (before,) = known.replay(None, day, daily=True)
    load.loc["2024-03-11 10:00":, ["m1", "m4"]] *= 3
    load.loc["2024-03-11 10:00":, "m2"] = np.nan
    pd.testing.assert_frame_equal(daily_of(known.replay(None, day, load, daily=True)[0]), daily_of(before))
    (short,) = known.replay(None, day, known.load["2024-03-06":], daily=True)
    assert daily_of(short)["peak_q0.9"].isna().all()
    assert "Fewer than 7 past days" in " ".join(short.attrs["repairs"])


def test_a_forecast_without_the_end_of_a_day_is_refused(metercast, make_fleet):
    run = metercast.fit(make_fleet(steps=970), "--data.horizon", 3, model="Persistence")
    assert "needs the end of a day" in metercast.refuses(
        "predict", "--ckpt_path", run.best, "--daily", "--output", "f.csv"
    )
