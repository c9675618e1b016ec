"""How fast ProfileMLP trains and backtests beside the peers. Started again, it measures what is missing."""

import argparse
import json
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.fleets import FLEETS, ROOT, command, fleet_flags, run, run_metercast
from benchmarks.peers.report import OURS, TRAINED_PEERS, TREES, write_report
from benchmarks.peers.scoring import test_error, write_fleet
from metercast.config.lightning_cli import parse_command
from metercast.config.options import FitOptions
from metercast.datamodules.windows.windowed import WindowedData
from metercast.storage.files import write_text
from metercast.training.fitting import open_training
from metercast.training.trainers import quiet_lightning

SEEDS = (0, 1, 2)
SHORTER_TRAININGS = (100, 400)
BACKTESTS = 3
"""Ours lasts seconds, where a single timing is noisy. The median counts."""
METHODS = (*TRAINED_PEERS, OURS)
Result = dict[str, Any]


class Bench:
    """Of one fleet. Nothing else runs during a measurement."""

    def __init__(self, options: argparse.Namespace, fleet: str) -> None:
        self.options, self.folder = options, options.output.resolve() / fleet
        self.flags = [
            *fleet_flags(options.data.resolve(), fleet),
            f"--data.stride={options.stride}",
            f"--model={OURS}",
            "--report=false",
        ]
        self.folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def data(self) -> WindowedData:
        config, _ = parse_command(FitOptions, self.flags)
        assert config
        with quiet_lightning():
            data = open_training(config)[1]
        write_fleet(data, self.folder / "fleet.npz")
        return data

    def measure(self, method: str) -> Result:
        return self._ours() if method == OURS else self._peer(method)

    def _peer(self, name: str) -> Result:
        data, module = self.data, TREES.get(name, "neural")
        run(self.options.python, "-m", f"benchmarks.peers.{module}", name, self.folder, self.options.budget)
        result = json.loads((self.folder / f"{name}.raw.json").read_text())
        return result | {"errors": [test_error(data, each) for each in np.load(self.folder / f"{name}.npy")]}

    def _ours(self) -> Result:
        with tempfile.TemporaryDirectory() as folder:
            run(sys.executable, ROOT / "cli.py", "fit", *self.flags, "--trainer.default_root_dir", folder)
            first = json.loads(Path(folder, "metrics.json").read_text())
            flags = (f"--ckpt_path={folder}/checkpoints/best.ckpt", "--data.stride=1", "--report=false")
            backtests = [run_metercast("test", *flags)[0] for _ in range(BACKTESTS)]
        backtest = sorted(backtests, key=lambda each: each["cost"]["score_seconds"])[BACKTESTS // 2]
        moments = [
            [self._fit(seed, f"--trainer.max_steps={steps}") for seed in SEEDS] for steps in SHORTER_TRAININGS
        ]
        moments.append([first, *map(self._fit, SEEDS[1:])])
        return _pooled(moments) | {
            "fit_mb": first["cost"]["peak_memory_mb"],
            "backtest_seconds": backtest["cost"]["score_seconds"],
            "backtest_mb": backtest["cost"]["peak_memory_mb"],
            "error_at_every_origin": backtest["test"]["mae_scaled"],
        }

    def _fit(self, seed: int, *flags: str) -> Result:
        with tempfile.TemporaryDirectory() as folder:
            command(
                "fit", *self.flags, f"--seed_everything={seed}", *flags, "--trainer.default_root_dir", folder
            )
            return json.loads(Path(folder, "metrics.json").read_text())


def _pooled(moments: list[list[Result]]) -> Result:
    return {
        "seconds": [np.mean([each["cost"]["fit_seconds"] for each in seeds]) for seeds in moments],
        "errors": [np.mean([each["test"]["mae_scaled"] for each in seeds]) for seeds in moments],
        "seeds": [each["test"]["mae_scaled"] for each in moments[-1]],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help=f"A folder with the subfolders {', '.join(FLEETS)}.")
    parser.add_argument("--python", required=True, help="That of the peers' environment.")
    parser.add_argument("--output", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--budget", type=float, default=90, help="Seconds of training for each peer.")
    parser.add_argument(
        "--stride", type=int, default=97, help="Between the origins that errors are taken at."
    )
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    options = parser.parse_args()
    if missing := [fleet for fleet, file in FLEETS.items() if not (options.data / fleet / file).exists()]:
        parser.error(f"{options.data} has no {missing[0]}/{FLEETS[missing[0]]}. See docs/data.md.")
    benches = {fleet: Bench(options, fleet) for fleet in FLEETS}
    for method in options.methods:
        for fleet, bench in benches.items():
            if not (file := bench.folder / f"{method}.json").exists():
                print(f"Measuring {method} on {fleet}", flush=True)
                write_text(file, json.dumps(bench.measure(method)))
    write_report(options.output)


if __name__ == "__main__":
    main()
