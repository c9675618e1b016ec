"""The default model beside the baselines on the three benchmark fleets: `python -m benchmarks.accuracy DATA`.

Each figure comes from a whole `fit` in its own process, so its seconds include start-up, reading and scoring.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
FLEETS = {
    "gefcom2012": "Load_history.csv",
    "cambridge-estates": "buildings_2017_2019.parquet",
    "sgsc-households": "homes_hourly.parquet",
}
BASELINES = {
    "same hour yesterday": ["--model", "Persistence", "--model.lag", "24"],
    "local LinearRegression": ["--config", str(ROOT / "configs/training-strategies/linear_regression.yaml")],
}


def run_fit(flags: list[str]) -> tuple[dict[str, Any], float]:
    """The run's metrics.json, and the seconds that the command took."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(ROOT / "cli.py"), "fit", *flags, "--trainer.default_root_dir", folder]
        started = time.perf_counter()
        finished = subprocess.run(command, capture_output=True, text=True)
        seconds = time.perf_counter() - started
        if finished.returncode:
            sys.exit(finished.stderr)
        return json.loads((Path(folder) / "metrics.json").read_text()), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"A folder with the subfolders {', '.join(FLEETS)}.")
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    seeded = {f"ProfileMLP, seed {seed}": ["--seed_everything", str(seed)] for seed in range(options.seeds)}
    print(f"{'fleet':<19}{'model':<24}validation    test  seconds  (mae_scaled)")
    for fleet, file in FLEETS.items():
        source = [
            "--config",
            str(ROOT / "configs" / fleet / "global.yaml"),
            "--data.path",
            str(options.data / fleet / file),
        ]
        for name, flags in {**seeded, **BASELINES}.items():
            metrics, seconds = run_fit(source + flags)
            validation, test = (metrics[part]["mae_scaled"] for part in ("validation", "test"))
            print(f"{fleet:<19}{name:<24}{validation:>10.4f}{test:>8.4f}{seconds:>9.0f}", flush=True)


if __name__ == "__main__":
    main()
