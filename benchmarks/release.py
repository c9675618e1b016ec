"""This checkout against an earlier one, in turns: `python -m benchmarks.release OTHER_CHECKOUT DATA`.

Make the other with `git worktree add`. Both run in this environment, through the public names alone.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parents[1]
METERS, RECENT_HOURS = 30, 30 * 24
IMPORTS = "import torch, pandas, lightning"
WARM = """
import json, statistics, time, pandas, metercast
load, weather = pandas.read_parquet("today.parquet"), pandas.read_parquet("forecast-weather.parquet")
figures = {}
cases = (("", "run", 0), (", tomorrow's weather only", "run", -24), (", short weather file", "short", 0))
for case, run, hours in cases:
    model, seconds = metercast.load(run), []
    for _ in range(11):
        started = time.perf_counter()
        model.predict(load, covariates=[weather[hours:]])
        seconds.append(time.perf_counter() - started)
    figures[f"warm predict{case}"] = statistics.median(seconds[1:])
print(json.dumps(figures))
"""


def write_inputs(data: Path, folder: Path) -> None:
    """Write 30 Cambridge buildings, their 23 years of weather, and that weather cut to their own three."""
    load = pd.read_parquet(data / "buildings_2017_2019.parquet").set_index("timestamp").iloc[:, :METERS]
    weather = pd.read_parquet(data / "bedford_weather.parquet").set_index("timestamp")
    needed = weather[load.index[0] : load.index[-1] + pd.Timedelta(hours=24)]
    load.to_parquet(folder / "load.parquet")
    load[-RECENT_HOURS:].to_parquet(folder / "today.parquet")
    weather.to_csv(folder / "weather.csv")
    needed.to_parquet(folder / "short-weather.parquet")
    needed[-RECENT_HOURS - 24 :].to_parquet(folder / "forecast-weather.parquet")
    pd.DataFrame({"meter": load.columns, "group": "all"}).to_csv(folder / "meters.csv", index=False)


def one_round(checkout: Path, folder: Path) -> dict[str, float]:
    def python(*args: str | Path) -> tuple[float, str]:
        started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)}
        command = [sys.executable, *args]
        done = subprocess.run(
            command, cwd=folder, env=environment, check=True, capture_output=True, text=True
        )
        return time.perf_counter() - started, done.stdout

    cli = checkout / "cli.py"
    fit = [
        "fit",
        "--config=configs/cambridge-estates/global.yaml",
        "--data.path=load.parquet",
        "--report=false",
    ]
    fit += ["--data.meters=meters.csv", "--model.quantiles=[0.1,0.9]", "--trainer.default_root_dir"]
    python(
        cli,
        *fit,
        "short",
        "--data.covariates=short-weather.parquet",
        "--trainer.max_steps=1",
        "--data.stride=997",
    )
    whole, _ = python(cli, *fit, "run", "--data.covariates=weather.csv", "--trainer.max_steps=400")
    cost = json.loads((folder / "run" / "metrics.json").read_text())["cost"]
    predict = ["predict", "--ckpt_path=run/checkpoints/best.ckpt", "--data.path=today.parquet"]
    predict += ["--data.covariates=forecast-weather.parquet", "--output=forecast.csv"]
    return {
        "fit, the whole command": whole,
        "training": cost["fit_seconds"],
        "backtest": cost["score_seconds"],
        **json.loads(python("-c", WARM)[1]),
        "cold predict": python(cli, *predict)[0],
        IMPORTS: python("-c", IMPORTS)[0],
        "predict --help": python(cli, "predict", "--help")[0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("data", type=Path, help="The folder that holds cambridge-estates.")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    rounds = defaultdict(list)
    for _ in range(options.rounds):
        for side, checkout in (("other", options.other.resolve()), ("this", HERE)):
            with tempfile.TemporaryDirectory() as folder:
                write_inputs(options.data / "cambridge-estates", Path(folder))
                rounds[side].append(one_round(checkout, Path(folder)))
    medians = pd.DataFrame({side: pd.DataFrame(figures).median() for side, figures in rounds.items()})
    print(medians.assign(**{"other / this": medians["other"] / medians["this"]}).round(3).to_string())
    for side, figures in rounds.items():
        ratio = statistics.median(one["cold predict"] / one[IMPORTS] for one in figures)
        print(f"Cold predict over the bare imports, {side}: {ratio:.2f}")


if __name__ == "__main__":
    main()
