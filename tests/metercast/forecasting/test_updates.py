"""A checkpoint that builds on the pretrained model serves any issue time, and updates within the day."""

import numpy as np
import pandas as pd
import pytest

TIMING = ["--data.issue_time", "10:00", "--data.delay", "3h"]


@pytest.mark.parametrize("model", ["DayTransformer", "Blend"])
def test_one_checkpoint_serves_any_issue_time_and_an_update_within_the_day(metercast, fleet, model):
    """`flow` is a past covariate, whose effect is learned for each trained step."""
    fleet = fleet.assign(flow=np.random.default_rng(0).normal(size=len(fleet)))
    flags = [*TIMING, "--model.quantiles", "[0.1,0.9]", "--data.past_covariates", "[flow]"]
    flags += ["--model.members", "[ProfileMLP,DayTransformer]"] if model == "Blend" else []
    run = metercast.fit(fleet, *flags, "--trainer.max_steps", 1, "--data.batch_size", 4, model=model)
    day = ["--day", "2021-02-12"]
    update = ["--data.issue_time", "null", "--data.delay", "null", "--origin", "2021-02-12 14:00"]
    for flags, first in (
        (["--data.issue_time", "16:00", *day], "2021-02-12 00:00"),
        (["--data.issue_time", "00:00", "--data.delay", "30h", *day], "2021-02-12 00:00"),
        (update, "2021-02-12 14:00"),
    ):
        forecast = metercast.predict(run, *flags).query("series == 'a'")
        actual = fleet["a"][pd.to_datetime(forecast["timestamp"])].to_numpy()
        assert (len(forecast), pd.Timestamp(forecast["timestamp"].iloc[0])) == (24, pd.Timestamp(first))
        assert 0.55 < ((forecast["q0.1"] < actual) & (actual < forecast["q0.9"])).mean() < 1
    too_early = ["--ckpt_path", run.best, "--data.delay", "9d", "--output", "f.csv"]
    assert "but the model forecasts 216" in metercast.refuses("predict", *too_early)


def test_another_model_refuses_an_earlier_issue_time(metercast, fleet):
    run = metercast.fit(fleet, *TIMING, model="LinearRegression")
    earlier = ["--ckpt_path", run.best, "--data.issue_time", "06:00", "--output", "f.csv"]
    assert "Fit it with the same" in metercast.refuses("predict", *earlier)
