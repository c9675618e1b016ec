import os
import signal
from pathlib import Path
from unittest import mock

import pytest
import torch

from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.gradients.callbacks import TrainingLog
from metercast.training import fitting

FLAGS = [
    "--trainer.max_steps",
    8,
    "--data.batch_size",
    16,
    "--trainer.limit_train_batches",
    5,
    "--model.quantiles",
    "[0.9]",
]


def repeat(metercast, run):
    return metercast(
        "fit",
        "--config",
        run.folder / "config.yaml",
        "--trainer.default_root_dir",
        "cut",
        "--report",
        "false",
    )


def cut_short(folder):
    return {torch.load(path)["cut_short"] for path in Path(folder, "checkpoints").iterdir()}


def assert_resumes_to(metercast, run):
    metercast.ok("fit", "--ckpt_path", "cut/checkpoints/last.ckpt", "--report", "false")
    assert cut_short("cut") == cut_short(run.folder) == {False}
    torch.testing.assert_close(
        torch.load("cut/checkpoints/best.ckpt")["state_dict"], run.weights, rtol=0, atol=0
    )


@pytest.mark.parametrize(
    ("model", "step"),
    [
        ("Blend", 3),
        *(
            pytest.param("ProfileMLP", step, marks=() if step in (0, 4, 7) else pytest.mark.exhaustive)
            for step in range(8)
        ),
    ],
)
def test_a_signal_at_any_step_saves_and_the_run_goes_on_to_the_same_weights(metercast, fleet, model, step):
    whole, number = metercast.fit(fleet, *FLAGS, model=model), (signal.SIGTERM, signal.SIGINT)[step % 2]

    def send(log, trainer, *_):
        if trainer.global_step == step:
            os.kill(os.getpid(), number)

    with mock.patch.object(TrainingLog, "on_train_batch_start", send):
        result = repeat(metercast, whole)
    assert result.code == 128 + number
    assert "metercast fit --ckpt_path cut/checkpoints/last.ckpt" in result.err
    assert cut_short("cut") == {True}
    assert_resumes_to(metercast, whole)


def test_a_run_that_dies_before_its_first_validation_resumes(metercast, fleet):
    whole = metercast.fit(fleet, *FLAGS)
    with mock.patch.object(TrainingLog, "on_train_batch_start", side_effect=KeyboardInterrupt):
        assert repeat(metercast, whole).code == 130
    assert cut_short("cut") == {True}
    assert_resumes_to(metercast, whole)


def test_a_run_that_dies_while_it_calibrates_is_cut_short_until_it_is_resumed(metercast, fleet):
    whole = metercast.fit(fleet, *FLAGS, model="LinearRegression")
    with mock.patch.object(Forecaster, "calibrate", side_effect=KeyboardInterrupt):
        assert repeat(metercast, whole).code == 130
    assert cut_short("cut") == {True}
    assert_resumes_to(metercast, whole)


@pytest.mark.parametrize("model", ["ProfileMLP", "LinearRegression"])
def test_a_run_that_dies_while_it_scores_is_not_trained_again(metercast, fleet, model):
    whole = metercast.fit(fleet, *FLAGS, model=model)
    with mock.patch.object(fitting, "assess", side_effect=KeyboardInterrupt):
        assert repeat(metercast, whole).code == 130
    assert cut_short("cut") == {False}
    assert "already holds a run" in repeat(metercast, whole).err
    with mock.patch.object(TrainingLog, "on_train_batch_start", side_effect=AssertionError):
        assert_resumes_to(metercast, whole)
