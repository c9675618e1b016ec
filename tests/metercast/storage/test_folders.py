import subprocess
import sys
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

import metercast as package
from metercast.storage.folders import locked
from metercast.training import fitting

QUICK = ["--model", "Persistence", "--report", "false"]
INTO_MINE = ["--trainer.default_root_dir", "mine"]
CONFIG = "# My notes\nseed_everything: 1\n"


def write(name, text=CONFIG):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return Path(name)


def content(folder="mine"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def fit(metercast, fleet):
    return ["fit", "--data.path", metercast.save(fleet), *QUICK, *INTO_MINE]


@pytest.mark.parametrize(
    ("name", "flags", "expected"),
    [
        ("config.yaml", ["--config", "mine/config.yaml"], "is an input"),
        ("config.yaml", ["--config", "link"], "is an input"),
        ("config.yaml", [], "exists already"),
        ("report.html", [], "exists already"),
        ("per_series.csv", ["--data.meters", "mine/per_series.csv"], "is an input"),
        ("errors.parquet", ["--data.path", "mine"], "exists already"),
        ("folds.csv", ["--data.folds", 2], "exists already"),
        ("fold-2/config.yaml", ["--data.folds", 2], "exists already"),
    ],
)
def test_fit_overwrites_no_file_of_the_users(metercast, fit, name, flags, expected):
    Path("link").symlink_to(write(f"mine/{name}"))
    assert f"mine/{name} {expected}" in metercast.refuses(*fit, *flags)
    assert content() == {Path("mine", name): CONFIG.encode()}


def test_a_run_lies_beside_other_files_and_resumes_with_its_edited_config(metercast, fit):
    write("mine/base.yaml")
    with mock.patch.object(fitting, "assess", side_effect=KeyboardInterrupt):
        assert metercast(*fit, "--config", "mine/base.yaml").code == 130
    edited = Path("mine/config.yaml").read_text() + "# My notes\n"
    config = write("mine/config.yaml", edited)
    metercast.ok("fit", "--ckpt_path", "mine/checkpoints/last.ckpt", "--config", config, *QUICK)
    assert (config.read_text(), Path("mine/base.yaml").read_text()) == (edited, CONFIG)


def test_scores_replace_only_earlier_scores(metercast, fleet):
    test = ["test", "--ckpt_path", metercast.fit(fleet, model="Persistence").best, *QUICK, *INTO_MINE]
    config = write("mine/config.yaml")
    assert "mine/config.yaml exists already" in metercast.refuses(*test)
    assert config.read_text() == CONFIG
    config.unlink()
    assert "where the scores go" in metercast.refuses(*test, "--output", "mine/per_series.csv")
    for _ in range(2):
        metercast.ok(*test)
    assert "mine/config.yaml is an input" in metercast.refuses(*test, "--config", config)


@pytest.mark.parametrize(
    ("command", "name", "flags", "expected"),
    [
        ("compare", "report.html", [], "exists already"),
        ("compare", "comparison.csv", [], "exists already"),
        ("grid", "pairs.csv", ["--data.path", "mine/pairs.csv"], "is an input"),
        ("grid", "MLP/notes.txt", [], "exists already"),
        ("grid", "MLP/config.yaml", ["--config", "mine/MLP/config.yaml"], "is an input"),
        ("tune", "best.yaml", ["--config", "mine/best.yaml"], "is an input"),
        ("tune", "trials.csv", [], "exists already"),
        ("rl-search", "best.yaml", [], "exists already"),
        ("rl-search", "run/notes.txt", [], "exists already"),
        ("rl-search", "run/load.csv", ["--data.path", "mine/run/load.csv"], "is an input"),
    ],
)
def test_other_commands_overwrite_no_file_of_the_users(metercast, command, name, flags, expected):
    own = {"compare": ["."], "grid": ["--config", write("grid.yaml", "cross: {model: [MLP]}")]}
    space = ["--space", write("space.yaml", "parameters: {model.learning_rate: {values: [0.1, 0.2]}}")]
    data = [] if command == "compare" else ["--data.path", "demo"]
    write(f"mine/{name}")
    assert expected in metercast.refuses(command, *own.get(command, space), *data, *flags, "--output", "mine")
    assert content() == {Path("mine", name): CONFIG.encode()}


def test_of_two_fits_that_start_together_the_slower_is_refused(metercast, fit):
    read, written = fitting.open_training, {}

    def let_the_other_overtake(*arguments):
        with mock.patch.object(fitting, "open_training", read):
            metercast.ok(*fit, "--seed_everything", 7)
        written.update(content())
        return read(*arguments)

    with mock.patch.object(fitting, "open_training", let_the_other_overtake):
        assert "already holds a run" in metercast.refuses(*fit)
    assert content() == written


def test_a_fit_holds_its_folder_until_it_has_written_all(metercast, fit):
    refusals = []

    def try_to_resume(*_, **__):
        refusals.append(metercast.refuses("fit", "--ckpt_path", "mine/checkpoints/last.ckpt", *QUICK))

    with mock.patch.object(fitting, "publish", try_to_resume):
        metercast.ok(*fit)
    assert ["Another command is writing to" in refusal for refusal in refusals] == [True]


def test_a_killed_process_frees_its_folder(metercast, fit):
    script = (
        "import filelock; lock = filelock.FileLock('mine/.lock'); lock.acquire(); print(flush=True); input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        assert "Another command is writing to mine" in metercast.refuses(*fit)
        other.kill()
    metercast.ok(*fit)


def test_python_keeps_the_files_under_inputs(metercast, fleet):
    theirs = write("mine/inputs/data.parquet")
    with locked(Path("mine"), "folder"), pytest.raises(package.InputError, match="Another command"):
        package.fit(fleet, folder="mine")
    with pytest.raises(package.InputError, match="too short"):
        package.fit(fleet[:30], folder="mine")
    package.fit(fleet, model="Persistence", folder="mine", config={"report": False})
    assert theirs.read_text() == CONFIG
    assert pd.read_parquet("mine/inputs/data.2.parquet").shape == fleet.shape
    assert len(content("mine/inputs")) == 2
