import holidays
import numpy as np
import pandas as pd
import pytest

import metercast as library
from metercast.forecasting import picture
from metercast.reports.load_picture import draw_load

ORIGIN, SETTINGS = "2023-01-01", {"timezone": "Europe/Berlin", "country": "DE", "unit": "kW"}


@pytest.fixture(scope="module")
def site():
    """Four years of a load that heats, rests on Sundays and holidays, and grows by 3% a year."""
    random = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", "2023-12-31 23:00", freq="h", tz="Europe/Berlin", name="time")
    spells = 30 * pd.Series(random.normal(size=len(times))).ewm(halflife=36).mean().to_numpy()
    wave = 3 * np.sin(2 * np.pi * (times.hour - 9) / 24) - 9 * np.cos(2 * np.pi * times.day_of_year / 365)
    temperature = pd.Series(10 + wave + spells, times, name="temperature [°C]")
    is_off = (times.day_of_week == 6) | np.isin(times.date, list(holidays.Germany(years=range(2020, 2024))))
    shape = 100 + 40 * (abs(times.hour - 13) < 6) * ~is_off + 4 * (15 - temperature).clip(lower=0)
    load = shape * 1.03 ** (np.arange(len(times)) / 8766) + random.normal(0, 4, len(times))
    return load.rename("site").to_frame(), temperature.to_frame()


def before(frame):
    return frame[frame.index < pd.Timestamp(ORIGIN, tz=frame.index.tz)]


def error(forecast, load):
    actual = load["site"][forecast["timestamp"]].to_numpy()
    return np.abs(forecast["forecast"] - actual).mean() / actual.mean()


@pytest.fixture(scope="module")
def year(site):
    load, weather = map(before, site)
    asked = {"daily": True, "monthly": True, "limit": 230}
    return library.predict("pretrained", load, covariates=[weather], horizon="1y", **asked, **SETTINGS)


def test_a_year_runs_over_past_weather_and_its_months_hold(site, year):
    assert (len(year), set(year["status"])) == (8760, {"ok"})
    assert "weather of 3 past years" in " ".join(year.attrs["repairs"])
    months, actual = pd.DataFrame(year.attrs["monthly"]).set_index("month"), site[0].loc["2023", "site"]
    assert list(months.index) == [*(f"2023-{month:02}" for month in range(1, 13)), "all"]
    whole, months = months.loc["all"], months.drop("all")
    assert whole["energy"] == pytest.approx(months["energy"].sum()) == pytest.approx(year["mean"].sum(), 1e-4)
    assert whole["energy"] == pytest.approx(actual.sum(), rel=0.03)
    assert whole["peak_q0.1"] < actual.max() < whole["peak_q0.9"]
    assert whole["peak_time"] == months["peak_time"][months["peak"].idxmax()]
    assert whole["peak"] > 1.05 * year["forecast"].max()
    for name, true in (("energy", actual.resample("MS").sum()), ("peak", actual.resample("MS").max())):
        assert ((months[f"{name}_q0.1"] < true.array) & (true.array < months[f"{name}_q0.9"])).sum() >= 7
    assert actual.between(year["q0.1"].array, year["q0.9"].array).mean() == pytest.approx(0.8, abs=0.1)


def test_chances_grow_from_step_to_day_to_month_and_match_what_came(site, year):
    days, months = (pd.DataFrame(year.attrs[name]) for name in ("daily", "monthly"))
    assert (year.groupby(year["timestamp"].dt.date)["p_above"].max().array <= days["p_above"] + 1e-6).all()
    assert (days.groupby(days["day"].str[:7])["p_above"].max().array <= months["p_above"][:12]).all()
    assert months["p_above"].iloc[[6, 12]].tolist() == pytest.approx([0, 1], abs=0.05)
    came = (site[0].loc["2023", "site"].resample("D").max() > 230).sum()
    assert days["p_above"].sum() == pytest.approx(came, rel=0.5)


def test_the_first_day_is_the_pretrained_models(site, year):
    tomorrow = library.predict("pretrained", before(site[0]), **SETTINGS)
    np.testing.assert_allclose(year["forecast"][:24], tomorrow["forecast"], rtol=0.01)


def test_given_weather_is_used_and_later_readings_are_not(site, year):
    load, weather = site
    known = library.predict("pretrained", before(load), covariates=[weather], horizon="6mo", **SETTINGS)
    assert error(known, load) < 0.035 < error(year, load)
    noon = known.set_index("timestamp")["forecast"].at_time("13:00")
    assert noon["2023-05-01"].item() < 0.9 * noon["2023-05-02":"2023-05-05"].mean()
    changed = load.copy()
    changed.loc[ORIGIN:] *= 3
    again = library.predict(
        "pretrained", changed, covariates=[weather], horizon="6mo", origin=ORIGIN, **SETTINGS
    )
    np.testing.assert_allclose(again["forecast"], known["forecast"], rtol=1e-4)


