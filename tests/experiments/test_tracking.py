import json
import os
import struct

import pytest
import yaml
from wandb.proto.wandb_internal_pb2 import Record

BLOCK, HEADER = 32_768, 7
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


def wandb_records(path):
    """A .wandb file is blocks of chunks; a record ends with a chunk of type 1 or 4."""
    content, position, record = path.read_bytes(), HEADER, b""
    while position < len(content):
        if (left := BLOCK - position % BLOCK) < HEADER:
            position += left
            continue
        length, kind = struct.unpack_from("<HB", content, position + 4)
        record += content[position + HEADER : position + HEADER + length]
        position += HEADER + length
        if kind in (1, 4):
            yield Record.FromString(record)
            record = b""


@pytest.fixture(autouse=True)
def private_wandb(monkeypatch, tmp_path):
    """No login, and nothing beyond loopback."""
    for name in list(os.environ):
        if name.startswith("WANDB_"):
            monkeypatch.delenv(name)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("WANDB_BASE_URL", "http://127.0.0.1:9")


def test_the_csv_log_is_always_written(metercast, fleet):
    run = metercast.fit(fleet)
    assert set(run.log) >= LOGGED
    assert yaml.safe_load((run.folder / "logs/version_0/hparams.yaml").read_text())["model.width"] == 16
    assert not (run.folder / "wandb").exists()


def test_each_offline_run_holds_its_own_config_and_scores(metercast, fleet):
    for width in (8, 12):
        run = metercast.fit(fleet, "--wandb", "offline", "--model.width", width)
        (file,) = run.folder.glob("wandb/offline-run-*/*.wandb")
        history, config = {}, {}
        for record in wandb_records(file):
            history |= {item.nested_key[0]: json.loads(item.value_json) for item in record.history.item}
            config |= {item.key or item.nested_key[0]: item.value_json for item in record.config.update}
        assert set(history) >= LOGGED
        assert history["validation/mae_scaled"] == run.metrics["validation"]["mae_scaled"]
        assert config["model.width"] == str(width)
    assert "WANDB_MODE" not in os.environ


def test_online_without_a_login_costs_no_training(metercast, fleet):
    run = metercast.fit(fleet, "--wandb", "online", model="Persistence")
    assert "Logging offline" in run.result.err
    assert list(run.folder.glob("wandb/offline-run-*/*.wandb"))
