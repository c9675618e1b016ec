"""Fixed seeds give the forecasts and scores in tests/recorded, for each meter and each step.

A test that fails names a file with its new results. After a deliberate change, copy that over the record.
"""

import csv
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

RECORDED = Path(__file__).with_name("recorded")
TOLERANCE = 5e-3
"""Processors round differently, and training magnifies that."""
QUANTILES = "--model.quantiles [0.1,0.9]"
SIDE_FILES = "--data.covariates weather.csv --data.meters meters.csv"
STRATEGIES = ["global", "local", "multivariate", "clustered"]
OTHER_MODELS = (
    "Persistence WeeklyProfile RandomForest Transformer BuildingTransformer PatchTST Autoformer FEDformer "
    "AutoregressiveTransformer RLIDTTransformer Informer LSTM RNN GRU TCN Seq2Seq LTSFLinear TFT"
)
IN_CI = [
    *(f"ProfileMLP --data.strategy {name} {QUANTILES} {SIDE_FILES} --refit" for name in STRATEGIES[:2]),
    f"LinearRegression --data.strategy local {QUANTILES} {SIDE_FILES} --refit",
    f"Blend {QUANTILES} {SIDE_FILES} --refit",
    "MLP --data.strategy local --model.averaging 0.9 --model.dropout 0.1",
    "Transformer --model.schedule per_validation --model.decay 0.5 --trainer.accumulate_grad_batches 2",
    "ProfileMLP --trainer.limit_val_batches 0 --trainer.gradient_clip_val 0.01",
    f"ProfileMLP --data.issue_time 10:00 --data.delay 3h {QUANTILES} {SIDE_FILES}",
]
EXHAUSTIVE = [
    *(f"ProfileMLP --data.strategy {name} {QUANTILES} {SIDE_FILES} --refit" for name in STRATEGIES[2:]),
    *(f"{model} --data.strategy {STRATEGIES[at % 4]}" for at, model in enumerate(OTHER_MODELS.split())),
    *(f"LinearRegression --data.strategy {name} {SIDE_FILES}" for name in STRATEGIES),
    "Blend --data.strategy local --refit",
    "ProfileMLP --trainer.val_check_interval 4",
    "ProfileMLP --trainer.max_steps -1 --trainer.max_epochs 3 --model.validate_each_epoch true",
    "ProfileMLP --trainer.check_val_every_n_epoch 1 --model.learning_rate 0.1 --model.patience 1",
]
COMMON = ["--data.clusters", 2, "--trainer.precision", 32, "--seed_everything", 7]


@pytest.fixture
def load(metercast, make_fleet):
    fleet = make_fleet(1048, meters="abcd")
    fleet.iloc[300:340, 0] = fleet.iloc[880:890, 1] = np.nan
    warmth = np.sin(np.arange(1048) / 50).round(3)
    pd.DataFrame({"temp_north": warmth, "temp_south": 2 - warmth}, fleet.index).to_csv("weather.csv")
    Path("meters.csv").write_text("meter,group,station\na,x,north\nb,x,south\nc,y,north\nd,y,south\n")
    return metercast.save(fleet[:1000])


def results_of(metercast, folder):
    """Return a list of values by name. A forecast has a value for each step."""
    results = {}
    for name in ("best", "final"):
        if (path := folder / "checkpoints" / f"{name}.ckpt").exists():
            metercast.ok("predict", "--ckpt_path", path, "--output", f"{name}.csv")
        for file in filter(Path.exists, (Path(f"{name}.csv"), Path(f"{name}.totals.csv"))):
            table = pd.read_csv(file, index_col=0).sort_values("timestamp").filter(regex="^(forecast|q0)")
            for series, rows in table.groupby(level=0):
                results |= {f"{file.stem} {series} {column}": rows[column].tolist() for column in rows}
    scores = pd.read_csv(folder / "per_series.csv", index_col="series")
    results |= {f"test mae of {series}": [mae] for series, mae in scores["mae"].items()}
    metrics = json.loads((folder / "metrics.json").read_text())
    return results | {f"{part} mae": [metrics[part]["mae"]] for part in ("validation", "test")}


def assert_as_recorded(case, results):
    short = case.replace(QUANTILES, "quantiles").replace(SIDE_FILES, "weather")
    name = "-".join(re.findall(r"[\w.]+", re.sub(r"--\w+\.", "", short))) + ".csv"
    lines = (",".join([key, *(f"{value:.5g}" for value in values)]) for key, values in results.items())
    Path(name).write_text("\n".join(lines) + "\n")
    advice = f"If the change is deliberate, copy {Path(name).absolute()} to {RECORDED}."
    assert (RECORDED / name).exists(), advice
    recorded = {key: values for key, *values in csv.reader((RECORDED / name).read_text().splitlines())}
    assert results.keys() == recorded.keys(), advice
    for key, values in results.items():
        assert values == pytest.approx(list(map(float, recorded[key])), rel=TOLERANCE), f"{key}. {advice}"


@pytest.mark.parametrize(
    "case", [*IN_CI, *(pytest.param(case, marks=pytest.mark.exhaustive) for case in EXHAUSTIVE)]
)
def test_a_run(metercast, load, case):
    model, *flags = case.split()
    run = metercast.fit(load, *COMMON, *flags, model=model)
    assert_as_recorded(case, results_of(metercast, run.folder))


def test_fine_tuning(metercast, load):
    source = metercast.fit(load, *COMMON, *QUANTILES.split())
    run = metercast.fit(load, *COMMON, "--init_from", source.best, "--data.strategy", "local", "--refit")
    assert_as_recorded("fine-tuning", results_of(metercast, run.folder))


def test_the_agents_search(metercast, load):
    metercast.ok(
        *("rl-search", "--warmup", 0, "--data.path", load, "--data.lookback", 24, "--data.horizon", 2),
        *("--space", "sweeps/rlidt.yaml", "--model.d_model", 8, "--model.feedforward", 8, "--episodes", 3),
        *("--episode.steps", 3, "--episode.actions", 2, "--episode.windows", 32, "--trainer.max_steps", 2),
        *("--report", "false", "--output", "search", *COMMON),
    )
    rewards = {"rewards": pd.read_csv("search/trials.csv")["value"].tolist()}
    assert_as_recorded("rl-search", rewards | results_of(metercast, Path("search/run")))
