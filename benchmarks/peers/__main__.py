"""metercast beside its peers: `make benchmark`. Started again, it measures only what is missing."""

import argparse
import json
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from functools import cached_property
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np

import cli
from benchmarks.fleets import FLEETS, ROOT, fleet_flags, run, run_metercast
from benchmarks.peers.remembering import remembering
from benchmarks.peers.report import BLEND, CHRONOS, DEFAULT, FULL_BLEND, TRAINED_PEERS, TREES, write_report
from benchmarks.peers.scoring import test_error, write_fleet
from datamodules.windows.windowed import WindowedData
from metercast.config.resolving import parse_command
from metercast.storage.files import write_text
from metercast.training.fitting import open_data
from metercast.training.trainers import quiet_lightning

SEEDS = (0, 1, 2)
SHORTER_TRAININGS = (100, 400)
BACKTESTS = 3
"""Ours lasts seconds, where a single timing is noisy. The median counts."""
METHODS = (*TRAINED_PEERS, DEFAULT, BLEND, CHRONOS, FULL_BLEND)
Result = dict[str, Any]


class Bench:
    """Of one fleet. Nothing else runs during a measurement."""

    def __init__(self, options: argparse.Namespace, fleet: str) -> None:
        self.options, self.folder = options, options.output.resolve() / fleet
        self.flags = [
            *fleet_flags(options.data.resolve(), fleet),
            f"--data.stride={options.stride}",
            "--report=false",
        ]
        self.folder.mkdir(parents=True, exist_ok=True)

    @cached_property
    def data(self) -> WindowedData:
        config = parse_command("fit", self.flags)
        assert config
        with quiet_lightning():
            data = open_data(config)
        write_fleet(data, self.folder / "fleet.npz")
        return data

    def measure(self, method: str) -> Result:
        if method in TRAINED_PEERS:
            return self._peer(method)
        if method == CHRONOS:
            return self._chronos()
        if method == BLEND:
            return _pooled([[self._fit(seed, "--model=Blend") for seed in SEEDS]])
        return self._default() if method == DEFAULT else self._full_blend()

    def _peer(self, name: str) -> Result:
        data, module = self.data, TREES.get(name, "neural")
        run(self.options.python, "-m", f"benchmarks.peers.{module}", name, self.folder, self.options.budget)
        result = json.loads((self.folder / f"{name}.raw.json").read_text())
        return result | {"errors": [test_error(data, each) for each in np.load(self.folder / f"{name}.npy")]}

    def _chronos(self) -> Result:
        flags = ("--model=Chronos", "--data.lookback=1024")
        error = self._remembering(0, *flags)["test"]["mae_scaled"]
        # Timed on one origin, with nothing remembered, in a process that has done nothing else.
        probe, _ = run_metercast("fit", *self.flags, *flags, "--data.stride=100000")
        seconds = probe["cost"]["score_seconds"] * len(self.data.schedule("test", stride=1))
        return {
            "seconds": [0.0],
            "errors": [error],
            "backtest_seconds": seconds,
            "estimated": True,
            "backtest_mb": probe["cost"]["peak_memory_mb"],
        }

    def _default(self) -> Result:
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

    def _full_blend(self) -> Result:
        flags = ("--model=Blend", "--model.members=[ProfileMLP,LinearRegression,Chronos]")
        result = _pooled([[self._remembering(seed, *flags) for seed in SEEDS]])
        return result | {"untimed": True}

    def _fit(self, seed: int, *flags: str) -> Result:
        """In this process, as starting one takes longer than a short training."""
        with (
            tempfile.TemporaryDirectory() as folder,
            redirect_stdout(StringIO()),
            redirect_stderr(StringIO()) as messages,
        ):
            code = cli.main(
                [
                    "fit",
                    *self.flags,
                    f"--seed_everything={seed}",
                    *flags,
                    "--trainer.default_root_dir",
                    folder,
                ]
            )
            if code:
                sys.exit(messages.getvalue())
            return json.loads(Path(folder, "metrics.json").read_text())

    def _remembering(self, seed: int, *flags: str) -> Result:
        with remembering(self.folder / "chronos.pt"):
            return self._fit(seed, *flags)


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
