from dataclasses import replace

import numpy as np
import pytest
import torch

from metercast.datamodules.batch import InputSpec
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training


@pytest.fixture
def open_with(metercast, make_fleet):
    fleet = make_fleet(meters="a")
    path = str(metercast.save(fleet.assign(b=-fleet["a"])))
    return lambda reach=None, **settings: open_for_training(
        read_panel(DataSettings(path=path)),
        DataSettings(path=path, lookback=48, **settings),
        replace(reach or InputSpec(), batch_size=400),
    )


def test_scaling_noise_and_mixing(open_with):
    plain, scaled, noisy, mixed = (
        open_with(**settings).train_dataloader().batch(0, 1)
        for settings in ({}, {"augment_scale": 0.2}, {"augment_noise": 0.1}, {"augment_mix": 0.4})
    )
    assert (noisy.past_load - plain.past_load).std().item() == pytest.approx(0.1, rel=0.03)
    assert noisy.target.equal(plain.target)
    factors = {}
    for name, batch in (("scaled", scaled), ("mixed", mixed)):
        factors[name] = batch.target.norm(dim=-1, keepdim=True) / plain.target.norm(dim=-1, keepdim=True)
        torch.testing.assert_close(batch.past_load, plain.past_load * factors[name])
    assert factors["scaled"].log().std().item() == pytest.approx(0.2, rel=0.15)
    # The other meter is this one's mirror image at the same time, so a share s of it scales by 1 - 2s.
    assert 0.2 <= factors["mixed"].min() < 0.25


def test_scored_windows_are_never_augmented(open_with):
    plain, noisy = (next(iter(open_with(augment_noise=noise).val_dataloader())).batch for noise in (0, 1))
    assert plain.past_load.equal(noisy.past_load)


def test_lheureuxs_contextual_features(open_with):
    data = open_with(InputSpec(contextual_features=True))
    first = (
        data.training_windows[0].cut(np.arange(1)).batch.future_covariates[0, 0]
    )  # Wednesday 6 January, 00:00
    expected = [-11.5 / 6.922, -5.5 / 3.452, -10 / 8.944, -177 / 105.37, -0.5, -1.5 / 1.118, -0.632, 0.632, 0]
    assert first.tolist() == pytest.approx(expected, abs=2e-3)
