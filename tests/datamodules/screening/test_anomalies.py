import numpy as np
import pytest

from metercast.datamodules.screening.anomalies import episodes, find_anomalies

FAULTS = {
    "dead": lambda load: 0,
    "stuck": lambda load: load[0],
    "sign": lambda load: -load,
    "running_total": lambda load: 5 + load.cumsum() / 200,
}
SPANS = [(1633, 1680), (1450, 1490), (1344, 1680)]


def found(*rows, day=24, cutoff=None):
    load = np.array(rows, dtype=np.float32)
    joined = episodes(find_anomalies(load, day, cutoff or load.shape[1], 14 * day), day)
    return [(anomaly.kind, anomaly.first, anomaly.stop, anomaly.ongoing) for anomaly, _ in joined]


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize(("first", "stop"), SPANS)
def test_each_fault_is_found_with_its_start_and_no_gap_ends_it(load, kind, first, stop, gaps):
    load[first:stop] = FAULTS[kind](load[first:stop])
    if gaps:
        load[first + 5 : stop - 1 : 7] = np.nan
    ((name, start, end, ongoing),) = found(load)
    assert (name, ongoing) == (kind, stop == len(load))
    assert (start, end) == pytest.approx((first, stop), abs={"running_total": 12, "sign": 3}.get(kind, 0))
    assert not found(load, cutoff=first)


@pytest.mark.parametrize(("factor", "if_ended"), [(1000, "spike"), (1 / 1000, "dead")])
def test_another_unit_is_a_step_in_level_while_it_lasts(load, factor, if_ended):
    load[1600:] *= factor
    assert found(load) == [("level", 1600, 1680, True)]
    load[1640:] /= factor
    assert found(load) == [(if_ended, 1600, 1640, False)]


@pytest.mark.parametrize("days", [3, 10, 28])
@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("stuck", lambda days: days.mean(axis=1, keepdims=True)),
        ("dead", lambda days: days * (np.arange(24) > 9)),
        ("dead", lambda days: days.sum(axis=1, keepdims=True) * (np.arange(24) == 23)),
        ("spike", lambda days: np.where(np.arange(24) == 23, days.sum(axis=1, keepdims=True), np.nan)),
    ],
    ids=["flat days", "zeros by day", "totals among zeros", "totals among gaps"],
)
def test_a_fault_that_repeats_does_not_become_a_habit(load, kind, change, days):
    faulty = load.reshape(-1, 24)[-days:]
    faulty[:] = change(faulty)
    assert any(name == kind and stop > len(load) - 24 for name, _, stop, _ in found(load))


def test_a_new_habit_is_believed_in_the_end(load):
    load = np.tile(load, 2)
    load.reshape(-1, 24)[70:, :8] = 0
    assert found(load, cutoff=100 * 24)
    assert not found(load)


@pytest.mark.parametrize("weeks", [2, 10])
def test_a_meter_is_judged_by_its_own_habits(load, weeks):
    hours = np.arange(len(load))
    shop = np.where((hours % 168 < 120) & (hours % 24 > 7), load, 0)
    pump, solar = np.where(hours % 24 < 12, 5, 1), load - 25 * np.sin(np.pi * hours / 12).clip(0)
    habits = np.array([shop, pump, solar, -load, 0 * load, 0 * load + 5, load * np.nan])[:, : weeks * 168]
    assert not [kind for kind, *_ in found(*habits) if kind not in ("low", "high")]
    habits[2, -48:] *= -1
    assert "sign" in [kind for kind, *_ in found(*habits)]


def test_hours_outside_their_usual_range_are_found(load):
    load[1650:1662] /= 2
    load[1671:1674] *= 2.6
    assert found(load) == [("high", 1671, 1674, False), ("low", 1650, 1662, False)]


def test_a_fault_from_long_ago_is_traced_back(load):
    load = np.tile(load, 4)
    load[500:] = 0
    assert found(load) == [("dead", 500, len(load), True)]


@pytest.mark.parametrize("day", [1, 96])
def test_other_steps_are_judged_alike(load, day):
    load = np.interp(np.arange(0, len(load) - 1, 24 / day), np.arange(len(load)), load)
    assert not found(load, day=day)
    load[-5:] = 0
    assert ("dead", len(load) - 5, len(load), True) in found(load, day=day)
