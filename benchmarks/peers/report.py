"""The tables and the picture of `make benchmark`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.fleets import FLEETS
from metercast.reports.drawing import save_figure, style
from metercast.reports.pages import TextTable, markdown
from metercast.storage.files import write_text

NEURAL_PEERS = ("NHITS", "TiDE", "PatchTST")
TREES = {"LightGBM": "trees", "LightGBM-direct": "direct_trees"}
TRAINED_PEERS = (*NEURAL_PEERS, *TREES)
OURS = "ProfileMLP"
ORDER = (OURS, *TRAINED_PEERS)
Results = dict[str, dict[str, Any]]
"""Of one fleet, by method."""


def write_report(output: Path) -> None:
    fleets = {
        fleet: {
            name: json.loads(file.read_text())
            for name in ORDER
            if (file := output / fleet / f"{name}.json").exists()
        }
        for fleet in FLEETS
    }
    tables = [_figures(fleets)]
    if all(len(results) == len(ORDER) for results in fleets.values()):
        ratios = [_ratios(results) for results in fleets.values()]
        tables.append(
            TextTable(["Ratio", *fleets], [[name, *(each[name] for each in ratios)] for name in ratios[0]])
        )
    text = "\n\n".join(map(markdown, tables))
    write_text(output / "results.md", text + "\n")
    save_figure(_picture(fleets), output / "error-against-time.png", "png")
    print(f"{text}\n\nWrote results.md and error-against-time.png to {output}")


def _figures(fleets: dict[str, Results]) -> TextTable:
    def figure(key: str) -> Callable[[dict[str, Any]], str]:
        def cell(each: dict[str, Any]) -> str:
            if not each.get(key):
                return "-"
            sign = "≈" if key == "backtest_seconds" and each.get("estimated") else ""
            return f"{sign}{each[key]:,.{1 if each[key] < 10 else 0}f}"

        return cell

    columns: dict[str, Callable[[dict[str, Any]], str]] = {
        "Error": lambda each: f"{each['errors'][-1]:.3f}",
        "Fit, s": lambda each: f"{each['seconds'][-1]:.0f}",
        "Backtest, s": figure("backtest_seconds"),
        "Fit, MB": figure("fit_mb"),
        "Backtest, MB": figure("backtest_mb"),
    }
    names = [name for name in ORDER if all(name in results for results in fleets.values())]
    rows = [
        [name, *(" / ".join(cell(results[name]) for results in fleets.values()) for cell in columns.values())]
        for name in names
    ]
    return TextTable(["", *columns], rows, f"Each cell: {' / '.join(fleets)}.")


def _ratios(results: Results) -> dict[str, str]:
    error, ours = {name: each["errors"][-1] for name, each in results.items()}, results[OURS]
    trained = min(error[name] for name in TRAINED_PEERS)
    fastest = results[min(TRAINED_PEERS, key=lambda name: results[name]["backtest_seconds"])]

    def time_to_reach(peer: str) -> str:
        """Against the first moment at which the peer had its lowest error."""
        goal, their_seconds = min(zip(results[peer]["errors"], results[peer]["seconds"], strict=True))
        reached = [
            seconds for seconds, own in zip(ours["seconds"], ours["errors"], strict=True) if own <= goal
        ]
        return f"{min(reached) / their_seconds:.3f}" if reached else "not reached"

    speed = fastest["backtest_seconds"] / ours["backtest_seconds"]
    return {
        "Error over the best trained peer's": f"{error[OURS] / trained:.3f}",
        "Time to the best neural peer's error over its time": time_to_reach(
            min(NEURAL_PEERS, key=error.__getitem__)
        ),
        "Time to the better LightGBM's error over its time": time_to_reach(min(TREES, key=error.__getitem__)),
        "The fastest peer's backtest time over ours": f"{speed:.1f}",
        "Backtest memory over that peer's": f"{ours['backtest_mb'] / fastest['backtest_mb']:.2f}"
        if fastest["backtest_mb"]
        else "-",
    }


def _picture(fleets: dict[str, Results]) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for axes, (fleet, results) in zip(figure.subplots(1, len(fleets)), fleets.items(), strict=True):
        style(axes, "Seconds of training", "Test mae_scaled").set(title=fleet, xscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        for name, each in results.items():
            axes.plot(each["seconds"], each["errors"], ".-", label=name)
        least = min((each["errors"][-1] for each in results.values()), default=1)
        axes.set_ylim(0.97 * least, 1.45 * least)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure
