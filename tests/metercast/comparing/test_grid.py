import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import yaml

from metercast.commands import grid
from metercast.comparing.cells import read_grid
from metercast.config.layers import Layer
from metercast.config.yaml_files import read_config

ROOT = Path(__file__).parents[3]
FRAGILE = """
import os, time
import metercast
from metercast.lightning_modules.models.baselines import Repeat

class Fragile(metercast.Forecaster):
    def build_network(self, dimensions):
        return Repeat(dimensions.lookback, dimensions.horizon)

    def solve(self, network, windows):
        if os.path.exists("crash"):
            os._exit(9)
        time.sleep(600 * os.path.exists("hang"))
"""


@pytest.fixture
def flags(metercast, fleet):
    def write(text):
        Path("grid.yaml").write_text(text)
        Path("fragile.py").write_text(FRAGILE)
        return [
            "grid",
            "--config",
            "grid.yaml",
            "--data.path",
            data,
            "--data.lookback",
            24,
            "--output",
            "out",
            "--report",
            "false",
        ]

    data = metercast.save(fleet)
    return write


def test_a_grid_survives_failures_goes_on_and_ends_with_a_comparison(metercast, flags, read_wandb):
    args = flags(
        "base: [{model.width: 8, plugin: fragile.py}]\nbudget: 1s\ncross:\n  model:\n    - Fragile\n"
        "    - {name: endless, model: ProfileMLP, trainer.max_steps: 1000000}\n"
        "    - {name: long, model: Persistence, data.horizon: 900}\n  data.strategy: [global]\n"
    )
    Path("crash").touch()
    result = metercast(*args, "--wandb", "offline")
    assert result.code == 1
    assert "Fragile, global: Its process ended with code 9" in result.err
    assert "long, global: The data are too short" in result.err
    assert pd.read_csv("out/comparison.csv")["setting"].tolist() == ["endless, global"]
    assert read_wandb(Path("out/endless_global")).group == "out"

    Path("crash").unlink()
    written = Path("out/endless_global/metrics.json").stat().st_mtime_ns
    Path("grid.yaml").write_text(Path("grid.yaml").read_text().replace(", data.horizon: 900", ""))
    assert "3 cells, of which 1 finished earlier" in metercast.ok(*args).err
    assert Path("out/endless_global/metrics.json").stat().st_mtime_ns == written
    assert len(pd.read_csv("out/comparison.csv")) == 3
    assert "was run with other settings" in metercast.refuses(*args, "--data.horizon", 3)


@pytest.mark.exhaustive
def test_folds_and_seeds_are_pooled_and_a_cell_is_an_ordinary_run(metercast, flags):
    args = flags(
        "base: [{data.folds: 3}]\ncross:\n  model: [LinearRegression, Persistence]\n  data.strategy: "
        "[global, local]\n"
    )
    assert "'LinearRegression, local, fold 1' cannot run" in metercast.ok(*args).err
    table = pd.read_csv("out/comparison.csv")
    assert (len(table), table["setting"].nunique(), table["task"].nunique()) == (6, 2, 1)
    assert table["test_unseen_mae_scaled"].notna().all()
    cell = Path("out/LinearRegression_global_fold-2")
    metercast.ok(
        "fit", "--config", cell / "config.yaml", "--trainer.default_root_dir", "again", "--report", "false"
    )
    again, first = (pd.read_csv(folder / "per_series.csv") for folder in (Path("again"), cell))
    pd.testing.assert_frame_equal(again, first)


@pytest.mark.exhaustive
def test_a_cell_far_over_its_budget_is_stopped(metercast, flags, monkeypatch):
    monkeypatch.setattr(grid, "SECONDS_OF_GRACE", 15)
    Path("hang").touch()
    result = metercast(
        *flags("cross: {model: [Fragile, Persistence]}"), "--plugin", "fragile.py", "--budget", "1s"
    )
    assert "far over its budget" in result.err
    assert pd.read_csv("out/comparison.csv")["model"].tolist() == ["Persistence"]


@pytest.mark.exhaustive
def test_a_killed_grid_resumes_its_cell(metercast, flags):
    args = [
        *flags("cross: {seed_everything: [1]}"),
        "--trainer.max_steps",
        400,
        "--model.width",
        8,
        "--model.patience",
        99,
    ]
    process = subprocess.Popen([sys.executable, ROOT / "cli.py", *map(str, args)])
    while not Path("out/seed-1/checkpoints/best.ckpt").exists() and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    metercast.ok(*args)
    assert pd.read_csv("out/seed-1/logs/version_1/metrics.csv")["step"].min() > 40


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cros: {model: [MLP]}", "Did you mean cross?"),
        ("base: []", "crosses nothing"),
        ("cross: {model: MLP}", "must be a list"),
        ("cross: {model: [MLP, MLP]}", "lists an entry twice"),
        ("cross: {model: [MLP, Transformr]}", "Did you mean Transformer?"),
        ("cross: {model: [{model: MLP}]}", "no name"),
        ("cross: {model: [{name: a, model: MLP, model.d_model: 8}]}", "MLP has no setting --model.d_model"),
        ("cross: {data.horizn: [1, 2]}", "Did you mean horizon?"),
        ("base: [absent.yaml]\ncross: {model: [MLP]}", "no config file absent.yaml"),
        ("budget: soon\ncross: {model: [MLP]}", "not a duration"),
    ],
)
def test_a_mistake_is_refused_before_the_first_cell(metercast, flags, text, expected):
    assert expected in metercast.refuses(*flags(text))
    assert not Path("out").exists()


def test_names_and_codes_stay_text_and_folders_stay_inside(metercast):
    Path("grid.yaml").write_text(
        "base: [{data.series: [007]}]\ncross:\n  data.country: [NO, {name: ../x, data.country: NO}]\n"
    )
    cells = read_grid(Path("grid.yaml"), Layer(values={"data.country": "SE"}), Layer()).cells
    assert [cell.layer.values for cell in cells] == [{"data.series": ["007"], "data.country": "NO"}] * 2
    assert not any("/" in cell.folder_name or cell.folder_name.startswith(".") for cell in cells)


GRIDS = [
    path
    for path in sorted((ROOT / "configs/grids").rglob("*.yaml"))
    if "cross" in yaml.safe_load(path.read_text())
]


@pytest.mark.parametrize("path", GRIDS, ids=lambda path: path.stem)
def test_every_cell_of_a_shipped_grid_is_a_valid_job(metercast, path):
    reduced = read_config(ROOT / "configs/grids/papers/reduced.yaml")
    for flags in (Layer(), reduced):
        flags.values["data.path"] = "demo"
        cells = list({cell.layer.model: cell for cell in read_grid(path, flags, Layer()).cells}.values())
        assert grid._runnable_cells(cells)[0] == cells


def test_the_papers_persistence_lags_a_month_at_a_horizon_of_a_month():
    cells = read_grid(ROOT / "configs/grids/papers/training-strategies.yaml", Layer(), Layer()).cells
    lagged = [cell.layer for cell in cells if "model.lag" in cell.layer.values]
    assert [(layer.model, layer.values["data.horizon"]) for layer in lagged] == [("Persistence", 720)]
