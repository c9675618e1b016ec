"""What holds for every model under every strategy, through the real command line."""

import numpy as np
import pandas as pd
import pytest
import torch

from metercast.lightning_modules.catalogue import models

STRATEGIES = ["global", "local", "multivariate", "clustered"]
LEARNING = ["ProfileMLP", "Transformer", "LinearRegression"]
SLOWEST = ["AutoregressiveTransformer", "FEDformer", "Autoformer", "TFT"]
TRAINED = [name for name, model in models().items() if model.fitted_by not in ("nothing", "pretraining")]
COVARIATES = ["--data.future_covariates", "[known]", "--data.past_covariates", "[late]"]


def pairs():
    """CI runs the default model under every strategy, and most others under one."""
    for number, model in enumerate(models()):
        for strategy in STRATEGIES:
            in_ci = model == "ProfileMLP" or (strategy == STRATEGIES[number % 4] and model not in SLOWEST)
            yield pytest.param(model, strategy, marks=() if in_ci else pytest.mark.exhaustive)


def in_ci_only(chosen):
    return [pytest.param(name, marks=() if name in chosen else pytest.mark.exhaustive) for name in TRAINED]


@pytest.mark.parametrize(("model", "strategy"), list(pairs()))
def test_no_leak_and_no_dependence_on_the_batch_size(metercast, fleet, model, strategy, request):
    random = np.random.default_rng(0)
    frame = fleet.assign(known=random.normal(size=1000), late=random.normal(size=1000), new=fleet["a"])
    frame.loc[frame.index[:760], "new"] = np.nan
    frame.loc[frame.index[890:905], ["a", "late"]] = (
        np.nan
    )  # A gap across the origin, which must not be interpolated.
    flags = [
        "--data.strategy",
        strategy,
        "--data.clusters",
        2,
        "--model.quantiles",
        "[0.1,0.5,0.8,0.9]",
        *COVARIATES,
    ]
    if model == "Chronos":
        flags += ["--model.name", request.getfixturevalue("tiny_chronos")]
    run = metercast.fit(frame, *flags, model=model)
    assert (run.metrics["test"]["windows"], run.metrics["test"]["points"]) == (4 * 177, (4 * 177 - 15) * 24)

    again = metercast.evaluate("test", run, "--data.batch_size", 7, "--output", "backtest.csv")
    scores = (pd.Series(each.metrics["test"]) for each in (again, run))
    np.testing.assert_allclose(*scores, rtol=1e-5, atol=1e-6)  # A bias lies near zero.

    origin = frame.index[900].isoformat()
    changed = frame.copy()
    changed.loc[origin:, ["a", "b", "c", "new", "late"]] = random.normal(1e4, 1e3, (100, 5))
    forecast = metercast.predict(run, "--origin", origin)
    pd.testing.assert_frame_equal(
        metercast.predict(run, "--origin", origin, data=changed), forecast, check_exact=True
    )

    both = pd.read_csv("backtest.csv").merge(forecast, on=["series", "origin", "timestamp"])
    assert len(both) == 4 * 24 - 5
    for column in ("forecast", "q0.1", "q0.9"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], rtol=1e-4, atol=1e-4)
    assert (np.diff(pd.read_csv("backtest.csv").filter(like="q0."), axis=1) >= 0).all()
    assert set(forecast["status"][forecast["series"] == "b"]) <= {"ok", "suspect"}  # For the gap in `late`.


@pytest.mark.parametrize("model", in_ci_only([*LEARNING, "RandomForest", "Informer"]))
def test_the_test_part_steers_nothing_and_a_seed_repeats_a_run(metercast, fleet, model):
    changed = fleet.copy()
    changed.iloc[800:] *= 7
    flags = [
        "--seed_everything",
        3,
        "--model.quantiles",
        "[0.9]",
        "--data.strategy",
        "clustered",
        "--data.clusters",
        2,
    ]
    first, second = (metercast.fit(frame, *flags, model=model) for frame in (fleet, changed))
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


@pytest.mark.parametrize("model", in_ci_only([*LEARNING, "PatchTST"]))
def test_a_multivariate_model_reads_the_other_meters_if_it_says_so(metercast, fleet, model):
    run = metercast.fit(fleet, "--data.strategy", "multivariate", model=model)
    before, after = (
        metercast.predict(run, data=frame) for frame in (fleet, fleet.assign(c=fleet["c"][::-1].to_numpy()))
    )
    assert (before["forecast"][:24].tolist() != after["forecast"][:24].tolist()) == models()[
        model
    ].mixes_channels


@pytest.mark.parametrize(
    "model", in_ci_only([*LEARNING, "Blend", "LSTM", "PatchTST", "Seq2Seq", "WeeklyProfile"])
)
def test_it_learns_a_covariate_and_beats_persistence(metercast, make_fleet, model):
    frame = make_fleet(2000, meters="a")
    frame["known"] = np.random.default_rng(0).normal(size=2000)
    frame["a"] += frame["known"]
    flags = ["--data.lookback", 8, "--data.horizon", 2, "--data.future_covariates", "known"]
    if models()[model].fitted_by == "gradients":
        flags += ["--trainer.max_steps", 100, "--model.validate_every", 50, "--data.batch_size", 64]
        flags += ["--model.learning_rate", 0.03, "--model.averaging", 0]
    elif model == "Blend":
        flags += ["--trainer.max_steps", 20]
    elif model == "RandomForest":
        flags += ["--model.feature_share", 1]
    error = metercast.fit(frame, *flags, model=model).metrics["test"]["mae"]
    assert error < 0.85 * frame["a"].diff(168)[1600:].abs().mean()
    # Without the covariate no model could do better than 0.8, the mean size of its standard normal effect.
    assert (error < 0.65) == (model != "WeeklyProfile")
