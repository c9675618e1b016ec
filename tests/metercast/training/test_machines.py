"""Machines that we do not have, by simulation: SLURM, Apple's GPUs, float16, Windows and a slow rank."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only

from metercast import LoadDataModule, models
from metercast.lightning_modules.networks import baselines
from metercast.training import cost, processes
from metercast.training.trainers import build_trainer

ROOT = Path(__file__).parents[3]
TWO = ["--trainer.devices", 2, "--trainer.accelerator", "cpu"]


def job(tasks):
    """What `sbatch --ntasks` sets for its script."""
    names = {"JOB_NAME": "forecast", "JOB_ID": 4711, "NTASKS": tasks, "NNODES": 1, "NODELIST": "127.0.0.1"}
    return {
        f"SLURM_{name}": str(value)
        for name, value in (names | dict.fromkeys(["PROCID", "LOCALID", "NODEID"], 0)).items()
    }


def task(number):
    """What `srun -n 2` sets for a task."""
    names = {
        "STEP_NUM_TASKS": 2,
        "STEP_NUM_NODES": 1,
        "STEP_NODELIST": "127.0.0.1",
        "PROCID": number,
        "LOCALID": number,
    }
    return job(2) | {f"SLURM_{name}": str(value) for name, value in names.items()}


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 0)
    with mock.patch.dict(os.environ, GLOO_SOCKET_IFNAME="lo", OMP_NUM_THREADS="1"):
        yield


def srun(*args):
    port = {"MASTER_PORT": str(LightningEnvironment().main_port)}
    command = [sys.executable, ROOT / "cli.py", *map(str, args)]
    tasks = [subprocess.Popen(command, env=os.environ | task(number) | port) for number in (0, 1)]
    try:
        assert [process.wait(200) for process in tasks] == [0, 0]
    finally:
        for process in tasks:
            process.kill()


def test_a_plain_job_with_many_tasks_runs_as_one_process(metercast, fleet):
    expected = metercast.fit(fleet).metrics["test"]
    os.environ.update(job(8))
    assert metercast.fit(fleet).metrics["test"] == expected


@pytest.mark.exhaustive
def test_a_job_of_one_task_trains_a_global_model_on_two_devices_even_without_unix_signals(
    metercast, fleet, monkeypatch
):
    flags = ["--data.batch_size", 32, "--model.epsilon", 1e-5, "--model.quantiles", "[0.1,0.9]", "--refit"]
    one = metercast.fit(fleet, *flags, model="LTSFLinear")
    os.environ.update(job(1))
    for name in ("SIGKILL", "SIGUSR1", "SIGHUP"):
        monkeypatch.delattr(signal, name)
    with mock.patch.object(processes, "sys", mock.Mock(wraps=sys, platform="win32", modules=sys.modules)):
        two = metercast.fit(fleet, *flags, *TWO, model="LTSFLinear")
    torch.testing.assert_close(two.weights, one.weights, rtol=1e-3, atol=2e-4)
    assert two.metrics["test"] == pytest.approx(one.metrics["test"], rel=1e-3)


def test_the_tasks_of_srun_become_the_ranks():
    os.environ.update(task(1))
    trainer = build_trainer({"accelerator": "cpu"})
    assert (trainer.global_rank, trainer.world_size) == (1, 2)
    assert trainer.strategy.cluster_environment.main_address == "127.0.0.1"


def test_a_search_under_srun_works_by_itself_and_draws_its_own_trials(metercast, fleet):
    flags = ["--data.path", metercast.save(fleet), "--model", "ProfileMLP", "--trials", 2]
    for number in (0, 1):
        os.environ.update(task(number))
        rank_zero_only.rank = number
        metercast.ok("tune", *flags, "--trainer.max_steps", 2, "--output", f"study{number}")
        assert Path(f"study{number}/trials/0/logs/version_0/metrics.csv").exists()
    first, second = (pd.read_csv(f"study{number}/trials.csv").iloc[1] for number in (0, 1))
    assert first["state"] == second["state"] == "COMPLETE"
    assert first["model.learning_rate"] != second["model.learning_rate"]


@pytest.mark.exhaustive
def test_two_tasks_of_srun_share_a_fit_and_a_study(metercast, fleet):
    flags = ["--data.path", metercast.save(fleet), "--trainer.max_steps", 4, "--report", "false"]
    srun("fit", *flags, "--trainer.accelerator", "cpu")
    assert len(list(Path("runs").glob("*/metrics.json"))) == len(list(Path("runs").iterdir())) == 1
    srun("tune", *flags, "--model", "ProfileMLP", "--trials", 4, "--output", "study")
    trials = pd.read_csv("study/trials.csv")
    assert set(trials["state"]) - {"PRUNED"} == {"COMPLETE"}
    assert trials["model.learning_rate"].nunique() == len(trials) >= 4


SLOW_RANK = """
import sys, time, datetime, pathlib
from torch import distributed
from metercast.datamodules import ranks
rank = int(sys.argv[1])
pathlib.Path(f"ready{rank}").touch()
while not pathlib.Path(f"ready{1 - rank}").exists():
    time.sleep(0.01)
timeout = datetime.timedelta(seconds=3)
distributed.init_process_group("gloo", f"file://{pathlib.Path('store').absolute()}", timeout, 2, rank)
ranks.gathered(None)
time.sleep(4 * rank)
assert ranks.gathered(rank) == [0, 1]
ranks.leave()
"""


@pytest.mark.exhaustive
def test_a_rank_waits_for_a_solve_that_outlasts_the_groups_timeout(metercast):
    ranks = [subprocess.Popen([sys.executable, "-c", SLOW_RANK, str(rank)]) for rank in (0, 1)]
    try:
        assert [process.wait(100) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()


@pytest.mark.filterwarnings("ignore:::lightning", "ignore:Detected call of")
def test_an_idle_rank_takes_its_steps_under_float16s_scaler(metercast, fleet):
    class Idle(models.LTSFLinear):
        def on_train_batch_start(self, *_):
            if self.global_step == 2:
                self.bank.own.clear()  # As when its local models have stopped, and another rank's have not.

    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4.0))
    model, trainer = Idle(), Trainer(max_steps=5, plugins=[scaled], accelerator="cpu", barebones=True)
    trainer.fit(model, datamodule=LoadDataModule(fleet, lookback=48, strategy="local"))
    assert trainer.global_step == 5
    assert model.ready.all()


def test_the_default_fit_asks_for_no_kernel_that_apples_gpus_lack(metercast, fleet):
    # There torch's clipping finds no support for `foreach`, and raises if it is asked for all the same.
    with mock.patch.multiple(
        torch.nn.utils.clip_grad,
        _has_foreach_support=lambda *_: False,
        _device_has_foreach_support=lambda *_: False,
    ):
        assert metercast.fit(fleet).weights["ready"].all()


def test_pooling_leaves_an_apple_gpu():
    class OnApple(torch.Tensor):
        is_mps = True

        def cpu(self):
            return self.as_subclass(torch.Tensor)

        @classmethod
        def __torch_function__(cls, function, types, args=(), kwargs=None):
            assert "adaptive" not in function.__name__
            return super().__torch_function__(function, types, args, kwargs)

    values = torch.arange(5.0)[None, None].as_subclass(OnApple)
    assert baselines._pooled(values, (2,)).tolist() == [[[1, 3]]]


def test_the_energy_estimate_does_not_probe_a_mac():
    with mock.patch.object(cost, "sys", mock.Mock(platform="darwin")):
        tracker = cost._start_tracker()
    tracker.stop()
    assert tracker._conf["force_mode_constant"]
