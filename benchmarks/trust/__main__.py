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
from benchmarks.trust import weather
from benchmarks.trust.cost import time_with_and_without
from benchmarks.trust.mornings import Mornings
from datamodules.preparation.splits import Part
from metercast.storage.run_folder import RunFolder

HISTORIES = {"whole": None, "7 days": 168, "2 days": 48, "6 hours": 6}
TIMED_FLEETS = (64, 100_000)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "trust", help="Where the fits are kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument("--cost", action="store_true", help="Time the screening instead.")
    parser.add_argument("--weather", action="store_true", help="Put faults into the weather instead.")
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    figures, faults, random = {}, [], np.random.default_rng(0)
    if arguments.weather:
        return weather.report(arguments.data, arguments.part, random)
    for fleet in list(FLEETS)[-1:] if arguments.cost else FLEETS:
        folder = RunFolder(arguments.runs.absolute() / fleet)
        fit(arguments.data.absolute(), fleet, folder)
        mornings = Mornings(metercast.load(folder.best)._predictor, arguments.part)
        for meters in TIMED_FLEETS if arguments.cost else ():
            screened, raw = time_with_and_without(folder.best, mornings.panel, meters)
            print(
                f"{meters:,} meters: {screened:.3f} s, and {raw:.3f} s unscreened: {screened / raw - 1:+.1%}"
            )
        if arguments.cost:
            return None
        unseen = {
            f"coverage, unseen, {name}": mornings.coverage_after(hours) for name, hours in HISTORIES.items()
        }
        figures[fleet] = scores(folder, arguments.part) | mornings.untouched() | unseen
        faults.append(mornings.with_faults(random).assign(fleet=fleet))
        print(fleet, json.dumps(figures[fleet], indent=1), flush=True)
    moved = pd.concat(faults).query("moved")
    moved.to_csv(arguments.runs / "faults.csv", index=False)
    print("Repaired or flagged, of the faults that move a forecast by over 5%")
    print(moved.pivot_table("handled", "fault", "fleet", margins=True).round(3), f"\n{len(moved):,} faults")


if __name__ == "__main__":
    main()
