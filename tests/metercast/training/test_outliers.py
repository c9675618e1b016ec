"""No one meter decides a score."""

import numpy as np
import pytest

QUANTILES = ["--model.quantiles", "[0.1,0.9]"]


def scores(metercast, fleet):
    run = metercast.fit(fleet, *QUANTILES, model="LinearRegression")
    parts = (run.metrics[part] for part in ("validation", "test"))
    return [part[name] for part in parts for name in ("mae_scaled", "coverage")], run.result.err


def test_sentinels_in_any_part_leave_the_scores_alone(metercast, fleet):
    clean, _ = scores(metercast, fleet)
    fleet.iloc[[300, 750, 900], 0] = 9999999
    found, notes = scores(metercast, fleet)
    assert found == pytest.approx(clean, rel=0.02)
    assert "Masked 3 values" in notes


@pytest.mark.parametrize(("share", "note"), [(0.002, "Constant in the training"), (0.5, "vary far more")])
def test_a_meter_that_wakes_up_is_left_out_of_the_scaled_scores_and_named(metercast, fleet, share, note):
    clean, _ = scores(metercast, fleet)
    asleep = 0.001 * (np.random.default_rng(0).random(1000) < share)
    asleep[5] = 0.001
    found, notes = scores(metercast, fleet.assign(woke=np.where(np.arange(1000) < 720, asleep, fleet["a"])))
    assert found[::2] == pytest.approx(clean[::2], rel=0.25)
    assert any(note in line and line.endswith("woke.") for line in notes.splitlines())


def test_constant_meters_are_not_covered(metercast, fleet):
    assert scores(metercast, fleet.assign(off=0.0, flat=5.0))[0] == pytest.approx(scores(metercast, fleet)[0])


def test_load_that_crosses_zero_is_not_headlined_by_mape(metercast, fleet):
    run = metercast.fit(fleet.assign(a=fleet["a"] - 3.5), model="Persistence")
    header, own = run.result.out.splitlines()[2:4]
    assert header.split() == ["MAE", "RMSE", "NMAE", "mae_scaled"]
    assert own.split()[3] == f"{run.metrics['test']['nmae']:.1%}"
