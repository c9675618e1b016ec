import numpy as np
import pytest

from metercast.datamodules.screening.anomalies import Anomaly, episodes
from metercast.datamodules.screening.checks import find_anomalies
from metercast.datamodules.screening.judging import rows_at_fault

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
    load *= np.random.default_rng(0).lognormal(0, 0.3, len(load))  # Too restless for a jump to tell.
    load[1650:1662] /= 4
    load[1671:1674] *= 3
    assert found(load) == [("high", 1671, 1674, False), ("low", 1650, 1662, False)]


@pytest.mark.parametrize("factor", [0.45, 2.2])
@pytest.mark.parametrize(("first", "stop"), [(1672, 1680), (1640, 1650), (1670, 1671)])
def test_a_sudden_change_is_found_where_a_gradual_one_is_real(load, factor, first, stop):
    gradual = load.copy()
    gradual[-24:] *= np.linspace(1, factor, 24) ** 0.7
    load[first:stop] *= factor
    assert [first, stop, stop == len(load)] in [span for _, *span in found(load)]
    assert not found(gradual)


def test_a_level_that_was_followed_is_doubted_as_soon_as_the_old_one_is_back(load):
    load[1400:1677] *= 2
    assert {kind for kind, *_, ongoing in found(load) if ongoing} > {"level"}


@pytest.mark.parametrize("factor", [10, 1 / 10])
def test_one_reading_at_the_old_level_casts_doubt_on_a_step_of_a_noisy_meter(load, factor):
    load[:-1] *= np.random.default_rng(0).lognormal(0, 0.6, len(load) - 1)
    load[1400:] *= factor
    assert {kind for kind, *_, ongoing in found(load) if ongoing} == {"level"}
    load[-1] /= factor
    assert {kind for kind, *_, ongoing in found(load) if ongoing} == {"level", "leap"}


@pytest.mark.parametrize(("leap", "rows"), [(99, {0}), (98, set())])
def test_a_fault_that_ends_in_a_leap_is_still_at_fault(leap, rows):
    anomalies = [Anomaly(0, "stuck", 92, 99, 5.0), Anomaly(0, "leap", leap, 100, 1, ongoing=True)]
    assert rows_at_fault(anomalies, 24, 100) == rows


@pytest.mark.parametrize("day", [24, 96])
@pytest.mark.parametrize("slope", [0, 0.1])
def test_a_meter_that_is_frozen_but_for_noise_or_interpolated_is_flat(load, day, slope):
    load, first = load.repeat(day // 24), -3 * day
    load += np.random.default_rng(1).normal(0, 0.2, len(load))
    load[first:] = 11 + slope * np.arange(-first) / day + np.random.default_rng(0).normal(0, 0.01, -first)
    load[first + 5 :: 11] = np.nan
    assert ("flat", len(load) + first, len(load), True) in found(load, day=day)


@pytest.mark.parametrize(("hours", "ago"), [(25, 3), (50, 3), (81, 4)])
def test_an_exact_line_that_has_just_ended_is_found_whole_and_is_at_fault(load, hours, ago):
    first, stop = len(load) - ago - hours, len(load) - ago
    load[first:stop] = 6.5 - np.arange(hours) / 128
    assert ("flat", first, stop, False) in found(load)
    assert rows_at_fault(find_anomalies(load[None], 24, len(load), 336), 24, len(load)) == {0}


@pytest.mark.parametrize(("level", "is_flat"), [(0.2, False), (1.5, True)])
def test_a_home_on_standby_is_not_frozen(level, is_flat):
    random = np.random.default_rng(0)
    home = 0.2 + random.exponential(1, 1680)
    home[-96:] = level + random.normal(0, 0.002, 96)
    assert ("flat" in [kind for kind, *_ in found(home)]) == is_flat


def test_irregular_sessions_that_fit_at_other_hours_are_no_wrong_clock():
    random = np.random.default_rng(0)
    days = random.uniform(0.1, 0.11, (70, 24))
    days[np.arange(70), np.r_[random.integers(6, 14, 66), [22] * 4]] = 7
    assert "clock" not in [kind for kind, *_ in found(days.ravel())]


@pytest.mark.parametrize("hours", [-10, -3, 5])
@pytest.mark.parametrize("days", [4, 25])
def test_a_clock_that_is_hours_off_is_found_with_its_delay(load, hours, days):
    load[-24 * days :] = np.roll(load[-24 * days :].reshape(-1, 24), hours, axis=1).ravel()
    (anomaly,) = [anomaly for anomaly in find_anomalies(load[None], 24, 1680, 336) if anomaly.kind == "clock"]
    assert (anomaly.first, anomaly.stop, anomaly.size) == (1680 - 24 * days, 1680, hours)


def test_summer_time_and_a_peak_that_the_season_moves_are_no_wrong_clock(load):
    hours = np.arange(len(load))
    summer = np.r_[load[:1500], load[1501:], load[-24]]
    season = load - 3 * np.sin(np.pi * hours / 12) + 3 * np.sin(np.pi * (hours - hours / 24 / 12) / 12)
    assert not found(summer, season)


def test_a_meters_anomalies_do_not_depend_on_the_other_meters(load):
    random, fleet = np.random.default_rng(0), np.tile(load, (12, 1))
    for row, factor in zip(fleet, [0, -1, 0.02, 0.5, 2, 50] * 2, strict=True):
        row[random.integers(1400, 1670) :][: random.integers(5, 300)] *= factor
    together = find_anomalies(fleet, 24, 1680, 336)
    assert len({anomaly.row for anomaly in together}) >= 10
    for row, meter in enumerate(fleet):
        alone = [
            (found.kind, found.first, found.stop) for found in find_anomalies(meter[None], 24, 1680, 336)
        ]
        assert alone == [(found.kind, found.first, found.stop) for found in together if found.row == row]


def test_only_one_odd_reading_after_a_sound_one_is_settled_by_its_replacement(load):
    partial, catch_up, session = np.tile(load, (3, 1))
    partial[-1] /= 3
    catch_up[-4:] = np.nan, np.nan, np.nan, catch_up[-4:].sum()
    session[-2:] *= 3
    assert [kind for kind, *_ in found(partial, catch_up, session)] == ["replaced", "leap", "leap"]


def test_a_last_reading_that_is_back_at_the_usual_load_is_not_settled_by_its_replacement(load):
    load[-240:-1] *= np.linspace(1, 1.8, 239).clip(max=1.7)
    kinds = [kind for kind, *_ in found(load)]
    assert "leap" in kinds
    assert "replaced" not in kinds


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
