import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training
from metercast.lightning_modules.models.baselines import LinearRegression


@pytest.mark.parametrize(("flags", "lag"), [([], 168), (["--model.lag", 5], 5), (["--model.lag", 720], 720)])
def test_persistence_repeats_its_lag_whatever_the_lookback(metercast, fleet, flags, lag):
    forecast = metercast.predict(metercast.fit(fleet, "--data.lookback", 12, *flags, model="Persistence"))
    expected = fleet.to_numpy()[1000 - lag + np.arange(24) % lag]
    np.testing.assert_allclose(forecast["forecast"], expected.T.ravel(), rtol=1e-5)


@pytest.mark.parametrize("strategy", ["global", "multivariate"])
def test_ridge_equals_least_squares_on_the_observed_targets(metercast, fleet, strategy):
    gappy = fleet.mask(np.random.default_rng(0).random(fleet.shape) < 0.2)
    model = LinearRegression(ridge=3.0)
    settings = DataSettings(path=str(metercast.save(gappy)), strategy=strategy, lookback=30, horizon=6)
    data = open_for_training(read_panel(settings), settings, model.input_spec(24))
    (windows,) = data.training_windows
    network = model.build_network(data.dimensions(0))
    model.solve(network, windows)

    batch = windows.cut(np.arange(len(windows))).batch
    features = network.features(batch).double().numpy()
    penalty = np.sqrt(3.0) * np.eye(features.shape[-1])[:-1]
    for channel, step in np.ndindex(batch.target.shape[1:]):
        seen = batch.target_mask[:, channel, step].numpy()
        targets = np.append(batch.target[seen, channel, step].numpy(), np.zeros(len(penalty)))
        expected = np.linalg.lstsq(np.vstack([features[seen, channel], penalty]), targets)[0]
        np.testing.assert_allclose(network.weights[channel, :, step], expected, atol=1e-5)


@pytest.mark.parametrize("strategy", ["local", "multivariate"])
def test_the_weekly_profile_is_the_training_parts_mean_per_hour_of_the_week(metercast, fleet, strategy):
    fleet.iloc[10:50, 0] = np.nan
    flags = [
        "--data.strategy",
        strategy,
        "--data.country",
        "US",
        "--data.horizon",
        72,
    ]  # 15 February is a holiday.
    forecast = metercast.predict(metercast.fit(fleet, *flags, model="WeeklyProfile"))
    means = fleet[:700].groupby(np.arange(700) % 168).mean()
    np.testing.assert_allclose(
        forecast["forecast"], means.loc[np.arange(1000, 1072) % 168].T.stack(), rtol=1e-5
    )


def test_a_pooled_scaler_gives_all_meters_one_profile_but_scores_each_in_its_own_deviation(metercast, fleet):
    run = metercast.fit(fleet, "--data.scaler", "pooled", model="WeeklyProfile")
    means = fleet[:700].mean(axis=1).groupby(np.arange(700) % 168).mean()[np.arange(1000, 1024) % 168]
    forecast = metercast.predict(run, data=fleet.assign(new=fleet["a"]))
    np.testing.assert_allclose(forecast["forecast"], np.tile(means, 4), rtol=1e-5)
    scores = pd.read_csv(run.folder / "per_series.csv")
    np.testing.assert_allclose(scores["mae"] / scores["mae_scaled"], fleet[:700].std(ddof=0), rtol=1e-5)
