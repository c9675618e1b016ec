import numpy as np
import pytest

from metercast.datamodules.screening.suspects import find_doubts

FAULTS = {
    "dropout": [lambda load: 0, lambda load: load / 1000],
    "stuck": [lambda load: load[0]],
    "jump": [lambda load: load * 1000],
    "sign": [lambda load: -load],
    "register": [lambda load: 5 + load.cumsum() / 200],
}


def doubts(panel, cutoff=None):
    found = find_doubts(panel, cutoff or panel.steps, 14 * panel.grid.steps_per_day)
    return [(doubt.kind, doubt.first, doubt.stop, doubt.ongoing) for doubt in found]


@pytest.mark.parametrize(("kind", "change"), [(kind, each) for kind in FAULTS for each in FAULTS[kind]])
@pytest.mark.parametrize(("first", "stop"), [(1633, 1680), (1450, 1490), (1344, 1680)])
def test_each_fault_is_found_with_its_start(load, panel_of, kind, change, first, stop):
    load[first:stop] = change(load[first:stop])
    ((found, start, end, ongoing),) = doubts(panel_of(load))
    assert (found, start, ongoing) == (kind, first, stop == len(load))
    assert end == pytest.approx(stop, abs=12 * (kind == "register"))  # A true rise may follow.
    assert not doubts(panel_of(load), cutoff=first)


@pytest.mark.parametrize(
    ("factor", "first", "stop"),
    [
        (3, 1670, 1674),
        (0.3, 1656, 1680),
        (0.15, 1400, 1680),
        (2, 1600, 1680),
        (10, 1580, 1680),
        (0, 900, 950),
    ],
    ids=["peak", "holiday", "closure", "growth", "tenfold", "long ago"],
)
def test_what_happens_to_real_load_passes(load, panel_of, factor, first, stop):
    load[first:stop] *= factor
    assert not doubts(panel_of(load))


@pytest.mark.parametrize("weeks", [2, 10])
def test_a_meter_is_judged_by_its_own_habits(load, panel_of, weeks):
    hours = np.arange(len(load))
    shop = np.where((hours % 168 < 120) & (hours % 24 > 7), load, 0)
    pump, solar = np.where(hours % 24 < 12, 5, 1), load - 25 * np.sin(np.pi * hours / 12).clip(0)
    habits = np.array([shop, pump, solar, -load, 0 * load, 0 * load + 5, load * np.nan])[:, : weeks * 168]
    assert not doubts(panel_of(*habits))
    habits[2, -48:] *= -1
    assert [doubt[0] for doubt in doubts(panel_of(*habits))] == ["sign"]


def test_a_fault_from_long_ago_is_traced_back(load, panel_of):
    in_watts = np.append(load[:1100], 1000 * load[1100:])
    assert doubts(panel_of(in_watts)) == [("jump", 1100, len(load), True)]
    load = np.tile(load, 2)
    load[500:] = 0
    assert doubts(panel_of(load)) == [("dropout", 500, len(load), True)]


@pytest.mark.parametrize(("step", "every"), [("1D", 24), ("15min", 0.25)])
def test_other_steps_are_judged_alike(load, panel_of, step, every):
    load = np.interp(np.arange(0, len(load) - 1, every), np.arange(len(load)), load)
    assert not doubts(panel_of(load, step=step))
    load[-5:] = 0
    assert doubts(panel_of(load, step=step)) == [("dropout", len(load) - 5, len(load), True)]
