"""A picture of a data set: every meter at a glance, then a few of them in full."""

import warnings
from typing import BinaryIO

import numpy as np
from matplotlib import colormaps, dates, rc_context
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.screening.quality import Quality, find_flat_lines, find_spikes

COLUMNS = 1200
MOST_CURVES = 4
MOST_NAMES = 40
MOST_ROWS = 500
LOAD, GAP, FLAT, SPIKE = "#2166ac", "#c8c8c8", "#ff9f1c", "#d7191c"


def draw_panel(panel: Panel, qualities: list[Quality], title: str, file: BinaryIO, kind: str) -> None:
    filled = [row for row, quality in enumerate(qualities) if quality.observed]
    by_faults = sorted(filled, key=lambda row: -qualities[row].flat_steps - 24 * qualities[row].spikes)
    curves = sorted(by_faults[:MOST_CURVES])
    overview = [min(7, 1 + 0.16 * len(panel.series))] if len(panel.series) > len(curves) else []
    heights = overview + [3.2 if len(panel.series) == 1 else 1.7] * len(curves)
    with rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(13, sum(heights) + 1), layout="constrained")
        axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
        # UTC's offset at the start stands for all, as an axis cannot repeat an hour.
        start = dates.date2num(panel.grid.clock(np.arange(1))[0])
        times = start + np.arange(panel.steps + 1) / panel.grid.steps_per_day
        if overview:
            _draw_overview(axes[0], panel, times)
        for row, axis in zip(curves, axes[len(overview) :], strict=True):
            _draw_meter(axis, panel, row, times)
        locator = dates.AutoDateLocator()
        axes[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
        axes[-1].set_xlim(times[0], times[-1])
        keys = {"load": LOAD, "gap": GAP, "flat line": FLAT, "spike": SPIKE}
        handles = [Patch(color=colour, label=label) for label, colour in keys.items()]
        figure.legend(handles=handles, loc="outside lower center", ncols=len(keys), frameon=False)
        figure.suptitle(title)
        figure.savefig(file, format=kind, dpi=110)


def _column_starts(steps: int) -> np.ndarray:
    return np.unique(np.linspace(0, steps, COLUMNS, endpoint=False).astype(int))


def _draw_overview(axis: Axes, panel: Panel, times: np.ndarray) -> None:
    starts, day = _column_starts(panel.steps), panel.grid.steps_per_day
    rows = np.arange(0, len(panel.series), -(-len(panel.series) // MOST_ROWS))
    shades, flat = np.full((2, len(rows), len(starts)), np.nan)
    spikes = []
    for at, row in enumerate(rows):
        load, counts = panel.load[row], np.add.reduceat(panel.observed[row], starts)
        if counts.any():
            means = np.add.reduceat(np.nan_to_num(load), starts) / np.where(counts, counts, np.nan)
            low, high = np.nanpercentile(means, [1, 99])
            shades[at] = (means - low) / ((high - low) or 1)
            flat[at, np.logical_or.reduceat(find_flat_lines(load, day), starts)] = 1
            spikes += [(times[step], at) for step in np.flatnonzero(find_spikes(load, day))]
    extent = (times[0], times[-1], len(rows) - 0.5, -0.5)
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.2, 1))).with_extremes(bad=GAP)
    for image, colours in ((shades, blues), (flat, ListedColormap([FLAT]))):
        axis.imshow(image, colours, vmin=0, vmax=1, aspect="auto", extent=extent, interpolation="nearest")
    if spikes:
        axis.scatter(np.array(spikes)[:, 0], np.array(spikes)[:, 1], s=5, color=SPIKE, linewidths=0)
    named = np.arange(0, len(rows), -(-len(rows) // MOST_NAMES))
    axis.set_yticks(named, [panel.series[row][:24] for row in rows[named]], fontsize=7)
    shown = "Each meter" if len(rows) == len(panel.series) else f"{len(rows):,} of the meters, each"
    axis.set_title(f"{shown} from its own low (light) to its own high (dark)", loc="left", fontsize=9)


def _draw_meter(axis: Axes, panel: Panel, row: int, times: np.ndarray) -> None:
    load, starts, day = panel.load[row], _column_starts(panel.steps), panel.grid.steps_per_day
    if panel.steps <= 3 * COLUMNS:
        axis.plot(times[:-1], load, color=LOAD, linewidth=0.7)
    else:
        lows, highs = np.fmin.reduceat(load, starts), np.fmax.reduceat(load, starts)
        axis.fill_between(times[starts], lows, highs, color=LOAD, linewidth=0.4, step="post")
    for flags, colour in ((np.isnan(load), GAP), (find_flat_lines(load, day), FLAT)):
        spans = [(times[first], times[stop] - times[first]) for first, stop in runs(flags)]
        transform = axis.get_xaxis_transform()
        axis.broken_barh(spans, (0, 1), transform=transform, color=colour, linewidth=0.4, zorder=0)
    spikes = find_spikes(load, day)
    axis.scatter(times[:-1][spikes], load[spikes], s=14, color=SPIKE, zorder=3)
    axis.set_title(panel.series[row], loc="left", fontsize=9)
    axis.set_ylabel(panel.unit or "load")
