import pandas as pd
import pytest
import yaml

from metercast.datamodules.lengths import count_steps, count_steps_from
from metercast.datamodules.panel.timegrid import HOUR, TimeGrid


@pytest.mark.parametrize(
    ("length", "steps"),
    [(5, 5), ("90min", 2), ("36h", 36), ("1.5d", 36), ("2W", 336), ("3mo", 91 * 24), ("1y", 365 * 24)],
)
def test_a_duration_is_counted_in_whole_steps(length, steps):
    assert count_steps("horizon", length, 24) == steps


@pytest.mark.parametrize(
    ("start", "horizon", "hours"),
    [
        ("2028-01-01", "1y", 366 * 24),
        ("2027-02-01", "1mo", 28 * 24),
        ("2027-03-28", "1d", 23),
        ("2027-03-28", "24h", 24),
        ("2027-10-01", "1mo", 31 * 24 + 1),
    ],
)
def test_from_an_origin_a_horizon_follows_the_local_calendar(start, horizon, hours):
    grid = TimeGrid(pd.Timestamp(start, tz="Europe/Berlin").tz_convert(None), HOUR, "Europe/Berlin")
    assert count_steps_from(0, horizon, grid) == hours


def test_a_run_stores_steps_and_accepts_the_same_duration_again(metercast, fleet):
    run = metercast.fit(fleet, "--data.horizon", "36h", "--data.lookback", "3d", model="LinearRegression")
    stored = yaml.safe_load((run.folder / "config.yaml").read_text())["data"]
    assert (stored["horizon"], stored["lookback"]) == (36, 72)
    assert len(metercast.predict(run, "--data.horizon", "1.5d")) == 3 * 36
    other = ["--ckpt_path", run.best, "--output", "f.csv", "--data.horizon", "2d"]
    assert "36, not 48" in metercast.refuses("predict", *other)


@pytest.mark.parametrize("flag", ["--data.horizon=10000000", "--data.horizon=4y", "--data.lookback=99999d"])
def test_a_length_beyond_its_limit_is_refused(metercast, fleet, flag):
    assert "beyond the limit of" in metercast.refuses("fit", "--data.path", metercast.save(fleet), flag)
