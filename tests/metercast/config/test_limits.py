from datetime import date
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import yaml

import metercast as package
from metercast.config import memory
from metercast.datamodules.limits import check_yaml
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_training
from metercast.lightning_modules.catalogue import models

DEEP = "[" * 5000 + "]" * 5000
DOUBLING = "[&a0 [x], " + ", ".join(f"&a{level + 1} [*a{level}, *a{level}]" for level in range(28)) + "]"
TOO_DEEP, TOO_MANY = "deeper than the limit of 32 levels", "more than the limit of 1,000,000 characters"


@pytest.fixture
def fit(metercast, fleet):
    return ["fit", "--data.path", metercast.save(fleet), "--report", "false", "--data.lookback", 48]


def test_a_time_outside_the_years_is_refused_in_every_flag(metercast, fleet, fit):
    run, limit = metercast.fit(fleet, "--data.timezone", "Asia/Tokyo", model="Persistence"), "1901 to 2199"
    predict = ["predict", "--ckpt_path", run.best, "--output", "forecast.csv"]
    for day in ("9999-12-31", "0023-01-01", "23-01-01"):
        for flag in ("origin", "day", "data.start", "data.end", "data.first_timestamp"):
            assert f"--{flag} '{day}' is not a time in the years {limit}" in metercast.refuses(
                *predict, f"--{flag}", day
            )
        assert limit in metercast.refuses(*fit, "--data.split", f"[2021-02-01,{day}]")
    for name in ("origin", "day", "end"):
        with pytest.raises(package.InputError, match=limit):
            package.predict(run.best, **{name: date.max})


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--data.stride", "1e20"], "a whole number up to 1,000,000,000,000"),
        (["--data.stride", 10**20], "--data.stride is beyond the limit of 1,000,000,000,000"),
        (["--model.patience", 10**20], "--model.patience is beyond the limit"),
        (["--trainer.max_steps", 10**20], "--trainer.max_steps is beyond the limit"),
        (["--model", "FEDformer", "--model.kernels", f"[{10**20}]"], "--model.kernels is beyond the limit"),
        (["--data.folds", 10**9], "at most 10,000"),
        (["--trainer.devices", 1025, "--trainer.accelerator", "abacus"], "limit of 1,024"),
        (["--trainer.max_time", "99999999999:00:00:00"], "Lightning refuses"),
        (["--data.delay", "9999999d"], "up to 36500d"),
        (["--data.series", DEEP], TOO_DEEP),
        (["--data.covariates+", DOUBLING], TOO_MANY),
        (["--model.quantiles", DEEP], TOO_DEEP),
        (["--trainer", f"{{plugins: {DOUBLING}}}"], TOO_MANY),
        (["--trainer.callbacks+", DEEP], TOO_DEEP),
        (["--model.width", 10**6], "GiB for its weights, above the limit of this machine's"),
        (["--model.width", 10**12], "need more memory than this machine's"),
    ],
    ids=lambda flags: str(flags)[:40],
)
def test_a_setting_beyond_its_limit_is_refused(metercast, fit, flags, expected):
    assert expected in metercast.refuses(*fit, *flags)
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("\n " + "- " * 5000 + "x", TOO_DEEP),
        ("[&a0 [x], " + ", ".join(f"&a{level + 1} [*a{level}]" for level in range(99)) + "]", TOO_DEEP),
        (DOUBLING, TOO_MANY),
        ("&itself [*itself]", TOO_MANY),
        (f"[&long {'x' * 1000}{', *long' * 1000}]", TOO_MANY),
        ("9999-99-99", "impossible date"),
    ],
    ids=["deep", "deep by aliases", "doubling", "endless", "long", "date"],
)
def test_every_kind_of_yaml_file_has_the_limits(metercast, value, expected):
    Path("bad.yaml").write_text(f"key: {value}")
    for command, flag in (("fit", "--config"), ("grid", "--config"), ("tune", "--space")):
        assert expected in metercast.refuses(command, flag, "bad.yaml", "--output", "out")


def test_a_sweeps_parameters_have_the_limits(metercast, fit, monkeypatch):
    Path("sweep.yaml").write_text(f"seed_everything: {{value: {DOUBLING}}}")
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_SWEEP_PARAM_PATH", "sweep.yaml")
    assert TOO_MANY in metercast.refuses(*fit)


def test_ordinary_aliases_and_globs_pass(metercast):
    Path("good.yaml").write_text("data: {path: '*.csv', series: &both [a, b], load_columns: *both}")
    printed = metercast.ok("fit", "--config", "good.yaml", "--seed_everything", 10**20, "--print_config").out
    assert yaml.safe_load(printed)["data"]["load_columns"] == ["a", "b"]
    check_yaml("[" * 32 + "]" * 32, "The deepest")
    with pytest.raises(package.InputError, match=TOO_DEEP):
        check_yaml("[" * 33 + "]" * 33, "One more")


def test_pythons_arguments_have_the_limits(metercast):
    deep = []
    for _ in range(5000):
        deep = [deep]
    for arguments, expected in (
        ({"stride": 1e20}, "up to 1,000,000,000,000"),
        ({"quantiles": deep}, TOO_DEEP),
        ({"series": deep}, TOO_DEEP),
        ({"config": {"model": {"quantiles": deep}}}, TOO_DEEP),
        ({"config": {"trainer": {"callbacks": yaml.safe_load(DOUBLING)}}}, "limit of 2,000,000 values"),
    ):
        with pytest.raises(package.InputError, match=expected):
            package.fit("demo", **arguments)


def test_every_model_is_sized_without_its_weights(metercast, fleet):
    settings = DataSettings(path=str(metercast.save(fleet)), lookback=48)
    for kind in models().values():
        if not (model := kind()).has_external_weights:
            data = open_for_training(read_panel(settings), settings, model.input_spec(24))
            model.attach(data)
            tensors = (*model.networks.parameters(), *model.networks.buffers())
            dimensions = data.trained_on.dimensions(0, model.input_spec(24))
            assert memory._bytes(model, dimensions) == sum(tensor.nbytes for tensor in tensors), kind


def test_the_memory_must_hold_all_local_models_in_training(metercast, fleet, fit):
    run = metercast.fit(fleet, model="MLP")
    room = SimpleNamespace(total=2 * memory.COPIES_IN_TRAINING * 4 * run.metrics["cost"]["parameters"])
    with mock.patch("psutil.virtual_memory", return_value=room):
        metercast.fit(fleet, model="MLP")
        local = ["--model", "MLP", "--model.width", 8, "--data.strategy", "local"]
        assert "use --data.strategy global" in metercast.refuses(*fit, *local)
        assert "MLP would need" in metercast.refuses("test", "--ckpt_path", run.best, "--model.width", 999)


def test_endless_layers_are_refused(metercast, fit, monkeypatch):
    monkeypatch.setattr(memory, "MOST_TENSORS", 100)
    assert "limit of 100 tensors" in metercast.refuses(*fit, "--model.blocks", 10**9)
