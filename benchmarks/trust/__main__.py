"""Measure the figures of docs/trust.md."""

import argparse
import logging
from pathlib import Path

import numpy as np

from benchmarks.fleets import ROOT
from benchmarks.trust import accuracy, cost, injection, intervals, weather

FORECASTS = {"faults": 2000, "accuracy": 10_000}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument(
        "what", nargs="?", choices=(*FORECASTS, "intervals", "weather", "cost"), default="faults"
    )
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "trust", help="Where the fits are kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="test")
    parser.add_argument(
        "--model", default="pretrained", help="For faults and accuracy: a model to fit first."
    )
    parser.add_argument(
        "--forecasts", type=int, help="For faults and accuracy: about how many of each fleet."
    )
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    data, runs, what = arguments.data.absolute(), arguments.runs.absolute(), arguments.what
    if what in FORECASTS:
        report = injection.report if what == "faults" else accuracy.report
        report(data, runs, arguments.part, arguments.model, arguments.forecasts or FORECASTS[what])
    elif what == "intervals":
        intervals.report(data, runs, arguments.part)
    elif what == "weather":
        weather.report(data, arguments.part, np.random.default_rng(0))
    else:
        cost.report(data)


if __name__ == "__main__":
    main()
