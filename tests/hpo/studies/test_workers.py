"""Real processes, killed for real, on SQLite and on a PostgreSQL server of the test's own."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.conftest import PASSWORD

CLI = Path(__file__).parents[3] / "cli.py"
PLUGIN = """
import os, time
from pathlib import Path
from metercast.models import LinearRegression

class Stalling(LinearRegression):
    def solve(self, network, windows):
        Path(f"worker-{os.getpid()}").touch()
        if os.environ.get("STALL") and Path("study/trials/1/metrics.json").exists():
            Path("stalled").touch()
            time.sleep(300)
        while os.environ.get("MEET") and len(list(Path().glob("worker-*"))) < 2:
            time.sleep(0.1)
        super().solve(network, windows)
"""
SPACE = {"model": {"value": "Stalling"}, "model.ridge": {"min": 1.0, "max": 100.0}}


@pytest.fixture
def flags(search):
    Path("stalling.py").write_text(PLUGIN)
    return ["tune", *search.flags(SPACE), "--plugin", "stalling.py", "--trials", 4]


@pytest.mark.parametrize("database", [pytest.param("sqlite", marks=pytest.mark.exhaustive), "postgresql"])
def test_after_a_kill_no_trial_is_lost_and_the_dead_one_is_run_again(
    metercast, search, flags, database, request, monkeypatch
):
    flags += ["--heartbeat", 1]
    if database == "postgresql":
        flags += ["--storage", request.getfixturevalue("postgresql")]
    with Path("first.log").open("w") as log:
        command = [sys.executable, CLI, *map(str, flags)]
        process = subprocess.Popen(command, env={**os.environ, "STALL": "1"}, stdout=log, stderr=log)
        while not Path("stalled").exists() and process.poll() is None:
            time.sleep(0.1)
        process.kill()
        assert process.wait() == -9, Path("first.log").read_text()
    scored = (search.output / "trials/1/metrics.json").stat().st_mtime_ns

    monkeypatch.setattr(sys, "argv", ["metercast", *map(str, flags)])  # W&B records it.
    result = metercast.ok(*flags, *(["--wandb", "offline"] if database == "postgresql" else []))
    trials = search.trials
    assert trials["state"].tolist() == ["COMPLETE", "COMPLETE", "FAIL", "COMPLETE", "COMPLETE"]
    assert trials["note"][2] == "Its worker died."
    assert trials["model.ridge"][2] in set(trials["model.ridge"][3:])
    assert (search.output / "trials/1/metrics.json").stat().st_mtime_ns == scored
    assert PASSWORD not in result.out + result.err
    assert not [
        file for file in Path().rglob("*") if file.is_file() and PASSWORD.encode() in file.read_bytes()
    ]


@pytest.mark.exhaustive
def test_two_workers_share_the_trials(metercast, search, flags, monkeypatch):
    monkeypatch.setenv("MEET", "1")
    metercast.ok(*flags, "--workers", 2, "--sampler", "reinforce")
    assert len(list(Path().glob("worker-*"))) == 2
    assert search.trials["state"].tolist() == ["COMPLETE"] * 4
    assert search.trials["model.ridge"].nunique() == 4


@pytest.mark.parametrize(
    ("storage", "expected"),
    [
        (f"postgresql://tuner:{PASSWORD}@127.0.0.1:PORT/studies", "Check --storage and its server"),
        (f"postgresql://127.0.0.1:PORT/studies?password={PASSWORD}", "Check --storage and its server"),
        (f"postgresql://tuner:p@{PASSWORD}@127.0.0.1:PORT/studies", "Check --storage and its server"),
        (f"mysql://tuner:{PASSWORD}@127.0.0.1:PORT/studies", "must be like"),
    ],
)
def test_a_bad_storage_is_refused_without_its_password(metercast, flags, closed_port, storage, expected):
    message = metercast.refuses(*flags, "--storage", storage.replace("PORT", str(closed_port)))
    assert expected in message
    assert PASSWORD not in message


def test_a_damaged_study_is_refused(metercast, search, flags):
    search.output.mkdir()
    (search.output / "study.db").write_text("not a database" * 100)
    assert "cannot be used" in metercast.refuses(*flags)
