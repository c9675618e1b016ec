import itertools

import pytest
import torch

from metercast.lightning_modules.networks.parts import MOST_TABLES_AT_ONCE, ProfileTable
from metercast.lightning_modules.networks.profile_mlp import (
    KEPT_PER_DAY,
    UNLIKE_SHARE,
    PeakScale,
    like_days,
    median_of_seven,
)

HOURS = torch.arange(336)
SMOOTH = torch.sin(HOURS * torch.pi / 12)
SPIKY = 5.0 * (HOURS % 7 == 0) + 0.1 * SMOOTH


def test_the_median_is_right_for_every_order():
    orders = torch.tensor(list(itertools.permutations(range(7))), dtype=torch.float32)
    assert median_of_seven(orders.T).unique().tolist() == [3]


@pytest.mark.parametrize(("lookback", "horizon", "day"), [(56, 4, 4), (30, 11, 4), (28, 9, 1)])
def test_like_days_are_weighed_by_kind_and_age_from_any_origin(lookback, horizon, day):
    torch.manual_seed(0)
    steps = torch.arange(7 * day)[:, None] + torch.arange(lookback + horizon)
    slots = torch.where(steps // day == 9, 7 * day + steps % day, steps % (7 * day)).int()
    load, is_off = torch.randn(len(slots), 2, lookback), slots >= 5 * day
    means = like_days(load, slots, day)
    for step in range(horizon):
        earlier = lookback - day + step % day - day * torch.arange(lookback // day)
        alike = is_off[:, earlier] == is_off[:, lookback + step, None]
        weights = ((alike + UNLIKE_SHARE) * KEPT_PER_DAY ** torch.arange(len(earlier)))[:, None]
        torch.testing.assert_close(means[..., step], (load[..., earlier] * weights).sum(-1) / weights.sum(-1))


@pytest.mark.parametrize(("load", "least", "most"), [(SMOOTH, 0.8, 1), (SPIKY, 0, 0.2)])
def test_only_a_spiky_window_is_compressed_and_any_is_restored(load, least, most):
    scale = PeakScale.of(load, 168)
    compressed = scale.compress(load)
    assert least < compressed.max() / (load.max() - load.min()) < most
    torch.testing.assert_close(scale.expand(compressed), load, atol=1e-4, rtol=0)


def test_beyond_its_window_the_scale_is_straight():
    scale = PeakScale.of(SPIKY, 168)
    for far in ([10.0, 20.0, 30.0], [-30.0, -20.0, -10.0]):
        first, second = scale.expand(torch.tensor(far)).diff().tolist()
        assert first == pytest.approx(second, rel=1e-4)
        assert first > 9.99


@pytest.mark.parametrize("level", [0.0, -3.0, 1e7])
def test_a_flat_window_passes_unchanged(level):
    load = torch.full((48,), level)
    scale = PeakScale.of(load, 168)
    torch.testing.assert_close(scale.expand(scale.compress(load)), load)


def test_a_meters_profile_is_the_same_in_a_large_fleet():
    torch.manual_seed(0)
    small, large = ProfileTable(2, 4), ProfileTable(MOST_TABLES_AT_ONCE, 4)
    large.own.data.normal_()
    large.shared.data.normal_()
    small.load_state_dict({"own": large.own[:3], "shared": large.shared})
    series, slots = torch.tensor([[2, 0], [1, 2]]), torch.arange(32).expand(2, -1)
    assert torch.equal(small(series, slots), large(series, slots))
