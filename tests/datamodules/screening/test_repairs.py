import numpy as np
import pytest

from metercast.datamodules.screening.repairs import Histories, find_repairs


def repairs_of(load, day=24):
    return find_repairs(Histories.of(np.array([load], dtype=np.float32), day))


@pytest.mark.parametrize("factor", [1 / 1000, 1 / 20, 1 / 3, 3, 1000])
@pytest.mark.parametrize("hours", [24, 100, 725, 1300])
def test_a_step_in_level_is_found_with_its_start_and_size(load, factor, hours):
    clean = load.copy()
    load[-hours:] *= factor
    load[8::50] = np.nan
    repairs = repairs_of(load)
    assert repairs.latest_age.tolist() == [hours]
    known = ~np.isnan(repairs.load[0])
    np.testing.assert_allclose(repairs.load[0, known], factor * clean[-len(known) :][known], rtol=0.04)


def test_a_level_that_came_back_leaves_the_history_as_it_was_before(load):
    clean = load.copy()
    load[400:1400] /= 30
    np.testing.assert_allclose(repairs_of(load).load[0], clean[-63 * 24 :], rtol=0.05)


def test_a_wrong_unit_for_under_four_weeks_is_undone(load):
    clean = load.copy()
    load[830:1460] *= 10
    np.testing.assert_allclose(repairs_of(load).load[0], clean[-63 * 24 :], rtol=0.05)


@pytest.mark.parametrize(("factor", "ages"), [(0.45, []), (0.1, [400])])
def test_a_step_after_only_a_few_days_must_be_large(load, factor, ages):
    load[-400:] *= factor
    assert repairs_of(load[-490:]).latest_age.tolist() == ages


def test_a_holiday_a_season_and_a_return_to_work_are_no_steps(load):
    hours = np.arange(len(load))
    plant = np.where(hours % 168 < 120, load, load / 6)
    holiday, closure = plant.copy(), plant.copy()
    holiday[1512:1584] /= 6
    closure[1344:1464] /= 6
    for history in (holiday[:1584], closure[:1560], load * 5 ** (hours / len(load))):
        assert not repairs_of(history).latest_age.any()


@pytest.mark.parametrize("day", [24, 96])
@pytest.mark.parametrize(
    ("last", "replaced"),
    [([0.25], 1), ([np.nan, np.nan, np.nan, 4], 1), ([3, 3], 2), ([-1], 1), ([1.1], 0), ([0.3, 0.3], 0)],
    ids=["partial", "catch-up", "session", "dip", "noise", "shutdown"],
)
def test_an_odd_last_reading_gives_way_to_the_expected_one(load, day, last, replaced):
    load = np.interp(np.arange(0, len(load) - 1, 24 / day), np.arange(len(load)), load)
    clean = load.copy()
    load[-len(last) :] *= last
    repairs = repairs_of(load, day)
    assert repairs.odd_readings.sum() == replaced
    if replaced:
        np.testing.assert_allclose(repairs.load[0, -replaced:], clean[-replaced:], rtol=0.1)


def test_a_sound_reading_after_a_short_gap_is_kept_on_a_day_unlike_last_weeks(load):
    load[-12:] *= np.linspace(1, 1.6, 12)
    load[-3:-1] = np.nan
    assert not repairs_of(load).odd_readings.any()


@pytest.mark.parametrize("last_weeks", [1, 1.6])
@pytest.mark.parametrize("back", [2, 3])
def test_an_odd_reading_shortly_before_the_last_is_replaced_and_the_last_is_kept(load, back, last_weeks):
    load[-300:] *= last_weeks
    clean = load.copy()
    load[-back] *= 3
    np.testing.assert_allclose(repairs_of(load).load[0, -4:], clean[-4:], rtol=0.1)


def test_a_window_is_repaired_alike_alone_and_among_others(load):
    load[1000:] /= 10
    load[[700, 1300]] *= 4
    cutoffs = np.arange(1, len(load), 5)
    together = find_repairs(Histories(load[None], 0 * cutoffs, cutoffs, 24))
    assert together.odd_readings.any()
    for at in range(0, len(cutoffs), 4):
        alone = repairs_of(load[: cutoffs[at]])
        np.testing.assert_allclose(alone.load, together.load[together.windows == at], rtol=1e-5)
