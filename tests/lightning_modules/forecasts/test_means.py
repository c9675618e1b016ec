import numpy as np
import pandas as pd
import pytest
import torch

import metercast as library
from metercast.lightning_modules.forecasts.means import estimate_means
from metercast.lightning_modules.forecasts.recent_days import RecentDays


def homes(count, days):
    """A base of 0.3, and spikes that make the mean 0.6."""
    random = np.random.default_rng(0)
    spikes = (random.random((days * 24, count)) < 0.2) * random.uniform(1, 2, (days * 24, count))
    return random.normal(0.3, 0.03, spikes.shape) + spikes


def test_the_means_of_homes_add_up_to_their_energy_where_the_medians_do_not():
    load = pd.DataFrame(homes(200, 28), pd.date_range("2021-03-01", periods=28 * 24, freq="h"))
    table = library.predict("pretrained", load.add_prefix("home "))
    assert list(table)[-2:] == ["status", "mean"]
    assert table["mean"].mean() == pytest.approx(0.6, rel=0.03)
    assert table["forecast"].mean() < 0.45


@pytest.mark.parametrize("knows_weather", [False, True])
def test_a_smooth_load_keeps_its_forecast_as_its_mean(knows_weather):
    torch.manual_seed(0)
    days = RecentDays.of(
        5 + torch.arange(336.0).mul(torch.pi / 12).sin() + torch.randn(9, 1, 336).cumsum(-1) / 20, 24
    )
    forecast, by_rule = torch.full((9, 1, 24), 7.0), torch.zeros(9, 1, dtype=torch.bool)
    means, _ = estimate_means(days, forecast, by_rule, 1.0, knows_weather, of_totals=False)
    assert means.equal(forecast)
