import json
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from metercast.lightning_modules.catalogue import models

NOT_EXPORTABLE = {"Autoformer", "FEDformer", "GradientBoosting", "Informer", "RandomForest"}


def exported(metercast, run):
    metercast.ok("export", "--ckpt_path", run.best, "--output", "model.onnx")
    return onnxruntime.InferenceSession("model.onnx"), json.loads(Path("model.onnx.json").read_text())


def inputs_by_the_description(description, frame, origin, names):
    """As a user's own program would make them, without metercast."""
    shapes = {entry["name"]: entry for entry in description["inputs"]}
    lookback, horizon = shapes["load"]["shape"][2], shapes["future_covariates"]["shape"][1]
    rows = frame.iloc[origin - lookback : origin + horizon]
    times, columns = rows.index, dict(rows.items())
    for name, turn in (
        ("hour", times.hour / 24),
        ("weekday", times.day_of_week / 7),
        ("month", (times.month - 1) / 12),
    ):
        columns |= {f"{name}_sin": np.sin(2 * np.pi * turn), f"{name}_cos": np.cos(2 * np.pi * turn)}
    for name, days in (("workday", 0), ("next_day_workday", 1), ("previous_day_workday", -1)):
        columns[name] = (times.day_of_week + days) % 7 < 5
    columns |= dict.fromkeys(("holiday", "christmas"), np.zeros(len(rows)))
    past, future = (
        np.stack([columns[name] for name in shapes[key]["columns"]], axis=1)
        for key in ("past_covariates", "future_covariates")
    )
    shared = {
        "past_covariates": past[:lookback][-shapes["past_covariates"]["shape"][1] :],
        "future_covariates": future[lookback:],
        "week_slot": (24 * times.day_of_week + times.hour).to_numpy(),
        "lead": 0,
    }
    load = rows[names].to_numpy().T[:, None, :lookback]
    inputs = {name: np.stack([entry] * len(names)) for name, entry in shared.items()} | {
        "load": load,
        "observed": load == load,
    }
    inputs["meter"] = np.array(
        [description["meters"].index(name) if name in description["meters"] else -1 for name in names]
    )
    return {name: inputs[name].astype(entry["dtype"]) for name, entry in shapes.items()}


@pytest.mark.parametrize(
    ("model", "strategy"),
    [("ProfileMLP", "global"), pytest.param("Transformer", "local", marks=pytest.mark.exhaustive)],
)
def test_onnx_runtime_gives_predicts_forecast_from_real_units(metercast, fleet, model, strategy):
    random = np.random.default_rng(0)
    frame = fleet.assign(temp=random.normal(10, 5, 1000), price=random.normal(80, 9, 1000))
    flags = [
        "--data.future_covariates",
        "temp",
        "--data.past_covariates",
        "price",
        "--model.quantiles",
        "[0.1,0.9]",
    ]
    run = metercast.fit(frame, *flags, "--data.strategy", strategy, model=model)
    session, description = exported(metercast, run)
    assert str(Path(__file__).parents[3]).encode() not in Path("model.onnx").read_bytes()
    example = np.load("model.onnx.example.npz")
    for name in ("load", "past_covariates", "future_covariates"):
        assert np.isin(example[name], frame.to_numpy(np.float32)).mean() < 0.01
    assert example["past_covariates"][..., -2:].std(axis=1).max() < 1e-3
    assert np.isfinite(example["quantiles"]).all()
    frame["new"] = frame["b"] * 3 + 50
    expected = metercast.predict(run, "--origin", frame.index[900], data=frame).set_index("series")
    for names in (["c", "a", "new", "b"], ["b"]):
        forecasts, quantiles = session.run(None, inputs_by_the_description(description, frame, 900, names))
        for name, ours in zip(
            names, np.concatenate([forecasts[:, 0, :, None], quantiles[:, 0]], axis=-1), strict=True
        ):
            theirs = expected.loc[name, ["forecast", "q0.1", "q0.9"]].to_numpy(float)
            served = name != "new" or description["serves_other_meters"]
            np.testing.assert_allclose(
                ours, theirs if served else np.nan, rtol=0, atol=1e-4 * frame[name].std()
            )


@pytest.mark.exhaustive
@pytest.mark.parametrize(("number", "model"), list(enumerate(sorted(models().keys() - {"Chronos"}))))
def test_every_model_is_exported_or_says_why_not(metercast, fleet, number, model):
    fleet.iloc[-30:-20, 0] = np.nan
    flags = [
        ["--data.strategy", "multivariate"],
        ["--data.issue_time", "10:00"],
        ["--data.scaler", "pooled"],
    ][number % 3]
    if model == "AutoregressiveTransformer":
        flags = ["--data.horizon", 3]  # Each step is traced.
    run = metercast.fit(fleet, *flags, model=model)
    if model in NOT_EXPORTABLE:
        assert "cannot be exported" in metercast.refuses(
            "export", "--ckpt_path", run.best, "--output", "model.onnx"
        )
        assert not Path("model.onnx").exists()
        return
    session, description = exported(metercast, run)
    example = np.load("model.onnx.example.npz")
    (forecast,) = session.run(
        None, {entry["name"]: example[entry["name"]] for entry in description["inputs"]}
    )
    assert np.isfinite(forecast).all()
    np.testing.assert_allclose(forecast, example["forecast"], rtol=1e-4)


def test_a_file_of_the_users_beside_the_model_is_kept(metercast, fleet):
    run = metercast.fit(fleet, model="Persistence")
    Path("model.onnx.json").write_text('{"mine": 1}')
    refusal = metercast.refuses("export", "--ckpt_path", run.best, "--output", "model.onnx")
    assert "model.onnx.json is not as metercast wrote it" in refusal
    assert [file.read_text() for file in Path().glob("model.onnx*")] == ['{"mine": 1}']


def test_what_cannot_be_exported_says_so(metercast, fleet, tiny_chronos):
    for run, expected in (
        (
            metercast.fit(fleet, "--model.name", tiny_chronos, "--data.stride", 97, model="Chronos"),
            "cannot be exported",
        ),
        (
            metercast.fit(
                pd.DataFrame({f"meter {number}": fleet["a"] + number for number in range(17)}),
                "--data.strategy",
                "local",
                model="Persistence",
            ),
            "Choose meters",
        ),
    ):
        assert expected in metercast.refuses("export", "--ckpt_path", run.best, "--output", "model.onnx")
    assert not list(Path().glob("model.onnx*"))
