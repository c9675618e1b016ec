import numpy as np
import torch
from sklearn.ensemble import HistGradientBoostingRegressor

from metercast.datamodules.batch import Dimensions
from metercast.lightning_modules.models.gradient_boosting import as_tensors
from metercast.lightning_modules.networks.boosted_trees import BoostedTrees


def test_the_stored_trees_forecast_as_scikit_learns():
    rows = np.random.default_rng(0).normal(size=(500, 4)).astype(np.float32).round(1)
    booster = HistGradientBoostingRegressor("absolute_error", max_iter=20).fit(
        rows, 3 + rows[:, 0] * rows[:, 1]
    )
    network = BoostedTrees(Dimensions(336, 24, 24, 1, 1, 9, 9, 9))
    network.load_state_dict(as_tensors(booster))
    np.testing.assert_allclose(
        network.mean_of_leaves(torch.from_numpy(rows))[:, 0], booster.predict(rows), atol=1e-5
    )


def test_it_beats_last_week_a_week_ahead_and_on_daily_data(metercast, make_fleet):
    for fleet, horizon in ((make_fleet(2500), 168), (make_fleet(900, freq="D"), 3)):
        flags = ["--data.horizon", horizon, "--data.stride", 11, "--model.most_points", 20_000]
        metrics = metercast.fit(fleet, *flags, model="GradientBoosting").metrics
        assert metrics["test"]["mae_scaled"] < 0.9 * metrics["persistence"]["test"]["mae_scaled"]
