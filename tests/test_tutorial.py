"""The tutorial's commands run as they are written, on a cut of the demo data and with short trainings."""

import re
import shlex
from pathlib import Path

import pandas as pd
import yaml

ROOT = Path(__file__).parents[1]


def test_the_tutorial_ends_with_a_forecast(metercast):
    blocks = re.findall(r"```(\w*)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    (config,) = (yaml.safe_load(text) for language, text in blocks if language == "yaml")
    config["data"] |= {"batch_size": 16, "validation_windows": 100}
    Path("fleet.yaml").write_text(yaml.safe_dump(config | {"trainer": {"max_steps": 2}}))
    Path("sweeps").symlink_to(ROOT / "sweeps")
    cut = ["--data.start", "2024-11-20", "--data.series", "[synthetic_office_01,synthetic_home_01]"]
    metercast.ok("inspect", "--data.path", "demo", *cut, "--output", "load.csv")
    for line in "".join(text for language, text in blocks if not language).splitlines():
        metercast.ok(*shlex.split(line.replace("--trials 20", "--trials 2"))[1:])
    assert len(pd.read_csv("comparison/comparison.csv")) == 3
    assert list(Path("runs/default").rglob("*.wandb"))
    assert pd.read_csv("forecast.csv")[["forecast", "q0.9"]].notna().all(axis=None)
