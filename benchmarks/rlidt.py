"""RLIDT against its six baselines, each tuned with the same number of training steps.

`python -m benchmarks.rlidt PANAMA_FILE OUTPUT`. Started again, it goes on. The errors are on standardised
values, as the paper's are.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from benchmarks.fleets import ROOT, run
from lightning_modules.checkpoints import read_checkpoint
from metercast.storage.run_folder import RunFolder

RATES = {"model.learning_rate": {"values": [1e-4, 3e-4, 1e-3, 3e-3]}}
DEPTH = {"model.layers": {"values": [1, 2, 3]}, "model.dropout": {"values": [0.0, 0.1, 0.2, 0.3]}}
SPACES = {
    "MLP": RATES | {"model.width": {"values": [64, 256, 1024]}},
    **dict.fromkeys(("RNN", "LSTM", "GRU"), RATES | DEPTH),
    "TCN": RATES | {"model.dropout": DEPTH["model.dropout"]},
    "RLIDTTransformer": RATES | DEPTH | {"model.heads": {"values": [1, 2, 4, 8]}},
}
STEPS_PER_EPISODE = 40


def metercast(*args: object) -> None:
    run(sys.executable, ROOT / "cli.py", *args)


def train(name: str, options: argparse.Namespace) -> RunFolder:
    study = options.output.resolve() / name
    folder, model = RunFolder(study / "run"), "RLIDTTransformer" if name == "RLIDT" else name
    if folder.finished:
        return folder
    flags = [
        "--config=configs/panama/rlidt.yaml",
        f"--data.path={options.data.resolve()}",
        f"--model={model}",
    ]
    flags += ["--data.batch_size=32", "--data.validation_windows=256", "--report=false", f"--output={study}"]
    flags += ["--model.calendar=false"] * (model != "MLP")
    if model == "RLIDTTransformer":
        flags += [f"--model.d_model={options.width}", f"--model.feedforward={2 * options.width}"]
    elif model != "MLP":
        flags += [f"--model.width={options.width}"]
    final = f"--trainer.max_steps={options.final_steps}"
    if name == "RLIDT":
        episodes = options.trials * options.steps // STEPS_PER_EPISODE
        metercast(
            "rl-search",
            *flags,
            "--space=sweeps/rlidt.yaml",
            f"--episodes={episodes}",
            "--episode.windows=64",
            final,
        )
        return folder
    study.mkdir(parents=True, exist_ok=True)
    space = {"metric": {"name": "validation/mse_scaled", "goal": "minimize"}, "parameters": SPACES[name]}
    (study / "space.yaml").write_text(yaml.safe_dump(space))
    search = [
        f"--space={study / 'space.yaml'}",
        "--sampler=random",
        "--pruner=none",
        f"--trials={options.trials}",
    ]
    metercast(
        "tune",
        *flags,
        *search,
        f"--trainer.max_steps={options.steps}",
        f"--model.validate_every={options.steps}",
    )
    resume = [f"--ckpt_path={folder.last}"] if folder.last.exists() else []
    best = [f"--config={study / 'best.yaml'}", "--model.validate_every=null", "--report=false"]
    metercast("fit", *best, final, *resume, f"--trainer.default_root_dir={folder.path}")
    return folder


def standardised_errors(folder: RunFolder) -> list[float]:
    """MAE, RMSE and MAPE on the test part."""
    backtest = folder.path / "backtest.parquet"
    if not backtest.exists():
        metercast(
            "test",
            f"--ckpt_path={folder.best}",
            f"--output={backtest}",
            f"--trainer.default_root_dir={folder.path}",
            "--report=false",
        )
    scaler, table = read_checkpoint(folder.best).preparation.scaler, pd.read_parquet(backtest)
    errors, actual = (
        (table["forecast"] - table["actual"]).abs() / scaler.deviation[0],
        (table["actual"] - scaler.mean[0]) / scaler.deviation[0],
    )
    return [errors.mean(), np.sqrt((errors**2).mean()), (errors / actual.abs()).mean()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("output", type=Path)
    for name, default in (("trials", 30), ("steps", 1000), ("final_steps", 5000), ("width", 64)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    print(f"{'':<18}     MAE    RMSE    MAPE")
    folders = {}
    for name in (*SPACES, "RLIDT"):
        folders[name] = train(name, options)
        print(
            f"{name:<18}" + "".join(f"{each:>8.4f}" for each in standardised_errors(folders[name])),
            flush=True,
        )
    output = options.output.resolve() / "comparison"
    metercast(
        "compare", *(each.path for each in folders.values()), "--metric=mse_scaled", f"--output={output}"
    )
    print(f"Wrote the tests of significance to {output}")


if __name__ == "__main__":
    main()