def daily_energy(site):
    load, weather = (frame.tz_localize(None).resample("D").mean() for frame in site)
    return 24 * load, weather


def test_daily_readings_groups_and_meters_with_little_or_nothing(site):
    load, weather = daily_energy(site)
    fleet = load.assign(
        doubled=load["site"] * np.where(load.index >= "2022-09-01", 2, 1),
        feeder=load["site"] - 3000,
        young=0.37 * load["site"]["2022-09-01":] + 50,
        youngest=load["site"]["2022-12-23":],
    )
    groups = pd.DataFrame({"meter": ["site", "feeder"], "group": "both", "limit": [1000, None]})
    forecast = library.predict(
        "pretrained",
        before(fleet),
        covariates=[weather],
        meters=groups,
        horizon="1y",
        monthly=True,
        unit="kWh",
    )
    status = forecast.groupby("series")["status"].first()
    assert status[["site", "feeder", "young", "youngest"]].tolist() == ["ok", "ok", "short", "fallback"]
    assert "heating, cooling and holidays cannot be known" in " ".join(forecast.attrs["repairs"])
    whole = pd.DataFrame(forecast.attrs["monthly"]).query("month == 'all'").set_index("series")
    actual = fleet.loc["2023"].assign(both=lambda rows: rows["site"] + rows["feeder"]).sum()
    for name in ("site", "doubled", "both"):
        assert whole.loc[name, "energy"] == pytest.approx(actual[name], rel=0.06)
    assert whole.loc["both", "energy"] == pytest.approx(whole.loc[["site", "feeder"], "energy"].sum())
    assert whole.loc["young", "energy_q0.1"] < actual["young"] < whole.loc["young", "energy_q0.9"]
    assert whole.loc["feeder", "lowest"] < 0
    assert whole["p_above"].dropna().to_dict() == {"site": 0}


def test_a_backtest_of_a_year_beats_the_week_before(site):
    load, weather = daily_energy(site)
    scored = library.backtest("pretrained", load, covariates=[weather], horizon="1y", country="DE")
    assert (len(scored), str(scored["origin"][0].date())) == (365, ORIGIN)
    metrics = scored.attrs["metrics"]
    assert metrics["test"]["mae"] < 0.2 * metrics["persistence"]["test"]["mae"]


def test_what_cannot_be_done_is_refused(site):
    load, weather = daily_energy(site)
    with pytest.raises(library.InputError, match="must hold a horizon of 365 days"):
        library.backtest("pretrained", load[:300], horizon="1y")
    with pytest.raises(library.InputError, match="comes from past years"):
        library.predict("pretrained", load, covariates=[weather], horizon="1y", what_if="temperature+2")


def test_faults_of_the_past_do_not_recur(site):
    clean = daily_energy(site)[0]["site"][:"2022"]
    days = np.arange(len(clean))[::-1]
    fleet = pd.DataFrame(
        {
            "clean": clean,
            "spike": 2 * clean * np.where(days == 50, 4, 1),
            "fallen": 3 * clean / np.where(days < 200, 50, 1),
            "stale": 5 * clean.where(days > 60),
            "empty": np.nan,
        }
    )
    asked = {"horizon": "1y", "monthly": True, "unit": "kWh", "screen": False, "load_columns": list(fleet)}
    months = pd.DataFrame(library.predict("pretrained", fleet, **asked).attrs["monthly"])
    whole = months.query("month == 'all'").set_index("series")[["energy", "peak_q0.9"]]
    for name, size in (("spike", 2), ("fallen", 3 / 50), ("stale", 5)):
        np.testing.assert_allclose(whole.loc[name] / size, whole.loc["clean"], rtol=0.15, err_msg=name)
    assert whole.loc["empty"].isna().all()


@pytest.mark.parametrize("ahead", ["2022-12-31", "2023-02-28"], ids=["past weather", "given weather"])
def test_a_named_temperature_is_the_one_that_is_read(site, ahead):
    load, weather = before(site[0]).loc["2021-12":], site[1].loc["2021-12":ahead]
    asked = {"horizon": "1mo", **SETTINGS}
    plain = library.predict("pretrained", load, covariates=[weather], **asked)
    sensors = weather.set_axis(["B7 [°C]"], axis=1).assign(temperature=weather.to_numpy()[::-1])
    named = library.predict("pretrained", load, covariates=[sensors], temperature=["B7"], **asked)
    np.testing.assert_allclose(named["forecast"], plain["forecast"], rtol=1e-4)


