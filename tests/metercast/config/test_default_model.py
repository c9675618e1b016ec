"""`fit` without --model blends the pretrained model with ProfileMLP wherever the former can serve."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import metercast as library
from metercast.config.lightning_cli import parse_command
from metercast.config.options import FitOptions
from metercast.lightning_modules.pretrained.weights import NEWEST

BRIEF = {"report": False, "trainer": {"max_steps": 4}}
QUICK = {"batch_size": 16, "validation_windows": 200, "stride": 5, "config": BRIEF}


def members_of(*flags):
    model = parse_command(FitOptions, ["--data.path", "demo", *flags])[0].model
    members = model.arguments.get("members", [])
    return [model.name, *(member if isinstance(member, str) else member["model"] for member in members)]


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--model", "Blend"],
        ["--model.quantiles", "[0.1,0.9]", "--trainer.max_steps", "9"],
        ["--model.temperature", "[t]"],
    ],
)
def test_the_default_starts_from_the_shipped_weights(flags):
    assert members_of(*flags) == ["Blend", "ProfileMLP", "DayTransformer"]


@pytest.mark.parametrize(
    "flag", ["--model.width=32", "--model.learning_rate=0.01", "--data.strategy=local", "--data.lookback=24"]
)
def test_a_setting_never_changes_the_model(flag):
    assert members_of(flag) == members_of()


def test_a_setting_goes_to_the_first_member_that_has_it():
    flags = ["--model.learning_rate=1e-3", "--model.width=32.0", "--model.temperature=[t]"]
    first, second = parse_command(FitOptions, flags)[0].model.plain_arguments["members"]
    assert first == {"model": "ProfileMLP", "learning_rate": 0.001, "width": 32}
    assert second["temperature"] == ["t"]
    assert "learning_rate" not in second


@pytest.mark.parametrize("flags", [[], ["--model", "ProfileMLP"], ["--model", "DayTransformer"]])
def test_months_ahead_are_sent_to_predict(metercast, fleet, flags):
    refusal = metercast.refuses("fit", "--data.path", metercast.save(fleet), "--data.horizon", "1y", *flags)
    assert "run `metercast predict` with this --data.horizon and no checkpoint" in refusal


def test_a_stored_blend_keeps_its_members(tmp_path):
    stored = {"format_version": 2, "model": {"class_path": "Blend", "init_args": {"members": None}}}
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(stored))
    assert members_of("--config", str(tmp_path / "config.yaml")) == [
        "Blend",
        "ProfileMLP",
        "LinearRegression",
    ]


@pytest.mark.parametrize(
    ("step", "horizon", "why"), [("1D", 7, "5 to 60 minutes"), ("1h", 240, "up to 9 days")]
)
def test_data_outside_the_pretrained_range_get_profile_mlp(metercast, make_fleet, step, horizon, why):
    flags = [
        "--data.horizon",
        horizon,
        "--trainer.max_steps",
        2,
        "--model.quantiles",
        "[0.1,0.9]",
        "--report=false",
    ]
    path = metercast.save(make_fleet(2600, "a", freq=step))
    result = metercast.ok("fit", "--data.path", path, *flags, "--trainer.default_root_dir", "run")
    assert why in result.err
    assert library.load("run").name == "ProfileMLP"
    assert "q0.9" in library.load("run").predict(path)
    assert members_of("--config", "run/config.yaml") == ["ProfileMLP"]


def test_ten_days_lean_on_the_pretrained_model(make_fleet, tmp_path):
    fleet = make_fleet(264)
    run = library.fit(fleet[:240], quantiles=[0.1, 0.9], folder=tmp_path / "run", **QUICK)
    forecast = library.load(run).predict(fleet[:240])
    errors = forecast.pivot(index="timestamp", columns="series", values="forecast") / fleet[240:] - 1
    assert errors.abs().mean().mean() < (fleet.shift(168) / fleet - 1).abs()[240:].mean().mean()
    assert (forecast["q0.1"] < forecast["forecast"]).all()
    assert torch.load(run.checkpoint, weights_only=True)["state_dict"]["networks.0.weights"][1] > 0.9


def test_its_config_repeats_it_and_it_can_be_refitted_and_fine_tuned(make_fleet, tmp_path):
    fleet, others = make_fleet(700), make_fleet(700, "xy", seed=1)
    run = library.fit(fleet, folder=tmp_path / "run", refit=True, **QUICK)
    again = library.fit(
        fleet, config=[tmp_path / "run" / "config.yaml", {"report": False}], folder=tmp_path / "again"
    )
    assert again.metrics["test"] == run.metrics["test"]
    assert NEWEST in (tmp_path / "run" / "config.yaml").read_text()
    assert set(library.load(run).predict(fleet)["status"]) == {"ok"}

    tuned = library.fit(others, init_from=run.checkpoint, folder=tmp_path / "tuned", **QUICK)
    fresh = library.fit(others, folder=tmp_path / "fresh", **QUICK)
    source, *results = (
        torch.load(each.checkpoint, weights_only=True)["state_dict"] for each in (run, tuned, fresh)
    )
    name = max(
        (name for name in source if name.startswith("networks.0.members.0.")),
        key=lambda name: source[name].numel(),
    )
    near, far = ((state[name] - source[name]).norm() for state in results)
    assert near < far / 2


def test_a_short_history_is_left_to_the_pretrained_member(make_fleet, tmp_path):
    fleet = make_fleet(700)
    run = library.fit(fleet, folder=tmp_path / "run", **QUICK)
    forecasts = {}
    for weights in ([0.0, 1.0], [1.0, 0.0]):
        content = torch.load(run.checkpoint, weights_only=True)
        content["state_dict"]["networks.0.weights"] = torch.tensor(weights)
        torch.save(content, tmp_path / "edited.ckpt")
        model = library.load(tmp_path / "edited.ckpt")
        forecasts[weights[0]] = pd.DataFrame(
            {days: model.predict(fleet[-24 * days :])["forecast"] for days in (2, 28)}
        )
    apart = np.abs(forecasts[1] / forecasts[0] - 1).mean()
    assert apart[2] < apart[28] / 10
