"""What earlier versions stored still opens. Each file was made by the command that continues it here."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch

from experiments.checkpoints import read_checkpoint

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


@stored("version-*")
def test_a_checkpoint_forecasts_as_it_did(metercast, folder):
    metercast.ok(
        "predict", "--ckpt_path", folder / "best.ckpt", "--data.path", "load.csv", "--output", "forecast.csv"
    )
    pd.testing.assert_frame_equal(
        pd.read_csv("forecast.csv"), pd.read_csv(folder / "forecast.csv"), rtol=1e-4
    )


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