def test_the_monitor_keeps_long_forecasts_out_of_the_daily_scores(site, metercast):
    load = daily_energy(site)[0]["2022-09":"2023-02"]
    load.to_csv("load.csv")
    job = ["predict", "--data.path", "load.csv", "--origin", ORIGIN, "--archive", "issued"]
    metercast.ok(*job, "--data.horizon", "1mo", "--output", "month.csv")
    assert library.monitor("issued", load)["points"].tolist() == [31]
    metercast.ok(*job, "--data.horizon", "1d", "--output", "day.csv")
    assert library.monitor("issued", load)["points"].tolist() == [1]
    of_the_month, of_the_day = pd.read_parquet("issued")["model"].value_counts().index
    assert of_the_month == f"{of_the_day}-long-range"


def months_beside_what_came(load):
    """Forecast the first half of 2023 from two years without weather."""
    forecast = library.predict(
        "pretrained", load["2021":"2022"].to_frame("meter"), horizon="6mo", monthly=True, **SETTINGS
    )
    assert set(forecast["status"]) == {"ok"}
    months = pd.DataFrame(forecast.attrs["monthly"]).query("month != 'all'")
    came = load["2023-01":"2023-06"].resample("MS")
    return months.assign(max=came.max().array, min=came.min().array)


def test_the_sun_does_not_raise_a_net_loads_evening_peak(site):
    times, random = site[0].index, np.random.default_rng(0)
    clear = pd.Series(random.normal(size=len(times) // 24)).ewm(halflife=7).mean().rank(pct=True).to_numpy()
    sun = np.cos(2 * np.pi * (times.hour.to_numpy() - 12) / 24).clip(0) ** 2 * (0.2 + clear.repeat(24))
    use = 60 + 90 * (abs(times.hour - 20) < 2) + random.normal(0, 5, len(times))
    months = months_beside_what_came(pd.Series(use - 350 * sun, times))
    np.testing.assert_allclose(months["peak"], months["max"], rtol=0.05)
    assert (months["peak_q0.9"] < 1.15 * months["max"]).all()


def test_a_home_keeps_its_base_load_and_the_peak_of_its_heater(site):
    times, random = site[0].index, np.random.default_rng(0)
    cold = (14 - site[1].iloc[:, 0]).clip(lower=0) / 20
    is_on = random.random(len(times)) < (0.1 + cold) * np.where(times.hour > 15, 1, 0.4)
    load = 0.2 + 3 * is_on + random.uniform(0, 0.05, len(times))
    load["2022-03-10 03:00":"2022-03-10 08:00"] = load["2022-08-02 09:00":"2022-08-02 15:00"] = 0
    months = months_beside_what_came(load)
    np.testing.assert_allclose(months["lowest"], months["min"], rtol=0.1)
    np.testing.assert_allclose(months["peak"], months["max"], rtol=0.1)


@pytest.mark.parametrize(("weeks", "factor", "later"), [(3, 0.4, 1), (10, 0.4, 0.4), (3, 2, 2)])
def test_a_holiday_ends_and_a_new_tenant_stays(site, weeks, factor, later):
    load, weather = daily_energy(site)
    past = load["2021":"2022"].copy()
    past.iloc[-7 * weeks :] *= factor
    forecast = library.predict(
        "pretrained", past, covariates=[weather], horizon="6mo", monthly=True, country="DE", unit="kWh"
    )
    june, usual = pd.DataFrame(forecast.attrs["monthly"]).iloc[5], load.loc["2023-06", "site"].sum()
    assert june["energy"] == pytest.approx(later * usual, rel=0.1)
    assert june["energy_q0.1"] < 1.1 * factor * usual


def test_the_plot_of_months_shows_their_peaks(site, metercast, monkeypatch):
    drawn = []
    monkeypatch.setattr(
        picture, "draw_load", lambda axes, curves: drawn.append(curves) or draw_load(axes, curves)
    )
    daily_energy(site)[0]["2021":"2023-01-15"].add_suffix(" [kWh]").to_csv("load.csv")
    job = ["predict", "--data.path", "load.csv", "--data.horizon", "3mo", "--output", "months.csv"]
    metercast.ok(*job, "--monthly")
    metercast.ok(*job[:-1], "other.csv", "--plot", "months.png")
    peaks = drawn[0].monthly_peaks
    assert peaks.index.strftime("%d %b").tolist() == ["16 Jan", "01 Feb", "01 Mar", "01 Apr"]
    months = pd.read_csv("months.monthly.csv")[:-1]
    np.testing.assert_allclose(peaks, months[["peak", "peak_q0.1", "peak_q0.9"]], rtol=1e-5)
