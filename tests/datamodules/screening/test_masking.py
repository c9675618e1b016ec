import numpy as np
import pytest

from metercast.datamodules.screening.masking import mask_for_forecast, mask_for_training
from metercast.datamodules.screening.quantiles import quantiles


def masked_steps(panel, masked):
    return np.flatnonzero(panel.observed[0] & ~masked.observed[0]).tolist()


@pytest.mark.parametrize(
    ("kind", "first", "stop", "value"),
    [("dead", 900, 930, 0), ("stuck", 900, 1400, 7), ("leading_zeros", 0, 48, 0), ("dead", 1600, 1680, 0)],
)
def test_a_fault_is_masked_from_its_first_reading_across_its_gaps(load, panel_of, kind, first, stop, value):
    load[first:stop] = value
    load[first + 3 : stop : 11] = np.nan
    panel = panel_of(load)
    masked = mask_for_training(panel)
    assert masked_steps(panel, masked) == [step for step in range(first, stop) if panel.observed[0, step]]
    assert [(note.kind, note.meters) for note in masked.notes] == [(f"masked_{kind}", ("0",))]


def test_real_zeros_constant_loads_and_exports_stay(load, panel_of):
    hours = np.arange(len(load))
    sun = np.sin(np.pi * (hours - 6) / 12).clip(0).round(3)
    charger = np.where((hours % 168 < 120) & (hours % 24 < 9), load, 0)
    charger[840:888] = 0  # Two holidays after a weekend.
    home = np.where((hours > 900) & (hours < 920), 0, load)
    battery = np.where((hours % 24 == 18) & (hours % 168 < 120), -load, load)
    battery[:72] = np.nan
    panel = panel_of(sun, charger, home, 0 * load + 5, load - 25 * sun, -load)
    assert mask_for_training(panel) is panel
    assert max(masked_steps(panel_of(battery), mask_for_training(panel_of(battery)))) < 2 * 168


@pytest.mark.parametrize("value", [-40, -0.5])
def test_dips_below_zero_are_masked_until_a_meter_exports(load, panel_of, value):
    dips = [3, 400, 401, 777]
    load[dips], load[1200:1206], load[1500] = value, value, value
    panel = panel_of(load)
    assert masked_steps(panel, mask_for_training(panel)) == [*dips, 1200, 1201, 1202]


def test_a_later_part_decides_nothing_about_an_earlier_one(load, panel_of):
    load[990:1100], load[1170:1300] = 0, 0
    panel = panel_of(load)
    assert masked_steps(panel, mask_for_training(panel, (1000, 1200))) == [
        *range(1000, 1100),
        *range(1170, 1300),
    ]


def test_a_forecast_keeps_a_fault_that_has_not_ended(load, panel_of):
    load[900:1000] = 0
    panel = panel_of(load)
    assert not masked_steps(panel, mask_for_forecast(panel, 1000))
    assert masked_steps(panel, mask_for_forecast(panel, 1001)) == list(range(900, 1000))


def test_quantiles_skip_gaps_as_numpy_does():
    random = np.random.default_rng(0)
    values = np.where(random.random((4, 5, 9)) < 0.3, np.nan, random.normal(size=(4, 5, 9)))
    np.testing.assert_allclose(quantiles(values, 0, 0.3, 1), np.nanquantile(values, [0, 0.3, 1], axis=-1))
    assert np.isnan(quantiles(np.full((1, 3), np.nan), 0.5)).all()
