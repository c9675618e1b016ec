"""The shipped weights forecast a file as it is, with no training."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import metercast as library
from metercast.lightning_modules.pretrained.weights import NEWEST, shipped


@pytest.fixture(scope="module")
def model():
    return library.load("pretrained")


def table(forecast, column="forecast"):
    return forecast.pivot(index="timestamp", columns="series", values=column)


def test_one_command_gives_a_forecast_with_intervals_that_python_gives_too(metercast, fleet, model):
    result = metercast.ok("predict", "--data.path", metercast.save(fleet), "--output", "f.csv", "--strict")
    forecast = pd.read_csv("f.csv")
    assert NEWEST in result.err
    assert list(forecast) == ["series", "origin", "timestamp", "forecast", "q0.1", "q0.9", "status", "mean"]
    np.testing.assert_allclose(forecast["forecast"], model.predict(fleet)["forecast"], rtol=1e-6)
    assert model.predict(fleet).equals(library.predict(NEWEST, fleet))


def test_its_backtest_beats_the_rules_and_equals_its_forecast(metercast, make_fleet, model):
    fleet, flags = make_fleet(2000), ["--data.stride", 11, "--report", "false", "--output", "backtest.csv"]
    metercast.ok("test", "--data.path", metercast.save(fleet), *flags, "--trainer.default_root_dir", "run")
    metrics = pd.read_json("run/metrics.json", typ="series")
    assert metrics["test"]["mae_scaled"] < 0.85 * metrics["persistence"]["test"]["mae_scaled"]
    assert metrics["test"]["coverage"] == pytest.approx(0.8, abs=0.07)
    last = pd.read_csv("backtest.csv").loc[lambda rows: rows["origin"] == rows["origin"].max()]
    forecast = model.predict(fleet, origin=last["origin"].iloc[0])
    np.testing.assert_allclose(forecast[["forecast", "q0.9"]], last[["forecast", "q0.9"]], rtol=2e-3)


@pytest.mark.parametrize(("step", "days"), [("5min", 1), ("15min", 7), ("45min", 1.5), ("1h", 9)])
def test_any_step_and_horizon_beats_last_week(make_fleet, model, step, days):
    day = pd.Timedelta("1D") // pd.Timedelta(step)
    fleet, horizon = make_fleet(49 * day + 7, freq=step), int(days * day)
    forecast = table(model.predict(fleet[:-horizon], horizon=horizon))
    last_week = np.resize(fleet[-horizon - 7 * day : -horizon].to_numpy(), (horizon, 3))
    errors = [(other - fleet[-horizon:]).abs().mean() for other in (forecast, last_week)]
    assert len(forecast) == horizon
    assert (errors[0] / errors[1]).mean() < 0.95


def test_a_day_of_history_is_short_and_has_a_wider_interval(fleet, model):
    forecasts = [model.predict(load) for load in (fleet[-24:], fleet)]
    young, old = ((forecast["q0.9"] - forecast["q0.1"]).mean() for forecast in forecasts)
    assert set(forecasts[0]["status"]) == {"short"}
    assert young > old
    assert (table(forecasts[0]) / fleet[-24:].to_numpy() - 1).abs().mean().max() < 0.3


def test_nothing_after_the_origin_and_no_other_meter_changes_a_forecast(fleet, model):
    changed = fleet.assign(b=fleet["b"].to_numpy()[::-1])
    changed.iloc[900:] *= 3
    forecasts = [
        model.predict(load, origin=fleet.index[900]).query("series == 'a'") for load in (fleet, changed)
    ]
    np.testing.assert_allclose(*(forecast[["forecast", "q0.1"]] for forecast in forecasts), rtol=1e-5)


@pytest.mark.parametrize("steps", [24, 96])
def test_no_query_of_a_pretraining_reads_a_later_day(steps):
    from metercast.lightning_modules.networks.day_transformer.days import History, Queries
    from metercast.lightning_modules.networks.day_transformer.network import DayNetwork
    from metercast.lightning_modules.pretrained.weights import read_weights

    torch.manual_seed(0)
    network, load = DayNetwork(128, 3), torch.randn(56, 2, steps)
    network.load_state_dict(read_weights("pretrained").state)
    others = torch.rand(6, 65, 2, 24).round(), 10 + 8 * torch.randn(65, 2, 24), torch.ones(65, 2, 1)
    queries, changed = Queries(torch.tensor([0, 5, 20, 21]), torch.tensor([1, 9, 2, 1])), load.clone()
    changed[21:] += 5
    before, after = (
        network(History(each, torch.ones_like(load), *others), queries).quantiles for each in (load, changed)
    )
    torch.testing.assert_close(before[:, :3], after[:, :3])
    assert (before[:, 3] - after[:, 3]).abs().mean() > 0.5


def test_it_expects_a_holiday_and_the_countrys_weekend(model):
    times = pd.date_range("2024-03-01", "2024-05-01", freq="h", inclusive="left")
    noise, busy = np.random.default_rng(0).normal(0, 0.3, len(times)), (times.hour >= 8) & (times.hour < 18)
    is_open = (times.day_of_week < 5) & ~times.normalize().isin(pd.to_datetime(["2024-03-29", "2024-04-01"]))
    office = pd.DataFrame({"office": 10 + 10 * (busy & is_open) + noise}, times)
    noon = [model.predict(office, country=country)["forecast"][12] for country in ("DE", None)]
    assert noon[0] < 13 < 17 < noon[1]


@pytest.mark.parametrize("unit", ["°C", "°F", "by meter"])
def test_it_follows_the_temperature_in_any_unit(model, unit):
    times, random = pd.date_range("2024", periods=50 * 24, freq="h", name="time"), np.random.default_rng(0)
    levels = np.append(random.normal(5, 3, 49), [-3, -4])
    celsius = pd.Series(
        np.interp(np.arange(1200) / 24, range(51), levels) - 3 * np.cos(times.hour / 3.82), times
    )
    load = pd.DataFrame({"a": 60 - 2 * celsius + random.normal(0, 1, 1200), "b": 30 - celsius})
    weather = {
        "°C": celsius.to_frame("temperature"),
        "°F": (celsius * 1.8 + 32).to_frame("temp (°F)"),
        "by meter": pd.concat(
            celsius.to_frame("temperature").assign(meter=name) for name in "ab"
        ).reset_index(),
    }[unit]
    forecasts = [model.predict(load[:-24], covariates=given) for given in ([weather], None)]
    informed, blind = ((table(forecast) - load[-24:]).abs().mean() for forecast in forecasts)
    assert (informed < 0.5 * blind).all()
    plain = model.predict(load[:-24], covariates=[celsius.to_frame("temperature")])
    np.testing.assert_allclose(forecasts[0]["forecast"], plain["forecast"], rtol=1e-3)


def test_a_covariate_that_is_not_read_is_named_and_a_flag_makes_it_the_temperature(metercast, fleet):
    warmth = pd.DataFrame({"x7": 10 + 5 * np.sin(np.arange(1000) / 30)}, fleet.index)
    flags = [
        "predict",
        "--data.path",
        metercast.save(fleet[:-24]),
        "--data.covariates",
        metercast.save(warmth),
    ]
    result = metercast.ok(*flags, "--output", "f.csv", "--ckpt_path", "pretrained-1")
    assert "Not read without training: x7" in result.err
    assert "x7 counts only" in metercast.ok(*flags, "--output", "f.csv", "--data.start", "2021-02-01").err
    assert "Took x7 in °C" in metercast.ok(*flags, "--output", "g.csv", "--model.temperature", "[x7]").err
    assert Path("f.csv").read_text() != Path("g.csv").read_text()
    assert "names 'x8'" in metercast.refuses(*flags, "--output", "g.csv", "--model.temperature", "[x8]")


def test_the_demo_fleets_temperature_is_read(model):
    assert model.predict("demo").attrs["repairs"] == []


def test_the_means_of_spiky_homes_add_up_to_their_total(model):
    random, times = np.random.default_rng(0), pd.date_range("2024", periods=1400, freq="h")
    spikes = random.exponential(1, (1400, 40)) * (random.random((1400, 40)) < 0.3)
    homes = pd.DataFrame(0.2 + 0.1 * random.random((1400, 40)) + spikes, times).add_prefix("home")
    meters = pd.DataFrame({"meter": homes.columns, "group": "all"})
    forecast, usual = model.predict(homes, meters=meters), homes.sum(axis=1).mean()
    totals = pd.DataFrame(forecast.attrs["totals"])
    assert forecast["forecast"].sum() / 24 < 0.7 * usual
    assert totals["forecast"].mean() == pytest.approx(usual, rel=0.08)
    assert ((totals["q0.1"] < usual) & (usual < totals["q0.9"])).all()


def test_outside_its_range_it_names_the_model_to_use(metercast, make_fleet):
    flags = ["--data.path", metercast.save(make_fleet()), "--data.horizon", 240, "--model", "DayTransformer"]
    message = metercast.refuses("fit", *flags, "--data.split", "[0.5,0.25,0.25]", "--data.lookback", 24)
    assert "up to 9 days" in message
    assert "needs a model or data" in metercast.refuses("predict", "--output", "f.csv")
    assert "no weights 'pretrained-0'" in metercast.refuses("predict", "--ckpt_path", "pretrained-0")
    assert "needs a checkpoint" in metercast.refuses("export", "--ckpt_path", "pretrained")


def test_fine_tuning_learns_another_covariate_and_works_on_ten_days(metercast, make_fleet):
    fleet = make_fleet(1500, meters="a")
    fleet["orders"] = np.random.default_rng(1).normal(size=1500)
    fleet["a"] += fleet["orders"]
    flags = ["--data.future_covariates", "orders", "--init_from", "pretrained", "--data.batch_size", 16]
    flags += ["--trainer.max_steps", 40, "--model.validate_every", 20, "--model.learning_rate", 0.02]
    tuned = metercast.fit(fleet, *flags, "--data.stride", 13, "--model.averaging", 0, model="DayTransformer")
    assert tuned.metrics["test"]["mae"] < 0.6  # The orders alone are 0.8 off.
    assert metercast.fit(make_fleet(240), model="DayTransformer").metrics["test"]["mae_scaled"] < 1


def test_a_checkpoint_and_a_models_argument_may_be_called_weights(fleet, tmp_path):
    class Weighing(library.models.Persistence):
        def __init__(self, weights: tuple[float, float] = (0.5, 0.5), **kwargs):
            super().__init__(**kwargs)

    (tmp_path / "run").mkdir()
    (tmp_path / "run" / "report.html").touch()
    with pytest.raises(library.InputError, match="exists already"):
        library.fit(fleet, model=Weighing(weights=(0.7, 0.3)), folder=tmp_path / "run")
    run = library.fit(fleet, model="Persistence", folder=tmp_path / "plain", config={"report": False})
    assert library.load(run.checkpoint.rename(tmp_path / "weights.pt")).name == "Persistence"


def test_the_shipped_weights_are_small():
    assert "pretrained-1" in shipped()
    assert sum(path.stat().st_size for path in shipped().values()) < 5 * 10**6


def test_a_few_calm_hours_do_not_get_a_narrow_interval(model):
    night = pd.DataFrame(
        {"hall": [50, 50.2, 49.9, 50.1, 50, 49.8]}, pd.date_range("2024-03-04", periods=6, freq="h")
    )
    forecast = model.predict(night)
    assert (forecast["q0.9"] - forecast["q0.1"]).min() > 0.4 * 50
