import numpy as np
import pandas as pd
import pytest
import torch

from metercast.lightning_modules.forecasts.conformal import conformal_corrections
from metercast.lightning_modules.forecasts.intervals import (
    corrected_distances,
    quantiles_around,
    sides,
)
from metercast.lightning_modules.forecasts.scores import pinball


def test_the_pinball_loss_by_hand():
    assert pinball(torch.tensor([[1.0, 7.0]]), torch.tensor([3.0]), [0.1, 0.8]).item() == pytest.approx(
        (0.2 + 0.8) / 2
    )


def test_conformal_ranks_by_hand_for_each_step():
    scores = torch.full((30, 3, 2), torch.nan)
    scores[:19, 0], scores[:4, 1] = torch.arange(1.0, 20)[:, None], torch.tensor([4.0, 1, 3, 2])[:, None]
    assert conformal_corrections(scores, [0.1, 0.9]).tolist() == [[2, 18], [1, 4], [0, 0]]


def test_no_correction_makes_quantiles_cross():
    torch.manual_seed(0)
    outputs = torch.randn(50, 1, 4, 6)
    side = sides([0.1, 0.2, 0.5, 0.7, 0.9])
    distances = corrected_distances(outputs, torch.ones(50, 1, 1), side, 5 * torch.randn(4, 5))
    values = quantiles_around(outputs[..., 0], distances, side, torch.full((50, 1), -torch.inf))
    assert (values.diff(dim=-1) >= 0).all()
    assert values[..., 2].equal(outputs[..., 0])


@pytest.mark.parametrize("model", ["Persistence", "MLP"])
def test_intervals_cover_their_share_and_the_scores_agree_with_the_file(metercast, model):
    times = pd.date_range("2021", periods=4000, freq="h", name="time")
    noise = np.random.default_rng(0).normal(size=(4000, 6)) * np.where(times.hour < 12, 1, 4)[:, None]
    flags = ["--model.quantiles", "[0.9,0.1]", "--data.horizon", 3, "--data.lookback", 72]
    if model == "MLP":
        flags += ["--trainer.max_steps", 200, "--model.validate_every", 100, "--model.learning_rate", 0.02]
    run = metercast.fit(pd.DataFrame(noise, times), *flags, model=model)
    metercast.evaluate("test", run, "--output", "backtest.parquet")
    rows, test = pd.read_parquet("backtest.parquet"), run.metrics["test"]
    assert list(rows)[-3:] == ["forecast", "q0.1", "q0.9"]
    assert test["coverage"] == pytest.approx(rows["actual"].between(rows["q0.1"], rows["q0.9"]).mean())
    errors = [(level, rows["actual"] - rows[f"q{level}"]) for level in (0.1, 0.9)]
    assert test["pinball"] == pytest.approx(
        np.mean([np.maximum(level * each, (level - 1) * each) for level, each in errors])
    )
    assert test["coverage"] == pytest.approx(0.8, abs=0.03)
    widths = (rows["q0.9"] - rows["q0.1"]).groupby(rows["timestamp"].dt.hour < 12).mean()
    assert widths[False] > 2 * widths[True]

    forecast = metercast.predict(run)
    assert list(forecast)[3:] == ["forecast", "q0.1", "q0.9", "status", "mean"]
    metercast.ok("predict", "--ckpt_path", run.last, "--output", "last.csv")
    assert pd.read_csv("last.csv")["q0.9"].equals(forecast["q0.9"])


def test_intervals_hold_for_each_meter_however_its_errors_are_shaped(metercast):
    random, times = np.random.default_rng(0), pd.date_range("2021", periods=9000, freq="h", name="time")
    noises = {
        "even": random.uniform(-1, 1, 9000),
        "normal": random.normal(size=9000),
        "heavy": random.standard_t(2, 9000).clip(-15, 15),
        "skewed": random.lognormal(0, 1, 9000).clip(0, 20),
    }
    flags = ["--model.quantiles", "[0.1,0.9]", "--data.lookback", 336, "--data.stride", 5]
    run = metercast.fit(pd.DataFrame(noises, times), *flags, model="LinearRegression")
    assert pd.read_csv(run.folder / "per_series.csv")["coverage"].between(0.75, 0.85).all()


def test_a_long_stride_does_not_starve_the_calibration(metercast, fleet):
    flags = ["--model.quantiles", "[0.1,0.9]", "--data.stride"]
    every, few = (metercast.fit(fleet, *flags, stride, model="Persistence").weights for stride in (1, 61))
    assert few["calibration.corrections"].equal(every["calibration.corrections"])
