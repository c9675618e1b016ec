import errno
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

from metercast.storage.files import write_tensors

CLI = Path(__file__).parents[3] / "cli.py"


@pytest.mark.exhaustive
def test_a_new_process_in_another_folder_forecasts_the_same(metercast, fleet, tmp_path_factory):
    run = metercast.fit(metercast.save(fleet).name, "--data.strategy", "local")
    elsewhere = tmp_path_factory.mktemp("elsewhere")
    command = [sys.executable, CLI, "predict", "--ckpt_path", run.last, "--output", "forecast.csv"]
    subprocess.run(command, cwd=elsewhere, check=True, capture_output=True)
    pd.testing.assert_frame_equal(
        pd.read_csv(elsewhere / "forecast.csv"), metercast.predict(run), check_exact=True
    )
    assert [torch.load(path, weights_only=True)["format_version"] for path in (run.best, run.last)] == [7, 7]


class CreatesAFile:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_unusable_checkpoints_are_refused_and_nothing_in_them_runs(metercast, fleet, monkeypatch):
    run = metercast.fit(fleet, model="Persistence")
    good = torch.load(run.best, weights_only=True)
    Path("foreign.py").write_text("open('ran', 'w')")
    monkeypatch.syspath_prepend(metercast.folder)

    def refusal(content):
        Path("bad.ckpt").write_bytes(content) if isinstance(content, bytes) else torch.save(
            content, "bad.ckpt"
        )
        return metercast.refuses("predict", "--ckpt_path", "bad.ckpt", "--output", "forecast.csv")

    for content in (
        b"",
        b"time,load\n",
        run.best.read_bytes()[:-99],
        {"state_dict": {}},
        {**good, "x": CreatesAFile()},
    ):
        assert "not a metercast checkpoint" in refusal(content)
    assert "newer metercast" in refusal({**good, "format_version": 99})
    assert "holds a foreign.Model, which came from outside" in refusal(
        {**good, "config": {**good["config"], "model": "foreign.Model"}}
    )

    torch.save({**good, "hyper_parameters": {"_class_path": "foreign.Model"}}, run.best)
    assert len(metercast.predict(run)) == 3 * 24
    assert not Path("ran").exists()


def test_a_full_disk_leaves_the_earlier_checkpoint(tmp_path, monkeypatch):
    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    write_tensors({"step": 1}, tmp_path / "last.ckpt")
    monkeypatch.setattr(Path, "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*/last\.ckpt'"):
        write_tensors({"step": 2}, tmp_path / "last.ckpt")
    assert [torch.load(path, weights_only=True) for path in tmp_path.iterdir()] == [{"step": 1}]


@pytest.mark.parametrize("batches_per_epoch", [3, 4])
def test_an_interrupted_run_resumes_to_the_same_weights(metercast, fleet, batches_per_epoch):
    flags = ["--data.strategy", "local", "--trainer.max_steps", 12, "--data.batch_size", 16]
    whole = metercast.fit(fleet, *flags, "--trainer.limit_train_batches", batches_per_epoch)
    assert "has finished" in metercast.refuses("fit", "--ckpt_path", whole.last)

    metercast.repeat_until(whole, 7)
    assert "last.ckpt" in metercast.refuses("fit", "--ckpt_path", "cut/checkpoints/best.ckpt")
    assert "data differ" in metercast.refuses(
        "fit", "--ckpt_path", "cut/checkpoints/last.ckpt", "--data.path", metercast.save(fleet + 1)
    )
    metercast.ok("fit", "--ckpt_path", "cut/checkpoints/last.ckpt")
    resumed, expected = (
        torch.load(path, weights_only=True)["state_dict"]
        for path in ("cut/checkpoints/last.ckpt", whole.last)
    )
    torch.testing.assert_close(resumed, expected, rtol=0, atol=0)


def test_flags_override_a_checkpoint_unless_the_weights_depend_on_them(metercast, fleet):
    run = metercast.fit(fleet)
    assert (
        metercast.evaluate("test", run, "--data.stride", 24, "--data.series", "b").metrics["test"]["windows"]
        == 8
    )
    for flags, expected in (
        (["--data.horizon", 12], "trained with --data.horizon 24"),
        (["--model", "Transformer"], "holds a ProfileMLP"),
        (["--model.width", 8], "do not fit"),
    ):
        assert expected in metercast.refuses("test", "--ckpt_path", run.best, *flags)
