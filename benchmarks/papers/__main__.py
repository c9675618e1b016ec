"""Train what the papers' central claims need, and judge them. Started again, it goes on."""

import argparse
import re
import time
from itertools import product
from pathlib import Path

from filelock import FileLock, Timeout

from benchmarks.papers.arms import Experiment
from benchmarks.papers.plan import experiments
from benchmarks.papers.verdicts import report
from metercast.storage.run_folder import RunFolder


def train(experiment: Experiment, options: argparse.Namespace, further: list[str]) -> None:
    """Take the arms' runs in turns. Several copies of this command share them out."""
    for run, arm in product(range(max(arm.runs for arm in experiment.arms)), experiment.arms):
        name = f"{experiment.name}/{arm.name}/{run}"
        if run >= arm.runs or not re.search(options.only, name):
            continue
        folder, started = options.output.resolve() / name, time.process_time()
        try:
            with FileLock(folder.with_suffix(".lock"), timeout=0):
                if not RunFolder(folder / "run").finished:
                    arm.train([*experiment.flags, *arm.flags_of(run), *further], folder)
                    print(f"{name} took {time.process_time() - started:.0f} s of CPU", flush=True)
        except Timeout:
            continue


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Further flags go to every training.")
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--only", default="", help="Train the runs whose experiment/arm/number this matches.")
    parser.add_argument("--full", action="store_true", help="Keep the papers' sizes, for a GPU.")
    options, further = parser.parse_known_args()
    for experiment in experiments(options.data.resolve(), options.full):
        train(experiment, options, further)
        print(report(experiment, options.output / experiment.name), end="", flush=True)


if __name__ == "__main__":
    main()
