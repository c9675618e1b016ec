import numpy as np
import pytest

from metercast.api import with_frames
from metercast.datamodules.batch import InputSpec
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training


@pytest.fixture
def data(make_fleet):
    fleet = make_fleet(6000, "abcd")
    settings = DataSettings().updated(with_frames({"path": fleet}))
    return open_for_training(read_panel(settings), settings, InputSpec())


@pytest.mark.parametrize("share", [0.85, 0.5, 0.1, 0.02])
def test_a_cap_leaves_as_many_windows_as_it_allows(data, share):
    training, validation = data.training_windows[0], data.scoring_loader("validation").windows[0]
    most = int(share * len(training)), int(share * len(validation))
    thinned = training.thinned(most[0]), data.thinned_validation(most[1]).windows[0]
    assert list(map(len, thinned)) == pytest.approx(most, rel=0.1)


def test_thinned_windows_cover_the_day_and_the_period_evenly(data):
    whole = data.training_windows[0]
    origins = whole.thinned(len(whole) // 4).origins
    for parts in (
        origins % 24,
        origins // 24 % 7,
        np.searchsorted(whole.origins, origins) * 8 // len(whole.origins),
    ):
        counts = np.bincount(parts)
        assert counts.max() < 1.15 * counts.min()
