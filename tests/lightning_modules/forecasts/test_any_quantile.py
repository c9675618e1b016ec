import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from metercast import InputError, backtest, load, models
from metercast.lightning_modules.forecasts.levels import TAIL_LEVELS, Interpolation

STORED = Path(__file__).parents[2] / "stored"
LEVELS = [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]
COLUMNS = [f"q{level}" for level in LEVELS]


@pytest.mark.parametrize("known", [(0.1, 0.9), (0.9,), (0.3, 0.5, 0.999)])
def test_levels_rise_and_the_known_ones_stay_whatever_the_tails(known):
    torch.manual_seed(0)
    wanted = sorted({1e-4, 0.5, 1 - 1e-4, *known, *np.linspace(0.01, 0.99, 41).round(3)})
    forecast = torch.randn(50)
    quantiles = (
        forecast[:, None] + (torch.rand(50, len(known)) * (torch.tensor(known) - 0.5).sign()).sort()[0]
    )
    for _ in range(20):
        tails = 3 ** (2 * torch.rand(len(TAIL_LEVELS)) - 1)
        found = Interpolation.of(known, wanted, tails)(forecast, quantiles)
        assert (found.diff() >= 0).all()
        assert found[:, [wanted.index(level) for level in known]].equal(quantiles)
        assert found[:, wanted.index(0.5)].equal(forecast)


@pytest.mark.parametrize("fitted", ["null", "[0.1,0.9]", "[0.9]", "[0.5]"])
def test_levels_that_were_not_fitted_hold_on_skewed_errors(metercast, fitted):
    random, times = np.random.default_rng(0), pd.date_range("2021", periods=9000, freq="h", name="time")
    noise = pd.DataFrame(10 + random.gamma(9, 1, (9000, 2)) * [1, 5], times, ["a", "b"])
    flags = ["--model.quantiles", fitted, "--data.lookback", 336, "--data.stride", 5]
    run = metercast.fit(noise, *flags, model="LinearRegression")
    scored = backtest(run.best, quantiles=LEVELS)
    below = scored[COLUMNS].ge(scored["actual"], axis=0).mean()
    assert below.tolist() == pytest.approx(LEVELS, abs=0.05)
    assert below.iloc[[0, -1]].tolist() == pytest.approx([0.02, 0.98], abs=0.012)


def test_a_stored_checkpoint_keeps_its_levels_and_its_name_among_others(metercast):
    shutil.copytree(STORED / "blend-6", ".", dirs_exist_ok=True)
    flags = ["--ckpt_path", "best.ckpt", "--data.path", STORED / "load.csv", "--archive", "archive"]
    metercast.ok("predict", *flags, "--model.quantiles", str(LEVELS), "--output", "now.csv")
    for now, before in (("now.csv", "forecast.csv"), ("now.totals.csv", "forecast.totals.csv")):
        table, earlier = pd.read_csv(now), pd.read_csv(before)
        pd.testing.assert_frame_equal(table[earlier.columns], earlier, rtol=1e-4)
        assert (np.diff(table[COLUMNS]) > 0).all()
    assert pd.read_parquet("archive")["model"].nunique() == 1


def test_a_stored_checkpoint_without_quantiles_estimates_them_and_says_so(metercast):
    flags = ["--ckpt_path", STORED / "version-4" / "best.ckpt", "--data.path", STORED / "load.csv"]
    result = metercast.ok("predict", *flags, "--model.quantiles", "[0.05,0.95]", "--output", "now.csv")
    assert "has no calibration" in result.err
    table = pd.read_csv("now.csv")
    assert table["forecast"].between(table["q0.05"], table["q0.95"], inclusive="neither").all()
    assert "calibration" not in metercast.ok("predict", *flags, "--output", "now.csv").err


def test_the_default_blend_gives_its_own_quantiles_also_after_a_refit(metercast, fleet):
    members = "[LinearRegression, DayTransformer]"
    flags = ["--model.members", members, "--trainer.max_steps", 1, "--data.stride", 25, "--refit"]
    run = metercast.fit(fleet[:700], *flags, "--data.validation_windows", 20, model="Blend")
    model = load(run.folder)
    table = model.predict(fleet[:700], quantiles=[0.05, 0.95], horizon=24).set_index(["series", "timestamp"])
    actual = fleet[700:724].unstack().to_numpy()
    assert 0.75 <= np.mean((table["q0.05"] <= actual) & (actual <= table["q0.95"])) < 1
    assert not model.predict(fleet[:700]).columns.str.startswith("q").any()


def test_a_model_with_other_levels_is_saved_with_its_own(metercast, fleet):
    run = metercast.fit(fleet, "--model.quantiles", "[0.1,0.9]")
    model = models.ProfileMLP.load_from_checkpoint(run.best, quantiles=[0.2, 0.5, 0.8])
    assert model.checkpoint_content()["hyper_parameters"]["quantiles"] == [0.1, 0.9]
    assert "Keep to that" in metercast.refuses(
        "fit", "--ckpt_path", run.last, "--model.quantiles", "[0.2,0.8]"
    )


@pytest.mark.parametrize("levels", [["high"], [0, 0.5], [90], np.linspace(0.1, 0.9, 1000)])
def test_what_is_no_list_of_levels_is_refused(levels):
    with pytest.raises(InputError, match="quantiles"):
        load(STORED / "version-4" / "best.ckpt").predict(STORED / "load.csv", quantiles=levels)
