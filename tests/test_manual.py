"""The commands of the README and the tutorial run as they are written, and the manual's links hold.

`load.csv` is a cut of the demo fleet. Trainings and searches get flags that shorten them.
"""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from tests.datamodules.covariates.weather_server import StandIn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
BRIEFLY = ["--trainer.max_steps", 2, "--data.batch_size", 16, "--data.validation_windows", 100]
SHORTENED = {
    "fit": BRIEFLY,
    "tune": [*BRIEFLY, "--trials", 2],
    "rl-search": [*BRIEFLY, "--data.lookback", 24, "--episodes", 2],
}


@pytest.fixture
def follow(metercast, monkeypatch, tmp_path):
    cut = ["--data.start", "2024-11-20", "--data.series", "[synthetic_office_01,synthetic_home_01]"]
    metercast.ok("inspect", "--data.path", "demo", *cut, "--output", "load.csv")
    monkeypatch.setenv("METERCAST_WEATHER_CACHE", str(tmp_path / "weather"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def run_blocks(page):
        names = {}
        for language, text in re.findall(r"```(\w*)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
            if language == "yaml":
                Path("fleet.yaml").write_text(text)
            elif language == "python":
                exec(text, names)
            else:
                for line in re.findall(r"(?m)^(?:metercast|python cli\.py) (.*)", text):
                    command, *flags = shlex.split(line)
                    metercast.ok(command, *flags, *SHORTENED.get(command, ()))
        return names

    with StandIn().running() as weather:
        monkeypatch.setenv("METERCAST_WEATHER_URL", weather.url)
        yield run_blocks


def test_the_readme(follow):
    names = follow("README.md")
    assert pd.read_csv("forecast.csv")["forecast"].notna().sum() == 2 * 24
    assert (pd.read_csv("year.monthly.csv")["month"] != "all").sum() == 2 * 12
    assert (names["forecast"]["q0.05"] < names["forecast"]["q0.95"]).all()
    assert all(Path("studies", study, "best.yaml").exists() for study in ("first", "agent"))


def test_the_tutorial(follow):
    follow("docs/tutorial.md")
    assert len(pd.read_csv("comparison/comparison.csv")) == 4
    assert list(Path("runs/default").rglob("*.wandb"))
    assert pd.read_csv("forecast.csv")[["forecast", "q0.9"]].notna().all(axis=None)


def test_the_page_on_python(follow):
    names = follow("docs/python.md")
    assert len(names["forecast"]) == 2 * 48
    assert names["scores"]["nmae"] < 0.3
    assert names["parts"]["timestamp"].nunique() == 24


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_flag_has_bare_brackets_which_zsh_would_refuse(page):
    assert re.findall(r"--[\w.]+ \[[^]]*](?!\()", page.read_text()) == []
