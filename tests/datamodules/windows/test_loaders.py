import numpy as np
import pytest

from metercast.datamodules.windows.loaders import Shuffle


@pytest.mark.parametrize("count", [1, 2, 7, 360, 1024])
def test_each_pass_visits_every_window_once(count):
    shuffle = Shuffle(count, seed=1)
    drawn = np.concatenate([shuffle.take(start, 5) for start in range(0, 2 * count, 5)])
    assert sorted(drawn[:count]) == sorted(drawn[count : 2 * count]) == list(range(count))


def test_the_seed_changes_the_order():
    assert Shuffle(1000, 1).take(0, 9).tolist() != Shuffle(1000, 2).take(0, 9).tolist()
