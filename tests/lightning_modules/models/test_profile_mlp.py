import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.panel.calendar import holiday_calendar

TRAINING = [
    "--data.lookback",
    168,
    "--model.width",
    32,
    "--trainer.max_steps",
    200,
    "--model.validate_every",
    100,
]


def test_it_beats_last_week_follows_a_jump_and_serves_an_unseen_meter(metercast, make_fleet):
    fleet = make_fleet(2000)
    run = metercast.fit(fleet[:1900], *TRAINING, "--data.batch_size", 64)
    assert run.metrics["test"]["mae"] < 0.85 * fleet[1520:1900].diff(168).abs().mean().mean()

    later = fleet.assign(a=3 * fleet["a"] + 20, unseen=50 * make_fleet(2000, seed=1)["a"])
    forecast = metercast.predict(run, "--origin", later.index[1900], data=later).set_index("series")
    for name, noise in (("a", 3 * 0.2), ("unseen", 50 * 0.2)):
        assert np.abs(forecast["forecast"][name].to_numpy() - later[name][1900:1924]).mean() < 1.3 * noise
    assert set(forecast["status"]) == {"ok"}


def test_it_expects_a_holiday_in_a_year_that_the_data_do_not_reach(metercast):
    days = pd.date_range("2015-01-01", "2024-12-31", name="date")
    workday = (days.day_of_week < 5) & ~days.isin(
        pd.DatetimeIndex(list(holiday_calendar("US", range(2015, 2025))))
    )
    frame = pd.DataFrame(
        {"office": 10 + 20 * workday + np.random.default_rng(0).normal(0, 1, len(days))}, index=days
    )
    run = metercast.fit(frame, *TRAINING, "--data.lookback", 28, "--data.horizon", 2, "--data.country", "US")
    assert metercast.predict(run)["forecast"].tolist() == pytest.approx([10, 30], abs=4)


def test_a_large_fleet_gets_no_tables_and_can_still_be_fine_tuned(metercast, fleet):
    large = metercast.fit(fleet, "--model.most_profiles", 2)
    assert len(large.weights["networks.0.profile.own"]) == 1
    tuned = metercast.fit(fleet[["a", "b"]], "--init_from", large.best)
    assert len(tuned.weights["networks.0.profile.own"]) == 3
    assert tuned.metrics["validation"]["mae_scaled"] < 1.1 * large.metrics["validation"]["mae_scaled"]
