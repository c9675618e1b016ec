import numpy as np
import pandas as pd
import pytest
import torch

from lightning_modules.forecasts.intervals import calibrated, conformal_corrections, pinball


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
    values = calibrated(
        outputs, torch.ones(50, 1, 1), [0.1, 0.2, 0.5, 0.7, 0.9], 5 * torch.randn(4, 5)
    ).values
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
    assert (widths[False] > 2 * widths[True]) == (model == "MLP")  # Only training learns when it is noisy.

    forecast = metercast.predict(run)
    assert list(forecast)[3:] == ["forecast", "q0.1", "q0.9", "status"]
    metercast.ok("predict", "--ckpt_path", run.last, "--output", "last.csv")
    assert pd.read_csv("last.csv")["q0.9"].equals(forecast["q0.9"])
    assert "fit again" in metercast.refuses("test", "--ckpt_path", run.best, "--model.quantiles", "[0.2,0.8]")


def test_a_long_stride_does_not_starve_the_calibration(metercast, fleet):
    flags = ["--model.quantiles", "[0.1,0.9]", "--data.stride"]
    every, few = (metercast.fit(fleet, *flags, stride, model="Persistence").weights for stride in (1, 61))
    assert few["calibration"].equal(every["calibration"])
