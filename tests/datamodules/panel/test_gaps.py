import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past

NAN = np.nan


def test_a_gap_takes_the_period_before_else_the_latest_reading():
    filled = fill_from_past(np.array([[NAN, 1, 2, NAN, NAN, 5, 6, NAN, NAN]]), period=3)
    np.testing.assert_array_equal(filled, [[NAN, 1, 2, 2, 1, 5, 6, 1, 5]])


def test_later_values_never_change_earlier_ones():
    random = np.random.default_rng(0)
    values = np.where(random.random((20, 60)) < 0.5, NAN, random.normal(size=(20, 60)))
    whole = fill_from_past(values.copy(), 7)
    for end in range(1, 60):
        np.testing.assert_array_equal(fill_from_past(values[:, :end].copy(), 7), whole[:, :end])
