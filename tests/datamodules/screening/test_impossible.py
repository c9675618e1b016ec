import numpy as np
import pandas as pd
import pytest

import metercast
from metercast.datamodules.screening.impossible import find_impossible, mask_impossible


def masked_steps(panel):
    return np.flatnonzero(mask_impossible(panel).observed[0] != panel.observed[0]).tolist()


@pytest.mark.parametrize("value", [999.9, 65535, 9999999, -32768, 2**32, 123456])
@pytest.mark.parametrize(("first", "stop"), [(0, 1), (30, 35), (900, 901), (900, 1200), (1679, 1680)])
def test_a_sentinel_is_a_gap_wherever_and_however_long_it_stands(load, panel_of, value, first, stop):
    load[first:stop] = value
    assert masked_steps(panel_of(load)) == list(range(first, stop))


def test_a_large_load_may_pass_through_a_sentinel_but_not_leap_to_it_or_stay(load, panel_of):
    load *= 800
    near = int(np.abs(load[400:500] - 9999).argmin()) + 400
    load[near] = 9999
    assert not masked_steps(panel_of(load))
    load[near : near + 4], load[1000] = 9999, 65535
    assert masked_steps(panel_of(load)) == [near + 2, near + 3, 1000]


@pytest.mark.parametrize("factor", [0, 0.001, 0.1, -1, 4, 10])
def test_what_may_be_true_is_kept(load, panel_of, factor):
    load[900:] *= factor
    load[500] *= factor
    assert not masked_steps(panel_of(load))


def test_a_new_scale_is_believed_after_six_hours(load, panel_of):
    load[900:] *= 1000
    assert masked_steps(panel_of(load)) == list(range(900, 906))


def test_a_charger_that_wakes_from_standby_is_believed_after_a_few_sessions(panel_of):
    load = np.full((60, 24), 0.005)
    load[20:, 18:22] = [3, 7.2, 7.2, 1]
    assert max(masked_steps(panel_of(load.ravel()))) < 23 * 24


def test_many_spikes_do_not_excuse_each_other(load, panel_of):
    load[200::50] *= 1000
    assert masked_steps(panel_of(load)) == list(range(200, len(load), 50))


def test_later_readings_and_other_meters_change_nothing(load, panel_of):
    random = np.random.default_rng(0)
    rows = load * 10.0 ** random.integers(-2, 4, (60, 1))
    for row in rows:
        for first in random.integers(0, len(row), 3):
            steps = slice(first, first + random.integers(1, 30))
            row[steps] = random.choice([row[steps] * 1000, row[steps] * 0 + 9999, row[steps] * np.nan])
    panel = panel_of(*rows)
    masked = mask_impossible(panel)
    assert (masked.observed != panel.observed).any(axis=1).sum() > 40
    for row, kept in zip(panel.load, masked.observed, strict=True):
        assert (kept == ~(find_impossible(row, 24) | np.isnan(row))).all()
    for stop in (300, 777, 1500):
        assert (mask_impossible(panel.between(0, stop)).observed == masked.observed[:, :stop]).all()


def test_a_reader_counts_them_before_it_averages_and_keeps_the_end(load):
    load[[500, -1]] = 99999
    frame = pd.DataFrame({"hall": load}, pd.date_range("2024", periods=len(load), freq="h", name="time"))
    read = metercast.read(frame, unit="kW")
    assert len(read) == len(load) - 2
    assert "Masked 2 values that cannot be readings: hall (2)" in read.attrs["repairs"][0]
    assert read.attrs["end"] == metercast.read(frame, screen=False).attrs["end"]
    assert metercast.read(frame, unit="kW", resolution="1d")["load"].max() < 20
    assert metercast.read(frame, screen=False)["load"].max() == 99999
