"""A checkpoint that builds on the pretrained model serves later issue times, and updates within the day."""

import pandas as pd


def test_one_checkpoint_serves_a_later_issue_time_and_an_update_within_the_day(metercast, fleet):
    flags = ["--data.issue_time", "10:00", "--data.delay", "3h", "--model.quantiles", "[0.1,0.9]"]
    run = metercast.fit(
        fleet, *flags, "--trainer.max_steps", 1, "--data.batch_size", 4, model="DayTransformer"
    )
    later = ["--data.issue_time", "16:00", "--day", "2021-02-12"]
    update = ["--data.issue_time", "null", "--data.delay", "null", "--origin", "2021-02-12 14:00"]
    for flags, first in ((later, "2021-02-12T00:00:00"), (update, "2021-02-12T14:00:00")):
        forecast = metercast.predict(run, *flags).query("series == 'a'")
        actual = fleet["a"][pd.to_datetime(forecast["timestamp"])].to_numpy()
        assert (len(forecast), pd.Timestamp(forecast["timestamp"].iloc[0])) == (24, pd.Timestamp(first))
        assert 0.55 < ((forecast["q0.1"] < actual) & (actual < forecast["q0.9"])).mean() < 1
    earlier = ["--ckpt_path", run.best, "--data.issue_time", "06:00", "--output", "f.csv"]
    assert "Fit it with the same" in metercast.refuses("predict", *earlier)
