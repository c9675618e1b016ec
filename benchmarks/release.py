"""This checkout against an earlier one, in turns: `python -m benchmarks.release OTHER_CHECKOUT DATA`.

Make the other with `git worktree add`. Both run in this environment, through the public names alone.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parents[1]
METERS, RECENT_HOURS, ROUNDS = 30, 30 * 24, 3
IMPORTS = "import torch, pandas, lightning"
WARM = """
import json, statistics, time, pandas, metercast
load, weather = pandas.read_parquet("today.parquet"), pandas.read_parquet("forecast-weather.parquet")
figures = {}
cases = (("", "run", 0), (", tomorrow's weather only", "run", -24), (", short weather file", "short", 0))
for case, run, hours in cases:
    model, seconds = metercast.load(run), []
    for _ in range(8):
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


def measure(checkout: Path, folder: Path) -> Iterator[Mapping[str, float]]:
    """Yield seconds after each command, so that two checkouts can take turns."""

    def python(*args: str | Path) -> tuple[float, str]:
        started, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)}
        done = subprocess.run(
            [sys.executable, *args], cwd=folder, env=environment, capture_output=True, text=True
        )
        done.check_returncode()
        return time.perf_counter() - started, done.stdout

    cli, fit = (
        checkout / "cli.py",
        ["fit", "--config=configs/cambridge-estates/global.yaml", "--model=ProfileMLP", "--report=false"],
    )
    fit += ["--data.path=load.parquet", "--data.meters=meters.csv", "--model.quantiles=[0.1,0.9]"]
    short = ["--data.covariates=short-weather.parquet", "--trainer.max_steps=1", "--data.stride=997"]
    python(cli, *fit, *short, "--trainer.default_root_dir=short")
    predict = ["predict", "--ckpt_path=run/checkpoints/best.ckpt", "--data.path=today.parquet"]
    predict += ["--data.covariates=forecast-weather.parquet", "--output=forecast.csv"]
    yield {}
    for _ in range(ROUNDS):
        shutil.rmtree(folder / "run", ignore_errors=True)
        flags = ["--data.covariates=weather.csv", "--trainer.max_steps=300", "--trainer.default_root_dir=run"]
        whole, _output = python(cli, *fit, *flags)
        cost = json.loads((folder / "run" / "metrics.json").read_text())["cost"]
        yield {"fit": whole, "its training": cost["fit_seconds"], "its backtest": cost["score_seconds"]}
        yield json.loads(python("-c", WARM)[1])
        yield {"cold predict": python(cli, *predict)[0], IMPORTS: python("-c", IMPORTS)[0]}
    yield {"predict --help": python(cli, "predict", "--help")[0]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("data", type=Path, help="The folder that holds cambridge-estates.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        for folder in (first, second):
            write_inputs(options.data / "cambridge-estates", Path(folder))
        turns = zip(measure(options.other.resolve(), Path(first)), measure(HERE, Path(second)), strict=True)
        other, this = map(pd.DataFrame, zip(*turns, strict=True))
    ratios = other / this
    table = {"other, s": other.median(), "this, s": this.median(), "other / this": ratios.median()}
    print(pd.DataFrame(table | {"least": ratios.min(), "most": ratios.max()}).round(3).to_string())
    for side, seconds in (("other", other), ("this", this)):
        ratio = (seconds["cold predict"] / seconds[IMPORTS]).median()
        print(f"Cold predict over the bare imports, {side}: {ratio:.2f}")


if __name__ == "__main__":
    main()
