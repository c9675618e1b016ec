import os

import yaml

LOGGED = {
    "train/loss",
    "validation/loss",
    "train/learning_rate",
    "train/windows_per_second",
    "cost/fit_seconds",
}
LOGGED |= {
    f"{part}/{name}"
    for part in ("validation", "test")
    for name in ("mae", "rmse", "mae_scaled", "mse_scaled", "mape", "nmae")
}


def test_the_csv_log_is_always_written(metercast, fleet):
    run = metercast.fit(fleet)
    assert set(run.log) >= LOGGED
    assert yaml.safe_load((run.folder / "logs/version_0/hparams.yaml").read_text())["model.width"] == 16
    assert not (run.folder / "wandb").exists()


def test_each_offline_run_holds_its_own_config_and_scores(metercast, fleet, read_wandb):
    for width in (8, 12):
        run = metercast.fit(fleet, "--wandb", "offline", "--model.width", width)
        history, config = (logged := read_wandb(run.folder)).history, logged.config
        assert set(history) >= LOGGED
        assert history["validation/mae_scaled"] == run.metrics["validation"]["mae_scaled"]
        assert config["model.width"] == width
    assert "WANDB_MODE" not in os.environ


def test_online_without_a_login_costs_no_training(metercast, fleet):
    run = metercast.fit(fleet, "--wandb", "online", model="Persistence")
    assert "Logging offline" in run.result.err
    assert list(run.folder.glob("wandb/offline-run-*/*.wandb"))
