"""Windows that are whole days apart share the DayTransformer's work, and get the forecasts of `predict`."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import metercast
from metercast.api import with_frames
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training
from metercast.lightning_modules.forecasts.forecast import in_order
from metercast.lightning_modules.networks.day_transformer.network import DayNetwork

STEPS = 80 * 24


def forecasts(model, loader):
    """Return them in order, and how many histories the network read."""
    with mock.patch.object(DayNetwork, "forward", autospec=True, side_effect=DayNetwork.forward) as forward:
        forecast = in_order(list(model.forecast_all(loader, with_means=True)))
    return forecast, sum(call.args[1].load.shape[1] for call in forward.call_args_list)


@pytest.mark.parametrize(
    ("settings", "shares"),
    [
        ({"horizon": 48}, True),
        ({"strategy": "multivariate"}, True),
        ({"horizon": 30}, False),
        ({"start": "2021-01-18"}, False),
        ({"issued": True}, False),
    ],
)
def test_sharing_changes_no_forecast(make_fleet, settings, shares):
    settings = dict(settings)  # The history has a change of the clock and Easter, or else the test part has.
    times = pd.date_range(settings.pop("start", "2021-02-08"), periods=STEPS, freq="h", tz="UTC", name="time")
    fleet, random = make_fleet(STEPS, "ab").set_axis(times), np.random.default_rng(0)
    fleet.iloc[-200:-190, 0] = np.nan
    weather = pd.DataFrame({"temperature": random.normal(5, 3, STEPS)}, times)
    if settings.get("issued"):
        early = (weather + 2).assign(issued=times - pd.Timedelta("2D"))
        weather, settings = pd.concat([early, weather.assign(issued=times)]), {}
    given = {"path": fleet, "covariates": [weather], "timezone": "Europe/Berlin", "country": "DE", **settings}
    model = metercast.models.DayTransformer(quantiles=[0.1, 0.9])
    settings = DataSettings().updated(with_frames(given))
    panel = read_panel(settings)
    model.attach(open_for_training(panel, settings, model.input_spec(panel.grid.steps_per_day)))
    loader = model.windowed_data.loader_for(model.windowed_data.schedule("test")[::8], "test")
    (together, read), (alone, windows) = (
        forecasts(model, windows) for windows in (loader.in_any_order(), replace(loader, batch_size=3))
    )
    assert (read < windows / 3) == shares
    torch.testing.assert_close(together.quantiles, alone.quantiles, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(together.means.values, alone.means.values, rtol=1e-4, atol=1e-4)


def test_readings_before_the_history_leave_the_forecast_to_the_rule(make_fleet):
    fleet = make_fleet(57 * 24)  # It ends on a Monday, so the network reads seven weeks.
    fleet.iloc[4 * 24 :, 0] = np.nan
    statuses = metercast.load("pretrained").predict(fleet).groupby("series")["status"].first()
    assert statuses.tolist() == ["fallback", "ok", "ok"]
