"""A run's folder stands for the right one of its checkpoints, and the default `fit` refits."""

from pathlib import Path

import pytest

from metercast.config.lightning_cli import parse_command
from metercast.config.options import COMMANDS, FitOptions
from metercast.training import trainers


@pytest.mark.parametrize(
    ("flags", "refits"),
    [
        ([], True),
        (["--model.width", "8"], True),
        (["--refit", "false"], False),
        (["--model", "ProfileMLP"], False),
        (["--model", "ProfileMLP", "--refit"], True),
        (["--data.folds", "2"], False),
    ],
)
def test_a_fit_that_names_no_model_refits(flags, refits):
    assert parse_command(FitOptions, flags)[0].refit is refits


def test_a_folder_gives_the_refitted_model_to_forecast_and_the_best_to_score(metercast, fleet):
    run = metercast.fit(fleet, model="LinearRegression")

    def chosen(command, key="ckpt_path"):
        config, _ = parse_command(COMMANDS[command], [f"--{key}", str(run.folder)])
        return Path(getattr(config, key)).name

    assert chosen("predict") == "best.ckpt"
    metercast.ok("fit", "--ckpt_path", run.folder, "--refit")
    assert "refitted already" in metercast.ok("fit", "--ckpt_path", run.last, "--refit").err
    assert [chosen(command) for command in ("predict", "serve", "export")] == ["final.ckpt"] * 3
    assert [chosen("test"), chosen("validate"), chosen("fit", "init_from")] == ["best.ckpt"] * 3


def test_cuda_is_asked_for_deterministic_kernels(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    assert trainers.repeatable_settings({}) == {"deterministic": "warn"}
    assert trainers.repeatable_settings({"accelerator": "cpu"}) == {}


def test_scores_without_a_report_remove_the_earlier_one_but_not_the_users(metercast, fleet):
    run, report = metercast.fit(fleet, model="Persistence"), Path("scores/report.html")
    test = ["test", "--ckpt_path", run.folder, "--trainer.default_root_dir", "scores"]
    metercast.ok(*test)
    metercast.ok(*test, "--report", "false")
    assert not report.exists()
    report.write_text("mine")
    metercast.ok(*test, "--report", "false")
    assert report.read_text() == "mine"
