import errno
import os
import stat
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from metercast.datamodules.panel.mapped import write_array
from metercast.storage.files import replacing, write_text

ROOT = Path(__file__).parents[3]
FULL = OSError(errno.ENOSPC, "No space left on device")
PLUGIN = "import metercast\nclass Mine(metercast.models.Persistence): ..."
WITH_LITTLE_ROOM = """
import resource, sys
import cli, metercast.reports.data_picture
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for flag in sys.argv[1:]:
    print(cli.main(["inspect", "--data.path=load.csv", flag]))
"""


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize("permissions", [0o600, 0o664, 0o444])
def test_a_file_keeps_its_mode_and_its_draft_is_private(tmp_path, permissions):
    (path := tmp_path / "forecast.csv").touch()
    path.chmod(permissions)
    with replacing(path) as draft:
        draft.write_text("new")
        assert mode(draft) == 0o600
    assert (path.read_text(), mode(path)) == ("new", permissions)


def test_a_new_file_gets_the_usual_mode(tmp_path):
    write_text(tmp_path / "ours", "")
    (tmp_path / "usual").touch()
    assert mode(tmp_path / "ours") == mode(tmp_path / "usual")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_file_keeps_its_owner_and_group(tmp_path):
    (path := tmp_path / "forecast.csv").touch()
    os.chown(path, 1234, 5678)
    write_text(path, "new")
    assert (path.stat().st_uid, path.stat().st_gid) == (1234, 5678)


def test_an_output_is_written_through_its_link(metercast, fleet):
    command, link = ["inspect", "--data.path", metercast.save(fleet), "--output"], Path("latest.csv")
    link.symlink_to("archive/today.csv")
    for _ in ("before the target exists", "and after"):
        metercast.ok(*command, link)
        assert link.is_symlink()
        assert [path.read_text()[:7] for path in Path("archive").iterdir()] == ["series,"]
    Path("loop.csv").symlink_to("loop.csv")
    assert "loop.csv: Too many levels" in metercast.refuses(*command, "loop.csv")


def test_no_output_overwrites_what_a_command_or_its_training_read(metercast, fleet):
    load, weather = metercast.save(fleet), metercast.save(fleet[["a"]].add_prefix("temperature_"))
    Path("mine").write_text("seed_everything: 0")
    Path("plugin.py").write_text(PLUGIN)
    run = metercast.fit(load, "--data.covariates", weather, "--plugin", "plugin.py", model="Persistence")
    Path("soft.csv").symlink_to(load)
    Path("hard.csv").hardlink_to(load)
    Path("model.onnx.json").symlink_to(run.best)
    inputs = [load, weather, "soft.csv", "hard.csv", "mine", "plugin.py", run.best]
    before = [Path(path).read_bytes() for path in inputs]
    flags = [
        "--ckpt_path",
        run.best,
        "--data.path",
        metercast.save(fleet + 1),
        "--config",
        "mine",
        "--output",
    ]
    for command in ("predict", "test"):
        for path in inputs:
            assert "is also an input" in metercast.refuses(command, *flags, path)
    assert "model.onnx.json is an input" in metercast.refuses("export", *flags, "model.onnx")
    assert "is also an input" in metercast.refuses("inspect", *flags[2:], "mine")
    assert [Path(path).read_bytes() for path in inputs] == before


def test_a_full_disk_names_each_kind_of_output_and_leaves_the_earlier_one(tmp_path, fleet):
    fleet.to_csv(tmp_path / "load.csv")
    outputs = {"a.csv": "--output", "a.parquet": "--output", "a.png": "--plot"}
    for name in outputs:
        (tmp_path / name).write_text("earlier")
    command = [sys.executable, "-B", "-c", WITH_LITTLE_ROOM, *(f"{outputs[name]}={name}" for name in outputs)]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.stdout.split() == ["2"] * 3
    named = [line.partition(": File too large")[0] for line in result.stderr.splitlines()]
    assert named == [f"error: Cannot use {name}" for name in outputs]
    assert {path.read_text() for path in tmp_path.iterdir() if path.name != "load.csv"} == {"earlier"}


@pytest.mark.parametrize(("room", "name"), [(0, "config.yaml"), (1, "checkpoints/last.ckpt")])
def test_a_full_disk_names_the_file_of_a_run_and_the_folder_can_be_used_again(metercast, fleet, room, name):
    command = ["fit", "--data.path", metercast.save(fleet), "--model", "Persistence", "--report", "false"]
    command += ["--trainer.default_root_dir", "run"]
    with mock.patch("os.fsync", side_effect=[*[None] * room, FULL]):
        assert f"Cannot use run/{name}: No space left" in metercast.refuses(*command)
    assert not [*Path("run").rglob("*.partial"), *Path("run").rglob("*.ckpt")]
    metercast.ok(*command)


def test_a_full_disk_names_the_file_of_the_cache(tmp_path):
    with mock.patch("os.fsync", side_effect=FULL), pytest.raises(OSError, match=r"No space.*load\.npy"):
        write_array(tmp_path / "load.npy", 10, [np.zeros((10, 100))])
    assert not list(tmp_path.iterdir())
