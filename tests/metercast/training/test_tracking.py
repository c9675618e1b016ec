import os

import pytest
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


@pytest.mark.parametrize("upload", [False, True])
def test_online_gets_names_and_the_checkpoint_only_if_asked(metercast, fleet, read_wandb, upload):
    """Without a login the run falls back to files, which hold what would have been sent."""
    named = fleet.set_axis(["mill_road", "b", "boiler_house"], axis=1)
    flags = ["--data.series", "[mill_road,b]", "--data.past_covariates", "boiler_house", "--wandb", "online"]
    run = metercast.fit(named, *flags, "--wandb_upload", upload, model="Persistence")
    sent = b"".join(file.read_bytes() for file in (run.folder / "wandb").rglob("*") if file.is_file())
    logged = read_wandb(run.folder)
    assert (b"mill_road" in sent, b"boiler_house" in sent, bool(logged.artifacts)) == (upload,) * 3
    assert logged.history["test/mae"] == run.metrics["test"]["mae"]
