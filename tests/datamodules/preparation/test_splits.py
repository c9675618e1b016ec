import pandas as pd
import pytest

from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Split, coprime_stride, make_split
from metercast.datamodules.settings import DataSettings

GRID = TimeGrid(pd.Timestamp("2020-12-31 23:00"), pd.Timedelta("1h"), "Europe/Berlin")


def test_fractions_use_exact_arithmetic():
    for steps in range(10, 2000):
        assert make_split([0.7, 0.1, 0.2], GRID, steps) == Split(
            7 * steps // 10, steps - 2 * steps // 10, steps
        )


def test_dates_are_local():
    assert make_split(["2021-01-02", "2021-01-03T06:00"], GRID, 100) == Split(24, 54, 100)


@pytest.mark.parametrize(("horizon", "windows"), [(24, 5237), (96, 5165), (720, 4541)])
def test_origins_of_the_electricity_benchmark(horizon, windows):
    assert (
        len(
            Timing.of(DataSettings(horizon=horizon), GRID).within(
                make_split([0.7, 0.1, 0.2], GRID, 26_304).steps("test")
            )
        )
        == windows
    )


@pytest.mark.parametrize(("at_least", "stride"), [(0.2, 1), (1, 1), (1.1, 5), (6, 11)])
def test_strides_are_coprime_with_the_week(at_least, stride):
    assert coprime_stride(at_least, 168) == stride
