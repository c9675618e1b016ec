"""What earlier versions stored still opens. Each file was made by the command that continues it here."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from metercast.lightning_modules.checkpoints import read_checkpoint
from metercast.lightning_modules.migrations import upgrade_config
from metercast.lightning_modules.models.profile_mlp import ProfileMLP

STORED = Path(__file__).parent / "stored"
SEARCH = [
    "--data.path",
    "load.csv",
    "--data.lookback",
    24,
    "--data.horizon",
    2,
    "--space",
    "space.yaml",
    "--output",
    "search",
]
SEARCH += ["--model", "RLIDTTransformer", "--model.d_model", 4, "--model.heads", 1, "--model.feedforward", 4]
SEARCH += ["--trainer.max_steps", 2, "--report", "false"]
EPISODES = ["--episode.steps", 1, "--episode.actions", 2, "--episode.windows", 16]


def stored(pattern):
    return pytest.mark.parametrize("folder", sorted(STORED.glob(pattern)), ids=lambda folder: folder.name)


@pytest.fixture(autouse=True)
def inputs(metercast):
    for name in ("load.csv", "space.yaml"):
        shutil.copy(STORED / name, name)


def assert_as_before(now, before, rtol=1e-4):
    """Compare the columns that the earlier table has. A later release may add some."""
    earlier = pd.read_csv(before)
    pd.testing.assert_frame_equal(pd.read_csv(now)[earlier.columns], earlier, rtol=rtol)


@stored("version-*")
def test_a_checkpoint_forecasts_as_it_did(metercast, folder):
    metercast.ok(
        "predict", "--ckpt_path", folder / "best.ckpt", "--data.path", "load.csv", "--output", "now.csv"
    )
    assert_as_before("now.csv", folder / "forecast.csv")


@stored("blend-*")
def test_a_daily_job_of_a_blend_goes_on(metercast, folder):
    """The default's two members at a tiny size, with weather, a total, a time zone and quantiles."""
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    metercast.ok("monitor", "--archive", "archive", "--data.path", "load.csv", "--output", "monitor")
    now, then = (json.loads(Path(path).read_text()) for path in ("monitor/metrics.json", "metrics.json"))
    assert {name: now["issued"][name] for name in then["issued"]} == pytest.approx(then["issued"])
    metercast.ok("predict", "--ckpt_path", "best.ckpt", "--archive", "archive", "--output", "now.csv")
    assert_as_before("now.csv", "forecast.csv")
    assert_as_before("now.totals.csv", "forecast.totals.csv")
    # Under another name, `monitor` would take the model for its own challenger.
    assert pd.read_parquet("archive")["model"].unique().tolist() == list(then["models"])


@stored("blend-*")
def test_a_config_repeats_its_run(metercast, folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    metercast.ok("fit", "--config", "config.yaml", "--trainer.default_root_dir", "run", "--report", "false")
    metercast.ok("predict", "--ckpt_path", "run/checkpoints/best.ckpt", "--output", "now.csv")
    assert_as_before("now.csv", "forecast.csv", rtol=0.02)


def test_the_first_shipped_weights_forecast_as_they_did(metercast):
    metercast.ok(
        *("predict", "--ckpt_path", "pretrained-1", "--data.path", "load.csv", "--output", "now.csv"),
        *("--data.covariates", STORED / "blend-6" / "weather.csv"),
        *("--data.timezone", "Europe/Berlin", "--data.country", "DE"),
    )
    assert_as_before("now.csv", STORED / "blend-6" / "pretrained-1.csv")


@stored("run-*")
def test_a_run_is_used_compared_and_resumed(metercast, folder):
    shutil.copytree(folder, ".", dirs_exist_ok=True)
    shutil.copytree(folder, "run")
    metercast.ok("predict", "--ckpt_path", "run/checkpoints/best.ckpt", "--output", "now.csv")
    assert_as_before("now.csv", "forecast.csv")
    # Its totals were sums of medians, which lie near the means of such smooth load.
    assert_as_before("now.totals.csv", "forecast.totals.csv", rtol=0.03)
    weights = ProfileMLP.load_from_checkpoint("run/checkpoints/best.ckpt").state_dict()
    metercast.ok(
        "fit", "--ckpt_path", "interrupted.ckpt", "--trainer.default_root_dir", "resumed", "--report", "false"
    )
    resumed = read_checkpoint(Path("resumed/checkpoints/best.ckpt")).weights
    assert resumed.keys() == weights.keys()
    for name in (name for name in weights if name.startswith("networks.")):  # It calibrates as today.
        # A tenth of one step, as Adam magnifies the rounding of another processor.
        torch.testing.assert_close(resumed[name], weights[name], rtol=1e-3, atol=4e-4)
    metercast.ok("compare", "run", "resumed", "--output", "comparison")
    assert len(pd.read_csv("comparison/comparison.csv")) == 2


@pytest.mark.parametrize("members", [None, ["LinearRegression", "ProfileMLP"]])
def test_a_blend_of_version_3_keeps_its_form_of_the_default_model(members):
    content = torch.load(STORED / "version-3" / "best.ckpt", weights_only=True)
    content["config"]["model"]["init_args"]["members"] = members
    torch.save(content, "blend.ckpt")
    upgraded = read_checkpoint(Path("blend.ckpt")).config["model"]["init_args"]["members"]
    plain = {"model": "ProfileMLP", "block_layers": 2, "compress_peaks": False, "like_days": False}
    assert upgraded == (["LinearRegression", plain] if members else [plain, "LinearRegression"])


@stored("study-*")
def test_a_study_goes_on_with_its_trials(metercast, folder):
    shutil.copytree(folder, "search")
    metercast.ok("tune", *SEARCH, "--trials", 3)
    trials, earlier = (pd.read_csv(each / "trials.csv") for each in (Path("search"), folder))
    assert trials["state"].tolist() == ["COMPLETE"] * 3
    assert trials["value"][:2].tolist() == earlier["value"].tolist()


@stored("agent-*")
def test_an_agent_goes_on_with_its_episodes(metercast, folder):
    shutil.copytree(folder, "search")
    metercast.ok("rl-search", *SEARCH, *EPISODES, "--episodes", 3)
    trials, earlier = (pd.read_csv(each / "trials.csv") for each in (Path("search"), folder))
    assert trials["episode"].tolist() == [0, 0, 1, 1, 2, 2]
    assert trials["value"][:4].tolist() == earlier["value"].tolist()


def test_a_stored_blend_without_members_keeps_its_pair():
    content = torch.load(STORED / "version-3" / "best.ckpt", weights_only=True)
    config = content["config"]
    config["model"]["init_args"]["members"], config["data"]["augment_noise"] = None, 0.1
    upgrade_config(config, 3)
    assert config["model"]["init_args"]["members"] == ["ProfileMLP", "LinearRegression"]
    assert "augment_noise" not in config["data"]


def test_a_stored_member_without_weights_keeps_the_first_ones():
    model = {"class_path": "Blend", "init_args": {"members": ["MLP", "DayTransformer"]}}
    upgrade_config({"model": model}, 3)
    assert model["init_args"]["members"] == ["MLP", {"model": "DayTransformer", "weights": "pretrained-1"}]


def test_a_checkpoint_without_quantiles_keeps_its_name_in_the_archive(metercast):
    flags = ["--ckpt_path", STORED / "version-4" / "best.ckpt", "--data.path", "load.csv"]
    metercast.ok("predict", *flags, "--archive", "archive", "--output", "now.csv")
    assert set(pd.read_parquet("archive")["model"]) == {"ProfileMLP-ad7301f3"}
