import numpy as np
import pytest
import torch

from metercast.lightning_modules.gradients.bank import ModelSelection
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.training import trainers


def test_each_model_stops_by_its_own_scores():
    selection = ModelSelection(2, patience=2)
    kept = [
        [selection.record(model, score, 1) for model, score in enumerate(scores)]
        for scores in ((3, 3), (4, 2), (3, 5))
    ]
    assert kept == [[True, True], [False, True], [False, False]]
    assert selection.running_models() == [1]


def test_the_papers_warm_up_decay_and_validation_times(metercast, fleet):
    run = metercast.fit(
        fleet,
        *("--model.schedule", "per_validation", "--model.decay", 0.5, "--model.warmup_steps", 2),
        *("--model.learning_rate", 0.01, "--model.validate_every", 3, "--model.validate_each_epoch", "true"),
        *("--trainer.limit_train_batches", 4, "--trainer.max_steps", 7, "--trainer.log_every_n_steps", 1),
        model="Transformer",
    )
    assert run.log["train/learning_rate"].dropna().tolist() == pytest.approx(
        [0.005, 0.01, 0.01, 0.005, 0.0025, 0.0025, 0.00125]
    )
    assert run.log.dropna(subset="validation/mae_scaled")["step"].tolist() == [2, 3, 5, 6, 7]


def test_training_stops_early_and_keeps_the_best_weights(metercast, fleet):
    noise = fleet.assign(**{name: np.random.default_rng(1).normal(size=1000) for name in "a"})[["a"]]
    flags = [
        "--trainer.max_steps",
        500,
        "--model.patience",
        2,
        "--model.learning_rate",
        0.1,
        "--model.averaging",
        0,
    ]
    run = metercast.fit(noise, *flags)
    *checks, final = run.log["validation/mae_scaled"].dropna()
    assert run.log["step"].max() < 500
    assert final == pytest.approx(min(checks)) == checks[-3]


def test_a_loss_that_turns_nan_is_explained(metercast, fleet):
    flags = ["--model.learning_rate", 1e30, "--model.loss", "mse", "--trainer.default_root_dir", "run"]
    message = metercast.refuses("fit", "--data.path", metercast.save(fleet), *flags)
    assert "NaN" in message
    assert "--model.learning_rate" in message
    assert not (metercast.folder / "run" / "metrics.json").exists()


@pytest.mark.parametrize("bad", [0, 2])
def test_one_diverging_local_model_does_not_stop_the_others(metercast, fleet, monkeypatch, bad):
    healthy = metercast.predict(metercast.fit(fleet, "--data.strategy", "local"))
    prepare = NeuralForecaster.start_training

    def prepare_with_one_broken(self):
        prepare(self)
        torch.nn.init.constant_(self.learners[bad].input.bias, torch.nan)

    monkeypatch.setattr(NeuralForecaster, "start_training", prepare_with_one_broken)
    run = metercast.fit(fleet, "--data.strategy", "local")
    forecast, broken = metercast.predict(run), healthy["series"] == "abc"[bad]
    assert f"NaN or infinite for {'abc'[bad]}." in run.result.err
    assert set(forecast["status"][broken]) == {"fallback"}
    assert forecast[~broken].equals(healthy[~broken])


def test_the_transformer_trains_in_bfloat16_where_it_is_native(metercast, fleet, monkeypatch):
    runs = []
    for native in (False, True):
        monkeypatch.setattr(trainers, "has_native_bfloat16", lambda _, native=native: native)
        runs.append(metercast.fit(fleet, "--trainer.gradient_clip_val", 0.5, model="Transformer"))
    full, half = (run.metrics["test"]["mae_scaled"] for run in runs)
    assert half != full
    assert half == pytest.approx(full, rel=0.05)
    assert metercast.evaluate("test", runs[1]).metrics["test"]["mae_scaled"] == half


@pytest.mark.parametrize(
    "flags",
    [
        ["--trainer.max_steps", -1, "--trainer.max_epochs", 1],
        ["--trainer.limit_val_batches", 0],
        ["--trainer.val_check_interval", 100],
        ["--trainer.accumulate_grad_batches", 2, "--model.loss", "huber"],
        ["--data.batch_size", 10**5],
        ["--trainer.num_sanity_val_steps", 1, "--trainer.logger", "false"],
        ["--trainer.callbacks+", "EarlyStopping", "--trainer.callbacks.monitor", "validation/mae"],
    ],
)
def test_lightnings_flags_still_end_in_a_trained_model(metercast, fleet, flags):
    run = metercast.fit(fleet, *flags)
    assert run.weights["ready"].all()
    assert run.weights["networks.0.head.weight"].any()
    assert run.metrics["test"]["windows"] == 3 * 177


def test_limited_scores_say_so_and_are_not_set_beside_the_rules(metercast, fleet):
    run = metercast.fit(fleet, "--trainer.fast_dev_run", "true", "--data.batch_size", 8)
    assert run.metrics["test"]["windows"] == 32
    assert "only the first batches" in run.result.err
    assert "yesterday" not in run.result.out


def test_the_validation_loss_is_the_training_loss_on_validation_windows(metercast, fleet):
    log = metercast.fit(fleet, "--model.loss", "mse", "--data.batch_size", 16).log.dropna(
        subset="validation/loss"
    )
    assert len(log) == 2
    np.testing.assert_allclose(log["validation/loss"], log["validation/mse_scaled"], rtol=1e-4)
