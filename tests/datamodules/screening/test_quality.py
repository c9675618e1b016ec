import numpy as np
import pytest

from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.screening.quality import Quality, assess, find_spikes
from metercast.datamodules.settings import SourceSettings


@pytest.fixture
def load(make_fleet):
    return make_fleet(24 * 60)["a"].to_numpy(copy=True)


def test_each_fault_is_counted(load):
    load[:5], load[5:35], load[100:103], load[200] = np.nan, 0, np.nan, np.nan
    load[300:324], load[400:423], load[700:702], load[900] = 3, 3, 50, -20
    assert assess(load, 24) == Quality(
        observed=1431,
        first=5,
        last=1439,
        gaps=2,
        missing=4,
        longest_gap=3,
        flat_lines=2,
        flat_steps=30 + 23,
        spikes=3,
        zeros=30,
        leading_zeros=30,
        negative=1,
    )


def test_a_new_level_is_no_spike_and_later_readings_decide_none(load):
    load[500] = 20
    load[1000:] *= 10
    assert np.flatnonzero(find_spikes(load, 24)).tolist() == [500]


def test_a_running_total_is_pointed_out_and_more_can_be_masked(metercast, fleet):
    fleet.iloc[:48, 0], fleet.iloc[500, 0] = 0, 0
    path = metercast.save(fleet.assign(b=fleet["b"].cumsum()))
    notes = metercast.fit(path, model="Persistence").result.err
    assert "had not started, and read zero: a (48)" in notes
    assert "The values of b are running totals" in notes
    observed = [
        read_panel(SourceSettings(path=str(path), mask=mask)).observed[0].sum()
        for mask in (None, ["leading_zeros"], ["dead"], ["zeros"])
    ]
    assert observed == [1000, 952, 952, 951]
