import pytest
import torch

from metercast.datamodules.batch import Batch


@pytest.fixture
def make_batch():
    torch.manual_seed(0)

    def make(size, recent=None):
        """Two random windows for these Dimensions."""
        lookback, horizon, channels = size.lookback, size.horizon, size.channels
        return Batch(
            past_load=torch.randn(2, channels, lookback),
            past_mask=torch.ones(2, channels, lookback, dtype=torch.bool),
            past_covariates=torch.randn(2, min(lookback, recent or lookback), size.past_features),
            future_covariates=torch.randn(2, horizon, size.future_features),
            week_slot=torch.randint(8 * size.steps_per_day, (2, lookback + horizon), dtype=torch.int32),
            series=torch.randint(size.series + 1, (2, channels)),
            target=torch.randn(2, channels, horizon),
            target_mask=torch.ones(2, channels, horizon, dtype=torch.bool),
            offset=torch.zeros(2, channels, 1),
            scale=torch.ones(2, channels, 1),
        )

    return make
