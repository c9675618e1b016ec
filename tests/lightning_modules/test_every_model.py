"""What holds for every model under every strategy, through the real command line."""

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_modules.catalogue import models

STRATEGIES = ["global", "local", "multivariate"]
LEARNING = ["ProfileMLP", "Transformer", "LinearRegression"]
COVARIATES = ["--data.future_covariates", "[known]", "--data.past_covariates", "[late]"]


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("model", models())
def test_no_leak_and_no_dependence_on_the_batch_size(metercast, fleet, model, strategy):
    random = np.random.default_rng(0)
    frame = fleet.assign(known=random.normal(size=1000), late=random.normal(size=1000), new=fleet["a"])
    frame.loc[frame.index[:760], "new"] = np.nan
    frame.loc[frame.index[890:905], ["a", "late"]] = (
        np.nan
    )  # A gap across the origin, which must not be interpolated.
    run = metercast.fit(frame, "--data.strategy", strategy, *COVARIATES, model=model)
    assert (run.metrics["test"]["windows"], run.metrics["test"]["points"]) == (4 * 177, (4 * 177 - 15) * 24)

    again = metercast.evaluate("test", run, "--data.batch_size", 7, "--output", "backtest.csv")
    np.testing.assert_allclose(*(pd.Series(each.metrics["test"]) for each in (again, run)), rtol=1e-5)

    origin = frame.index[900].isoformat()
    changed = frame.copy()
    changed.loc[origin:, ["a", "b", "c", "new", "late"]] = random.normal(1e4, 1e3, (100, 5))
    forecast = metercast.predict(run, "--origin", origin)
    pd.testing.assert_frame_equal(
        metercast.predict(run, "--origin", origin, data=changed), forecast, check_exact=True
    )

    both = pd.read_csv("backtest.csv").merge(forecast, on=["series", "origin", "timestamp"])
    assert len(both) == 4 * 24 - 5
    np.testing.assert_allclose(both["forecast_x"], both["forecast_y"], rtol=1e-4)


@pytest.mark.parametrize("model", LEARNING)
def test_the_test_part_steers_nothing_and_a_seed_repeats_a_run(metercast, fleet, model):
    changed = fleet.copy()
    changed.iloc[800:] *= 7
    first, second = (metercast.fit(frame, "--seed_everything", 3, model=model) for frame in (fleet, changed))
    torch.testing.assert_close(first.weights, second.weights, rtol=0, atol=0)
    assert first.metrics["validation"] == second.metrics["validation"]


@pytest.mark.parametrize("model", LEARNING)
def test_one_meters_data_do_not_affect_anothers_local_model(metercast, fleet, model):
    changed = fleet.assign(a=np.random.default_rng(1).lognormal(0, 3, 1000))
    changed.iloc[100:500, 0] = np.nan
    flags = ["--data.strategy", "local"]
    if model != "LinearRegression":
        flags += ["--model.clip_norm", 0.01, "--model.patience", 1, "--model.validate_every", 1]
    forecasts = [
        metercast.predict(metercast.fit(frame, *flags, model=model)).set_index("series")["forecast"]
        for frame in (fleet, changed, fleet[["b"]])
    ]
    assert forecasts[0]["b"].tolist() == forecasts[1]["b"].tolist() == forecasts[2]["b"].tolist()
    assert forecasts[0]["a"].tolist() != forecasts[1]["a"].tolist()


@pytest.mark.parametrize("model", LEARNING)
def test_a_multivariate_model_reads_the_other_meters(metercast, fleet, model):
    run = metercast.fit(fleet, "--data.strategy", "multivariate", model=model)
    before, after = (
        metercast.predict(run, data=frame) for frame in (fleet, fleet.assign(c=fleet["c"][::-1].to_numpy()))
    )
    assert before["forecast"][:24].tolist() != after["forecast"][:24].tolist()


@pytest.mark.parametrize("model", LEARNING)
def test_a_known_covariate_is_learned_and_beats_last_week(metercast, make_fleet, model):
    frame = make_fleet(2000, meters="a")
    frame["known"] = np.random.default_rng(0).normal(size=2000)
    frame["a"] += frame["known"]
    shape = ["--data.lookback", 8, "--data.horizon", 2, "--data.future_covariates", "known"]
    budget = [
        "--trainer.max_steps",
        150,
        "--model.validate_every",
        75,
        "--model.learning_rate",
        0.02,
        "--model.averaging",
        0,
    ]
    run = metercast.fit(frame, *shape, *([] if model == "LinearRegression" else budget), model=model)
    # Without the covariate no model could do better than 0.8, the mean size of its standard normal effect.
    assert run.metrics["test"]["mae"] < 0.6 < (frame["a"].diff(168)[1600:].abs().mean())
