"""What refitting on all data gains over best.ckpt, in the 60 days after a `fit`.

python -m benchmarks.refitting ../shared/data --days 180

Each fleet's test part is cut off first, so it steers nothing. The default model is fitted on that many days
and at most eight meters of the rest.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.fleets import command
from benchmarks.suite.tasks import Task

TASKS = (
    Task("gefcom2012", weather=True),
    Task("buildings"),
    Task("homes"),
    Task("panama", weather=True),
    Task("algeria", weather=True),
    Task("ucsd"),
)
SCORED, MOST_METERS = pd.Timedelta(days=60), 8


def errors(task: Task, data: Path, days: int, folder: Path) -> dict[str, float]:
    """Return the mean relative error per meter of the best and of the refitted checkpoint."""
    load, settings = task.open(data)
    load = load.iloc[: len(load) - len(load) // 5, :MOST_METERS]
    fitted_at = load.index[-1] - SCORED
    load = load[load.index >= fitted_at - pd.Timedelta(days=days)]
    load.to_parquet(folder / "all.parquet")
    load[load.index < fitted_at].to_parquet(folder / "history.parquet")
    flags = [f"--data.{name}={settings[name]}" for name in ("timezone", "country") if settings[name]]
    for weather in settings.get("covariates", ()):
        weather.rename_axis("time").to_parquet(folder / "weather.parquet")
        flags.append(f"--data.covariates={folder / 'weather.parquet'}")
    run, history = folder / "run", f"--data.path={folder / 'history.parquet'}"
    quiet = ["--report=false", "--trainer.default_root_dir"]
    command("fit", history, *flags, "--data.stride=97", "--refit=true", *quiet, run)
    split = f"--data.split=[{(fitted_at - SCORED).isoformat()},{fitted_at.isoformat()}]"
    found = {}
    for name in ("best", "final"):
        scored = [f"--data.path={folder / 'all.parquet'}", split, "--data.stride=11"]
        command("test", f"--ckpt_path={run}/checkpoints/{name}.ckpt", *scored, *quiet, folder / name)
        found[name] = json.loads((folder / name / "metrics.json").read_text())["test"]["nmae"]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--days", type=int, default=730)
    options = parser.parse_args()
    print("| Fleet | best.ckpt | final.ckpt | Ratio |\n|---|---|---|---|")
    for task in TASKS:
        with tempfile.TemporaryDirectory() as folder:
            best, final = errors(task, options.data, options.days, Path(folder)).values()
        print(f"| {task.name} | {best:.4f} | {final:.4f} | {final / best:.3f} |", flush=True)


if __name__ == "__main__":
    main()
