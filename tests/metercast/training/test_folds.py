from pathlib import Path
from unittest import mock

import pandas as pd

from metercast.lightning_modules.gradients.callbacks import TrainingLog

FLAGS = ["--model", "LTSFLinear", "--trainer.max_steps", 4, "--model.validate_every", 2, "--report", "false"]


def test_interrupted_folds_go_on_where_they_stopped(metercast, fleet):
    path, steps = metercast.save(fleet), []
    command = ["fit", "--data.path", path, "--data.folds", 3, *FLAGS, "--trainer.default_root_dir"]
    metercast.ok(*command, "whole")

    def step(log, trainer, *_):
        steps.append(trainer.global_step)
        if len(steps) == 8:
            raise OSError("the power failed")

    with mock.patch.object(TrainingLog, "on_train_batch_start", step):
        metercast.refuses(*command, "cut")
        assert "already holds a run" in metercast.refuses(*command, "cut", "--model.learning_rate", 0.1)
        text = Path(path).read_text()
        (2 * fleet).to_csv(path)
        assert "The data differ" in metercast.refuses(*command, "cut")
        Path(path).write_text(text)
        metercast.ok(*command, "cut")
    assert steps[8:] == [2, 3, 0, 1, 2, 3]
    pd.testing.assert_frame_equal(pd.read_csv("cut/folds.csv"), pd.read_csv("whole/folds.csv"))
    assert "already holds a run" in metercast.refuses(*command, "cut")
