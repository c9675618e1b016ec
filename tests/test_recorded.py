"""Fixed seeds give the weights, scores and forecasts that were recorded in recorded.json.

After a deliberate change of results, record them anew: METERCAST_RECORD=1 pytest tests/test_recorded.py
"""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

RECORDED = Path(__file__).with_name("recorded.json")
# Processors round differently. On the machine that recorded them, the results hold at 0.
TOLERANCE = float(os.environ.get("METERCAST_TOLERANCE", 2e-3))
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
    "ProfileMLP --trainer.val_check_interval 4 --data.augment_noise 0.1",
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


def summarise(metercast, folder):
    figures = {}
    for name in ("best", "final"):
        if (path := folder / "checkpoints" / f"{name}.ckpt").exists():
            weights = torch.load(path, weights_only=True)["state_dict"].values()
            figures[f"{name} weights"] = sum(float(tensor.double().abs().sum()) for tensor in weights)
            metercast.ok("predict", "--ckpt_path", path, "--output", f"{name}.csv")
        for table in sorted(Path().glob(f"{name}*.csv")):
            columns = pd.read_csv(table).filter(regex="^(forecast|q0)")
            figures |= {f"{table.stem} {column}": columns[column].abs().sum() for column in columns}
    metrics = json.loads((folder / "metrics.json").read_text())
    return figures | {f"{part} mae": metrics[part]["mae"] for part in ("validation", "test")}


def assert_as_recorded(case, figures):
    recorded = json.loads(RECORDED.read_text())
    if os.environ.get("METERCAST_RECORD"):
        RECORDED.write_text(json.dumps(recorded | {case: figures}, indent=1) + "\n")
    else:
        assert figures == pytest.approx(recorded[case], rel=TOLERANCE, abs=0)


@pytest.mark.parametrize(
    "case", [*IN_CI, *(pytest.param(case, marks=pytest.mark.exhaustive) for case in EXHAUSTIVE)]
)
def test_a_run(metercast, load, case):
    model, *flags = case.split()
    run = metercast.fit(load, *COMMON, *flags, model=model)
    assert_as_recorded(case, summarise(metercast, run.folder))


def test_fine_tuning(metercast, load):
    source = metercast.fit(load, *COMMON, *QUANTILES.split())
    run = metercast.fit(load, *COMMON, "--init_from", source.best, "--data.strategy", "local", "--refit")
    assert_as_recorded("fine-tuning", summarise(metercast, run.folder))


def test_the_agents_search(metercast, load):
    metercast.ok(
        *(
            "rl-search",
            "--warmup",
            0,
            "--data.path",
            load,
            "--data.lookback",
            24,
            "--data.horizon",
            2,
            *COMMON,
        ),
        *("--space", "sweeps/rlidt.yaml", "--model.d_model", 8, "--model.feedforward", 8, "--episodes", 3),
        *("--episode.steps", 3, "--episode.actions", 2, "--episode.windows", 32, "--trainer.max_steps", 2),
        *("--report", "false", "--output", "search"),
    )
    rewards = {f"action {at}": value for at, value in pd.read_csv("search/trials.csv")["value"].items()}
    assert_as_recorded("rl-search", rewards | summarise(metercast, Path("search/run")))
