"""Several processes over gloo on loopback, tensors on the wrong device, and a GPU where there is one."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from torch.overrides import TorchFunctionMode

from metercast.config.lightning_cli import parse_command
from metercast.config.options import FitOptions
from metercast.lightning_modules.catalogue import models
from metercast.training.fitting import open_training

CLI = Path(__file__).parents[3] / "cli.py"
TWO = ["--trainer.devices", 2, "--trainer.accelerator", "cpu"]
QUANTILES = ["--model.quantiles", "[0.1,0.9]"]
NEURAL = [name for name, model in models().items() if model.fitted_by == "gradients"]
exhaustive = pytest.mark.exhaustive


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")


def on_two_nodes(*args):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    command = [*map(str, (CLI, *args)), "--trainer.num_nodes=2", "--trainer.accelerator=cpu"]
    nodes = [
        subprocess.Popen([*torchrun, f"--node-rank={rank}", *command], stdout=subprocess.PIPE)
        for rank in (0, 1)
    ]
    try:
        outputs = [node.communicate(timeout=200)[0] for node in nodes]
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    return outputs


def test_two_processes_score_and_forecast_as_one(metercast, fleet):
    fleet.iloc[850:900, 1] = np.nan
    run = metercast.fit(fleet, *QUANTILES, "--data.batch_size", 23)
    one = metercast.evaluate("test", run, "--output", "one.csv")
    two = metercast.evaluate("test", run, "--output", "two.csv", *TWO)
    assert two.metrics["test"] == pytest.approx(one.metrics["test"], rel=1e-9)
    assert Path("two.csv").read_text() == Path("one.csv").read_text()
    # One batch, so the second node has none.
    first, second = on_two_nodes("predict", "--ckpt_path", run.best, "--output", "nodes.csv")
    assert (b"Wrote" in first, second) == (True, b"")
    pd.testing.assert_frame_equal(pd.read_csv("nodes.csv"), metercast.predict(run))


@exhaustive
@pytest.mark.parametrize(
    ("model", "strategy"),
    [
        ("Blend", "local"),
        *(("LTSFLinear", each) for each in ("local", "clustered", "multivariate")),
        *((each, "global") for each in ("Persistence", "RandomForest")),
    ],
)
def test_two_processes_train_as_one(metercast, fleet, model, strategy):
    """Local models have the same random numbers on any rank. The others here draw none.

    CI trains a global model on two devices in test_machines.py.
    """
    flags = [
        "--data.strategy",
        strategy,
        "--data.clusters",
        2,
        "--data.batch_size",
        32,
        *QUANTILES,
        "--refit",
    ]
    if model == "LTSFLinear":
        flags += ["--model.epsilon", 1e-5]  # Or Adam makes a whole step of a gradient that is only rounding.
    one, two = (metercast.fit(fleet, *flags, *devices, model=model) for devices in ([], TWO))
    torch.testing.assert_close(two.weights, one.weights, rtol=1e-3, atol=2e-4)
    assert two.metrics["test"] == pytest.approx(one.metrics["test"], rel=1e-3)
    assert [path.name for path in (two.folder / "logs").iterdir()] == ["version_0"]


@exhaustive
def test_two_nodes_fit_and_a_search_runs_its_trials_on_two_devices(metercast, fleet):
    flags = ["--data.path", metercast.save(fleet), "--trainer.max_steps", 4, "--report", "false"]
    on_two_nodes("fit", *flags)
    assert len(list(Path("runs").glob("*/metrics.json"))) == len(list(Path("runs").iterdir())) == 1
    metercast.ok("tune", *flags, *TWO, "--space", "sweeps/default.yaml", "--trials", 1, "--output", "study")
    assert pd.read_csv("study/trials.csv")["state"].tolist() == ["COMPLETE"]
    assert "test" not in json.loads(Path("study/trials/0/metrics.json").read_text())


@exhaustive
@pytest.mark.parametrize(("strategy", "number"), [("global", signal.SIGTERM), ("local", signal.SIGKILL)])
def test_two_processes_that_are_stopped_resume_to_the_same_weights(metercast, fleet, strategy, number):
    whole = metercast.fit(
        fleet,
        *TWO,
        "--data.strategy",
        strategy,
        "--trainer.max_steps",
        90,
        "--model.validate_every",
        10,
        "--model.patience",
        99,
    )
    process = subprocess.Popen(
        [
            sys.executable,
            CLI,
            "fit",
            "--config",
            whole.folder / "config.yaml",
            "--trainer.default_root_dir",
            "cut",
        ]
    )
    while not Path("cut/checkpoints/best.ckpt").exists() and process.poll() is None:
        time.sleep(0.01)
    os.kill(process.pid, number)
    assert process.wait(60) in (143, -9)
    metercast.ok("fit", "--ckpt_path", "cut/checkpoints/last.ckpt", "--report", "false")
    torch.testing.assert_close(
        torch.load("cut/checkpoints/best.ckpt")["state_dict"], whole.weights, rtol=0, atol=0
    )


class NoFloat64(TorchFunctionMode):
    """Apple's GPUs have none."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert getattr(result, "dtype", None) not in (torch.float64, torch.complex128)
        return result


@pytest.mark.parametrize("model", NEURAL)
def test_no_tensor_stays_behind_on_the_cpu_or_needs_float64(metercast, fleet, model, tiny_flags):
    data = metercast.save(fleet.assign(known=np.arange(1000) % 7, late=np.arange(1000) % 5))
    flags = [
        "--data.path",
        data,
        "--model",
        model,
        *tiny_flags(model),
        "--data.lookback",
        48,
        "--data.horizon",
        3,
        *QUANTILES,
    ]
    config, _ = parse_command(
        FitOptions, [*map(str, flags), "--data.future_covariates=known", "--data.past_covariates=late"]
    )
    module, device, built = open_training(config)[1], torch.device("meta"), config.model.build()
    built.attach(module)
    module.move_to(device)
    batch = module.training_windows[0].cut(np.arange(4)).batch
    assert {tensor.device for tensor in batch.tensors.values()} == {device}
    network = built.networks[0].to(device)
    # As in an export, DayTransformer then skips no work by a tensor's value, which `meta` does not have.
    with mock.patch("torch.compiler.is_exporting", return_value=model == "DayTransformer"):
        with NoFloat64():
            built.masked_loss(network.train()(batch), batch).backward()
        assert network.eval()(batch).device == device


@pytest.mark.gpu
@pytest.mark.parametrize(("number", "model"), list(enumerate(models())))
def test_a_gpu_trains_and_forecasts_as_the_cpu_does(metercast, fleet, number, model, request):
    strategy = ("global", "local", "multivariate", "clustered")[number % 4]
    flags = [
        "--config",
        "configs/gpu/one.yaml",
        "--data.strategy",
        strategy,
        "--data.clusters",
        2,
        *QUANTILES,
    ]
    flags += ["--model.name", request.getfixturevalue("tiny_chronos")] if model == "Chronos" else []
    run = metercast.fit(fleet, *flags, model=model)
    on_gpu, on_cpu = (metercast.predict(run, "--trainer.accelerator", each) for each in ("gpu", "cpu"))
    assert set(on_gpu["status"]) == {"ok"}
    pd.testing.assert_frame_equal(on_gpu, on_cpu, rtol=0.02)
