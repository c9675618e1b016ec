"""Fit the default model on each real fleet, and measure what docs/benchmarks.md says under Trust."""

import argparse
import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import FLEETS, ROOT, fleet_flags, run, run_metercast
from benchmarks.trust import cost, weather
from benchmarks.trust.mornings import Mornings
from metercast.datamodules.preparation.splits import Part
from metercast.storage.run_folder import RunFolder

HISTORIES = {"whole": None, "7 days": 168, "2 days": 48, "6 hours": 6}


def fit(data: Path, fleet: str, folder: RunFolder) -> None:
    """With all meters in one group. A finished run is kept."""
    if folder.finished:
        return
    table = folder.path.with_suffix(".csv")
    table.parent.mkdir(parents=True, exist_ok=True)
    meters = metercast.read(data / fleet / FLEETS[fleet], timezone="UTC").attrs["series"]
    pd.DataFrame({"meter": meters, "group": "all"}).to_csv(table, index=False)
    flags = ["--model.quantiles=[0.1,0.5,0.9]", "--data.stride=5", f"--data.meters={table}"]
    command = [sys.executable, ROOT / "cli.py", "fit", *fleet_flags(data, fleet), *flags]
    run(*command, "--trainer.default_root_dir", folder.path)


def scores(folder: RunFolder, part: Part) -> dict[str, float]:
    metrics, command = folder.metrics, "test" if part == "test" else "validate"
    unscreened, _ = run_metercast(
        command, "--ckpt_path", folder.best, "--data.screen=false", "--report=false"
    )
    errors, total = metrics[part], metrics["totals"][part]["all"]
    coverage = pd.read_csv(folder.path / "per_series.csv")["coverage"].dropna()
    return {
        "mae_scaled": errors["mae_scaled"],
        "mae_scaled unscreened": unscreened[part]["mae_scaled"],
        "coverage": errors["coverage"],
        "test meters with 73 to 87%": coverage.between(0.73, 0.87).mean(),
        "total's mae": total["mae"],
        "total's mae by the mean of 7 days": total["mae_of_mean"],
        "total's bias": total["bias"] / total["mae"] * total["nmae"],
        "total's coverage": total["coverage"],
    }


def report_load(data: Path, runs: Path, part: Part, random: np.random.Generator) -> None:
    faults = []
    for fleet in FLEETS:
        folder = RunFolder(runs / fleet)
        fit(data, fleet, folder)
        mornings = Mornings(metercast.load(folder.best)._predictor, part)
        unseen = {
            f"coverage, unseen, {name}": mornings.coverage_after(hours) for name, hours in HISTORIES.items()
        }
        print(fleet, json.dumps(scores(folder, part) | mornings.untouched() | unseen, indent=1), flush=True)
        faults.append(mornings.with_faults(random).assign(fleet=fleet))
    moved = pd.concat(faults).query("moved")
    moved.to_csv(runs / "faults.csv", index=False)
    print("Repaired or flagged, of the faults that move a forecast by over 5%")
    print(moved.pivot_table("handled", "fault", "fleet", margins=True).round(3), f"\n{len(moved):,} faults")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("what", nargs="?", choices=("load", "weather", "cost"), default="load")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "trust", help="Where the fits are kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    data, random = arguments.data.absolute(), np.random.default_rng(0)
    if arguments.what == "load":
        report_load(data, arguments.runs.absolute(), arguments.part, random)
    elif arguments.what == "weather":
        weather.report(data, arguments.part, random)
    else:
        cost.report(data)


if __name__ == "__main__":
    main()
